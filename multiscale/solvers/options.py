"""Reading what a user asks of a solve: its times, tolerances, solver and driver."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from multiscale import limits
from multiscale.errors import InputError, suggest
from multiscale.model.evaluate import cell_outputs
from multiscale.model.model import Model, horizon_of
from multiscale.solvers.drivers.choice import DRIVERS, check_driver, for_one_solve
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.step.sizes import first_share

# What the recorded atol is a multiple of.
ABSOLUTE_UNIT, RELATIVE_UNIT = "unit of each state", "size of each state"


def check_tolerances(rtol: Any, atol: Any, max_steps: Any) -> None:
    if not (isinstance(rtol, numbers.Real) and 1e-14 <= float(rtol) < 1):
        raise InputError(f"rtol must lie between 1e-14 and 1, not {rtol!r}. Try 1e-6.")
    if not (atol is None or (isinstance(atol, numbers.Real) and 0 < float(atol) < np.inf)):
        raise InputError(
            f"atol must be positive and finite, not {atol!r}. Leave it out, and it follows the "
            "size of each state."
        )
    if not (isinstance(max_steps, numbers.Integral) and int(max_steps) > 0):
        raise InputError(f"max_steps must be a positive whole number, not {max_steps!r}.")


def recorded_tolerances(rtol: float, atol: float | None) -> dict[str, Any]:
    """For the attributes of a result. The default atol is a share of the size of each state."""
    if atol is None:
        return {"rtol": float(rtol), "atol": first_share(rtol), "atol_unit": RELATIVE_UNIT}
    return {"rtol": float(rtol), "atol": float(atol), "atol_unit": ABSOLUTE_UNIT}


def check_points(model: Model, points: int) -> None:
    cells = len(model.strata or ()) or 1
    shown = len(model.outputs) + len(cell_outputs(model)) * (cells - 1)
    saved = points * max(model.size, shown, 1)
    limits.check(saved, limits.SAVED_VALUES, "saved values", "Ask for fewer points.")


def even_times(model: Model, points: int) -> np.ndarray:
    """From the model's `begin` to its horizon."""
    horizon_of(model)
    assert model.time is not None
    return np.linspace(model.begin, model.time, points)


def read_times(model: Model, times: ArrayLike | None, points: int) -> np.ndarray:
    """The times to save, on the model's own axis. The solvers take them less its `begin`."""
    if times is None:
        times = even_times(model, points)
    if isinstance(times, range):
        check_points(model, len(times))
    try:
        wanted = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        wanted = np.empty(0)
    begin = model.begin
    if wanted.ndim != 1 or not len(wanted) or not (np.isfinite(wanted) & (wanted >= begin)).all():
        raise InputError(
            f"times must be a list of finite numbers, none below {begin:g}, such as "
            f"np.linspace({begin:g}, {begin + 10:g}, 101)."
        )
    check_points(model, len(wanted))
    return wanted


def read_solver(solver: Any) -> Any:
    """One of diffrax's solvers, or None for our own."""
    names = ("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun", "Kvaerno3", "Kvaerno4", "Kvaerno5")
    if solver is None or (isinstance(solver, str) and solver.casefold() == "rodas5p"):
        return None
    import diffrax

    if isinstance(solver, str):
        for name in names:
            if name.casefold() == solver.casefold():
                return getattr(diffrax, name)()
        raise InputError(f"Unknown solver '{solver}'. {suggest(solver, ('Rodas5P', *names))}")
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"The solver must be an adaptive one, such as diffrax.Tsit5(), not {solver!r:.60}."
        )
    return solver


def read_driver(form: NumericalForm, driver: Any, solver: Any) -> str:
    """The driver of one solve, given what `read_solver` returned."""
    if driver not in ("auto", *DRIVERS):
        raise InputError(f"The driver must be one of auto, {', '.join(DRIVERS)}, not {driver!r}.")
    if solver is None:
        check_driver(form.system, driver, form.model.name)
        return for_one_solve(form.system) if driver == "auto" else driver
    if form.model.constraints:
        raise InputError(
            "diffrax's solvers cannot take algebraic states. Use the default solver for this model."
        )
    if driver not in ("auto", "diffrax"):
        raise InputError(f"Only diffrax runs its solvers, not {driver}. Leave the driver on auto.")
    return "diffrax"
