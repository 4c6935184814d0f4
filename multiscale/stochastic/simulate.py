"""`simulate_stochastic`, and a summary of its runs."""

import numbers
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from multiscale import limits
from multiscale.errors import InputError, SolveError
from multiscale.formats.provenance import attributes
from multiscale.model.evaluate import constants
from multiscale.model.model import Model, check_model
from multiscale.simulation import simulate
from multiscale.solvers.integrate import MAX_STEPS
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.options import read_times
from multiscale.stochastic import driver, setup
from multiscale.sweeps.designs import check_runs
from multiscale.sweeps.engine import cores, runs_that_fit

METHODS = ("exact", "tau")
QUANTILES = {"lower": 0.025, "quartile_1": 0.25, "median": 0.5, "quartile_3": 0.75, "upper": 0.975}


def simulate_stochastic(
    model: Model,
    times: ArrayLike | None = None,
    *,
    runs: int = 1000,
    seed: int = 0,
    method: str = "exact",
    totals: bool = False,
    draw_start: bool = False,
    max_steps: int = MAX_STEPS,
) -> xr.Dataset:
    """Random paths of a model whose flows each move one individual at a time.

    The result has the count of each state on (`run`, `t`), and on `cell` unless `totals` adds those
    up. `method` is Gillespie's "exact" one, or "tau" for leaps. With `draw_start`, each run rounds
    a fractional start at random. A run depends on the seed and its own number alone.
    """
    check_model(model)
    setup.check_flows(model)
    check_runs(runs)
    if method not in METHODS:
        raise InputError(f"The method must be exact or tau, not {method!r}.")
    for name, value in (("seed", seed), ("max_steps", max_steps)):
        if not (isinstance(value, numbers.Integral) and 0 <= int(value) < 2**63):
            raise InputError(f"{name} must be a whole number from 0 up, not {value!r}.")
    wanted = read_times(model, times, 101)
    saved = runs * len(wanted) * (len(model.states) if totals else model.size)
    advice = "Ask for fewer runs or times, or keep totals only."
    limits.check(saved, limits.SAVED_VALUES, "saved values", advice)
    ordered, position = np.unique(wanted, return_inverse=True)
    stops, solve = (
        setup.stops_for(model, ordered, method == "tau"),
        driver.compiled(model, method == "tau", bool(totals)),
    )
    width = runs_that_fit(model.size, 2**13, 1024)

    def block(first: int) -> Values:
        own = range(first, first + width)
        start = setup.whole_starts(model, own, seed, draw_start)
        saved, lanes = solve(
            constants(model), start, seed, np.array(own), stops, ordered, max_steps
        )
        _check_lanes(model, lanes, max_steps)
        return {
            name: values[: runs - first, position].astype(np.int64)
            for name, values in saved.items()
        }

    with ThreadPoolExecutor(cores()) as pool:
        blocks = list(pool.map(block, range(0, runs, width)))
    paths = {name: np.concatenate([part[name] for part in blocks]) for name in model.states}
    strata = None if totals else model.strata
    labels = {axis: ("cell", strata.table[axis]) for axis in strata.axes} if strata else {}
    return xr.Dataset(
        {name: (("run", "t", "cell")[: values.ndim], values) for name, values in paths.items()},
        {"run": np.arange(runs), "t": wanted, **labels},
        attributes(model)
        | {"method": method, "seed": seed, "max_steps": float(max_steps)}
        | {"totals": int(totals), "draw_start": int(draw_start)},
    )


def _check_lanes(model: Model, lanes: driver.Lane, max_steps: int) -> None:
    """One run that stops spoils the statistics of all, so none is dropped."""
    if lanes.fault.any():
        lane = np.argmax(lanes.fault > 0)
        raise SolveError(
            f"At t = {lanes.t[lane]:.4g}, flow {lanes.fault[lane]:.0f} of '{model.name}' has a "
            "rate that is negative or not finite. Write a flow that goes both ways as two.",
            float(lanes.t[lane]),
        )
    if lanes.moves.max() > max_steps:
        time = float(lanes.t[lanes.moves.argmax()])
        raise SolveError(
            f"A run of '{model.name}' took {max_steps:,} steps by t = {time:.4g}. Use the method "
            "tau, shorten the horizon, or raise the limit on steps.",
            time,
        )


def summary(model: Model, result: xr.Dataset) -> dict[str, dict[str, np.ndarray]]:
    """For each state, over all cells: statistics at each time. `extinct` is P(count = 0)."""
    smooth = simulate(model.replace(outputs=model.states), result["t"].to_numpy())
    found = {}
    for name in model.states:
        counts, mean = (
            d[name].sum("cell") if "cell" in d[name].dims else d[name] for d in (result, smooth)
        )
        quantiles = np.quantile(counts, list(QUANTILES.values()), axis=0, method="inverted_cdf")
        found[name] = {
            "deterministic": mean.to_numpy(),
            "mean": counts.mean("run").to_numpy(),
            **dict(zip(QUANTILES, quantiles, strict=True)),
            "extinct": (counts == 0).mean("run").to_numpy(),
        }
    return found
