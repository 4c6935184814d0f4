"""Gauss-Jordan elimination on sparse rows, over any exact field."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol, Self, TypeVar


class Scalar(Protocol):
    """An element of a field. It is false if it is zero."""

    def __neg__(self) -> Self: ...
    def __add__(self, other: Self, /) -> Self: ...
    def __mul__(self, other: Self, /) -> Self: ...
    def __truediv__(self, other: Self, /) -> Self: ...


S = TypeVar("S", bound=Scalar)

# Chooses the pivot among the columns of a row, given the rows that each column is in.
PivotRule = Callable[[Iterable[int], Mapping[int, set[int]]], int]


def rarest_column(columns: Iterable[int], rows_with: Mapping[int, set[int]]) -> int:
    """The pivot that changes the fewest other rows."""
    return min(columns, key=lambda column: len(rows_with[column]))


def last_column(columns: Iterable[int], rows_with: Mapping[int, set[int]]) -> int:
    """The pivot that gives the reduced echelon form, read from the right."""
    return max(columns)


def solved_rows(
    rows: Iterable[Mapping[int, S]], pivot_rule: PivotRule = rarest_column
) -> dict[int, dict[int, S]]:
    """Solve `sum(row[j] x[j]) = 0` for as many x as the rank, in terms of the other x.

    The result maps each pivot i to the weights in `x[i] = sum(weights[j] x[j])`. The shortest row
    goes first, which with `rarest_column` is Markowitz's way to keep the rows sparse.
    """
    waiting = {i: {j: entry for j, entry in row.items() if entry} for i, row in enumerate(rows)}
    rows_with: dict[int, set[int]] = defaultdict(set)
    for i, row in waiting.items():
        for column in row:
            rows_with[column].add(i)
    queue = sorted((len(row), i) for i, row in waiting.items())

    solved: dict[int, dict[int, S]] = {}
    while queue:
        length, i = heapq.heappop(queue)
        # A row that changes is queued again, which leaves its earlier place stale.
        if not length or length != len(waiting.get(i, ())):
            continue
        row = waiting.pop(i)
        for column in row:
            rows_with[column].remove(i)
        pivot = pivot_rule(row, rows_with)
        divisor = -row.pop(pivot)
        solved[pivot] = {column: entry / divisor for column, entry in row.items()}

        # Eliminate the pivot from the rows that wait.
        for other in sorted(rows_with.pop(pivot)):
            _substitute(waiting[other], pivot, solved[pivot])
            for column in row:
                if column in waiting[other]:
                    rows_with[column].add(other)
                else:
                    rows_with[column].discard(other)
            heapq.heappush(queue, (len(waiting[other]), other))

    # Back substitution.
    for weights in reversed(solved.values()):
        for pivot in [column for column in weights if column in solved]:
            _substitute(weights, pivot, solved[pivot])
    return solved


def _substitute(row: dict[int, S], pivot: int, weights: Mapping[int, S]) -> None:
    """Put `sum(weights[j] x[j])` for x[pivot] in a row, and drop the entries that cancel."""
    multiple = row.pop(pivot)
    for column, weight in weights.items():
        entry = row[column] + multiple * weight if column in row else multiple * weight
        if entry:
            row[column] = entry
        else:
            del row[column]
