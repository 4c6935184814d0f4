"""The null space of a sparse matrix of expressions.

Elimination on the rates of a network swells, even where the answer is a plain sum. So the shape
of each vector is first found modulo a prime, which is cheap. Its weights then come from an exact
elimination on its own columns, with as few parameters as will do.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache, partial

import sympy as sp

from multiscale.model.budget import Budget, attempt
from multiscale.model.calculus import dependence
from multiscale.model.rational import RationalFunctions
from multiscale.reduction.echelon import S, last_column, solved_rows
from multiscale.reduction.residues import GenericPoint, Residue
from multiscale.reduction.simplify import Terms, linear_terms

Vector = dict[int, sp.Expr]
Split = Callable[[sp.Expr], Terms]

# For the weights that depend on parameters. One vector may take about a second, and all of them
# about two. The steps for each entry let a large network have such weights, if they do not swell.
_VECTOR_STEPS = 1_000_000
_MATRIX_STEPS = 2_000_000
_ENTRY_STEPS = 150


def null_space(rows: Sequence[Vector], size: int) -> dict[int, Vector | None]:
    """A basis in reduced echelon form, by the last column of each vector, where its weight is 1.

    A vector is None if its weights are too long to work out.
    """
    supports = attempt(lambda: _supports(rows, size))
    if supports is None:
        # All that is known is that a column of zeros is a null vector.
        used = {column for row in rows for column in row}
        return {j: None if j in used else {j: sp.S.One} for j in range(size)}

    rows_with = defaultdict(list)
    for i, row in enumerate(rows):
        for column in row:
            rows_with[column].append(i)
    splits = _splits(rows)
    budget = Budget(_MATRIX_STEPS + _ENTRY_STEPS * sum(map(len, rows)))

    basis = {}
    for support in supports:
        block: dict[int, Vector] = defaultdict(dict)
        for column in support:
            for i in rows_with[column]:
                block[i][column] = rows[i][column]
        entries = sum(map(len, block.values()))
        share = budget.share(_VECTOR_STEPS + _ENTRY_STEPS * entries)
        basis[support[-1]] = _simplest_vector(list(block.values()), support, splits, share)
    return basis


def _supports(rows: Sequence[Vector], size: int) -> list[list[int]]:
    """The columns in which each vector of the basis is not zero, found modulo a prime."""
    point = GenericPoint()
    solved = solved_rows({j: point(entry) for j, entry in row.items()} for row in rows)

    # A basis, with a vector for each column that is no pivot.
    basis = {free: {free: Residue(1)} for free in range(size) if free not in solved}
    for pivot, weights in solved.items():
        for free, weight in weights.items():
            basis[free][pivot] = weight

    # Its reduced echelon form is unique, so it does not depend on the pivots above.
    echelon = solved_rows(basis.values(), last_column)
    return [[*sorted(echelon[last]), last] for last in sorted(echelon)]


def _splits(rows: Sequence[Vector]) -> list[Split]:
    """Ways to split an entry into terms that must each cancel, from the finest to none.

    Most laws hold whatever the parameters are. Most others depend on volumes or yields, which many
    rows share, and not on rate constants, which are in one row each.
    """
    uses: Counter[sp.Symbol] = Counter()
    for row in rows:
        uses.update(set().union(*(entry.free_symbols for entry in row.values())))
    in_one_row = {symbol for symbol, count in uses.items() if count == 1}
    return [
        cache(partial(linear_terms, varies=dependence(symbols)))
        for symbols in (set(uses), in_one_row, set())
    ]


def _simplest_vector(
    rows: Sequence[Vector], support: Sequence[int], splits: Sequence[Split], budget: Budget
) -> Vector | None:
    """A solution of split rows solves the whole ones, so the first that is found will do."""
    failed = None
    for split in splits:
        system = [part for row in rows for part in _split_row(row, split)]
        if system == failed:
            continue
        vector = attempt(partial(_null_vector, system, support, budget))
        if vector:
            return vector
        failed = system
    return None


def _split_row(row: Vector, split: Split) -> list[Vector]:
    """A row for each factor that the split finds, with its coefficients."""
    parts: dict[sp.Expr, Vector] = defaultdict(dict)
    for column, entry in row.items():
        for key, coefficient in split(entry).items():
            parts[key][column] = coefficient
    return list(parts.values())


def _null_vector(rows: Sequence[Vector], support: Sequence[int], budget: Budget) -> Vector | None:
    """The one solution that fills `support` and ends in 1, or None if there is none."""
    if all(entry.is_Rational for row in rows for entry in row.values()):
        # Fractions are ratios of minors, whose length is bounded, so they need no budget.
        numbers = ({j: Fraction(e.p, e.q) for j, e in row.items()} for row in rows)
        return _normalised(solved_rows(numbers), support, Fraction(1), sp.Rational)

    algebra = RationalFunctions(budget)
    functions = ({j: algebra.read(entry) for j, entry in row.items()} for row in rows)
    return _normalised(solved_rows(functions), support, algebra.read(sp.S.One), algebra.expression)


def _normalised(
    solved: Mapping[int, Mapping[int, S]],
    support: Sequence[int],
    one: S,
    written: Callable[[S], sp.Expr],
) -> Vector | None:
    """The solution whose last weight is 1, in any field. `written` makes an expression of each."""
    free = [column for column in support if column not in solved]
    if len(free) != 1 or not all(solved.values()):
        return None
    weights = {j: solved[j][free[0]] if j in solved else one for j in support}
    return {j: written(weight / weights[support[-1]]) for j, weight in weights.items()}
