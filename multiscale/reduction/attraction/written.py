"""The spectrum of a layer without strata, at many points or over many boxes at once."""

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
    """A diagonal block of the Jacobian is `weights` times the slopes of some terms by some states.

    `entries` picks those from all the slopes, and `places` has their rows and columns.
    """

    weights: np.ndarray
    terms: np.ndarray
    entries: np.ndarray
    places: tuple[np.ndarray, np.ndarray]

    def stacked(self, slopes: np.ndarray) -> np.ndarray:
        """From (all slopes, points) to (points, terms, states)."""
        result = np.zeros((slopes.shape[1], *self.weights.T.shape))
        result[:, *self.places] = slopes[self.entries].T
        return result


class WrittenLayer:
    """A layer problem with slow time left in it. `fast` names a state for each fast direction."""

    def __init__(self, form: NumericalForm, fast: Sequence[str]) -> None:
        self._terms = terms = form.system.code("terms", lambda: Terms(read_equations(form.model)))
        self._parameters = {name: np.float64(v) for name, v in form.model.parameters.items()}
        self._weights = terms.weights(self._parameters)
        self._fast = [name for name in form.system.shared if name in fast]
        self._across = self._block(form.positions(fast))

        # In some order the Jacobian is block triangular, and only those blocks have a say.
        size = len(self._weights)
        ones = np.ones(len(terms.rows))
        reads = sparse.csr_array((ones, (terms.rows, terms.columns)), (terms.count, size))
        pattern = sparse.csr_array(self._weights != 0) @ reads
        count, labels = connected_components(pattern, connection="strong")
        blocks = (self._block(np.flatnonzero(labels == i)) for i in range(count))
        self._blocks = [block for block in blocks if len(block.entries)]

    def _block(self, states: np.ndarray) -> _Block:
        rows, columns = self._terms.rows, self._terms.columns
        terms = np.flatnonzero(self._weights[states].any(axis=0))
        entries = np.flatnonzero(np.isin(rows, terms) & np.isin(columns, states))
        places = np.searchsorted(terms, rows[entries]), np.searchsorted(states, columns[entries])
        return _Block(self._weights[np.ix_(states, terms)], terms, entries, places)

    def _chunks(self, count: int, blocks: Sequence[_Block]) -> Iterator[slice]:
        widths = (max(block.weights.shape) * len(block.weights) for block in blocks)
        step = 1 + _ENTRIES // max(len(self._terms.rows), *widths, 1)
        return (slice(first, first + step) for first in range(0, count, step))

    def _slopes_at(self, points: Values) -> np.ndarray:
        return _table(self._terms.slopes(NUMPY, self._parameters | points), len(points["t"]))

    def _slopes_over(self, box: Box) -> Interval:
        return _interval_table(self._terms.slopes(Intervals(), self._parameters | box), box)

    def leading(self, points: Values) -> np.ndarray:
        """At each point, the eigenvalue across the manifold that is furthest right, or NaN.

        `points` has t and the states, each of shape (points,).
        """
        result = np.full(len(points["t"]), np.nan, complex)
        for chunk in self._chunks(len(result), self._blocks):
            slopes = self._slopes_at({name: values[chunk] for name, values in points.items()})
            spectra = [np.zeros((slopes.shape[1], len(self._fast)), complex)]
            spectra += [_spectra(block.weights @ block.stacked(slopes)) for block in self._blocks]
            spectrum = np.hstack(spectra)
            largest = np.argsort(-np.abs(spectrum))[:, : len(self._fast)]
            furthest = np.take_along_axis(spectrum, largest, axis=1).max(axis=1)
            result[chunk] = np.where(np.isnan(spectrum).any(axis=1), np.nan, furthest)
        return result

    def determinants(self, points: Values) -> np.ndarray:
        """The sign and the logarithm of that of the fast states' own block, in two rows."""
        block, found = self._across, []
        for chunk in self._chunks(len(points["t"]), [block]):
            slopes = self._slopes_at({name: values[chunk] for name, values in points.items()})
            found.append(np.linalg.slogdet(block.weights @ block.stacked(slopes)))
        return np.hstack(found)

    def with_roots(self, box: Box) -> Box:
        """The boxes, widened in the fast states until they hold the manifold over the others.

        This is Krawczyk's test: a Newton step with a fixed matrix maps the box into itself. Where
        no such box is found, the fast states are unbounded.
        """
        chunks = self._chunks(len(box["t"].low), [self._across])
        radii = np.vstack([self._root_radii(taken(box, chunk)) for chunk in chunks])
        return self._widened(box, radii)

    def _widened(self, box: Box, radii: np.ndarray) -> Box:
        middles = (middle_and_radius(box[name])[0] for name in self._fast)
        triples = zip(self._fast, middles, radii.T, strict=True)
        return box | {name: Interval(z - radius, z + radius) for name, z, radius in triples}

    def _root_radii(self, box: Box) -> np.ndarray:
        block = self._across
        middles = {name: middle_and_radius(ends)[0] for name, ends in box.items()}
        central = block.stacked(self._slopes_at(middles))
        newton = inverses(block.weights @ central) @ block.weights

        pinned = self._parameters | box | {name: middles[name] for name in self._fast}
        terms = _interval_table(self._terms.values(Intervals(), pinned), box)[block.terms]
        middle, radius = (values.T[:, :, None] for values in middle_and_radius(terms))
        step = (np.abs(newton @ middle) + np.abs(newton) @ radius)[..., 0]

        sampled = np.transpose([middle_and_radius(box[name])[1] for name in self._fast])
        radii = np.maximum(comparison.FIRST_INFLATION * step, sampled)
        for _ in range(comparison.TRIES):
            slopes = self._slopes_over(self._widened(box, radii))
            change = np.maximum(*(np.abs(block.stacked(e) - central) for e in _ends(slopes)))
            image = step + (np.abs(newton) @ (change @ radii[..., None]))[..., 0]
            # An equation that holds all over the box needs no bound on its slopes.
            inside = ((image <= radii).all(axis=1) | (step == 0).all(axis=1))[:, None]
            if inside.all():
                break
            radii = np.where(inside, radii, np.maximum(comparison.INFLATION * image, radii))
        return np.where(inside, radii, np.inf)

    def attracts(self, box: Box, rates: np.ndarray) -> np.ndarray:
        """For each box, whether every fast mode decays all over it.

        `rates` has the least decay rate of the samples in each. The other eigenvalues are 0 on the
        manifold, so it is enough to count those that stay left of the imaginary axis.
        """
        counts = np.zeros(len(rates), int)
        for chunk in self._chunks(len(rates), self._blocks):
            slopes = self._slopes_over(taken(box, chunk))
            for block in self._blocks:
                ends = Interval(*map(block.stacked, _ends(slopes)))
                counts[chunk] += _decaying(block.weights, ends, rates[chunk])
        return counts >= len(self._fast)


