"""`simulate_stochastic`, and a summary of its runs."""

from __future__ import annotations

import numbers
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from multiscale import limits
from multiscale.errors import InputError, SolveError
from multiscale.formats.provenance import attributes
from multiscale.model.clock import shown_time
from multiscale.model.evaluate import constants
from multiscale.model.model import Model, check_model
from multiscale.simulation import simulate
from multiscale.solvers.diagnosis import event_fault, stopped
from multiscale.solvers.integrate import MAX_STEPS
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.numeric.memory import MORE_SLOTS
from multiscale.solvers.options import read_times
from multiscale.solvers.step.control import Status
from multiscale.stochastic import driver, setup
from multiscale.stochastic.moves import Lane
from multiscale.stochastic.scheduled import NEGATIVE_COUNT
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
        Written in flows alone. Their rates may depend on the states and on t. What its events set
        is rounded to whole counts at random.
    times : array_like, optional
        The times to save, in any order. By default, 101 from the model's start to its horizon.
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
    _check_arguments(model, runs, method, seed, max_steps)
    axes = model.strata.axes if model.strata and not totals else ()
    if "run" in (*model.states, *axes):
        raise InputError("'run' would name two things in the result. Rename it.")
    wanted = read_times(model, times, DEFAULT_POINTS)
    saved = runs * len(wanted) * (len(model.states) if totals else model.size)
    advice = "Ask for fewer runs or times, or keep totals only."
    limits.check(saved, limits.SAVED_VALUES, "saved values", advice)

    ordered, position = np.unique(wanted - model.begin, return_inverse=True)
    stops, rates_vary = stops_for(model, ordered)
    scheme = driver.Scheme(leaps=method == "tau", rates_vary=rates_vary, totals=bool(totals))
    most = _FEW_RUNS if scheme.leaps and runs <= _FEW_RUNS else _BLOCK_RUNS
    width = runs_that_fit(model.size, _BLOCK_COUNTS, most)

    def block(first: int) -> Values:
        """Every block has the full width, so that one compilation serves. Spare runs are cut."""
        own = range(first, first + width)
        start = setup.whole_starts(model, own, seed, draw_start)
        arguments = (constants(model), start, seed, np.array(own), stops, ordered, max_steps)
        counts, lanes = _with_enough_slots(model, scheme, arguments)
        _check_lanes(model, lanes, method, max_steps)
        kinds = dict.fromkeys(counts, np.float64) | dict.fromkeys(setup.counted(model), np.int64)
        return {name: y[: runs - first, position].astype(kinds[name]) for name, y in counts.items()}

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


def _check_arguments(model: Model, runs: int, method: str, seed: int, max_steps: int) -> None:
    check_model(model)
    setup.check_flows(model)
    check_runs(runs)
    if method not in METHODS:
        raise InputError(f"The method must be exact or tau, not {method!r}.")
    for name, value in (("seed", seed), ("max_steps", max_steps)):
        if not (isinstance(value, numbers.Integral) and 0 <= int(value) < 2**63):
            raise InputError(f"{name} must be a whole number from 0 up, not {value!r}.")


def _with_enough_slots(
    model: Model, scheme: driver.Scheme, arguments: tuple[Any, ...]
) -> tuple[Values, Lane]:
    """The runs do not depend on the number of slots, so they can be made again with more."""
    while True:
        counts, lanes = driver.compiled(model, scheme)(*arguments)
        is_cramped = model.events and np.any(lanes.pending.status == Status.NO_SLOT)
        if not is_cramped or scheme.slots >= limits.WAITING_EVENTS:
            return counts, lanes
        scheme = scheme._replace(slots=MORE_SLOTS * scheme.slots)


def _check_events(model: Model, lanes: Lane) -> None:
    """Raise the error of the run that its events halted first, if any."""
    status = lanes.pending.status
    if not status.any():
        return
    lane = np.argmin(np.where(status != 0, lanes.t, np.inf))
    t = float(lanes.t[lane])
    counts = {name: y[lane] for name, y in lanes.y.items()}
    if status[lane] == NEGATIVE_COUNT:
        name = next(name for name in setup.counted(model) if np.any(counts[name] < 0))
        reason = f"an event makes the count {name} negative. Bound it with max(..., 0)."
        raise stopped(model, t, reason)
    raise stopped(model, t, event_fault(model, t, counts, Status(int(status[lane]))) or "")


def _check_lanes(model: Model, lanes: Lane, method: str, max_steps: int) -> None:
    """One run that stops spoils the statistics of all, so none is dropped."""
    if model.events:
        _check_events(model, lanes)
    if lanes.fault.any():
        lane = np.argmin(np.where(lanes.fault > 0, lanes.t, np.inf))
        time = float(lanes.t[lane])
        raise SolveError(
            f"At t = {shown_time(model, time, 4)}, flow {lanes.fault[lane]:.0f} of '{model.name}' "
            "has a rate that is negative or not finite. Write a flow that goes both ways as two, "
            "and one that should stop at zero with max(..., 0).",
            model.begin + time,
        )
    if lanes.moves.max() > max_steps:
        time = float(lanes.t[lanes.moves.argmax()])
        advice = "Use the method tau, shorten" if method == "exact" else "Shorten"
        raise SolveError(
            f"A run of '{model.name}' took {max_steps:,} steps by t = "
            f"{shown_time(model, time, 4)}. {advice} the horizon, or raise the limit on steps.",
            model.begin + time,
        )


def summary(model: Model, result: xr.Dataset) -> dict[str, dict[str, np.ndarray]]:
    """For each state, over all cells: statistics at each time. `extinct` is P(count = 0)."""
    smooth = simulate(model.replace(outputs=model.states), result["t"].to_numpy())
    statistics = {}
    for name in model.states:
        counts = result[name].sum("cell") if "cell" in result[name].dims else result[name]
        mean = smooth[name].sum("cell") if "cell" in smooth[name].dims else smooth[name]
        quantiles = np.quantile(counts, list(QUANTILES.values()), axis=0, method="inverted_cdf")
        statistics[name] = {
            "deterministic": mean.to_numpy(),
            "mean": counts.mean("run").to_numpy(),
            **dict(zip(QUANTILES, quantiles, strict=True)),
            "extinct": (counts == 0).mean("run").to_numpy(),
        }
    return statistics
