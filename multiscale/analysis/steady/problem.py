"""The equations that an equilibrium solves: all rates zero, and each law at its starting total."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from multiscale.analysis.steady.expansion import expand, layout
from multiscale.analysis.steady.laws import Law, find_counters, find_laws
from multiscale.analysis.steady.rounded import ROUNDING, Rounded
from multiscale.analysis.steady.sizes import Sizes, find_sizes
from multiscale.analysis.steady.terms import Evaluated, Terms, repeated
from multiscale.errors import InputError
from multiscale.model.model import Model
from multiscale.solvers.numeric.form import Values


class FlatModel:
    """A model with its cells written out, so that a point is one vector.

    Attributes
    ----------
    places : dict of slice
        Where each state is in that vector.
    terms : Terms
    is_differential, is_counter : ndarray of bool, shape (states,)
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.places = layout(model)
        self.expansion = expand(model)
        self.terms = Terms(model, self.expansion)
        self.is_differential = self.mask(model.derivatives)

        if undefined := self.names(~np.isfinite(self.terms.rates.sum(axis=1))):
            raise InputError(
                f"The equation of {undefined[0]} has a coefficient that is not finite. Look for a "
                "division by zero, or a root or logarithm of a negative number, in its parameters."
            )

    @cached_property
    def uses(self) -> sparse.csr_array:
        """Whether the equation of each state depends on each state."""
        return self.terms.states_in(self.terms.rates)

    @cached_property
    def is_counter(self) -> np.ndarray:
        # A constraint must hold even if nothing depends on its state.
        algebraic = sparse.diags_array(~self.is_differential, dtype=bool)
        return find_counters(self.uses + algebraic)

    @cached_property
    def laws(self) -> list[Law]:
        """A law that has any counter ends in one, so the other laws have none."""
        return self.laws_among(np.argsort(self.is_counter, kind="stable"))

    def laws_among(self, states: np.ndarray) -> list[Law]:
        """The conserved sums of some states. Each ends in one that is late among them."""
        order = states[self.is_differential[states]].tolist()
        return find_laws(self.expansion.rates, order, self._sizes)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return find_sizes(self.terms, np.zeros(self.model.size), self.is_differential).balanced

    def mask(self, names: Collection[str]) -> np.ndarray:
        """Which entries of a point belong to these states."""
        return self.vector({name: name in names for name in self.places}) != 0

    def vector(self, values: Values) -> np.ndarray:
        point = np.zeros(self.model.size)
        for name, place in self.places.items():
            point[place] = values[name]
        return point

    def values(self, point: np.ndarray) -> Values:
        """The inverse of `vector`."""
        per_cell = self.model.strata.states if self.model.strata else ()
        return {
            name: point[place] if name in per_cell else point[place.start]
            for name, place in self.places.items()
        }

    def names(self, chosen: np.ndarray) -> tuple[str, ...]:
        """The states that a mask chooses in any cell."""
        return tuple(name for name, place in self.places.items() if chosen[place].any())

    def evaluated(self, points: np.ndarray) -> Evaluated:
        return Evaluated(self.terms, np.atleast_2d(points))


class Problem:
    """The rest of some states of a FlatModel. The others stay at `start`, and must not matter.

    Points have the shape (points, unknowns).

    Attributes
    ----------
    unknowns : ndarray of int
    rows : sparse array, shape (unknowns + laws, terms)
        The sums of terms that must vanish: the rates, and then the laws.
    start : ndarray, shape (unknowns,)
    sizes : Sizes
    """

    def __init__(self, flat: FlatModel, start: np.ndarray, is_unknown: np.ndarray) -> None:
        self.flat = flat
        self.unknowns = np.flatnonzero(is_unknown)
        self.size = len(self.unknowns)
        self.is_differential = flat.is_differential[self.unknowns]
        self.start = start[self.unknowns]
        self._whole_start = start

        self.laws = flat.laws_among(self.unknowns)
        self.rates = flat.terms.rates[self.unknowns]
        self.rows = sparse.vstack([self.rates, self._law_rows(self.laws)], format="csr")

        near, balanced, time = find_sizes(flat.terms, start, flat.is_differential)
        self.sizes = Sizes(near[self.unknowns], balanced[self.unknowns], time)

    def _law_rows(self, laws: Sequence[Law]) -> sparse.csr_array:
        """Each law less its total at the start. Term 0 is the number 1, and 1 + i is state i."""
        rows = sparse.lil_array((len(laws), self.flat.terms.count))
        for row, law in enumerate(laws):
            states = np.array(list(law))
            weights = np.array(list(law.values()))
            parts = weights * self._whole_start[states]
            total = Rounded(parts.sum(), np.abs(parts).sum())
            rows[row, 0] = -total.value if total else 0.0
            rows[row, 1 + states] = weights
        return rows.tocsr()

    def whole(self, points: np.ndarray) -> np.ndarray:
        """Points with all the states of the model."""
        whole = np.tile(self._whole_start, (*points.shape[:-1], 1))
        whole[..., self.unknowns] = points
        return whole

    def at(self, points: np.ndarray) -> Evaluated:
        return self.flat.evaluated(self.whole(points))

    def by_unknowns(self, slopes: sparse.csr_array, count: int) -> sparse.csr_array:
        """Slopes by the states at `count` points, less the columns of the states that stay."""
        states = self.flat.terms.states
        if self.size == states:
            return slopes
        offsets = states * np.arange(count)[:, None]
        return slopes[:, (self.unknowns + offsets).ravel()]

    def jacobian(self, at: Evaluated, rows: sparse.csr_array) -> sparse.csr_array:
        """Of some sums of terms, with one block for each point."""
        return self.by_unknowns(repeated(rows, at.count) @ at.slopes, at.count)

    def gross_jacobian(self, at: Evaluated, rows: sparse.csr_array) -> sparse.csr_array:
        """The Jacobian as it would be if nothing in it cancelled."""
        return self.by_unknowns(repeated(abs(rows), at.count) @ at.gross_slopes, at.count)


def cleaned(at: Evaluated, rows: sparse.csr_array, ease: float = 1.0) -> np.ndarray:
    """Sums of terms, with 0 for those that are within `ease` times their rounding of it."""
    sums = at.summed(rows)
    tolerance = ease * ROUNDING * at.rounding(rows)
    return np.where(np.abs(sums) <= tolerance, 0.0, sums)
