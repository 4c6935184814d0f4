"""Elimination on sparse rows of rounded numbers, in an order that keeps their digits.

A row with one entry against all the others in sign, as a loss is against the gains that it feeds,
gives that unknown as a positive combination of the others, in any units. One such row is chosen
for each unknown that has any. Solving those together subtracts nowhere but on the diagonal. The
other rows are then written in the unknowns that are left, for the next round.

An order chosen for sparsity alone would march round a ring of patches, and multiply the rounding
at each.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from multiscale.analysis.steady.rounded import Rounded

Row = dict[int, Rounded]

# A row waits for the next round if its pivot is in doubt by more than so many roundings.
_MOST_ROUNDINGS = 1e6


def solved_rows(rows: Iterable[Row], fallback: Callable[[Row], int]) -> dict[int, Row]:
    """Solve `sum(row[j] x[j]) = 0` for as many x as the rank, in terms of the other x.

    The result maps each pivot i to the weights in `x[i] = sum(weights[j] x[j])`. `fallback`
    chooses the pivot of a row if the signs choose none in any row.
    """
    solved: dict[int, Row] = {}
    waiting = sorted(filter(None, rows), key=len)
    while waiting:
        places = _chosen(waiting, fallback)
        newly_solved = _solved_together({pivot: dict(waiting[i]) for pivot, i in places.items()})
        solved = {
            pivot: substituted(row, newly_solved) for pivot, row in solved.items()
        } | newly_solved

        used = {places[pivot] for pivot in newly_solved}
        left = (substituted(row, newly_solved) for i, row in enumerate(waiting) if i not in used)
        waiting = sorted(filter(None, left), key=len)
    return solved


def echelon(rows: Iterable[Row]) -> dict[int, Row]:
    """As `solved_rows`, but each row is solved for its last column."""
    solved: dict[int, Row] = {}
    for original in rows:
        row = substituted(original, solved)
        last = max(row)
        newly_solved = {last: _solved_for(row, last)}
        solved |= {
            i: substituted(other, newly_solved) for i, other in solved.items() if last in other
        }
        solved |= newly_solved
    return solved


def substituted(row: Row, solved: Mapping[int, Row]) -> Row:
    """The row without the unknowns that are solved. An entry is judged once its sum is whole."""
    sums = {column: entry for column, entry in row.items() if column not in solved}
    for pivot in [column for column in row if column in solved]:
        for column, weight in solved[pivot].items():
            part = row[pivot] * weight
            sums[column] = sums[column] + part if column in sums else part
    return {column: entry for column, entry in sums.items() if entry}


def _solved_for(row: Row, pivot: int) -> Row:
    return {column: entry / -row[pivot] for column, entry in row.items() if column != pivot}


def _chosen(rows: Sequence[Row], fallback: Callable[[Row], int]) -> dict[int, int]:
    """For some unknowns, the place of the row that is to give each. Earlier rows are preferred."""
    uses = Counter(column for row in rows for column in row)
    # An unknown that is in one row only, such as a counter, passes its rounding to no other.
    options = [[j for j in row if uses[j] == 1] or _against_the_rest(row) for row in rows]
    if not any(options):
        options = [[fallback(row)] for row in rows]

    # Of its options, each row takes that which the fewest others could take.
    demand = Counter(column for columns in options for column in columns)
    places: dict[int, int] = {}
    for place, columns in enumerate(options):
        if free := [column for column in columns if column not in places]:
            places[min(free, key=demand.__getitem__)] = place
    return places


def _against_the_rest(row: Row) -> list[int]:
    """The columns whose entry is the only one of its sign. In a row of two, either will do."""
    if len(row) <= 2:
        return list(row)
    gains = [column for column, entry in row.items() if entry.value > 0]
    if len(gains) == len(row) - 1:
        return list(row.keys() - gains)
    return gains if len(gains) == 1 else []


def _solved_together(rows: dict[int, Row]) -> dict[int, Row]:
    """Each row for its key, the cheapest first. One whose pivot has cancelled is left out."""
    rows_with = defaultdict(set)
    for pivot, row in rows.items():
        for column in row:
            rows_with[column].add(pivot)

    def cost(pivot: int) -> int:
        """Markowitz's bound on the new entries."""
        return (len(rows[pivot]) - 1) * (len(rows_with[pivot]) - 1)

    queue = sorted((cost(pivot), pivot) for pivot in rows)
    solved: dict[int, Row] = {}
    while queue:
        queued, pivot = heapq.heappop(queue)
        if cost(pivot) > queued:
            # It has grown since it was queued.
            heapq.heappush(queue, (cost(pivot), pivot))
            continue
        row = rows.pop(pivot)
        for column in row:
            rows_with[column].discard(pivot)

        entry = row.get(pivot)
        # The first is always taken, so that every round solves something.
        if entry is None or (solved and entry.bound > _MOST_ROUNDINGS * abs(entry.value)):
            continue
        solved[pivot] = _solved_for(row, pivot)
        for other in sorted(i for i in rows_with[pivot] if i in rows):
            rows[other] = substituted(rows[other], solved)
            for column in solved[pivot]:
                rows_with[column].add(other)

    # Back substitution.
    for pivot in reversed(solved):
        solved[pivot] = substituted(solved[pivot], solved)
    return solved
