"""The spectrum of a layer with strata, at points or over boxes, in O(cells) for each.

The Jacobian is blocks + left @ right. If no block has an eigenvalue on a vertical line, the whole
has one there only where I - G(s) is singular, with the small G(s) = right (s - blocks)^-1 left.
That is a feedback loop with the transfer function G, and the small-gain theorem bounds it.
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
# G is first sampled at so many frequencies to a decade.
_TO_A_DECADE = 6
# They are bisected until log det(I - G) changes by less than this from one to the next.
_SMOOTH = 0.3
# A resonance that so many bisections do not resolve counts as unbounded.
_BISECTIONS = 20
# The factor by which the samples of (I - G)^-1 may miss its peak.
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
        """A bound on |(member - middle) v| for |v| up to `vector`, by the product rule."""
        totals = np.abs(self.middle.right) @ vector
        totals_change = self.radius.right @ vector

        of_blocks = self.radius.blocks @ vector
        of_right = np.abs(self.middle.left) @ totals_change
        of_left = self.radius.left @ (totals + totals_change)
        return of_blocks + of_right + of_left


class StratifiedLayer:
    """As `WrittenLayer`, with the same methods. Points and boxes are taken one at a time."""

    def __init__(self, form: NumericalForm, fast: Sequence[str]) -> None:
        self._form = form
        self._system = system = form.system
        self._fast = [name for name in system.shared + system.cells if name in fast]
        self._fast_rows = form.positions(fast)

        # The couplings as they are, and with the magnitudes of their weights.
        self._inputs = system.formulas.inputs
        links = [
            link if link.mixing is None else replace(link, mixing=np.abs(link.mixing))
            for link in self._inputs.links
        ]
        self._unsigned = self._inputs._replace(links=links)

    def leading(self, points: Values) -> np.ndarray:
        result = np.empty(len(points["t"]), complex)
        for i in range(len(result)):
            point = {name: values[..., i] for name, values in points.items()}
            result[i] = self._leading_at(point)
        return result

    def _leading_at(self, point: Values) -> complex:
        if self._system.states > _FEW_STATES:
            return leading_eigenvalue(self._form, self._fast, point, point["t"])
        matrix = self._form.written_jacobian(point, point["t"])
        if not np.isfinite(matrix).all():
            return complex(np.nan)
        return complex(leading_of(matrix, len(self._fast_rows)))

    def with_roots(self, box: Box) -> Box:
        count = len(box["t"].low)
        radii = [self._root_radii(taken(box, i)) for i in range(count)]
        return self._widened(box, np.transpose(radii))

    def attracts(self, box: Box, rates: np.ndarray) -> np.ndarray:
        """Each box holds a sample, whose fast modes are left of the line. So none may cross it."""
        result = np.zeros(len(rates), bool)
        for i, rate in enumerate(rates):
            family = self._family(taken(box, i))
            result[i] = family is not None and self._stays_clear(family, rate)
        return result

    def _point(self, box: Values) -> Point:
        parameters, columns, _ = self._form.constants
        shared = [box[name] for name in self._system.shared]
        cells = [box[name] for name in self._system.cells]
        return Point(box["t"], State(shared, cells), parameters, columns)

    def _family(self, box: Box) -> _Family | None:
        """The Jacobians over one box. None if they are unbounded.

        A product of sums changes by no more than that of their magnitudes does, so the chain rule
        on magnitudes gives the radius.
        """
        bounds, _ = self._system.formulas.slopes(_BOUNDS, self._point(box))
        rows = [
            {column: middle_and_radius(as_interval(slope)) for column, slope in row.items()}
            for row in bounds
        ]
        radii = (radius for row in rows for _, radius in row.values())
        if not all(np.isfinite(radius).all() for radius in radii):
            return None

        def jacobian(inputs: Any, pick: Any) -> LowRank:
            """`pick` takes the middle and the radius of a slope to the number that is used."""
            slopes = [
                {column: np.asarray(pick(*pair)) for column, pair in row.items()} for row in rows
            ]
            return _with_true_corner(chained(inputs, slopes), inputs.shared)

        middle = jacobian(self._inputs, lambda middle, _: middle)
        least = jacobian(self._unsigned, lambda middle, _: np.abs(middle))
        most = jacobian(self._unsigned, lambda middle, radius: np.abs(middle) + radius)
        radius = LowRank(
            abs(most.blocks - least.blocks),
            abs(most.left - least.left),
            abs(most.right - least.right),
        )
        return _Family(middle, radius)

    def _widened(self, box: Box, radii: np.ndarray) -> Box:
        """`radii` has a row for each fast state and cell."""
        widened = dict(box)
        first = 0
        for name in self._fast:
            if name in self._system.cells:
                radius = radii[first : first + self._system.size]
                first += self._system.size
            else:
                radius = radii[first]
                first += 1
            middle, _ = middle_and_radius(box[name])
            widened[name] = Interval(middle - radius, middle + radius)
        return widened

    def _residual(self, box: Box) -> np.ndarray:
        """A bound on the fast states' rates at their middle, with the others anywhere in a box."""
        pinned = {name: middle_and_radius(box[name])[0] for name in self._fast}
        field = self._system.formulas.field(_BOUNDS, self._point(box | pinned))
        bounds = map(as_interval, [field.shared, *field.cells])
        magnitudes = [np.maximum(np.abs(bound.low), np.abs(bound.high)) for bound in bounds]
        return np.hstack(magnitudes)[self._fast_rows]

    def _root_radii(self, box: Box) -> np.ndarray:
        """Krawczyk's test on one box, with a bound on |J^-1| that keeps its blocks and low rank."""
        rows = self._fast_rows
        radii = np.hstack([middle_and_radius(box[name])[1] for name in self._fast])
        residual = self._residual(box)
        if not residual.any():
            return radii

        all_radii = np.zeros(self._system.states)
        for attempt in range(comparison.TRIES + 1):
            family = self._family(self._widened(box, radii))
            if family is None:
                break
            inverse = _magnitude_of_inverse(family.middle, rows)
            if inverse is None:
                break

            all_radii[rows] = radii
            image = inverse.apply(residual + family.change(all_radii)[rows])
            if (image <= radii).all():
                return radii
            factor = comparison.INFLATION if attempt else comparison.FIRST_INFLATION
            radii = np.maximum(factor * image, radii)
        return np.full(len(rows), np.inf)

    def _stays_clear(self, family: _Family, rate: float) -> bool:
        """The states themselves are tried as the basis first, since that needs no eigenvectors."""
        modes = _Modes.of(family)
        if modes.stays_clear(rate):
            return True
        block_size = modes.blocks.shape[1]
        return block_size > 1 and modes.in_eigenvectors().stays_clear(rate)


