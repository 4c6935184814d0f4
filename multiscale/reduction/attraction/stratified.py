"""The spectrum of a layer with strata, at points or over boxes, in O(cells) for each.

The Jacobian is blocks + left @ right. If no block has an eigenvalue on a vertical line, the whole
has one there only where I - G(s) is singular, with the small G(s) = right (s - blocks)^-1 left.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from multiscale.reduction.attraction import comparison
from multiscale.reduction.attraction.comparison import contracts, inverses
from multiscale.reduction.attraction.tube import Box, middle_and_radius, taken
from multiscale.reduction.spectrum import leading_eigenvalue, leading_of
from multiscale.solvers.arithmetic.intervals import Interval, Intervals, as_interval
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.linalg.blocks import dense_blocks, members
from multiscale.solvers.linalg.chain import chained
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.formulas import Point

# The line is at one of these shares of the sampled decay rate, whichever is clearest of the blocks.
_LINES = np.array([0.5, 0.25, 0.75, 0.1])
# G is sampled at so many frequencies to a decade. They are bisected, so many times at most, until
# the logarithm of det(I - G) changes by less than the third figure from one to the next.
_TO_A_DECADE, _BISECTIONS, _SMOOTH = 6, 20, 0.3
# What the samples of (I - G)^-1 may miss of its peak.
_PEAK = 1.5
# Up to so many states, a dense spectrum at a point costs less than sparse algebra.
_FEW_STATES = 130

# It has all that formulas need of an Arithmetic.
_BOUNDS: Any = Intervals()


class _Family(NamedTuple):
    """Matrices whose three parts are each within those of `radius` of those of `middle`."""

    middle: LowRank
    radius: LowRank

    def change(self, vector: np.ndarray) -> np.ndarray:
        """A bound on |(member - middle) v| for |v| up to `vector`."""
        left, right = np.abs(self.middle.left), np.abs(self.middle.right)
        reached, added = right @ vector, self.radius.right @ vector
        return self.radius.blocks @ vector + left @ added + self.radius.left @ (reached + added)


class StratifiedLayer:
    """As `WrittenLayer`, with the same methods."""

    def __init__(self, form: NumericalForm, fast: Sequence[str]) -> None:
        self._form, self._system = form, form.system
        self._fast = [name for name in form.system.shared + form.system.cells if name in fast]
        self._z = form.positions(fast)
        inputs = form.system.formulas.inputs
        links = [
            link if link.mixing is None else replace(link, mixing=np.abs(link.mixing))
            for link in inputs.links
        ]
        self._inputs, self._unsigned = inputs, inputs._replace(links=links)

    def leading(self, points: Values) -> np.ndarray:
        each = ({n: v[..., i] for n, v in points.items()} for i in range(len(points["t"])))
        return np.array([self._leading_at(point) for point in each], complex)

    def _leading_at(self, point: Values) -> complex:
        if self._system.states > _FEW_STATES:
            return leading_eigenvalue(self._form, self._fast, point, point["t"])
        matrix = self._form.written_jacobian(point, point["t"])
        return complex(leading_of(matrix, len(self._z)) if np.isfinite(matrix).all() else np.nan)

    def with_roots(self, box: Box) -> Box:
        radii = [self._root_radii(taken(box, i)) for i in range(len(box["t"].low))]
        return self._widened(box, np.transpose(radii))

    def attracts(self, box: Box, rates: np.ndarray) -> np.ndarray:
        """Each box holds a sample, whose fast modes are left of the line. So none may cross it."""
        families = (self._family(taken(box, i)) for i in range(len(rates)))
        pairs = zip(families, rates, strict=True)
        return np.array([bool(f and self._stays_clear(f, rate)) for f, rate in pairs], bool)

    def _point(self, box: Values) -> Point:
        system, (parameters, columns, _) = self._system, self._form.constants
        y = State([box[name] for name in system.shared], [box[name] for name in system.cells])
        return Point(box["t"], y, parameters, columns)

    def _family(self, box: Box) -> _Family | None:
        """The Jacobians over one box. None if they are unbounded.

        A product of sums changes by no more than that of their magnitudes does, so the chain rule
        on magnitudes gives the radius.
        """
        rows, _ = self._system.formulas.slopes(_BOUNDS, self._point(box))
        rows = [{j: middle_and_radius(as_interval(x)) for j, x in row.items()} for row in rows]
        if not all(np.isfinite(radius).all() for row in rows for _, radius in row.values()):
            return None

        def jacobian(inputs: Any, part: Any) -> LowRank:
            slopes = [{j: np.asarray(part(*pair)) for j, pair in row.items()} for row in rows]
            return _with_true_corner(chained(inputs, slopes), inputs.shared)

        middle = jacobian(self._inputs, lambda middle, _: middle)
        least = jacobian(self._unsigned, lambda middle, _: np.abs(middle))
        most = jacobian(self._unsigned, lambda middle, radius: np.abs(middle) + radius)
        parts = most.blocks - least.blocks, most.left - least.left, most.right - least.right
        return _Family(middle, LowRank(*map(abs, parts)))

    def _widened(self, box: Box, radii: np.ndarray) -> Box:
        """`radii` has a row for each fast state and cell."""
        widened, first = dict(box), 0
        for name in self._fast:
            in_cells = name in self._system.cells
            radius = radii[first : first + self._system.size] if in_cells else radii[first]
            first += self._system.size if in_cells else 1
            middle, _ = middle_and_radius(box[name])
            widened[name] = Interval(middle - radius, middle + radius)
        return widened

    def _root_radii(self, box: Box) -> np.ndarray:
        z, unbounded = self._z, np.full(len(self._z), np.inf)
        middles, radii = zip(*(middle_and_radius(box[name]) for name in self._fast), strict=True)
        radii, pinned = np.hstack(radii), box | dict(zip(self._fast, middles, strict=True))
        field = self._system.formulas.field(_BOUNDS, self._point(pinned))
        bounds = map(as_interval, [field.shared, *field.cells])
        residual = np.hstack([np.maximum(np.abs(b.low), np.abs(b.high)) for b in bounds])[z]
        if not residual.any():
            return radii

        whole = np.zeros(self._system.states)
        for attempt in range(comparison.TRIES + 1):
            family = self._family(self._widened(box, radii))
            if family is None or (inverse := _magnitude_of_inverse(family.middle, z)) is None:
                break
            whole[z] = radii
            image = inverse.apply(residual + family.change(whole)[z])
            if (image <= radii).all():
                return radii
            factor = comparison.INFLATION if attempt else comparison.FIRST_INFLATION
            radii = np.maximum(factor * image, radii)
        return unbounded

    def _stays_clear(self, family: _Family, rate: float) -> bool:
        modes = _Modes.of(family)
        if modes.stays_clear(rate):
            return True
        return modes.blocks.shape[1] > 1 and modes.in_eigenvectors().stays_clear(rate)


def _with_true_corner(matrix: LowRank, shared: int) -> LowRank:
    """The shared states get their own slopes as blocks, in place of those that `chained` gives."""
    corner, left = np.arange(shared), matrix.left.copy()
    moved = sparse.csr_array((left[corner, corner], (corner, corner)), matrix.shape)
    left[corner, corner] = 0.0
    return LowRank(matrix.blocks + moved, left, matrix.right)


def _magnitude_of_inverse(matrix: LowRank, rows: np.ndarray) -> LowRank | None:
    """A bound on each entry of the inverse of a principal submatrix. None if it is singular."""
    part = matrix.part(rows, rows)
    # A shared state may have no slope of its own. It then borrows a block from the low-rank part.
    empty = np.flatnonzero(abs(part.blocks).sum(axis=1) == 0)
    if len(empty) > len(matrix.right):
        return None
    if len(empty):
        ones = (np.arange(len(rows))[:, None] == empty).astype(float)
        part += LowRank(sparse.csr_array((-ones.sum(0), (empty, empty)), part.shape), ones, ones.T)
    try:
        inverse = part.inverse()
    except np.linalg.LinAlgError:
        return None
    return LowRank(abs(inverse.blocks), np.abs(inverse.left), np.abs(inverse.right))


class _Modes(NamedTuple):
    """A family, block by block: (blocks, size, size), (blocks, size, rank), (blocks, rank, size).

    Each part is followed by its radius. A smaller block is padded with zeros.
    """

    blocks: np.ndarray
    blocks_radius: np.ndarray
    left: np.ndarray
    left_radius: np.ndarray
    right: np.ndarray
    right_radius: np.ndarray

    @classmethod
    def of(cls, family: _Family) -> "_Modes":
        sets = members(abs(family.middle.blocks) + family.radius.blocks)

        def by_block(columns: np.ndarray) -> np.ndarray:
            return np.vstack([columns, np.zeros(columns.shape[1])])[sets]

        return cls(
            *(dense_blocks(matrix.blocks, sets) for matrix in family),
            *(by_block(matrix.left) for matrix in family),
            *(by_block(matrix.right.T).mT for matrix in family),
        )

    def in_eigenvectors(self) -> "_Modes":
        basis = np.linalg.eig(self.blocks)[1]
        inverse = inverses(basis)
        similar = inverse @ self.blocks @ basis
        radius = np.abs(inverse) @ self.blocks_radius @ np.abs(basis)
        return _Modes(
            similar,
            radius + comparison.inversion_error(inverse, basis, similar),
            inverse @ self.left,
            np.abs(inverse) @ self.left_radius,
            self.right @ basis,
            self.right_radius @ np.abs(basis),
        )

    def stays_clear(self, rate: float) -> bool:
        """Whether no member has an eigenvalue on some line between -rate and 0."""
        diagonal = np.diagonal(self.blocks, axis1=1, axis2=2)
        lines = -rate * _LINES
        clearances = [min(np.abs(diagonal.real - x).min(), rate + x) for x in lines]
        poles = diagonal - lines[np.argmax(clearances)]
        gaps = np.abs(poles.real)[..., None]

        rest = (comparison.off_diagonal(self.blocks) + self.blocks_radius) / gaps
        if not contracts(rest).all():
            return False
        # Bounds on |G| all along the line: for every member, and for the middle's diagonal alone.
        left, right = np.abs(self.left), np.abs(self.right)
        response = np.linalg.solve(np.eye(rest.shape[1]) - rest, (left + self.left_radius) / gaps)
        gain = ((right + self.right_radius) @ response).sum(axis=0)
        if contracts(gain[None])[0]:
            return True
        if not np.isfinite(gain).all():
            return False
        change = np.abs(gain - (right @ (left / gaps)).sum(axis=0))
        return bool(contracts((self._peak(poles.ravel(), gain) @ change)[None])[0])

    def _peak(self, poles: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The largest |(I - G)^-1| on the line, entry by entry, for the middle's diagonal alone."""
        left = self.left.reshape(len(poles), -1)
        right = self.right.mT.reshape(len(poles), -1).T
        identity = np.eye(len(gain))

        def closed_loop(frequencies: np.ndarray) -> np.ndarray:
            return np.array([identity - right / (1j * w - poles) @ left for w in frequencies])

        # Beyond the highest, G is small beside I.
        lowest = np.abs(poles.real).min() / 10
        highest = 10 * np.abs(poles).max() * (1 + np.abs(np.linalg.eigvals(gain)).max())
        count = int(_TO_A_DECADE * np.log10(highest / lowest))
        frequencies = np.append(0.0, np.geomspace(lowest, highest, count))
        matrices = closed_loop(frequencies)
        for _ in range(_BISECTIONS):
            determinants = np.linalg.det(matrices)
            rough = np.flatnonzero(~(abs(np.log(determinants[1:] / determinants[:-1])) < _SMOOTH))
            if not len(rough):
                return _PEAK * np.maximum(np.abs(inverses(matrices)).max(axis=0), identity)
            if len(rough) > count:
                break
            between = (frequencies[rough] + frequencies[rough + 1]) / 2
            frequencies = np.insert(frequencies, rough + 1, between)
            matrices = np.insert(matrices, rough + 1, closed_loop(between), axis=0)
        return np.full(gain.shape, np.inf)
