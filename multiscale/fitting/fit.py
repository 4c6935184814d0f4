"""A fit: a screen of many first guesses, least squares from the best, and intervals."""

import numbers
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import OptimizeResult, least_squares
from scipy.stats import qmc

from multiscale.errors import InputError, ReductionError, SolveError, suggest
from multiscale.fitting import losses
from multiscale.fitting.data import Data, read_data
from multiscale.fitting.prediction import RTOL, Prediction
from multiscale.fitting.result import Estimate, Fitted
from multiscale.fitting.unknowns import Unknowns, read_unknowns
from multiscale.model.model import Model, check_model
from multiscale.model.reading import read_names
from multiscale.reduction.reduce import derive
from multiscale.solvers.options import recorded_tolerances
from multiscale.sweeps.engine import runs_that_fit
from multiscale.sweeps.job import models_for


def estimate(
    model: Model,
    data: Any,
    free: str | Sequence[str],
    *,
    loss: str,
    bounds: Mapping[str, Sequence[float | str]] | None,
    starts: int,
    reduced: bool,
    order: int,
    origin: str | None,
    unit: str,
) -> Fitted:
    """`multiscale.fit` describes the arguments."""
    check_model(model)
    if not (isinstance(starts, numbers.Integral) and 0 < int(starts) <= 256):
        raise InputError(f"starts must be a whole number from 1 to 256, not {starts!r}.")
    if order and not reduced:
        raise InputError("An order applies to a reduction. Fit the reduced model.")
    given = read_data(model, data, origin, unit)
    _check_data(given, loss, len(read_names(free, "free")), model.begin)
    end = float(given.times.max())
    observed = model.replace(outputs=given.names, time=end)
    unknowns = read_unknowns(observed, free, bounds or {})
    design = dict.fromkeys(unknowns.names, np.empty(0))
    (solved,), aliases = models_for(observed, design, "reduced" if reduced else "full", order)
    if reduced:
        solved = solved.replace(outputs=given.names)
    solved.with_values(dict.fromkeys(design.keys() & model.parameters.keys(), 1.0))
    prediction = Prediction(solved, unknowns, [aliases.get(n, n) for n in unknowns.names])
    best, *others = _search(prediction, given, loss, starts)
    values = dict(zip(unknowns.names, unknowns.values(best.x).tolist(), strict=True))
    means, slopes = prediction.with_slopes(best.x, given.times)
    estimates, warnings = _intervals(unknowns, best, others, loss, given, means, slopes)
    if reduced and (fault := _fault_of_reduction(observed.with_values(values))):
        warnings.insert(0, f"At the estimates the reduction fails. {fault}")
    if prediction.doubt:
        warnings.insert(0, f"At the estimates the solution is in doubt. {prediction.doubt}")
    guess = dict(zip(unknowns.names, unknowns.values(unknowns.guess), strict=True))
    fine = np.union1d(np.linspace(model.begin, end, 400), given.times)

    def labelled(times: np.ndarray, table: np.ndarray) -> xr.Dataset:
        return xr.Dataset({n: ("t", table[:, i]) for i, n in enumerate(given.names)}, {"t": times})

    return Fitted(
        model=model.with_values(values),
        parameters=estimates,
        loss=loss,
        cost=2 * best.cost,
        data=labelled(given.times, given.values),
        fitted=labelled(given.times, means),
        curves=labelled(fine, prediction.paths(best.x[None], fine, RTOL)[0]),
        warnings=tuple(warnings),
        notes=given.notes,
        _settings={
            **recorded_tolerances(RTOL, None),
            "starts": starts,
            "bounds": dict(bounds or {}),
        }
        | {"reduced": bool(reduced), "order": order, "guess": guess},
    )


def _fault_of_reduction(model: Model) -> str | None:
    try:
        reduced = derive(model, 0)
    except ReductionError as error:
        return str(error)
    return None if reduced.valid_until is None else reduced._validity.sentence()


def _check_data(data: Data, loss: str, unknowns: int, begin: float) -> None:
    if loss not in losses.LOSSES:
        raise InputError(f"Unknown loss '{loss}'. {suggest(str(loss), losses.LOSSES)}")
    if (count := np.isfinite(data.values).sum()) <= unknowns or not data.times.max() > begin:
        raise InputError(
            f"{count} observations cannot determine {unknowns} free values. Give more observations "
            f"than free values, and some after t = {begin:g}."
        )
    wrong = np.argwhere(np.nan_to_num((data.values < 0) + data.values % 1))
    if loss == "poisson" and len(wrong):
        (row, column), *_ = wrong
        raise InputError(
            f"{data.names[column]} is {data.values[row, column]:g} at t = {data.times[row]:g}, and "
            "the Poisson loss takes counts. Use least squares."
        )


