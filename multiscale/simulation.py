"""`simulate`: a Model's solution as labelled data."""

from typing import Any

import diffrax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from multiscale.formats.provenance import attributes
from multiscale.model.model import Model, check_model
from multiscale.solvers.integrate import MAX_STEPS, Values, integrate
from multiscale.solvers.options import check_tolerances, read_solver, read_times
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
    chosen = read_solver(solver)
    ordered, position = np.unique(wanted, return_inverse=True)
    if ordered[-1] == 0:
        ordered = np.array([0.0, 1e-150])
    path = integrate(
        model,
        start_of(model),
        ordered,
        rtol=rtol,
        atol=atol,
        solver=chosen,
        max_steps=max_steps,
    ).checked()
    values = path.outputs()
    if not np.array_equal(ordered, wanted):
        values = {name: value[..., position] for name, value in values.items()}
    result = labelled(model, wanted, values)
    result.attrs = attributes(model) | {"rtol": rtol, "atol": atol, "max_steps": float(max_steps)}
    result.attrs["steps"] = path.steps
    result.attrs["solver"] = "Rodas5P" if chosen is None else type(chosen).__name__
    return result


def labelled(model: Model, times: np.ndarray, values: Values) -> xr.Dataset:
    variables = {n: (("t", "cell")[: v.ndim], np.array(v.T)) for n, v in values.items()}
    coordinates: dict[str, Any] = {"t": times}
    if model.strata:
        coordinates |= {axis: ("cell", model.strata.table[axis]) for axis in model.strata.axes}
    return xr.Dataset(variables, coordinates, {"model": model.name})
