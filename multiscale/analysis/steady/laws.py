"""Sums of states that are conserved at the given values, and states that only count."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from multiscale.analysis.steady.expansion import Monomial, Sum
from multiscale.analysis.steady.rounded import ONE, Rounded
from multiscale.reduction.echelon import last_column, solved_rows

# The weight of each state in a conserved sum. The last has the weight 1, and is in no other law.
Law = dict[int, float]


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


def find_laws(rates: Sequence[Sum], order: Sequence[int]) -> list[Law]:
    """A basis of the sums of the states in `order` from whose rate every term cancels.

    It is in reduced echelon form, and each law ends in a state that is late in `order`.
    """
    coefficients: dict[Monomial, dict[int, Rounded]] = defaultdict(dict)
    for column, state in enumerate(order):
        for monomial, number in rates[state].items():
            coefficients[monomial][column] = number
    solved = solved_rows(coefficients.values())

    basis = {free: {free: ONE} for free in range(len(order)) if free not in solved}
    for pivot, weights in solved.items():
        for free, weight in weights.items():
            basis[free][pivot] = weight

    echelon = solved_rows(basis.values(), last_column)
    return [
        {order[j]: -echelon[last][j].value for j in sorted(echelon[last])} | {order[last]: 1.0}
        for last in sorted(echelon)
    ]
