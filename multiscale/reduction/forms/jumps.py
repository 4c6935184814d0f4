"""Fast terms that jump in time. Each jump starts a new layer, as an event does.

So each switch in t becomes a state that holds its value, and an event sets that when it flips.
"""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from multiscale.model import nodes, scales
from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator, beside_times, constants
from multiscale.model.events import Event
from multiscale.model.model import Model, cell_symbols, horizon_of
from multiscale.model.nodes import TIME, symbol
from multiscale.model.printer import to_text
from multiscale.model.reading import derived
from multiscale.model.remarks import remarked
from multiscale.model.strata import with_states
from multiscale.reduction.stage import Stage, is_standard
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.numeric.pulses import Pulse
from multiscale.solvers.numeric.switches import switch_times, time_switches

# The two sides of a switch are this share of its time away: some hundreds of rounding errors.
_BESIDE = 1e-13
# Over this share, a continuous change is far larger than over the first.
_FURTHER = 1e-9
# A rate whose two sides differ by more than this share has jumped.
_SAME_RATE = 1e-8
# A flip is located to a few rounding errors, so the new value is read this share of t later.
_LATER = sp.Rational(1, 10**12)
# At t = 0 a share is nothing, so this is added.
_AFTER_THE_START = sp.Rational(1, 10**80)
_JUMPS = (nodes.Less, nodes.LessEqual, nodes.Floor, nodes.Sign)


def fast_jumps(stage: Stage) -> list[float]:
    """The times within the horizon at which a fast term jumps."""
    model = stage.source
    field = scales.layer_field(model)
    switches = [s for s in time_switches(model, field.values()) if not isinstance(s, Pulse)]
    if not switches:
        return []
    times = switch_times(model, switches, 0.0, horizon_of(model))[1:-1]

    # Off the manifold, so that no factor of a fast term happens to be zero.
    layer = stage.layer
    point = {name: value + layer.scales[name] / 7 for name, value in layer.end().items()}
    before, after = _two_sides(model, point, times, _BESIDE)

    jumps = np.zeros(len(times), bool)
    for rate in field.values():
        close = np.isclose(before(rate), after(rate), rtol=_SAME_RATE, atol=0, equal_nan=True)
        jumps |= ~np.atleast_2d(close).all(axis=0)
    return times[jumps | _jumps_at_rest(stage, times)].tolist()


def _two_sides(
    model: Model, point: Values, times: np.ndarray, share: float
) -> tuple[Evaluator, Evaluator]:
    """Evaluators at one point, a share of each time before it and after it."""
    given = beside_times(constants(model) | point)
    before = Evaluator(model, given | {"t": times * (1 - share)})
    after = Evaluator(model, given | {"t": times * (1 + share)})
    return before, after


def _jumps_at_rest(stage: Stage, times: np.ndarray) -> np.ndarray:
    """Where a rate changes as much over a narrow span as over a wide one, at the layer's end.

    This needs no size for the states, which have none if the layer leaves them at 0.
    """
    model = stage.source
    end = stage.layer.end()

    def change(rate: sp.Expr, share: float) -> np.ndarray:
        """Shape (cells, times)."""
        before, after = _two_sides(model, end, times, share)
        return np.abs(np.atleast_2d(after(rate) - before(rate)))

    jumps = np.zeros(len(times), bool)
    for rate in scales.layer_field(model).values():
        with np.errstate(all="ignore"):
            narrow = change(rate, _BESIDE)
            wide = change(rate, _FURTHER)
        is_sudden = (wide > 0) & (narrow > wide / 2)
        jumps |= is_sudden.any(axis=0)
    return jumps


def needs_no_layers(stage: Stage) -> bool:
    """Whether every layer has one end and moves no slow state, so that order 0 can ignore it."""
    if not is_standard(stage):
        return False
    # Equations that are linear in the fast states have one root.
    field = scales.layer_field(stage.source)
    fast = {symbol(name) for name in stage.fast}
    for state in fast:
        for other in field[state].free_symbols & fast:
            if along(field[state], {other: 1}).free_symbols & fast:
                return False
    return True


def _outer_jumps(expr: sp.Expr, states: list[sp.Symbol]) -> Iterator[sp.Expr]:
    """The largest parts that jump in t and hold no state."""
    if isinstance(expr, _JUMPS) and expr.has(TIME) and not expr.has(*states):
        yield expr
    elif expr.has(TIME):
        for part in expr.args:
            yield from _outer_jumps(part, states)


def with_events_at_jumps(model: Model) -> Model:
    """The model with a state and an event for each switch in t of a large term.

    A term counts if it is large in any of the small parameters.
    """
    states = list(map(symbol, model.states))
    field = scales.inlined_field(model)
    large = (rate for part in scales.singular_parts(model) for rate in part.values())
    jumps = dict.fromkeys(jump for rate in large for jump in _outer_jumps(rate, states))

    # The state that holds the value of each jump.
    held = scales.Field()
    taken = scales.names_of(model)
    for number, jump in enumerate(jumps, 1):
        name = scales.fresh(f"switch_{number}", taken)
        taken.add(name)
        held[jump] = symbol(name)

    soon = TIME + _LATER * nodes.Absolute(TIME) + _AFTER_THE_START
    events = list(model.events)
    for jump, state in held.items():
        assignment = state.name, jump.xreplace({TIME: soon})
        events.append(Event((assignment,), when=nodes.Unequal(jump, state)))

    strata = model.strata
    if strata:
        per_cell = cell_symbols(model)
        in_cells = (s.name for jump, s in held.items() if nodes.varies_by_cell(jump, per_cell))
        strata = with_states(strata, (*strata.states, *in_cells))

    starts = {state: jump for jump, state in held.items()}
    meanings = {state.name: f"the value of {to_text(jump)}" for jump, state in held.items()}
    note = "A fast term jumps in time, and each jump is taken as an event that starts a new layer."
    return model.replace(
        equations=derived({state: rate.xreplace(held) for state, rate in field.items()}),
        flows=None,
        initial=derived(model.initial) | derived(starts),
        events=events,
        strata=strata,
        outputs=model.outputs,
        description=remarked(model.description, note, meanings),
    )