def _with_true_corner(matrix: LowRank, shared: int) -> LowRank:
    """The shared states get their own slopes as blocks, in place of those that `chained` gives."""
    corner = np.arange(shared)
    left = matrix.left.copy()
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
        # This adds zero, as -1 on the diagonal of the blocks and +1 in the low-rank part.
        units = (np.arange(len(rows))[:, None] == empty).astype(float)
        borrowed = sparse.csr_array((-units.sum(0), (empty, empty)), part.shape)
        part += LowRank(borrowed, units, units.T)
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
        """The same family, with each block in the eigenvectors of its middle."""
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
        clearances = [min(np.abs(diagonal.real - line).min(), rate + line) for line in lines]
        # From here on, the line is the imaginary axis.
        poles = diagonal - lines[np.argmax(clearances)]
        distances = np.abs(poles.real)[..., None]

        # First, no block may have an eigenvalue on the line.
        rest = (comparison.off_diagonal(self.blocks) + self.blocks_radius) / distances
        if not contracts(rest).all():
            return False

        # Then a bound on |G| for every member, all along the line. A small gain is enough.
        left = np.abs(self.left)
        right = np.abs(self.right)
        identity = np.eye(rest.shape[1])
        response = np.linalg.solve(identity - rest, (left + self.left_radius) / distances)
        gain = ((right + self.right_radius) @ response).sum(axis=0)
        if contracts(gain[None])[0]:
            return True
        if not np.isfinite(gain).all():
            return False

        # Else the loop is closed for the middle's diagonal, and what a member adds must be small.
        nominal_gain = (right @ (left / distances)).sum(axis=0)
        change = np.abs(gain - nominal_gain)
        loop_gain = self._peak(poles.ravel(), gain) @ change
        return bool(contracts(loop_gain[None])[0])

    def _peak(self, poles: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The largest |(I - G)^-1| on the line, entry by entry, for the middle's diagonal alone.

        It is sampled over frequencies, more finely where det(I - G) turns, as on a Nyquist plot.
        """
        left = self.left.reshape(len(poles), -1)
        right = self.right.mT.reshape(len(poles), -1).T
        identity = np.eye(len(gain))

        def closed_loop(frequencies: np.ndarray) -> np.ndarray:
            return np.array([identity - right / (1j * w - poles) @ left for w in frequencies])

        # G is flat a decade below the slowest pole, and small beside I above `highest`.
        lowest = np.abs(poles.real).min() / 10
        largest_gain = np.abs(np.linalg.eigvals(gain)).max()
        highest = 10 * np.abs(poles).max() * (1 + largest_gain)
        count = int(_TO_A_DECADE * np.log10(highest / lowest))
        frequencies = np.append(0.0, np.geomspace(lowest, highest, count))

        matrices = closed_loop(frequencies)
        for _ in range(_BISECTIONS):
            determinants = np.linalg.det(matrices)
            turns = abs(np.log(determinants[1:] / determinants[:-1]))
            # NaN counts as rough.
            rough = np.flatnonzero(~(turns < _SMOOTH))
            if not len(rough):
                largest = np.abs(inverses(matrices)).max(axis=0)
                return _PEAK * np.maximum(largest, identity)
            if len(rough) > count:
                break
            between = (frequencies[rough] + frequencies[rough + 1]) / 2
            frequencies = np.insert(frequencies, rough + 1, between)
            matrices = np.insert(matrices, rough + 1, closed_loop(between), axis=0)
        return np.full(gain.shape, np.inf)
