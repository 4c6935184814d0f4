"""A model's solve from traced values, with what `solvers/passes.py` does between driver calls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from multiscale import limits
from multiscale.interop.slopes import Inputs, controlled_run
from multiscale.interop.stops import stops_for
from multiscale.model.model import Model
from multiscale.solvers.arithmetic.graph import upstream
from multiscale.solvers.arithmetic.intervals import Interval
from multiscale.solvers.arithmetic.state import State, each, leaves, mapped
from multiscale.solvers.arithmetic.with_jax import JAX
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.denormals import denormals_of
from multiscale.solvers.integrate import SHORTEST_SPAN
from multiscale.solvers.numeric.equations import downstream
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.formulas import Point
from multiscale.solvers.numeric.signs import ANY, NEGATIVE, NOT_NEGATIVE, POSITIVE, ZERO
from multiscale.solvers.numeric.system import Constants
from multiscale.solvers.passes import FACTORS, SHALLOW, Pass
from multiscale.solvers.step.control import Settings, Status
from multiscale.solvers.step.sizes import LEAST_TOLERANCE, Alarm, first_share

# So many firings of a delayed event can wait at a time. Each has its own copy of the event's code.
_SLOTS = min(4, limits.WAITING_EVENTS)


class Tolerances(NamedTuple):
    rtol: float
    atol: float | None
    max_steps: int


class Traced(NamedTuple):
    """The values that vary, of parameters and columns, and the start of every state.

    `relative` is that of `slopes.Inputs`.
    """

    constants: Values
    start: Values
    relative: Any


def traced_paths(
    model: Model,
    own_start: Values,
    traced: Traced,
    times: np.ndarray,
    tolerances: Tolerances,
    shortened: Any = 1.0,
) -> Values:
    """Each state at the sorted `times`, as (times,) or (times, cells). NaN from where it fails.

    `own_start` is the start at the model's own values. From those the program takes its form.
    A model with no switches in time may have its times `shortened` by a traced factor.
    """
    form = NumericalForm(model)
    system, end = form.system, max(float(times[-1]), SHORTEST_SPAN)
    own_run = (*form.constants[:2], system.pack(own_start), np.array([0.0, end]))
    batch = Batch.of(system, mapped(lambda values: values[None], own_run), times, *tolerances)

    point = _point(form, traced)
    pattern, signs_hold = _assumed_signs(form, batch, traced, point)
    has_delays = any(event.delay is not None for event in model.events)
    # All passes share one program, so it is that of the later ones, which allow for rounding.
    made = Pass(system, pattern, rung=1, slots=_SLOTS if has_delays else 1)
    batch = made.extended(batch)
    denormals_of(made.stepped).refuse(batch)

    # What the solver has added comes after the model's own parameters and states.
    constants, start = batch.one(0)
    least_bases = jnp.where(signs_hold, constants.parameters[len(point.parameters) :], -jnp.inf)
    parameters = jnp.concatenate([point.parameters, least_bases])
    shared = jnp.concatenate([point.y.shared, start.shared[len(point.y.shared) :]])
    cells = [*point.y.cells, *map(jnp.asarray, start.cells[len(point.y.cells) :])]
    stops = stops_for(model, traced.constants | traced.start, own_start, end)
    if model.events:
        # As in `legs.saved_late`, the run goes on a little past its end.
        stops = jnp.append(stops, batch.stops[0, -1])

    given = Constants(parameters, tuple(point.columns), shortened * jnp.asarray(stops))
    inputs = Inputs(given, State(shared, cells), traced.relative)
    lowest = each(lambda bound: jnp.where(signs_hold, bound, -jnp.inf), batch.settings.lowest)
    settings = batch.settings._replace(lowest=lowest, longest=shortened * batch.settings.longest)
    guess = _first_guess(point.y, tolerances.rtol) if tolerances.atol is None else None

    outcome = _in_passes(made, inputs, guess, shortened * batch.times, settings)
    is_sound = (outcome.alarm != Alarm.AMPLIFIED) & jnp.isfinite(stops[-1])
    saved = each(lambda values: jnp.where(is_sound, values, jnp.nan), outcome.saved)
    saved = made.restored(saved, jnp)
    return dict(zip(system.shared + system.cells, [*saved.shared.T, *saved.cells], strict=True))


def _point(form: NumericalForm, traced: Traced) -> Point:
    """The parameters, the columns and the start, in the order of the System."""
    system, own = form.system, form.constants
    names = system.parameters + system.columns
    values = dict(zip(names, [*own.parameters, *own.columns], strict=True))
    values |= traced.constants | traced.start

    shared = JAX.vector([values[name] for name in system.shared])
    cells = [JAX.per_cell(values[name], system.size) for name in system.cells]
    parameters = JAX.vector([values[name] for name in system.parameters])
    columns = [JAX.per_cell(values[name], system.size) for name in system.columns]
    return Point(jnp.zeros(()), State(shared, cells), parameters, columns)


def _assumed_signs(
    form: NumericalForm, batch: Batch, traced: Traced, point: Point
) -> tuple[np.ndarray, Any]:
    """The signs to prove positivity from, and whether the traced values have them.

    A coefficient that varies is assumed to stay on the side of 0 that it has in the model. Nothing
    is assumed of one that also depends on t, since that could not be checked at one point.
    """
    system = form.system
    equations, coefficients = system.formulas.equations, system.signs.coefficients
    span = Interval(*batch.stops[0])
    pattern = system.signs.patterns(batch.parameters, batch.columns, batch.start, span)[:, 0]

    order = upstream(coefficients)
    inputs = [*equations.parameters, *equations.columns]
    varying = downstream(order, [node for node in inputs if node.label in traced.constants])
    timed = downstream(order, [equations.time])
    values = equations.replay(JAX, order, system.formulas.given(point))

    holds = jnp.array(True)
    for i, node in enumerate([*coefficients, *equations.states]):
        if i < len(coefficients) and node not in varying:
            continue
        if node in timed or pattern[i] == ANY:
            pattern[i] = ANY
        elif pattern[i] & NEGATIVE and not pattern[i] & POSITIVE:
            pattern[i] = NEGATIVE | ZERO
            holds &= jnp.all(values[node] <= 0)
        else:
            pattern[i] = NOT_NEGATIVE
            holds &= jnp.all(values[node] >= 0)
    return pattern, holds


def _first_guess(start: State, rtol: float) -> Any:
    """`sizes.first_guess`, for one traced run."""
    sizes = jnp.abs(jnp.concatenate(leaves(start)))
    smallest = jnp.min(sizes, where=sizes > 0, initial=jnp.inf)
    size = jnp.where(smallest < jnp.inf, smallest, 1.0)
    return jax.lax.stop_gradient(first_share(rtol) * size)


def _in_passes(made: Pass, inputs: Inputs, guess: Any, times: Any, settings: Settings) -> Outcome:
    """Make the run again with lower absolute tolerances, while its Watch asks for that."""
    settings = jax.tree.map(jnp.asarray, settings)
    if guess is None:
        return controlled_run(made.stepped, inputs, None, times, settings)

    def one_pass(rung: Any, is_deep: Any) -> Outcome:
        factor = jnp.array(FACTORS)[rung]
        share = settings.share * jnp.where(is_deep, factor, 1.0)
        lowered = settings._replace(share=share, refinement=factor)
        least = jnp.maximum(factor * guess, LEAST_TOLERANCE)
        return controlled_run(made.stepped, inputs, least, times, lowered)

    def wants_another(carry: tuple[Any, Any, Outcome]) -> Any:
        rung, _, last = carry
        is_amplified = (last.alarm == Alarm.AMPLIFIED) & (rung < len(FACTORS))
        is_unsized = (last.alarm == Alarm.UNSIZED) & (rung <= SHALLOW)
        return (rung == 0) | ((is_amplified | is_unsized) & (last.status != Status.OUT_OF_STEPS))

    def another(carry: tuple[Any, Any, Outcome]) -> tuple[Any, Any, Outcome]:
        rung, is_deep, last = carry
        is_deep |= last.alarm == Alarm.AMPLIFIED
        found = one_pass(rung, is_deep)
        # A finer pass that gets less far leaves the last one standing, with its alarm.
        too_hard = (rung > 0) & (found.status != Status.ARRIVED) & (found.reached <= last.reached)
        better = jax.tree.map(lambda old, new: jnp.where(too_hard, old, new), last, found)
        return jnp.where(too_hard, len(FACTORS), rung + 1), is_deep, better

    def over_times(start: Any) -> Any:
        return jnp.zeros((len(times), *start.shape))

    blank = Outcome(each(over_times, inputs.start), *jnp.zeros(4), inputs.start)
    return jax.lax.while_loop(wants_another, another, (0, False, blank))[2]
