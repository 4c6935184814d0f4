"""The size that each state is likely to have, read from the equations.

The sizes make the terms of each sum as nearly equal as they can be, by least squares on the
logarithms (Curtis and Reid, J. Inst. Maths Applics 10, 1972, scale a matrix in this way). A
change of units only shifts the logarithms, so the sizes follow it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from multiscale.analysis.steady.terms import Terms
from multiscale.model import nodes

# The weight of a start beside that of a term: where it rules, and where it only decides what the
# terms leave open.
_STRONG = 1e3
_WEAK = 1e-3
# The pull of every size to 1, for what neither decides.
_WEAKEST = 1e-6

# These have the units of their arguments.
_KEEP_UNITS = (nodes.Minimum, nodes.Maximum, nodes.Absolute, nodes.Where)


class Sizes(NamedTuple):
    """`near_start` is the start wherever that is not zero. `balanced` is from the equations."""

    near_start: np.ndarray
    balanced: np.ndarray
    time: float


def find_sizes(terms: Terms, start: np.ndarray, is_differential: np.ndarray) -> Sizes:
    """Two sparse least-squares problems, which differ in the weight of the start."""
    # The unknowns are the logarithms of the variables, of each equation's terms, and of a time.
    # Row i of this matrix picks the i-th, so that conditions can be written as sums of its rows.
    unknown = sparse.eye_array(terms.variables + terms.states + 1, format="csr")

    # Each term, with its coefficient, should be as large as the sum that it is in.
    powers = terms.pattern.copy()
    powers.data = terms.exponents[terms.is_factor]
    log_terms = powers @ unknown[: terms.variables]
    entries = sparse.coo_array(sparse.vstack([terms.sums, terms.rates]))
    usable = np.isfinite(entries.data)
    balance = log_terms[entries.col[usable]] - unknown[entries.row[usable]]
    target = -np.log(np.abs(entries.data[usable]))

    # Each rate should be as large as its state over the time.
    has_terms = np.diff(terms.rates.indptr) > 0
    moving = np.flatnonzero(is_differential & has_terms)
    time = unknown[np.full(len(moving), unknown.shape[0] - 1)]
    rates = unknown[terms.variables + moving] - unknown[moving] + time
    homogeneous = sparse.vstack([rates, *_units_of_calls(terms, unknown), _WEAKEST * unknown])

    given = np.flatnonzero(start)
    log_start = np.log(np.abs(start[given]))

    def solved(weight: float) -> np.ndarray:
        matrix = sparse.vstack([balance, weight * unknown[given], homogeneous])
        right = np.concatenate([target, weight * log_start, np.zeros(homogeneous.shape[0])])
        # The normal equations will do, since a size needs no second digit.
        return spsolve((matrix.T @ matrix).tocsc(), matrix.T @ right)

    near, balanced = np.exp([solved(_STRONG), solved(_WEAK)])
    near[given] = np.abs(start[given])
    return Sizes(near[: terms.states], balanced[: terms.states], time=float(near[-1]))


def _units_of_calls(terms: Terms, unknown: sparse.csr_array) -> list[sparse.csr_array]:
    """Rows that should be zero. A function such as exp takes and gives numbers near 1."""
    rows = []
    for head, variables, arguments in terms.calls:
        value = unknown[variables]
        if isinstance(head, _KEEP_UNITS):
            rows += [value - unknown[alike] for alike in arguments[-2:]]
        elif isinstance(head, nodes.Comparison):
            rows += [value, unknown[arguments[0]] - unknown[arguments[1]]]
        elif isinstance(head, nodes.Sign):
            rows.append(value)
        else:
            rows += [value, *(unknown[numbers] for numbers in arguments)]
    return rows
