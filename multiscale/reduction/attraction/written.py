"""The spectrum of a layer without strata, at many points or over many boxes at once.

The field is a constant matrix of weights times a vector of terms, as in a reaction network. So its
Jacobian is the weights times the slopes of the terms. Only the slopes are bounded by intervals,
which keeps what cancels between the equations.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import matrix_balance
from scipy.sparse.csgraph import connected_components

from multiscale.reduction.attraction import comparison
from multiscale.reduction.attraction.comparison import contracts, inverses
from multiscale.reduction.attraction.tube import Box, middle_and_radius, taken
from multiscale.solvers.arithmetic.intervals import Interval, Intervals, as_interval
from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.numeric.equations import read_equations
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.terms import Terms

# Points or boxes are taken so many at a time that a stack of matrices has about this many entries.
_ENTRIES = 2_000_000


class _Block(NamedTuple):
    """A diagonal block of the Jacobian: `weights` times the slopes of some terms by some states.

    Attributes
    ----------
    weights : ndarray, shape (states, terms)
    terms : ndarray
        The places of those terms among all.
    entries : ndarray
        The places of the block's slopes among all that are not zero.
    places : tuple of ndarray
        The row and the column of each of those slopes in the block.
    """

    weights: np.ndarray
    terms: np.ndarray
    entries: np.ndarray
    places: tuple[np.ndarray, np.ndarray]

    def stacked(self, slopes: np.ndarray) -> np.ndarray:
        """From (all slopes, points) to (points, terms, states)."""
        points = slopes.shape[1]
        result = np.zeros((points, *self.weights.T.shape))
        result[:, *self.places] = slopes[self.entries].T
        return result

    def jacobians(self, slopes: np.ndarray) -> np.ndarray:
        """From (all slopes, points) to (points, states, states)."""
        return self.weights @ self.stacked(slopes)


class WrittenLayer:
    """A layer problem with slow time left in it. `fast` names a state for each fast direction."""

    def __init__(self, form: NumericalForm, fast: Sequence[str]) -> None:
        model = form.model
        self._terms = form.system.code("terms", lambda: Terms(read_equations(model)))
        self._parameters = {name: np.float64(value) for name, value in model.parameters.items()}
        self._weights = self._terms.weights(self._parameters)
        self._fast = [name for name in form.system.shared if name in fast]
        self._across = self._block(form.positions(fast))
        self._blocks = self._diagonal_blocks()

    def _diagonal_blocks(self) -> list[_Block]:
        """In some order the Jacobian is block triangular, and these blocks have its eigenvalues.

        They are the strongly connected components of its pattern.
        """
        terms = self._terms
        shape = terms.count, len(self._weights)
        ones = np.ones(len(terms.rows))
        reads = sparse.csr_array((ones, (terms.rows, terms.columns)), shape)
        pattern = sparse.csr_array(self._weights != 0) @ reads

        count, labels = connected_components(pattern, connection="strong")
        blocks = (self._block(np.flatnonzero(labels == label)) for label in range(count))
        return [block for block in blocks if len(block.entries)]

    def _block(self, states: np.ndarray) -> _Block:
        rows = self._terms.rows
        columns = self._terms.columns
        terms = np.flatnonzero(self._weights[states].any(axis=0))
        entries = np.flatnonzero(np.isin(rows, terms) & np.isin(columns, states))

        own_rows = np.searchsorted(terms, rows[entries])
        own_columns = np.searchsorted(states, columns[entries])
        weights = self._weights[np.ix_(states, terms)]
        return _Block(weights, terms, entries, (own_rows, own_columns))

    def _chunks(self, count: int, blocks: Sequence[_Block]) -> Iterator[slice]:
        """Slices of `count` points, for each of which the stacks of these blocks fit in memory."""
        sizes = (max(block.weights.shape) * len(block.weights) for block in blocks)
        entries_a_point = max(len(self._terms.rows), *sizes, 1)
        step = 1 + _ENTRIES // entries_a_point
        return (slice(first, first + step) for first in range(0, count, step))

    def _slopes_at(self, points: Values, chunk: slice = slice(None)) -> np.ndarray:
        """Shape (all slopes, points)."""
        points = {name: values[chunk] for name, values in points.items()}
        slopes = self._terms.slopes(NUMPY, self._parameters | points)
        return _table(slopes, len(points["t"]))

    def _slopes_over(self, box: Box) -> Interval:
        """Shape (all slopes, boxes)."""
        slopes = self._terms.slopes(Intervals(), self._parameters | box)
        return _interval_table(slopes, box)

    def leading(self, points: Values) -> np.ndarray:
        """At each point, the eigenvalue across the manifold that is furthest right, or NaN.

        `points` has t and the states, each of shape (points,).
        """
        rank = len(self._fast)
        result = np.full(len(points["t"]), np.nan, complex)
        for chunk in self._chunks(len(result), self._blocks):
            slopes = self._slopes_at(points, chunk)
            # The zeros stand for blocks with no entries, should the others have too few modes.
            spectra = [np.zeros((slopes.shape[1], rank), complex)]
            spectra += [_spectra(block.jacobians(slopes)) for block in self._blocks]
            spectrum = np.hstack(spectra)

            # The modes along the manifold are 0, so those across it are the largest.
            largest = np.argsort(-np.abs(spectrum))[:, :rank]
            across = np.take_along_axis(spectrum, largest, axis=1)
            is_undefined = np.isnan(spectrum).any(axis=1)
            result[chunk] = np.where(is_undefined, np.nan, across.max(axis=1))
        return result

    def determinants(self, points: Values) -> np.ndarray:
        """The sign and the logarithm of that of the fast states' own block: shape (2, points)."""
        block = self._across
        parts = []
        for chunk in self._chunks(len(points["t"]), [block]):
            slopes = self._slopes_at(points, chunk)
            parts.append(np.linalg.slogdet(block.jacobians(slopes)))
        return np.hstack(parts)

    def with_roots(self, box: Box) -> Box:
        """The boxes, widened in the fast states until they hold the manifold over the others.

        This is Krawczyk's test (Computing 4, 1969): if a Newton step with a fixed matrix maps a
        box into itself, the box holds a root. Where no such box is decaying, the fast states are
        unbounded.
        """
        chunks = self._chunks(len(box["t"].low), [self._across])
        radii = [self._root_radii(taken(box, chunk)) for chunk in chunks]
        return self._widened(box, np.vstack(radii))

    def _widened(self, box: Box, radii: np.ndarray) -> Box:
        """`radii` has shape (boxes, fast states)."""
        widened = dict(box)
        for name, radius in zip(self._fast, radii.T, strict=True):
            middle, _ = middle_and_radius(box[name])
            widened[name] = Interval(middle - radius, middle + radius)
        return widened

    def _root_radii(self, box: Box) -> np.ndarray:
        """Radii r with |Y f| + |Y| |J(box) - J(middle)| r <= r, where Y = J(middle)^-1."""
        block = self._across
        middles = {name: middle_and_radius(ends)[0] for name, ends in box.items()}
        central = block.stacked(self._slopes_at(middles))
        # It takes the values of the terms to a Newton step: (boxes, fast states, terms).
        newton = inverses(block.weights @ central) @ block.weights
        step = self._newton_step(box, middles, newton)

        sampled = [middle_and_radius(box[name])[1] for name in self._fast]
        radii = np.maximum(comparison.FIRST_INFLATION * step, np.transpose(sampled))
        for _ in range(comparison.TRIES):
            slopes = self._slopes_over(self._widened(box, radii))
            below = np.abs(block.stacked(slopes.low) - central)
            above = np.abs(block.stacked(slopes.high) - central)
            spread = np.maximum(below, above) @ radii[..., None]
            image = step + (np.abs(newton) @ spread)[..., 0]

            maps_into_itself = (image <= radii).all(axis=1)
            # An equation that holds all over the box needs no bound on its slopes.
            holds_throughout = (step == 0).all(axis=1)
            inside = (maps_into_itself | holds_throughout)[:, None]
            if inside.all():
                break
            inflated = np.maximum(comparison.INFLATION * image, radii)
            radii = np.where(inside, radii, inflated)
        return np.where(inside, radii, np.inf)

    def _newton_step(self, box: Box, middles: Values, newton: np.ndarray) -> np.ndarray:
        """A bound on it from the middle of the fast states, with the others anywhere in the box."""
        pinned = {name: middles[name] for name in self._fast}
        values = self._terms.values(Intervals(), self._parameters | box | pinned)
        terms = _interval_table(values, box)[self._across.terms]
        middle, radius = middle_and_radius(terms)

        at_middle = np.abs(newton @ middle.T[:, :, None])
        spread = np.abs(newton) @ radius.T[:, :, None]
        return (at_middle + spread)[..., 0]

    def attracts(self, box: Box, rates: np.ndarray) -> np.ndarray:
        """For each box, whether every fast mode decays all over it.

        `rates` has the least decay rate of the samples in each. The other eigenvalues are 0 on the
        manifold, so it is enough to count those that stay left of the imaginary axis.
        """
        counts = np.zeros(len(rates), int)
        for chunk in self._chunks(len(rates), self._blocks):
            slopes = self._slopes_over(taken(box, chunk))
            for block in self._blocks:
                own = Interval(block.stacked(slopes.low), block.stacked(slopes.high))
                counts[chunk] += _decaying(block.weights, own, rates[chunk])
        return counts >= len(self._fast)


