"""A group with an inflow, at its threshold.

An inflow leaves no depth, so the group grows as soon as it can. If that pushes its own rate of
growth back down, as an epidemic uses up the susceptible, there is no jump. The group stays at the
size eps*y that holds the rate at 0, and acts on the other states like a slow term. This is the
equivalent control of a sliding motion (Utkin, Sliding Modes in Control and Optimization, 1992).
"""

import numpy as np

from multiscale.orbits.field import Field, Vector
from multiscale.orbits.groups import Group

# The step of a central difference, as a share of the sizes. It errs by the square of that, and its
# rounding errors stay below the tolerance of an arc.
STEP = 1e-4
# An inflow of order 1 holds the rate of growth below 0 by itself, at a pole of the slow flow.
# Within this share of the rate's range, a solver's differences would reach across the pole.
NEAR_THE_POLE = 3e-7
# A held group stays within this share, for all the errors of an arc.
_STILL_HELD = 2 * NEAR_THE_POLE


def growth(field: Field, group: Group, w: Vector, t: float) -> float:
    return group.leading(field.fast.slopes(w, t).jacobian).real


def range_of_growth(field: Field, group: Group, w: Vector, t: float, sizes: Vector) -> float:
    """How much the rate of growth changes as the states change by their sizes, or else itself."""
    rate = growth(field, group, w, t)
    moved = w + np.diag(STEP * np.where(w == 0, 0.0, sizes))
    return abs(rate) + sum(abs(growth(field, group, point, t) - rate) for point in moved) / STEP


def is_at_threshold(field: Field, group: Group, w: Vector, t: float, sizes: Vector) -> bool:
    span = range_of_growth(field, group, w, t, sizes)
    return abs(growth(field, group, w, t)) <= _STILL_HELD * span


def mode(group: Group, jacobian: Vector, at_zero: np.ndarray) -> tuple[Vector, Vector]:
    """The shape of the held group with the states at 0 that it feeds, and its left eigenvector.

    Both are (states,). The members of the first add up to 1, and the product of the two is 1.
    """
    values, vectors = np.linalg.eig(group.block(jacobian))
    leading = np.argmax(values.real)
    total = vectors[:, leading].sum()
    right, left = np.zeros((2, len(jacobian)))
    right[group.members] = (vectors[:, leading] / total).real
    left[group.members] = (np.linalg.pinv(vectors)[leading] * total).real

    fed = at_zero.copy()
    fed[group.members] = False
    if fed.any():
        right[fed] = np.linalg.solve(jacobian[fed][:, fed], -jacobian[fed] @ right)
    return right, left
