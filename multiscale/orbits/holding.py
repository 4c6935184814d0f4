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
# A member is tried at these multiples of its size, until it changes the growth by this share.
_TRIAL_SIZES, _NOTABLE = np.geomspace(1, 1e40, 81), 0.1


def growth(field: Field, group: Group, w: Vector, t: float) -> float:
    return group.leading(field.fast.slopes(w, t).jacobian).real


def range_of_growth(field: Field, group: Group, w: Vector, t: float, sizes: Vector) -> float:
    """How much the rate of growth changes as the states change by their sizes, or else itself."""
    rate = growth(field, group, w, t)
    moved = w + np.diag(STEP * np.where(w == 0, 0.0, sizes))
    return abs(rate) + sum(abs(growth(field, group, point, t) - rate) for point in moved) / STEP


def telling_sizes(field: Field, group: Group, w: Vector, t: float, sizes: Vector) -> Vector:
    """For each member, the size at which it begins to matter. It is 0 for all other states.

    The size that a fed group has had says nothing, since that is in proportion to the inflow.
    A member matters once it moves another state as quickly as it grows itself, whether at once or
    through other members. If it moves none, it matters once it changes its own rate of growth.
    """
    slopes = np.abs(field.fast.slopes(w, t).jacobian)
    rate = range_of_growth(field, group, w, t, sizes)
    known, waiting = np.where(w != 0, sizes, 0.0), group.members
    while len(waiting):
        effects = (slopes[known > 0] / known[known > 0, None]).max(axis=0, initial=0.0)[waiting]
        if effects.any():
            known[waiting[effects > 0]] = rate / effects[effects > 0]
            waiting = waiting[effects == 0]
        else:
            known[waiting[0]] = _saturating(field, group, w, t, waiting[0], sizes, rate)
            waiting = waiting[1:]
    return np.where(w == 0, known, 0.0)


def _saturating(
    field: Field, group: Group, w: Vector, t: float, member: int, sizes: Vector, rate: float
) -> float:
    """The least size at which a member changes its group's growth by a share of `rate`, or 0."""
    at_zero, point = growth(field, group, w, t), w.copy()
    for size in sizes[member] * _TRIAL_SIZES:
        point[member] = size
        if not np.isfinite(field.fast.slopes(point, t).jacobian).all():
            break
        if abs(growth(field, group, point, t) - at_zero) > _NOTABLE * rate:
            return float(size)
    return 0.0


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
