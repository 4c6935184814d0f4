"""What the reduced model is worth at the model's own eps, where the verdict is about the limit."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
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

# The layer has ended once it adds less than this share to each state, and less than the second
# share of the error that remains. No error below the third figure is waited for.
_ENDED, _OF_THE_ERROR, _SMALLEST_ERROR = 0.01, 0.5, 1e-7
# Past this error the next order is tried without being asked for, up to so many states.
ROUGH, _LARGE = 0.1, 1000
# A state is zero if it stays below this share of its size in the layer.
_ZERO = 1e-11
# The tolerance of the solves that no rung of the ladder has made, and the precision of an eps.
_RTOL, _PRECISION = 1e-10, 0.01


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


def at_own_eps(ladder: Ladder, tolerance: float | None) -> OwnEps | None:
    """None if a model cannot be solved there."""
    comparison, reduced = ladder.comparison, ladder.comparison.reduced
    eps = comparison.scaling.own
    if ladder.rung(eps) is None or ladder.at_own_eps is None:
        return None
    zero = _zero_on_path(comparison)
    dying = _staying_zero(reduced, zero, hints_of(findings_of(reduced).stages))
    own = _after_layer(ladder.at_own_eps, dying)
    missing = [
        n for n in zero if n not in dying and not np.any(ladder.at_own_eps.reduced.get(n, 1))
    ]

    @cache
    def of_order(order: int) -> ReducedModel | None:
        with suppress(ReductionError):
            return at_order(reduced, order)
        return None

    def at(order: int) -> _After | None:
        if order == reduced.order:
            return own
        ladder.progress(f"Solving the reduced model of order {order} at eps = {eps:.3g}")
        other = of_order(order)
        return _solved(Comparison(other), eps, dying) if other else None

    first_terms: dict[str, str | None] = dict.fromkeys(missing)
    orders: list[_After | None] = []
    if comparison.candidate is None:
        for order in range(reduced.order + 1, MAX_ORDER + 1):
            if None in first_terms.values() and (higher := of_order(order)):
                first_terms |= _terms(higher, [n for n, t in first_terms.items() if t is None])
        orders = [at(order) for order in range(reduced.order + 1)]
        is_rough = any(error > ROUGH for name, error in own.errors.items() if name not in missing)
        is_cheap = reduced.order < MAX_ORDER and reduced.full.size <= _LARGE
        if is_rough and is_cheap and of_order(reduced.order + 1):
            orders.append(at(reduced.order + 1))

    largest = lowest = None
    if tolerance is not None:

        def within(eps: float) -> bool:
            after = _solved(comparison, eps, dying)
            return after is not None and after.meets(tolerance)

        def meeting() -> list[int]:
            return [k for k, after in enumerate(orders) if after and after.meets(tolerance)]

        while orders and not meeting() and len(orders) <= MAX_ORDER and of_order(len(orders)):
            orders.append(at(len(orders)))
        lowest = min(meeting(), default=None)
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
        by_order=tuple(after and after.worst for after in orders),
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
        lasts = np.any([layer[name] > allowed[name] for name in full], axis=0)
        return int(np.flatnonzero(lasts).max(initial=-1)) + 1

    def sizes(first: int) -> dict[str, float]:
        return {n: magnitude(values[n][0 if n in dying else first :]) or np.inf for n in full}

    def errors(approximation: Mapping[str, np.ndarray], first: int) -> dict[str, float]:
        first = min(first, len(times) - 1)
        gaps = {name: magnitude((full[name] - approximation[name])[..., first:]) for name in full}
        return {name: gaps[name] / size for name, size in sizes(first).items()}

    whole = {name: _ENDED * size for name, size in sizes(0).items()}
    ended = first_without(whole)
    if ended < len(times):
        share = max(_OF_THE_ERROR * max(errors(composite, ended).values()), _SMALLEST_ERROR)
        finer = first_without({n: min(whole[n], share * size) for n, size in sizes(ended).items()})
        # The finer end is only for a fair error, and must leave something to measure it on.
        ended = max(ended, min(finer, int(np.searchsorted(times, times[-1] / 2))))
    begins = float(times[ended]) if ended < len(times) else None
    return _After(begins, errors(reduced, ended))


def _zero_on_path(comparison: Comparison) -> list[str]:
    """The states that are 0 all along the reduced path of order 0."""
    states, sizes = findings_of(comparison.reduced).validity.path.states, comparison.hints
    return [
        name for name, values in states.items() if magnitude(values) <= _ZERO * sizes.get(name, 0)
    ]


def _staying_zero(reduced: ReducedModel, zero: list[str], sizes: Mapping[str, float]) -> set[str]:
    """Those of the `zero` states that nothing feeds, and that are so at every order."""
    full, path = reduced.full, findings_of(reduced).validity.path
    every = slice(None, None, 1 + len(path.times) // 64)
    given = beside_times(constants(full)) | {"t": path.times[every]}
    given |= {name: values[..., every] for name, values in path.states.items()}
    staying = set(zero)
    while True:
        # A state that is fed has some value, and may feed the next.
        values = {n: 0 * given[n] + (0.0 if n in staying else sizes[n] / 7) for n in zero}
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
