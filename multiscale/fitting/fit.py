"""A fit: a screen of many first guesses, least squares from the best, and intervals."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
import xarray as xr

from multiscale.errors import InputError, ReductionError, suggest
from multiscale.fitting import losses
from multiscale.fitting.classes import by_class
from multiscale.fitting.combinations import determined
from multiscale.fitting.data import Data, read_data
from multiscale.fitting.intervals import doubts, estimates_of, wald_at
from multiscale.fitting.objective import Objective
from multiscale.fitting.observed import observed, rows_of_curves
from multiscale.fitting.prediction import RTOL, Prediction
from multiscale.fitting.profiles import profile_of
from multiscale.fitting.residual_checks import decade_notes, residual_warnings
from multiscale.fitting.result import Estimate, Fitted
from multiscale.fitting.unknowns import Unknowns, read_unknowns
from multiscale.model.model import Model, check_model
from multiscale.model.nodes import symbol
from multiscale.model.reading import read_names
from multiscale.model.scales import needed
from multiscale.reduction.reduce import derive, findings_of
from multiscale.simulation import variable
from multiscale.solvers.options import recorded_tolerances
from multiscale.sweeps.job import models_for

# The times at which the fitted curves are given for drawing.
_CURVE_POINTS = 400
# Each start is a whole local search.
_MOST_STARTS = 256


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
    differences: str | Sequence[str] | None,
    profile: bool,
) -> Fitted:
    """`multiscale.fit` describes the arguments."""
    check_model(model)
    if not (isinstance(starts, numbers.Integral) and 0 < int(starts) <= _MOST_STARTS):
        raise InputError(f"starts must be a whole number from 1 to {_MOST_STARTS}, not {starts!r}.")
    if order and not reduced:
        raise InputError("An order applies to a reduction. Fit the reduced model.")
    differenced = read_names(differences, "differences")
    given = read_data(model, data, origin, unit, differenced)
    model, names, limits = by_class(model, free, bounds or {})
    _check_data(given, loss, len(names), model.begin)

    watched = observed(model, given)
    unknowns = read_unknowns(watched, names, limits)
    prediction = _prediction(watched, unknowns, reduced, order, loss)
    objective = Objective(prediction, given, loss)
    best, *others = objective.search(starts)

    values = dict(zip(names, unknowns.values(best.x).tolist(), strict=True))
    wald = wald_at(objective, best.x)
    fitted = objective.fitted(best.x)
    estimates = estimates_of(objective, best.x, wald)
    warnings = [*given.warnings, *doubts(objective, best, others, wald)]
    warnings += residual_warnings(objective, best.x)
    if reduced and (fault := _fault_of_reduction(watched.with_values(values))):
        warnings.insert(0, f"At the estimates the reduction fails. {fault}")
    if prediction.doubt:
        warnings.insert(0, f"At the estimates the solution is in doubt. {prediction.doubt}")
    combinations = determined(watched.with_values(values), objective, best.x, wald)

    profiles = {}
    for index, name in enumerate(names if profile else ()):
        profiles[name], lower, upper = profile_of(objective, best, wald, index)
        estimates[name] = Estimate(values[name], lower, upper)

    fine = np.union1d(np.linspace(model.begin, given.times.max(), _CURVE_POINTS), given.times)
    rows = rows_of_curves(given, fine, model.begin)
    curves = rows.values(prediction.paths(best.x[None], rows.times, RTOL)[0])

    def labelled(times: np.ndarray, table: np.ndarray) -> xr.Dataset:
        series = {name: variable(("t",), table[:, i]) for i, name in enumerate(given.names)}
        return xr.Dataset(series, {"t": pd.Index(times)})

    settings = recorded_tolerances(RTOL, None) | {
        "starts": starts,
        "bounds": dict(bounds or {}),
        "reduced": bool(reduced),
        "order": order,
        "guess": dict(zip(names, unknowns.values(unknowns.guess), strict=True)),
        "differences": differenced,
        "profile": bool(profile),
    }
    return Fitted(
        model=model.with_values(values),
        parameters=estimates,
        loss=loss,
        cost=2 * best.cost,
        data=labelled(given.times, given.values),
        fitted=labelled(given.times, fitted),
        curves=labelled(fine, curves),
        warnings=tuple(warnings),
        notes=(*given.notes, *decade_notes(objective)),
        combinations=combinations,
        profiles=profiles,
        _is_below=given.is_below,
        _settings=settings,
    )


def _prediction(
    model: Model, unknowns: Unknowns, reduced: bool, order: int, loss: str
) -> Prediction:
    design = dict.fromkeys(unknowns.names, np.empty(0))
    (solved,), aliases = models_for(model, design, "reduced" if reduced else "full", order)
    if reduced:
        solved = solved.replace(outputs=model.outputs)
    # This raises if the reduction exists only at the present value of a free parameter.
    solved.with_values(dict.fromkeys(design.keys() & model.parameters.keys(), 1.0))

    # A logarithm of a state needs that state to its relative tolerance, however small it is.
    shown = needed(model.definitions, list(map(symbol, model.outputs))).values()
    logarithms = (part for formula in shown for part in formula.atoms(sp.log))
    is_deep = loss == "log" or any(part.free_symbols for part in logarithms)
    return Prediction(solved, unknowns, [aliases.get(n, n) for n in unknowns.names], is_deep)


def _fault_of_reduction(model: Model) -> str | None:
    try:
        reduced = derive(model, 0)
    except ReductionError as error:
        return str(error)
    return None if reduced.valid_until is None else findings_of(reduced).validity.sentence()


def _check_data(data: Data, loss: str, unknowns: int, begin: float) -> None:
    if loss not in losses.LOSSES:
        raise InputError(f"Unknown loss '{loss}'. {suggest(str(loss), losses.LOSSES)}")
    count = data.seen.sum()
    if count <= unknowns or not data.times.max() > begin:
        raise InputError(
            f"{count} observations cannot determine {unknowns} free values. Give more observations "
            f"than free values, and some after t = {begin:g}."
        )

    is_no_count = (data.values < 0) | (data.values % 1 > 0)
    wrong = np.argwhere(is_no_count)
    if loss == "poisson" and len(wrong):
        (row, column), *_ = wrong
        raise InputError(
            f"{data.names[column]} is {data.values[row, column]:g} at t = {data.times[row]:g}, and "
            "the Poisson loss takes counts. Use least squares."
        )
    if loss == "poisson" and data.is_below.any():
        raise InputError("The Poisson loss takes no limits, such as <50. Use --loss log.")
    if loss == "log" and len(wrong := np.argwhere(data.values <= 0)):
        (row, column), *_ = wrong
        raise InputError(
            f"{data.names[column]} is {data.values[row, column]:g} at t = {data.times[row]:g}, "
            "which has no logarithm. If it is below a limit of detection, write that, as in <50."
        )
    if np.sum(data.seen & ~data.is_below) <= unknowns:
        raise InputError(
            f"Values below a limit cannot determine the noise. Give over {unknowns} measured ones."
        )
