"""Why a solve stopped, in a sentence."""

from typing import Any

import numpy as np

from multiscale import limits
from multiscale.errors import SolveError, stopped_solve
from multiscale.model import nodes
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.undefined import why_undefined
from multiscale.solvers.step.control import Status

_GUARD = "Keep the values away from there, or say with where() what holds there."
_LOWER_THRESHOLD = " If an event is to cut a spike short, lower its threshold."


def _at(model: Model, t: float, values: dict[str, Any]) -> Evaluator:
    return Evaluator(model, constants(model) | values | {"t": np.float64(t)})


def _rates(model: Model, t: float, values: dict[str, Any]) -> dict[str, Any]:
    evaluate = _at(model, t, values)
    return {name: evaluate(e) for name, e in {**model.derivatives, **model.constraints}.items()}


def first_not_finite(model: Model, values: dict[str, Any]) -> str | None:
    """The name, and the cell if it has one, of the first value that is not finite."""
    for name, value in values.items():
        bad = np.flatnonzero(~np.isfinite(value))
        if len(bad):
            cell = model.strata and np.ndim(value) and model.strata.describe(bad[0])
            return f"{name} (in the cell {cell})" if cell else name
    return None


def _undefined_rate(model: Model, t: float, values: dict[str, Any], where: str) -> str | None:
    equations = {**model.derivatives, **model.constraints}
    for name, rate in _rates(model, t, values).items():
        if place := first_not_finite(model, {name: rate}):
            why = why_undefined(_at(model, t, values), equations[name])
            return f"the equation of {place} has no finite value {where}: {why}. {_GUARD}"
    return None


def stopped(model: Model, elapsed: float, reason: str, out_of_steps: bool = False) -> SolveError:
    time = model.begin + elapsed
    message = f"The solve of '{model.name}' stopped at t = {time:.7g}: {reason}"
    return stopped_solve(message, model.begin, elapsed, out_of_steps)


def event_fault(model: Model, t: float, values: dict[str, Any], status: Status) -> str | None:
    """Why the events have halted a run, if they have."""
    if status is Status.PILED_UP:
        return (
            "events pile up there without end, as the bounces of a ball do that comes to rest, or "
            "fire each other in a circle. Stop before this time, or add a test that ends them."
        )
    if status is Status.NO_SLOT:
        return (
            f"over {limits.WAITING_EVENTS:,} firings of one event are waiting for their delay. "
            "Shorten the delay, or let the condition turn true less often."
        )
    if status is not Status.BAD_EVENT:
        return None
    evaluate = _at(model, t, values)
    for number, event in enumerate(model.events, 1):
        for key, expr in event.formulas():
            if expr.has(nodes.AfterLayer):
                continue
            expr = expr.replace(nodes.AtTrigger, lambda operand: operand)
            place, value = f"{event.place(number)}, {key}", evaluate(expr)
            if not np.isfinite(value).all():
                return f"{place} has no finite value: {why_undefined(evaluate, expr)}. {_GUARD}"
            if (key == "every" and np.min(value) <= 0) or (key == "delay" and np.min(value) < 0):
                return f"{place} is {np.min(value):g}. Give values at which it is positive."
    return f"an event has a value that is not finite. {_GUARD}"


def diagnose(
    model: Model,
    start: dict[str, Any],
    last: dict[str, Any],
    t: float,
    elapsed: float,
    status: Status,
) -> str:
    if reason := event_fault(model, t, last, status):
        return reason
    if status is Status.OUT_OF_STEPS:
        piling = "events or switches" if model.events else "switches on states"
        return (
            f"it reached the limit on steps. Look for a fast oscillation, or for {piling} "
            "that pile up. Else loosen the tolerances or raise the limit."
        )
    if name := first_not_finite(model, {n: last[n] for n in model.constraints}):
        return f"the constraint has no solution for {name} near its start. Give a better guess."
    has_tests = any(event.when is not None for event in model.events)
    return _singularity(model, start, last, t, elapsed) + (_LOWER_THRESHOLD if has_tests else "")


def _singularity(
    model: Model, start: dict[str, Any], last: dict[str, Any], t: float, elapsed: float
) -> str:
    if reason := _undefined_rate(model, t, last, "there"):
        return reason
    sizes = {name: float(np.max(np.abs(value))) for name, value in last.items()}
    growth = {name: sizes[name] / (np.max(np.abs(start[name])) or 1.0) for name in sizes}
    name = max(growth, key=growth.__getitem__)
    if growth[name] > 1e6:
        return (
            f"{name} grows without bound (it has reached {sizes[name]:.3g}). "
            "Check the signs in its equation, or stop before this time."
        )
    rates = _rates(model, t, last)
    for ahead in (1e-12 * elapsed, 1e-7 * elapsed):
        moved = last | {name: last[name] + ahead * rates[name] for name in model.derivatives}
        if reason := _undefined_rate(model, t + ahead, moved, "just beyond"):
            return reason
    if model.constraints:
        return (
            f"the constraints stop determining {', '.join(model.constraints)}, as at a fold. "
            "Stop before this time."
        )
    return (
        "the step shrank to nothing, so the solution is probably singular there. "
        "Look for a denominator that goes to zero, or loosen the tolerances."
    )
