"""What the reduced model is worth at the model's own eps, where the verdict is about the limit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from multiscale.analysis.comparison import Comparison, Solutions
from multiscale.analysis.ladder import Ladder, largest_within
from multiscale.errors import ReductionError, SolveError
from multiscale.model.evaluate import Evaluator, beside_times, constants
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.model.scales import inlined_definitions
from multiscale.reduction.reduce import MAX_ORDER, ReducedModel, at_order, findings_of
from multiscale.reduction.stage import hints_of
from multiscale.solvers.arithmetic.state import magnitude

# The layer has ended once it adds less than this share to each state.
_ENDED = 0.01
# It must also add less than this share of the error that remains, or it would be measured as error.
_OF_THE_ERROR = 0.5
# No smaller error than this is waited for.
_SMALLEST_ERROR = 1e-7
# Past this error the next order is tried without being asked for, in a model of so many states.
ROUGH = 0.1
_LARGE = 1000
# A state is zero if it stays below this share of its size in the layer.
_ZERO = 1e-11
# Whether anything feeds such a state is looked at in about so many points of the path.
_POINTS_CHECKED = 64
# The tolerance of the solves that no rung of the ladder has made.
_RTOL = 1e-10
# The share to which an eps is found.
_PRECISION = 0.01


@dataclass(frozen=True)
class OwnEps:
    """The reduced model beside the full one, at the model's own `eps`.

    Attributes
    ----------
    time_constant : float
        Of the slowest layer at its end, in the model's time.
    layer_ends : float or None
        None if the layer outlasts the horizon. The errors are then those at the horizon. With
        events, the layer after each lasts as long at most as from the start to this time.
    error, state : float, str
        The largest of `errors`, and whose it is.
    errors : dict
        After the layer, the largest error of each state over its largest size there.
    first_terms : dict
        For each state that is 0 at this order but not in the full model, its first term that is
        not, as text, or None if none was found.
    by_order : list
        `error` at each order from 0 up that was tried. None where an order could not be solved.
    largest_eps, lowest_order
        With a tolerance: up to which eps `error` meets it at this order, and the lowest order at
        which it does at the model's eps. Each is None if there is none.
    """

    eps: float
    time_constant: float
    layer_ends: float | None
    error: float
    state: str
    errors: Mapping[str, float]
    first_terms: Mapping[str, str | None] = field(default_factory=dict)
    by_order: tuple[float | None, ...] = ()
    largest_eps: float | None = None
    lowest_order: int | None = None


class _After(NamedTuple):
    """The end of the layer, and the relative errors from then on."""

    begins: float | None
    errors: dict[str, float]

    @property
    def worst(self) -> float:
        return max(self.errors.values())

    def meets(self, tolerance: float) -> bool:
        return self.begins is not None and self.worst <= tolerance


class _Orders:
    """The same reduction at other orders. `tried` has the errors of each from 0 up, or None."""

    def __init__(self, ladder: Ladder, own: _After, dying: set[str]) -> None:
        self._ladder = ladder
        self._reduced = ladder.comparison.reduced
        self._own = own
        self._dying = dying
        self._models: dict[int, ReducedModel | None] = {}
        self.tried: list[_After | None] = []

    def model(self, order: int) -> ReducedModel | None:
        """None if it cannot be derived."""
        if order not in self._models:
            try:
                self._models[order] = at_order(self._reduced, order)
            except ReductionError:
                self._models[order] = None
        return self._models[order]

    def has_next(self) -> bool:
        order = len(self.tried)
        return order <= MAX_ORDER and self.model(order) is not None

    def try_next(self) -> None:
        order = len(self.tried)
        if order == self._reduced.order:
            self.tried.append(self._own)
            return
        eps = self._ladder.comparison.scaling.own
        self._ladder.progress(f"Solving the reduced model of order {order} at eps = {eps:.3g}")
        other = self.model(order)
        self.tried.append(_solved(Comparison(other), eps, self._dying) if other else None)

    def lowest_within(self, tolerance: float) -> int | None:
        """The lowest order that meets a tolerance. Higher ones are tried until one does."""
        while True:
            for order, after in enumerate(self.tried):
                if after and after.meets(tolerance):
                    return order
            if not self.tried or not self.has_next():
                return None
            self.try_next()

    def first_terms(self, names: list[str]) -> dict[str, str | None]:
        """For states that are 0 at the present order, the first formula that is not."""
        terms: dict[str, str | None] = dict.fromkeys(names)
        for order in range(self._reduced.order + 1, MAX_ORDER + 1):
            waiting = [name for name, term in terms.items() if term is None]
            if waiting and (higher := self.model(order)):
                terms |= _terms(higher, waiting)
        return terms


def at_own_eps(ladder: Ladder, tolerance: float | None) -> OwnEps | None:
    """None if a model cannot be solved there."""
    comparison = ladder.comparison
    reduced = comparison.reduced
    eps = comparison.scaling.own
    if ladder.rung(eps) is None or ladder.at_own_eps is None:
        return None
    solutions = ladder.at_own_eps

    # A state that is 0 in the limit either dies out in the full model too, or is missing here.
    zero = _zero_on_path(comparison)
    dying = _staying_zero(reduced, zero, hints_of(findings_of(reduced).stages))
    missing = [
        name
        for name in zero
        if name not in dying and name in solutions.reduced and not np.any(solutions.reduced[name])
    ]
    own = _after_layer(solutions, dying)

    # A reduction by hand has no other orders.
    orders = _Orders(ladder, own, dying)
    first_terms: dict[str, str | None] = dict.fromkeys(missing)
    if comparison.candidate is None:
        first_terms = orders.first_terms(missing)
        for _ in range(reduced.order + 1):
            orders.try_next()
        is_rough = any(error > ROUGH for name, error in own.errors.items() if name not in missing)
        if is_rough and reduced.full.size <= _LARGE and orders.has_next():
            orders.try_next()

    largest = lowest = None
    if tolerance is not None:

        def within(eps: float) -> bool:
            after = _solved(comparison, eps, dying)
            return after is not None and after.meets(tolerance)

        lowest = orders.lowest_within(tolerance)
        if not missing and tolerance > _SMALLEST_ERROR:
            largest = largest_within(within, ladder.eps, ladder.expected, _PRECISION)

    return OwnEps(
        eps=eps,
        time_constant=comparison.width(eps) / findings_of(reduced).course.slowest_rate,
        layer_ends=None if own.begins is None else reduced.begin + own.begins,
        error=own.worst,
        state=max(own.errors, key=own.errors.__getitem__),
        errors=own.errors,
        first_terms=first_terms,
        by_order=tuple(after and after.worst for after in orders.tried),
        largest_eps=largest,
        lowest_order=lowest,
    )


def _solved(comparison: Comparison, eps: float, dying: set[str]) -> _After | None:
    try:
        after = _after_layer(comparison.solutions(eps, comparison.times(eps), _RTOL), dying)
    except (SolveError, ReductionError):
        return None
    return after if np.isfinite(list(after.errors.values())).all() else None


def _after_layer(solutions: Solutions, dying: set[str]) -> _After:
    """A `dying` state has no size after the layer, so it keeps that of the whole path."""
    # In the order of their ages, the layers after all events lie at the front together.
    order = np.argsort(solutions.ages, kind="stable")
    times = solutions.ages[order]
    full, composite, reduced = (
        {name: values[..., order] for name, values in paths.items()}
        for paths in (solutions.full, solutions.composite, solutions.reduced)
    )

    def over_cells(values: np.ndarray) -> np.ndarray:
        return np.abs(np.atleast_2d(values)).max(axis=0)

    values = {name: over_cells(full[name]) for name in full}
    layer = {name: over_cells(composite[name] - reduced[name]) for name in full}

    def first_without(allowed: Mapping[str, float]) -> int:
        """The first point from which the layer adds no more than is `allowed` to any state."""
        lasts = np.any([layer[name] > allowed[name] for name in full], axis=0)
        return int(np.flatnonzero(lasts).max(initial=-1)) + 1

    def sizes(first: int) -> dict[str, float]:
        """From a point on. A state that is 0 there has no relative error."""
        result = {}
        for name, magnitudes in values.items():
            counted = magnitudes if name in dying else magnitudes[first:]
            result[name] = magnitude(counted) or np.inf
        return result

    def errors(approximation: Mapping[str, np.ndarray], first: int) -> dict[str, float]:
        first = min(first, len(times) - 1)
        gaps = {name: magnitude((full[name] - approximation[name])[..., first:]) for name in full}
        return {name: gaps[name] / size for name, size in sizes(first).items()}

    whole = {name: _ENDED * size for name, size in sizes(0).items()}
    ended = first_without(whole)
    if ended < len(times):
        remaining = max(errors(composite, ended).values())
        share = max(_OF_THE_ERROR * remaining, _SMALLEST_ERROR)
        allowed = {name: min(whole[name], share * size) for name, size in sizes(ended).items()}
        # The finer end is only for a fair error, and must leave something to measure it on.
        halfway = int(np.searchsorted(times, times[-1] / 2))
        ended = max(ended, min(first_without(allowed), halfway))
    begins = float(times[ended]) if ended < len(times) else None
    return _After(begins, errors(reduced, ended))


def _zero_on_path(comparison: Comparison) -> list[str]:
    """The states that are 0 all along the reduced path of order 0."""
    states = findings_of(comparison.reduced).validity.path.states
    sizes = comparison.hints
    return [
        name for name, values in states.items() if magnitude(values) <= _ZERO * sizes.get(name, 0)
    ]


def _staying_zero(reduced: ReducedModel, zero: list[str], sizes: Mapping[str, float]) -> set[str]:
    """Those of the `zero` states that nothing feeds, and that are so at every order."""
    full = reduced.full
    path = findings_of(reduced).validity.path
    every = slice(None, None, 1 + len(path.times) // _POINTS_CHECKED)
    given = beside_times(constants(full)) | {"t": path.times[every]}
    given |= {name: values[..., every] for name, values in path.states.items()}
    staying = set(zero)
    while True:
        # A state that is fed has some value, and may feed the next.
        values = {
            name: np.full(given[name].shape, 0.0 if name in staying else sizes[name] / 7)
            for name in zero
        }
        evaluate = Evaluator(full, given | values)
        with np.errstate(all="ignore"):
            fed = {name for name in staying if np.any(evaluate(full.derivatives[name]))}
        if not fed:
            return staying
        staying -= fed


def _terms(higher: ReducedModel, names: list[str]) -> dict[str, str]:
    """The formulas of those states that have one which is not zero."""
    written = inlined_definitions(higher)
    return {name: to_text(term) for name in names if (term := written.get(symbol(name), 0)) != 0}
