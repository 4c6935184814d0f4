"""Why a solve stopped, in a sentence."""

from typing import Any

import numpy as np

from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.undefined import why_undefined

_GUARD = "Keep the values away from there, or say with where() what holds there."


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


def diagnose(
    model: Model,
    start: dict[str, Any],
    last: dict[str, Any],
    t: float,
    elapsed: float,
    out_of_steps: bool,
) -> str:
    if out_of_steps:
        return (
            "it reached the limit on steps. Look for a fast oscillation, or for switches on "
            "states that pile up. Else loosen the tolerances or raise the limit."
        )
    if name := first_not_finite(model, {n: last[n] for n in model.constraints}):
        return f"the constraint has no solution for {name} near its start. Give a better guess."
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
