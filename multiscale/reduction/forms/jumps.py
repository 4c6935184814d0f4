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
from multiscale.solvers.numeric.pulses import Pulse
from multiscale.solvers.numeric.switches import switch_times, time_switches

# The two sides of a switch are this share of its time away.
_BESIDE = 1e-13
# Over this share, a continuous change is far larger than over the first.
_FURTHER = 1e-9
# A flip is located to a few rounding errors, so the new value is read a little later: by the first
# share of t, and by the second at the start.
_LATER, _AFTER_THE_START = sp.Rational(1, 10**12), sp.Rational(1, 10**80)
_JUMPS = (nodes.Less, nodes.LessEqual, nodes.Floor, nodes.Sign)


def fast_jumps(stage: Stage) -> list[float]:
    """The times within the horizon at which a fast term jumps."""
    model, field = stage.source, scales.layer_field(stage.source)
    switches = [s for s in time_switches(model, field.values()) if not isinstance(s, Pulse)]
    if not switches:
        return []
    times = switch_times(model, switches, 0.0, horizon_of(model))[1:-1]
    # Off the manifold, so that no factor of a fast term happens to be zero.
    point = {n: v + stage.layer.scales[n] / 7 for n, v in stage.layer.end().items()}
    given = beside_times(constants(model) | point)
    before, after = (Evaluator(model, given | {"t": times * f}) for f in (1 - _BESIDE, 1 + _BESIDE))
    jumps = np.zeros(len(times), bool)
    for rate in field.values():
        close = np.isclose(before(rate), after(rate), rtol=1e-8, atol=0, equal_nan=True)
        jumps |= ~np.atleast_2d(close).all(axis=0)
    return times[jumps | _jumps_at_rest(stage, times)].tolist()


def _jumps_at_rest(stage: Stage, times: np.ndarray) -> np.ndarray:
    """Where a rate changes as much over a narrow span as over a wide one, at the layer's end.

    This needs no size for the states, which have none if the layer leaves them at 0.
    """
    model = stage.source
    given = beside_times(constants(model) | stage.layer.end())

    def change(rate: sp.Expr, share: float) -> np.ndarray:
        before, after = (Evaluator(model, given | {"t": times * f}) for f in (1 - share, 1 + share))
        return np.abs(np.atleast_2d(after(rate) - before(rate)))

    jumps = np.zeros(len(times), bool)
    for rate in scales.layer_field(model).values():
        with np.errstate(all="ignore"):
            narrow, wide = change(rate, _BESIDE), change(rate, _FURTHER)
        jumps |= ((wide > 0) & (narrow > wide / 2)).any(axis=0)
    return jumps


def needs_no_layers(stage: Stage) -> bool:
    """Whether every layer has one end and moves no slow state, so that order 0 can ignore it."""
    field, fast = scales.layer_field(stage.source), {symbol(name) for name in stage.fast}
    slopes = (along(field[z], {u: 1}) for z in fast for u in field[z].free_symbols & fast)
    return is_standard(stage) and not any(slope.free_symbols & fast for slope in slopes)


def _outer_jumps(expr: sp.Expr, states: list[sp.Symbol]) -> Iterator[sp.Expr]:
    if isinstance(expr, _JUMPS) and expr.has(TIME) and not expr.has(*states):
        yield expr
    elif expr.has(TIME):
        for part in expr.args:
            yield from _outer_jumps(part, states)


def with_events_at_jumps(model: Model) -> Model:
    """For the switches in t of all terms that are large in any small parameter."""
    states, field = list(map(symbol, model.states)), scales.inlined_field(model)
    large = (rate for part in scales.singular_parts(model) for rate in part.values())
    jumps = dict.fromkeys(jump for rate in large for jump in _outer_jumps(rate, states))

    taken, held = scales.names_of(model), scales.Field()
    for jump in jumps:
        taken.add(name := scales.fresh(f"switch_{len(held) + 1}", taken))
        held[jump] = symbol(name)
    soon = TIME + _LATER * nodes.Absolute(TIME) + _AFTER_THE_START
    events = [
        Event(((state.name, jump.xreplace({TIME: soon})),), when=nodes.Unequal(jump, state))
        for jump, state in held.items()
    ]

    in_cells = (
        s.name for jump, s in held.items() if nodes.varies_by_cell(jump, cell_symbols(model))
    )
    meanings = {state.name: f"the value of {to_text(jump)}" for jump, state in held.items()}
    note = "A fast term jumps in time, and each jump is taken as an event that starts a new layer."
    return model.replace(
        equations=derived({state: rate.xreplace(held) for state, rate in field.items()}),
        flows=None,
        initial=derived(model.initial) | derived({state: jump for jump, state in held.items()}),
        events=[*model.events, *events],
        strata=model.strata and with_states(model.strata, (*model.strata.states, *in_cells)),
        outputs=model.outputs,
        description=remarked(model.description, note, meanings),
    )
