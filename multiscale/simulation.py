"""`simulate`: a Model's solution as labelled data."""

from __future__ import annotations

import warnings
from collections.abc import Container
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from multiscale.errors import AccuracyWarning
from multiscale.formats.provenance import attributes
from multiscale.model.model import Model, check_model
from multiscale.solvers.global_error import checked_solve
from multiscale.solvers.integrate import MAX_STEPS, Path
from multiscale.solvers.landing import solve_from_start
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.options import (
    check_tolerances,
    read_driver,
    read_solver,
    read_times,
    recorded_tolerances,
)

if TYPE_CHECKING:
    import diffrax

DEFAULT_POINTS = 201


def simulate(
    model: Model,
    times: ArrayLike | None = None,
    *,
    rtol: float = 1e-6,
    atol: float | None = None,
    solver: str | diffrax.AbstractSolver | None = None,
    max_steps: int = MAX_STEPS,
    driver: str = "auto",
) -> xr.Dataset:
    """Solve a model from its start, at t = 0 unless it has a `begin`.

    Parameters
    ----------
    model : Model
        Full or reduced. It needs a horizon unless `times` is given.
    times : array_like, optional
        The times to save, in any order. By default, 201 from the start to the horizon. At the time
        of an event, the state after it is saved.
    rtol : float
        Each step keeps the error of each state within ``atol + rtol*abs(state)``.
    atol : float, optional
        By default each state has its own, which follows its size, so that units do not matter.
        A state that falls very low and can come back is then followed all the way down.
    solver : str or diffrax.AbstractAdaptiveSolver, optional
        One of diffrax's solvers, or its name, such as "Tsit5". The default is Rodas5P, a
        Rosenbrock method for stiff problems.
    max_steps : int
        The limit on the steps that are tried.
    driver : {"auto", "direct", "kernel", "xla", "diffrax"}
        What runs the steps. "auto" goes by the size of the model: "direct" starts at once, and
        the others compile the model first. They agree within the tolerances.

    Returns
    -------
    xarray.Dataset
        A variable for each output, on `t` and, with strata, on `cell`. Its attributes record the
        model and the settings.

    Raises
    ------
    InputError
        If an argument is wrong, or the start is not finite.
    SolveError
        If the integration stops early. The message says when and why.

    Warns
    -----
    AccuracyWarning
        If a state could not be followed as far down as it needs, or the solution changes with the
        tolerance however fine that is. The attribute `warning` of the result has the same text.

    Examples
    --------
    >>> import multiscale
    >>> decay = multiscale.Model({"x": "-k*x"}, {"x": 1}, {"k": 2})
    >>> multiscale.simulate(decay, [0, 1])["x"].values.round(4)
    array([1.    , 0.1353])
    """
    check_model(model)
    wanted = read_times(model, times, DEFAULT_POINTS)
    check_tolerances(rtol, atol, max_steps)
    form = NumericalForm(model)
    chosen = read_solver(solver)
    driver = read_driver(form, driver, chosen)

    ordered, position = np.unique(wanted - model.begin, return_inverse=True)

    def solve(times: np.ndarray, rtol: float) -> Path:
        settings: dict[str, Any] = {"max_steps": max_steps, "driver": driver, "solver": chosen}
        return solve_from_start(form, times, rtol=rtol, atol=atol, **settings)

    if atol is None:
        path, finest = checked_solve(solve, form, ordered, rtol)
    else:
        path = solve(ordered, rtol)
        finest = rtol
    values = path.checked().outputs()
    # Nobody else holds the paths of the cells, and copying them costs several steps.
    own = {name: path.states[name] for name in form.system.cells if name in values}
    values |= own
    if not np.array_equal(position, np.arange(len(wanted))):
        values = {name: value[..., position] for name, value in values.items()}

    result = labelled(model, wanted, values, own)
    result.attrs = attributes(model) | recorded_tolerances(rtol, atol)
    result.attrs["max_steps"] = float(max_steps)
    result.attrs["steps"] = path.steps
    result.attrs["solver"] = "Rodas5P" if chosen is None else type(chosen).__name__
    result.attrs["driver"] = driver
    if finest != rtol:
        result.attrs["refined_rtol"] = finest
    if path.doubt:
        result.attrs["warning"] = path.doubt
        warnings.warn(f"In '{model.name}': {path.doubt}", AccuracyWarning, stacklevel=2)
    return result


def variable(dimensions: tuple[str, ...], array: np.ndarray) -> xr.Variable:
    """Otherwise xarray imports Dask to see if an array is Dask's, which outlasts a small job."""
    return xr.Variable(dimensions, array, fastpath=True)


def labelled(
    model: Model, times: np.ndarray, values: Values, own: Container[str] = ()
) -> xr.Dataset:
    """Values that have the times as their last axis, as a Dataset. It copies all but its `own`."""
    variables = {}
    for name, array in values.items():
        dimensions = ("t", "cell")[: array.ndim]
        variables[name] = variable(dimensions, array.T if name in own else np.array(array.T))
    coordinates: dict[str, Any] = {"t": pd.Index(times)}
    if strata := model.strata:
        coordinates |= {axis: variable(("cell",), strata.table[axis]) for axis in strata.axes}
    return xr.Dataset(variables, coordinates, {"model": model.name})