def _table(values: Sequence[Any], count: int) -> np.ndarray:
    """Numbers and arrays of shape (count,) as the rows of one array."""
    table = np.empty((len(values), count))
    for row, value in zip(table, values, strict=True):
        row[:] = value
    return table


def _interval_table(values: Sequence[Any], box: Box) -> Interval:
    count = len(box["t"].low)
    bounds = [as_interval(value) for value in values]
    low = _table([bound.low for bound in bounds], count)
    high = _table([bound.high for bound in bounds], count)
    return Interval(low, high)


def _spectra(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues of a stack, of shape (count, size). A matrix that is not finite gives NaN."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    spectra = np.full(matrices.shape[:2], np.nan, complex)
    is_scalar = matrices.shape[1] == 1
    spectra[finite] = matrices[finite, 0] if is_scalar else np.linalg.eigvals(matrices[finite])
    return spectra


def _decaying(weights: np.ndarray, slopes: Interval, rates: np.ndarray) -> np.ndarray:
    """For each box, how many eigenvalues of `weights @ slopes` are sure to have Re < 0.

    `slopes` has shape (boxes, terms, states), and `rates` the least sampled decay rate in each box.
    """
    if len(weights) == 1:
        highest = np.where(weights.T > 0, slopes.high, slopes.low)
        return ((weights @ highest)[:, 0, 0] < 0).astype(int)

    counts = np.zeros(len(rates), int)
    middle, radius = middle_and_radius(slopes)
    boxes = np.flatnonzero(np.isfinite(radius).all(axis=(1, 2)))
    if not len(boxes):
        return counts
    middle = middle[boxes]
    radius = radius[boxes]
    rates = rates[boxes]

    # Balancing takes out the units of the states, which would spoil the eigenvectors.
    typical = np.abs(weights @ middle).mean(0)
    _, (units, _) = matrix_balance(typical, permute=False, separate=True)
    weights = weights / units[:, None]
    middle = middle * units
    radius = radius * units

    values, vectors = np.linalg.eig(weights @ middle)
    vectors = np.take_along_axis(vectors, np.argsort(-np.abs(values))[:, None, :], axis=2)
    # The line runs between the fast modes and those along the manifold, if this block has any.
    is_fast = values.real < -rates[:, None] / 2
    slowest = np.where(is_fast, -values.real, np.inf).min(axis=1)
    has_both = is_fast.any(axis=1) & ~is_fast.all(axis=1)
    line = np.where(has_both, -slowest / 2, 0.0)

    decaying = _left_of(line, vectors, weights, middle, radius)
    # Eigenvectors are a poor basis for a matrix that is nearly defective. Schur's is not.
    again = np.flatnonzero(decaying == 0)
    if len(again):
        schur = np.linalg.qr(vectors[again])[0]
        decaying[again] = _left_of(line[again], schur, weights, middle[again], radius[again])
    counts[boxes] = decaying
    return counts


def _left_of(
    line: np.ndarray, basis: np.ndarray, weights: np.ndarray, middle: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """The number of eigenvalues left of each line, or 0 if `comparison` cannot show it.

    In the `basis`, the Jacobian at the middle of each box should be nearly diagonal.
    """
    inverse = inverses(basis)
    mixed = inverse @ weights
    similar = mixed @ (middle @ basis)

    variation = np.abs(mixed) @ radius @ np.abs(basis)
    rest = comparison.off_diagonal(similar) + variation
    rest += comparison.inversion_error(inverse, basis, similar)

    diagonal = np.diagonal(similar, axis1=1, axis2=2)
    distances = diagonal.real - line[:, None]
    stays_clear = contracts(rest / np.abs(distances)[..., None])
    return np.where(stays_clear, (distances < 0).sum(axis=1), 0)
