"""States that rest at exactly 0, as the infected do between outbreaks, and what feeds them.

While such a group is at 0 the fast terms keep it there, so the Jacobian is block triangular and
the group has eigenvalues of its own. In the full model its size is exp(-depth/eps), where the
depth is the integral of minus the leading one.

Whether a rate vanishes is read from exact zeros, which products and sums of zeros keep in floating
point. So a parameter that is 0 counts, and so does an inflow that is switched off.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path

from multiscale.orbits.field import Field, Mask, Vector

# A point in general position is at most this share of each state's size from the given one.
_NEARBY = 1e-3
# A block whose eigenvalues are further apart than this has one that is 0, and holds a slow state.
_SINGULAR = 1e-12


class Supply(Enum):
    NEVER = auto()  # It has always been 0, and stays so.
    SEALED = auto()  # Nothing enters, so its depth decides when it leaves.
    INFLOW = auto()  # Some power of eps enters, which is far above exp(-depth/eps).
    GROUP = auto()  # Only a sealed group feeds it.


@dataclass(frozen=True)
class Group:
    """If it `carries`, an inflow passes through it to other states, and changes their slow flow.

    One that `is_held` is at its threshold, as `holding.py` describes.
    """

    members: NDArray[np.intp]
    supply: Supply
    carries: bool
    is_held: bool = False

    def block(self, jacobian: Vector) -> Vector:
        return jacobian[self.members[:, None], self.members]

    def leading(self, jacobian: Vector) -> complex:
        if len(self.members) == 1:
            return complex(jacobian[self.members[0], self.members[0]])
        eigenvalues = np.linalg.eigvals(self.block(jacobian))
        return complex(eigenvalues[np.argmax(eigenvalues.real)])


def _in_general_position(w: Vector, sizes: Vector, zero: Mask) -> Vector:
    offsets = _NEARBY * (0.6 + 0.4 * np.sin(1.0 + np.arange(len(w)) ** 2))
    return np.where(zero, 0.0, w + offsets * np.where(w == 0, sizes, w))


def invariant(field: Field, w: Vector, t: float, sizes: Vector, candidates: Mask) -> Mask:
    """The largest set among the candidates whose fast rates are 0 when all its members are."""
    while candidates.any():
        kept = candidates & (field.fast(_in_general_position(w, sizes, candidates), t) == 0)
        if np.array_equal(kept, candidates):
            break
        candidates = kept
    return candidates


def blocks(
    field: Field, w: Vector, t: float, sizes: Vector, candidates: Mask
) -> list[NDArray[np.intp]]:
    """The irreducible blocks of the fast states in the `invariant` set."""
    while (candidates := invariant(field, w, t, sizes, candidates)).any():
        places = np.flatnonzero(candidates)
        jacobian = field.fast.slopes(_in_general_position(w, sizes, candidates), t).jacobian
        count, labels = connected_components(jacobian[places][:, places] != 0, connection="strong")
        found = [places[labels == label] for label in range(count)]

        slow = [members for members in found if _is_singular(jacobian[members][:, members])]
        if not slow:
            return found
        candidates = candidates & ~np.isin(np.arange(len(w)), np.concatenate(slow))
    return []


def _is_singular(block: Vector) -> bool:
    if not np.isfinite(block).all():
        return True
    rates = np.abs(np.linalg.eigvals(block))
    return bool(rates.min() <= _SINGULAR * rates.max())


def groups_at(field: Field, w: Vector, t: float, sizes: Vector, depths: Vector) -> list[Group]:
    """Those that are at 0 in w. The depth of a state that has always been 0 is infinite."""
    found = blocks(field, w, t, sizes, w == 0)
    if not found:
        return []
    zero = np.isin(np.arange(len(w)), np.concatenate(found))
    nearby = _in_general_position(w, sizes, zero)
    acts_fast = _reach(field.fast.slopes(nearby, t).jacobian, zero)
    # Any power of eps is enough to pass a depth on, as slow travel between two towns does.
    acts = _reach(field.full.slopes(nearby, t).jacobian, zero) | acts_fast
    jacobian = field.fast.slopes(w, t).jacobian
    has_inflow = field.full(w, t) != 0
    has_slow_inflow = field.slow(w, t) != 0

    groups = []
    for is_member in np.unique((acts & acts.T)[zero], axis=0):
        sources = acts[:, is_member].any(axis=1)
        if has_inflow[sources].any():
            supply = Supply.INFLOW
        elif np.isfinite(depths[sources & ~is_member]).any():
            supply = Supply.GROUP
        else:
            supply = Supply.SEALED if np.isfinite(depths[is_member]).any() else Supply.NEVER
        is_fed = has_slow_inflow[acts_fast[:, is_member].any(axis=1)].any()
        carries = is_fed and acts_fast[is_member][:, ~zero].any()
        group = Group(np.flatnonzero(is_member), supply, bool(carries))
        # One that grows does not pass its inflow on: it takes it as a seed.
        groups.append(replace(group, carries=False) if group.leading(jacobian).real > 0 else group)
    return groups


def _reach(jacobian: Vector, zero: Mask) -> Mask:
    """At [i, j], whether the state i is j, or is at 0 and acts on j through states at 0."""
    links = csr_array((jacobian.T != 0) & zero[:, None])
    return np.asarray(np.isfinite(shortest_path(links, unweighted=True)))
