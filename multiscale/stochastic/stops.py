"""The times at which runs pause, and whether the rates hold still between them."""

from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from multiscale.model import nodes
from multiscale.model.calculus import along, dependence
from multiscale.model.model import Model
from multiscale.model.scales import inlined_definitions, needed
from multiscale.solvers.arithmetic.intervals import Interval, enclose
from multiscale.solvers.numeric.pulses import Pulse
from multiscale.solvers.numeric.switches import switch_times, time_switches
from multiscale.stochastic.scheduled import condition_stops

# A switch is placed to a few rounding errors, so a piece is tested without this share of its ends.
_MARGIN = 1e-13
# The most pieces times cells that are tested at once.
_MAX_TESTS = 10**7


class Stops(NamedTuple):
    """Each of shape (stops,). Steady rates are taken at `clock`, and counts are saved in `row`."""

    times: Any
    clock: Any
    row: Any


def stops_for(model: Model, times: np.ndarray) -> tuple[Stops, bool]:
    """The stops for these sorted times to save, and whether a rate varies between two of them."""
    end = float(times[-1])
    edges = _steady_pieces(model, end)
    rates_vary = edges is None
    stops = times if edges is None else np.union1d(times, edges)
    stops = np.union1d(stops, condition_stops(model, end))

    # Steady rates are read in the middle of each piece, well clear of the switches at its ends.
    previous = np.append(0, stops[:-1])
    middles = (previous + stops) / 2
    rows = np.searchsorted(times, stops)
    return Stops(stops, middles, rows), rates_vary


def _steady_pieces(model: Model, end: float) -> np.ndarray | None:
    """Times between which no rate changes with t. None unless that can be shown."""
    written = inlined_definitions(model)
    rates = [flow.rate.xreplace(written) for flow in model.flows]
    has_time = dependence({nodes.TIME})
    has_state = dependence({nodes.symbol(name) for name in model.states})
    rates = list(filter(has_time, rates))
    if not rates or not end:
        return np.empty(0)

    for rate in rates:
        if along(rate, {nodes.TIME: 1}) != 0:
            return None
        # A test of both t and a count flips at times that are not known beforehand.
        tests = [*rate.atoms(nodes.Switch), *(w.args[0] for w in rate.atoms(nodes.Where))]
        if any(has_time(test) and has_state(test) for test in tests):
            return None

    # Of the rates and not of the derivatives, in which a birth and a death may cancel.
    switches = [s for s in time_switches(model, rates) if not isinstance(s, Pulse)]
    edges = switch_times(model, switches, 0.0, end)
    jumps = (s for s in switches if isinstance(s, nodes.Comparison | nodes.Floor | nodes.Sign))
    return edges if all(_holds_still(model, jump, edges) for jump in jumps) else None


def _holds_still(model: Model, switch: sp.Expr, edges: np.ndarray) -> bool:
    """Whether a switch is sure to have one value on each piece, so that no flip was missed."""
    if len(edges) * len(model.strata or ()) > _MAX_TESTS or _is_coupled(model, switch):
        return False
    margin = np.minimum(_MARGIN * edges[1:], np.diff(edges) / 2)
    begins = edges[:-1] + margin
    ends = edges[1:] - margin
    # The last axis is left for the cells.
    values = enclose(model, switch, {"t": Interval(begins[:, None], ends[:, None])})
    return bool(np.all(values.low == values.high))


def _is_coupled(model: Model, expr: sp.Expr) -> bool:
    """Bounds under a coupling cannot be had for many pieces at once."""
    definitions = needed(model.definitions, [expr]).values()
    return any(part.has(nodes.Coupling) for part in (expr, *definitions))
