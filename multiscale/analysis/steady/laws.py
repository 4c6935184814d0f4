"""Sums of states that are conserved at the given values, and states that only count."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from multiscale.analysis.steady.elimination import Row, echelon, solved_rows
from multiscale.analysis.steady.expansion import Monomial, Sum
from multiscale.analysis.steady.rounded import ONE
from multiscale.errors import SolveError

# The weight of each state in a conserved sum. The last has the weight 1, and is in no other law.
Law = dict[int, float]

# In the rate of a law, the parts of each term must cancel to this share of their sum.
_CANCELLED = 1e-9


def find_counters(uses: sparse.csr_array) -> np.ndarray:
    """Which states no equation depends on, except those of other counters.

    `uses[i, j]` is true if the equation of state i depends on state j.
    """
    is_counter = np.zeros(uses.shape[0], bool)
    while True:
        unused = uses.T @ ~is_counter == 0
        if np.array_equal(unused, is_counter):
            return is_counter
        is_counter = unused


def find_laws(rates: Sequence[Sum], order: Sequence[int], sizes: np.ndarray) -> list[Law]:
    """A basis of the sums of the states in `order` from whose rate every term cancels.

    It is in reduced echelon form, and each law ends in a state that is late in `order`. The
    `sizes` of the states only serve to choose pivots.
    """
    # A law is a null vector of the matrix that has a row for each term and a column for each state.
    coefficients: dict[Monomial, Row] = defaultdict(dict)
    for column, state in enumerate(order):
        for monomial, number in rates[state].items():
            coefficients[monomial][column] = number

    def largest(row: Row) -> int:
        return max(row, key=lambda column: abs(row[column].value) / sizes[order[column]])

    solved = solved_rows(coefficients.values(), largest)
    basis = {free: {free: ONE} for free in range(len(order)) if free not in solved}
    for pivot, weights in solved.items():
        for free, weight in weights.items():
            basis[free][pivot] = weight

    reduced = echelon(basis.values())
    laws = []
    for last in sorted(reduced):
        # `echelon` has moved the others to the right of the equals sign.
        others = reduced[last]
        law = {order[column]: -others[column].value for column in sorted(others)}
        laws.append(law | {order[last]: 1.0})
    if not all(_holds(law, rates) for law in laws):
        raise SolveError(
            "Rounding hides which sums of states are conserved. Give rates that should be equal "
            "as one parameter, or make their difference larger."
        )
    return laws


def _holds(law: Law, rates: Sequence[Sum]) -> bool:
    """A check on the equations themselves, which owes nothing to the elimination."""
    net: dict[Monomial, float] = defaultdict(float)
    gross: dict[Monomial, float] = defaultdict(float)
    for state, weight in law.items():
        for monomial, number in rates[state].items():
            net[monomial] += weight * number.value
            gross[monomial] += abs(weight) * max(abs(number.value), number.bound)
    return all(abs(net[monomial]) <= _CANCELLED * gross[monomial] for monomial in net)
