"""`simulate`: a Model's solution as labelled data."""

import numbers
from typing import Any

import diffrax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from multiscale import limits
from multiscale.errors import InputError, suggest
from multiscale.model.model import Model, check_model
from multiscale.solvers.integrate import MAX_STEPS, Values, cell_outputs, integrate
from multiscale.solvers.start import start_of

DEFAULT_POINTS = 201


def simulate(
    model: Model,
    times: ArrayLike | None = None,
    *,
    rtol: float = 1e-6,
    atol: float = 1e-9,
    solver: str | diffrax.AbstractSolver | None = None,
    max_steps: int = MAX_STEPS,
) -> xr.Dataset:
    """Solve a model from t = 0, and return a variable for each output, on `t` (and `cell`).

    `times` defaults to 201 points from 0 to the horizon. `solver` is an adaptive diffrax solver
    or its name; the default is a Rosenbrock method for stiff problems. Raises SolveError, which
    says when and why, if the integration stops early.
    """
    check_model(model)
    wanted = read_times(model, times, DEFAULT_POINTS)
    check_tolerances(rtol, atol, max_steps)
    ordered, position = np.unique(wanted, return_inverse=True)
    if ordered[-1] == 0:
        ordered = np.array([0.0, 1e-150])
    path = integrate(
        model,
        start_of(model),
        ordered,
        rtol=rtol,
        atol=atol,
        solver=_read_solver(solver),
        max_steps=max_steps,
    ).checked()
    values = path.outputs()
    if not np.array_equal(ordered, wanted):
        values = {name: value[..., position] for name, value in values.items()}
    result = labelled(model, wanted, values)
    result.attrs |= {"rtol": rtol, "atol": atol, "steps": path.steps}
    return result


def check_tolerances(rtol: Any, atol: Any, max_steps: Any) -> None:
    if not (isinstance(rtol, numbers.Real) and 1e-14 <= float(rtol) < 1):
        raise InputError(f"rtol must lie between 1e-14 and 1, not {rtol!r}. Try 1e-6.")
    if not (isinstance(atol, numbers.Real) and 0 < float(atol) < np.inf):
        raise InputError(f"atol must be positive and finite, not {atol!r}. Try 1e-9.")
    if not (isinstance(max_steps, numbers.Integral) and int(max_steps) > 0):
        raise InputError(f"max_steps must be a positive whole number, not {max_steps!r}.")


def check_points(model: Model, points: int) -> None:
    cells = len(model.strata or ()) or 1
    shown = len(model.outputs) + len(cell_outputs(model)) * (cells - 1)
    saved = points * max(model.size, shown, 1)
    limits.check(saved, limits.SAVED_VALUES, "saved values", "Ask for fewer points.")


def labelled(model: Model, times: np.ndarray, values: Values) -> xr.Dataset:
    variables = {n: (("t", "cell")[: v.ndim], np.array(v.T)) for n, v in values.items()}
    coordinates: dict[str, Any] = {"t": times}
    if model.strata:
        coordinates |= {axis: ("cell", model.strata.table[axis]) for axis in model.strata.axes}
    return xr.Dataset(variables, coordinates, {"model": model.name})


def read_times(model: Model, times: ArrayLike | None, points: int) -> np.ndarray:
    if times is None:
        times = np.linspace(0, model._horizon(), points)
    if isinstance(times, range):
        check_points(model, len(times))
    try:
        wanted = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        wanted = np.empty(0)
    if wanted.ndim != 1 or not len(wanted) or not (np.isfinite(wanted) & (wanted >= 0)).all():
        raise InputError(
            "times must be a list of finite numbers, none below 0, such as np.linspace(0, 10, 101)."
        )
    check_points(model, len(wanted))
    return wanted


def _read_solver(solver: Any) -> diffrax.AbstractSolver | None:
    names = ("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun", "Kvaerno3", "Kvaerno4", "Kvaerno5")
    if solver is None or (isinstance(solver, str) and solver.casefold() == "rodas5p"):
        return None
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
