"""`reduce`: a Model to its reduced Model, one small parameter after another."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import ArrayLike

from multiscale.errors import InputError, ReductionError, ReductionWarning
from multiscale.formats.provenance import attributes
from multiscale.model import scales
from multiscale.model.calculus import NoExpansion, along, leading_power, taylor
from multiscale.model.clock import shown_time
from multiscale.model.evaluate import Evaluator, beside_times, constants
from multiscale.model.model import Model, check_model
from multiscale.model.nodes import symbol
from multiscale.model.reading import derived
from multiscale.reduction import composite, negative_start
from multiscale.reduction.branches import Branch, branches
from multiscale.reduction.charts import Chart
from multiscale.reduction.course import Course
from multiscale.reduction.events import check_events
from multiscale.reduction.invariants import linear_invariants
from multiscale.reduction.stage import (
    Stage,
    first_stage,
    has_other_chart,
    hints_of,
    in_other_chart,
    layer_invariants,
    reduced_model,
)
from multiscale.reduction.validity import Validity, bounded, sampled, turns_vertical
from multiscale.simulation import DEFAULT_POINTS, labelled
from multiscale.solvers.numeric.pulses import Pulse
from multiscale.solvers.numeric.switches import switch_times, time_switches
from multiscale.solvers.options import read_times
from multiscale.solvers.start import start_of

MAX_ORDER = 3


class ReducedModel(Model):
    """What `reduce` returns: a Model, with what was learnt on the way to it.

    Its outputs are those of the full model, with the fast states on the slow manifold.
    """

    full: Model
    order: int
    _stages: tuple[Stage, ...]

    @property
    def fast(self) -> tuple[str, ...]:
        """The states that follow the others."""
        return tuple(n for n in self.full.states if any(n in s.fast for s in self._stages))

    @cached_property
    def slow(self) -> tuple[sp.Expr, ...]:
        """The states, and sums of states, that the layer leaves unchanged."""
        fast = [symbol(name) for name in self.fast]
        found = linear_invariants(_singular_parts(self.full), self.full._per_cell, fast)
        return tuple(invariant.expression for invariant in found)

    @property
    def manifold(self) -> Mapping[str, sp.Expr]:
        """Each fast state that has a formula. The others are in `constraints`."""
        return {name: self.definitions[name] for name in self.fast if name in self.definitions}

    @property
    def layer_problem(self) -> Model:
        """The fastest layer as a Model, in the time t/eps, with a horizon by which it has ended."""
        return scales.layer_problem(self.full).with_values(time=self._stages[0].layer.duration)

    @property
    def start(self) -> dict[str, Any]:
        """Where the differential states start: numbers, or arrays over the cells."""
        values = start_of(self)
        return {name: values[name] for name in self.derivatives}

    @cached_property
    def branches(self) -> tuple[Branch, ...]:
        """The quasi-equilibria found at the start, the chosen one among them. Empty with strata."""
        return tuple(
            branch
            for s in self._stages
            for branch in branches(s.source, s.layer.end(), layer_invariants(s.source), s.fast)
        )

    @property
    def valid_until(self) -> float | None:
        """When the manifold stops attracting. None if it never does on the horizon."""
        until = None if self.time is None else self._validity.until
        return None if until is None else self.begin + until

    def composite(self, times: ArrayLike | None = None) -> xr.Dataset:
        """The reduced solution with the layer added back, which starts where the full model does.

        Parameters
        ----------
        times : array_like, optional
            By default, 201 even ones on the horizon.

        Returns
        -------
        xarray.Dataset
            The outputs of the full model, as `simulate` gives them.

        Raises
        ------
        SolveError
            If the reduced solution stops early.

        Examples
        --------
        >>> import multiscale
        >>> equations = {"x": "-x", "z": "(x - z)/eps"}
        >>> model = multiscale.Model(equations, {"x": 1, "z": 0}, {"eps": 0.01}, small="eps")
        >>> multiscale.reduce(model).composite([0.01, 1])["z"].values.round(3)
        array([0.622, 0.368])
        """
        wanted = read_times(self.full, times, DEFAULT_POINTS)
        ordered, position = np.unique(wanted - self.begin, return_inverse=True)
        outputs = composite.composite_path(self, self._stages, self.order, ordered).outputs()
        result = labelled(self.full, wanted, {n: v[..., position] for n, v in outputs.items()})
        settings = {"solution": "composite", "order": self.order, "rtol": composite.RTOL}
        return result.assign_attrs(attributes(self.full) | settings)

    @cached_property
    def _negative_start(self) -> dict[str, float]:
        if not self.order:
            return {}
        return negative_start.negative_start(self, self.full, hints_of(self._stages))

    @cached_property
    def _course(self) -> Course:
        return Course(self._stages, self._horizon())

    @cached_property
    def _validity(self) -> Validity:
        return self._course.validity(bounded)


def reduce(model: Model, order: int = 0) -> ReducedModel:
    """The limit of a model as its small parameters shrink, with `order` correction terms.

    Parameters
    ----------
    model : Model
        It names its small parameters in `small`.
    order : int
        From 0 to 3. The error is O(eps^(order + 1)), and `verify` measures it.

    Returns
    -------
    ReducedModel
        A Model that starts where the layer ends, and also has `fast`, `slow` and `manifold`.

    Raises
    ------
    ReductionError
        If the layer ends on no attracting manifold.

    Warns
    -----
    ReductionWarning
        If the manifold stops attracting within the horizon, or may do so. Also if the corrected
        start is negative in a state that cannot be.

    Examples
    --------
    >>> import multiscale
    >>> equations = {"x": "-z", "z": "(x^2 - z)/eps"}
    >>> model = multiscale.Model(equations, {"x": 1, "z": 0}, {"eps": 0.01}, small="eps")
    >>> multiscale.reduce(model).manifold["z"]
    x**2
    """
    reduced = derive(model, order)
    if model.time is not None:
        validity = reduced._validity
        if validity.until is not None:
            message = f"{validity.sentence()} The reduced model holds only before then."
            warnings.warn(message, ReductionWarning, stacklevel=2)
        elif validity.failure or validity.undecided:
            message = str(validity.failure or validity.sentence())
            warnings.warn(message, ReductionWarning, stacklevel=2)
    if negative := reduced._negative_start:
        warnings.warn(negative_start.sentence(negative, order), ReductionWarning, stacklevel=2)
    return reduced


def derive(model: Model, order: int) -> ReducedModel:
    """The reduction, with no warning about the horizon."""
    _check_request(model, order)
    stages: list[Stage] = []
    current = model
    while current.small:
        rates = scales.layer_field(current).values()
        zero = {symbol(n): sp.S.Zero for n, value in current.parameters.items() if value == 0}
        if any(rate.xreplace(zero) != 0 for rate in rates):
            stages.append(first_stage(current))
            _check_jumps(stages[-1], order)
            current = stages[-1].reduced
        elif stages:
            # The faster layer left nothing at this scale, so only the limit remains to be taken.
            current = _limit(current, {s: 0 for s in zero if any(r.has(s) for r in rates)})
        else:
            eps = current.small[-1]
            raise ReductionError(
                f"Nothing is fast: no term in 1/{eps} is other than zero. Write the model in slow "
                f'time, so that the fast equations read z = "(...)/{eps}".'
            )
    course = None if model.time is None else Course(stages, model._horizon())
    if course and current is stages[-1].reduced and has_other_chart(stages[-1]):
        course = _in_good_chart(course)
        stages = list(course.stages)
        current = stages[-1].reduced
    return _of_order(model, order, stages, current, course)


def at_order(reduced: ReducedModel, order: int) -> ReducedModel:
    """The same reduction with another number of terms."""
    if order == reduced.order:
        return reduced
    _check_request(reduced.full, order)
    stage = reduced._stages[-1]
    _check_jumps(stage, order)
    return _of_order(reduced.full, order, reduced._stages, stage.reduced, reduced._course)


def _of_order(
    model: Model, order: int, stages: Sequence[Stage], current: Model, course: Course | None
) -> ReducedModel:
    """`current` is the reduced model of order 0."""
    if order and stages[0].chart is Chart.AMBIENT:
        raise ReductionError(
            "Along this path the manifold is no graph over the slow states, and correction terms "
            "need one. Use order 0, or a shorter horizon."
        )
    if order:
        first = stages[0]
        current = reduced_model(model, first.layer, first.fast, order, first.chart)
    reduced = object.__new__(ReducedModel)
    vars(reduced).update({field.name: getattr(current, field.name) for field in fields(Model)})
    vars(reduced).update(_memo=current._memo, full=model, order=order, _stages=tuple(stages))
    if course:
        vars(reduced)["_course"] = course
    return reduced


def _in_good_chart(course: Course) -> Course:
    *faster, last = course.stages
    for survey in course.surveys:
        survey.refine()
    validity = course.validity(sampled)
    if validity.failure or turns_vertical(last, validity):
        again = Course([*faster, in_other_chart(last)], course.end)
        if not (validity.failure and again.validity(sampled).failure):
            return again
    return course


def _check_request(model: Model, order: int) -> None:
    check_model(model)
    if not isinstance(order, numbers.Integral) or not 0 <= order <= MAX_ORDER:
        raise InputError(f"The order must be 0, 1, 2 or 3, not {order!r}.")
    if not model.small:
        raise InputError(
            f"The model '{model.name}' names no small parameter. Put small = \"eps\" at the top of "
            "its file, add eps to [parameters], and divide the fast terms by it. "
            "Or use --fast or --auto."
        )
    if order and len(model.small) > 1:
        raise ReductionError(
            "Nested scales are reduced at order 0 only, since a correction in one small parameter "
            "is singular in the next. Use order 0, or name only the smallest as small."
        )
    if order:
        check_events(model, order)


def _limit(model: Model, pinned: Mapping[sp.Symbol, int]) -> Model:
    """`pinned` are the parameters that must stay at zero for there to be no layer."""
    eps = symbol(model.small[-1])
    field = {w: taylor(rate, eps, 1)[1] for w, rate in scales.fast_time_field(model).items()}
    return model.replace(
        equations=derived({w: rate.xreplace(pinned) for w, rate in field.items()}),
        parameters={n: v for n, v in model.parameters.items() if symbol(n) not in pinned},
        definitions=derived(model.definitions) | {s.name: 0 for s in pinned},
        small=model.small[:-1],
    )


def fast_jumps(stage: Stage) -> list[float]:
    """The times within the horizon at which a fast term jumps."""
    model, field = stage.source, scales.layer_field(stage.source)
    switches = [s for s in time_switches(model, field.values()) if not isinstance(s, Pulse)]
    if not switches:
        return []
    times = switch_times(model, switches, 0.0, model._horizon())[1:-1]
    # Off the manifold, so that no factor of a fast term happens to be zero.
    point = {n: v + stage.layer.scales[n] / 7 for n, v in stage.layer.end().items()}
    given = beside_times(constants(model) | point)
    before, after = (Evaluator(model, given | {"t": times * f}) for f in (1 - 1e-13, 1 + 1e-13))
    jumps = np.zeros(len(times), bool)
    for rate in field.values():
        close = np.isclose(before(rate), after(rate), rtol=1e-8, atol=0, equal_nan=True)
        jumps |= ~np.atleast_2d(close).all(axis=0)
    return times[jumps].tolist()


def _check_jumps(stage: Stage, order: int) -> None:
    """A jump starts a new layer. That is harmless if it has one end, and moves no slow state."""
    if not (jumps := fast_jumps(stage)):
        return
    field, fast = scales.layer_field(stage.source), {symbol(name) for name in stage.fast}
    standard = all(rate == 0 for state, rate in field.items() if state not in fast)
    slopes = (along(field[z], {u: 1}) for z in fast for u in field[z].free_symbols & fast)
    linear = not any(slope.free_symbols & fast for slope in slopes)
    if order or not (standard and linear):
        raise ReductionError(
            f"A fast term jumps at t = {shown_time(stage.source, jumps[0], 7)}, which starts a new "
            "layer that the reduced model would miss. Reduce each stretch between the jumps on "
            "its own.",
            "smooth",
        )


def _singular_parts(model: Model) -> list[scales.Field]:
    """The terms of each negative power, where the k-th small parameter is eps^k."""
    if len(model.small) == 1:
        return [scales.layer_field(model)]
    eps = symbol(model.small[0])
    nested = {symbol(name): eps**k for k, name in enumerate(model.small, 1)}
    try:
        parts = {
            w: leading_power(e.xreplace(nested), eps)
            for w, e in scales.inlined_field(model).items()
        }
        depth = -min(power for power, _ in parts.values())
        terms = {
            w: taylor(eps ** (p + depth) * rest, eps, depth - 1) for w, (p, rest) in parts.items()
        }
    except NoExpansion as error:
        raise ReductionError(f"The nested scales do not separate: {error}.", "smooth") from None
    return [{w: series[k] for w, series in terms.items()} for k in range(depth)]