def _search(prediction: Prediction, data: Data, loss: str, starts: int) -> list[OptimizeResult]:
    """A local optimum from each start, the best first. The user's guess is one of the starts."""
    unknowns, seen = prediction.unknowns, np.isfinite(data.values)
    values = data.values[seen]
    # The optimiser's tolerances are absolute, so the residuals are given no unit.
    size = float(np.abs(values).max()) or 1.0 if loss == "squares" else 1.0
    count = max(runs_that_fit(prediction.model.size * len(data.times), 2**21, 2048), 32)
    shares = qmc.Sobol(len(unknowns.names), seed=0).random(count if starts > 1 else 1)
    points = np.vstack([unknowns.guess, unknowns.spread(shares)])
    with np.errstate(all="ignore"):
        misfits = losses.residuals(
            loss, prediction.paths(points, data.times, 1e-5)[:, seen], values
        )
        costs = np.sum(misfits[0] ** 2, axis=1)
    chosen = [i for i in dict.fromkeys([0, *np.argsort(costs)]) if np.isfinite(costs[i])][:starts]

    @lru_cache(maxsize=1)
    def both(*point: float) -> tuple[np.ndarray, np.ndarray]:
        means, slopes = prediction.with_slopes(np.array(point), data.times)
        misfit, factor = losses.residuals(loss, means[seen], values)
        return misfit / size, np.nan_to_num(factor[:, None] * slopes[seen]) / size

    found = []
    for point in (points[i] for i in chosen if np.isfinite(both(*points[i])[0]).all()):
        optimum = least_squares(
            lambda x: both(*x)[0],
            point,
            lambda x: both(*x)[1],
            (unknowns.low, unknowns.high),
            ftol=1e-10,
            gtol=1e-13,
            max_nfev=50 + 25 * len(point),
        )
        optimum.cost *= size**2
        found.append(optimum)
    if not found:
        raise SolveError(
            "No first guess gives a solution at all the times of the data. Simulate the model to "
            "see why, and give values at which it runs."
        )
    return sorted(found, key=lambda optimum: optimum.cost)


def _intervals(
    unknowns: Unknowns,
    best: OptimizeResult,
    others: list[OptimizeResult],
    loss: str,
    data: Data,
    means: np.ndarray,
    slopes: np.ndarray,
) -> tuple[dict[str, Estimate], list[str]]:
    seen, names = np.isfinite(data.values), np.array(unknowns.names)
    covariance, loose, quantile, warnings = losses.uncertainty(
        loss, means[seen], data.values[seen], np.nan_to_num(slopes[seen]), np.nonzero(seen)[1]
    )
    spread = np.sqrt(np.diag(covariance))
    ends = (np.clip(best.x + s * quantile * spread, unknowns.low, unknowns.high) for s in (-1, 1))
    rows = np.transpose([unknowns.values(x) for x in (best.x, *ends)]).tolist()
    estimates = {
        name: Estimate(row[0], None, None) if undetermined else Estimate(*row)
        for name, row, undetermined in zip(unknowns.names, rows, loose, strict=True)
    }
    tied = np.abs(covariance) > 0.995 * np.outer(spread, spread)
    rival = np.zeros(len(names), bool)
    variance = 2 * best.cost / (seen.sum() - len(names)) if loss == "squares" else 1.0
    for other in others:
        if 2 * (other.cost - best.cost) <= 3.84 * variance + 1e-12 * np.sum(means[seen] ** 2):
            rival |= np.abs(other.x - best.x) > 2 * quantile * spread + 1e-3
    at_bound = np.minimum(best.x - unknowns.low, unknowns.high - best.x) < 1e-5
    findings = {
        "The data cannot tell apart, or do not determine: {}. Fix one, or observe more.": loose,
        "The data can hardly tell apart: {}. Their correlation is over 0.995.": tied.sum(1) > 1,
        "Quite other values of {} fit about as well, which the intervals do not show.": rival,
        "At a bound, where an interval is not to be trusted: {}.": at_bound,
        "The interval spans over a factor of 100 for: {}.": unknowns.logarithmic
        & (quantile * spread > np.log(10)),
    }
    for text, flags in findings.items():
        if (flags := flags if flags is loose else flags & ~loose).any():
            warnings.append(text.format(", ".join(names[flags])))
    if not best.success:
        warnings.append("The search stopped before it converged. Start again from these estimates.")
    return estimates, warnings
