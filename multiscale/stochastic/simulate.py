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
from multiscale.stochastic.moves import Lane
from multiscale.stochastic.stops import stops_for
from multiscale.sweeps.designs import check_runs
from multiscale.sweeps.engine import cores, runs_that_fit

METHODS = ("exact", "tau")
QUANTILES = {"lower": 0.025, "quartile_1": 0.25, "median": 0.5, "quartile_3": 0.75, "upper": 0.975}
DEFAULT_POINTS = 101

# A block of runs moves in step. It has at most this many runs and counts, to stay in the cache.
_BLOCK_RUNS = 1024
_BLOCK_COUNTS = 2**13
# Leaps cost enough that a job of this few runs repays a compilation of its own.
_FEW_RUNS = 64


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

    Parameters
    ----------
    model : Model
        Written in flows alone. Their rates may depend on the states and on t.
    times : array_like, optional
        The times to save, in any order. By default, 101 from 0 to the model's horizon.
    runs : int
        How many paths.
    seed : int
        A run depends on the seed, the times and its own number, and not on `runs`.
    method : {"exact", "tau"}
        "exact" takes one event at a time: Gillespie's direct method, or thinning where rates
        change with t. "tau" leaps over many where the counts are large, and is approximate.
    totals : bool
        Whether to keep only the sum of each state over the cells.
    draw_start : bool
        Whether each run rounds a fractional start at random.
    max_steps : int
        The limit on the events, leaps and rejected candidates of one run.

    Returns
    -------
    xarray.Dataset
        The count of each state on `run` and `t`, and with strata on `cell`. Its attributes record
        the model and the settings.

    Raises
    ------
    InputError
        If an argument is wrong, the model has equations, or a start is no whole number.
    SolveError
        If in any run a rate is negative or not finite, or the steps run out.

    Examples
    --------
    >>> import multiscale
    >>> arrivals = multiscale.Model(initial={"x": 0}, flows=[{"to": "x", "rate": "2*t"}])
    >>> counts = multiscale.simulate_stochastic(arrivals, [3], runs=10_000)["x"]
    >>> round(float(counts.mean()))
    9
    """
    check_model(model)
    setup.check_flows(model)
    check_runs(runs)
    if method not in METHODS:
        raise InputError(f"The method must be exact or tau, not {method!r}.")
    for name, value in (("seed", seed), ("max_steps", max_steps)):
        if not (isinstance(value, numbers.Integral) and 0 <= int(value) < 2**63):
            raise InputError(f"{name} must be a whole number from 0 up, not {value!r}.")
    wanted = read_times(model, times, DEFAULT_POINTS)
    saved = runs * len(wanted) * (len(model.states) if totals else model.size)
    advice = "Ask for fewer runs or times, or keep totals only."
    limits.check(saved, limits.SAVED_VALUES, "saved values", advice)

    ordered, position = np.unique(wanted, return_inverse=True)
    stops, rates_vary = stops_for(model, ordered)
    scheme = driver.Scheme(leaps=method == "tau", rates_vary=rates_vary, totals=bool(totals))
    solve = driver.compiled(model, scheme)
    most = _FEW_RUNS if scheme.leaps and runs <= _FEW_RUNS else _BLOCK_RUNS
    width = runs_that_fit(model.size, _BLOCK_COUNTS, most)

    def block(first: int) -> Values:
        own = range(first, first + width)
        start = setup.whole_starts(model, own, seed, draw_start)
        counts, lanes = solve(
            constants(model), start, seed, np.array(own), stops, ordered, max_steps
        )
        _check_lanes(model, lanes, method, max_steps)
        return {name: y[: runs - first, position].astype(np.int64) for name, y in counts.items()}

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


def _check_lanes(model: Model, lanes: Lane, method: str, max_steps: int) -> None:
    """One run that stops spoils the statistics of all, so none is dropped."""
    if lanes.fault.any():
        lane = np.argmin(np.where(lanes.fault > 0, lanes.t, np.inf))
        raise SolveError(
            f"At t = {lanes.t[lane]:.4g}, flow {lanes.fault[lane]:.0f} of '{model.name}' has a "
            "rate that is negative or not finite. Write a flow that goes both ways as two, and "
            "one that should stop at zero with max(..., 0).",
            float(lanes.t[lane]),
        )
    if lanes.moves.max() > max_steps:
        time = float(lanes.t[lanes.moves.argmax()])
        advice = "Use the method tau, shorten" if method == "exact" else "Shorten"
        raise SolveError(
            f"A run of '{model.name}' took {max_steps:,} steps by t = {time:.4g}. {advice} the "
            "horizon, or raise the limit on steps.",
            time,
        )


def summary(model: Model, result: xr.Dataset) -> dict[str, dict[str, np.ndarray]]:
    """For each state, over all cells: statistics at each time. `extinct` is P(count = 0)."""
    smooth = simulate(model.replace(outputs=model.states), result["t"].to_numpy())
    found = {}
    for name in model.states:
        counts = result[name].sum("cell") if "cell" in result[name].dims else result[name]
        mean = smooth[name].sum("cell") if "cell" in smooth[name].dims else smooth[name]
        quantiles = np.quantile(counts, list(QUANTILES.values()), axis=0, method="inverted_cdf")
        found[name] = {
            "deterministic": mean.to_numpy(),
            "mean": counts.mean("run").to_numpy(),
            **dict(zip(QUANTILES, quantiles, strict=True)),
            "extinct": (counts == 0).mean("run").to_numpy(),
        }
    return found