def _ends(interval: Interval) -> tuple[np.ndarray, np.ndarray]:
    return interval.low, interval.high


def _table(values: Sequence[Any], count: int) -> np.ndarray:
    table = np.empty((len(values), count))
    for row, value in zip(table, values, strict=True):
        row[:] = value
    return table


def _interval_table(values: Sequence[Any], box: Box) -> Interval:
    bounds, count = [as_interval(value) for value in values], len(box["t"].low)
    return Interval(_table([b.low for b in bounds], count), _table([b.high for b in bounds], count))


def _spectra(matrices: np.ndarray) -> np.ndarray:
    finite = np.isfinite(matrices).all(axis=(1, 2))
    spectra = np.full(matrices.shape[:2], np.nan, complex)
    is_scalar = matrices.shape[1] == 1
    spectra[finite] = matrices[finite, 0] if is_scalar else np.linalg.eigvals(matrices[finite])
    return spectra


def _decaying(weights: np.ndarray, slopes: Interval, rates: np.ndarray) -> np.ndarray:
    """For each box, how many eigenvalues of `weights @ slopes` are sure to have Re < 0."""
    if len(weights) == 1:
        highest = np.where(weights.T > 0, slopes.high, slopes.low)
        return ((weights @ highest)[:, 0, 0] < 0).astype(int)

    counts = np.zeros(len(rates), int)
    middle, radius = middle_and_radius(slopes)
    boxes = np.flatnonzero(np.isfinite(radius).all(axis=(1, 2)))
    if not len(boxes):
        return counts
    middle, radius, rates = middle[boxes], radius[boxes], rates[boxes]
    _, (units, _) = matrix_balance(np.abs(weights @ middle).mean(0), permute=False, separate=True)
    weights, middle, radius = weights / units[:, None], middle * units, radius * units

    values, vectors = np.linalg.eig(weights @ middle)
    vectors = np.take_along_axis(vectors, np.argsort(-np.abs(values))[:, None, :], axis=2)
    # The line runs between the fast modes and those along the manifold, if this block has any.
    is_fast = values.real < -rates[:, None] / 2
    slowest = np.where(is_fast, -values.real, np.inf).min(axis=1)
    line = np.where(is_fast.any(axis=1) & ~is_fast.all(axis=1), -slowest / 2, 0.0)

    found = _left_of(line, vectors, weights, middle, radius)
    # Eigenvectors are a poor basis for a matrix that is nearly defective. Schur's is not.
    if len(again := np.flatnonzero(found == 0)):
        schur = np.linalg.qr(vectors[again])[0]
        found[again] = _left_of(line[again], schur, weights, middle[again], radius[again])
    counts[boxes] = found
    return counts


def _left_of(
    line: np.ndarray, basis: np.ndarray, weights: np.ndarray, middle: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """The number of eigenvalues left of each line, or 0 if `comparison` cannot show it."""
    inverse = inverses(basis)
    mixed = inverse @ weights
    similar = mixed @ (middle @ basis)
    rest = comparison.off_diagonal(similar) + np.abs(mixed) @ radius @ np.abs(basis)
    rest += comparison.inversion_error(inverse, basis, similar)

    gaps = np.diagonal(similar, axis1=1, axis2=2).real - line[:, None]
    return np.where(contracts(rest / np.abs(gaps)[..., None]), (gaps < 0).sum(axis=1), 0)
