"""Exposures that fit the survey, their uncertainty, and the reductions' errors over it.

A group's count is binomial. Its likelihood, as a distribution of the prevalence p, is
Beta(positives + 1, negatives + 1). Each draw of the three prevalences gives three exposures, and
the draws go through the model as one sweep.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import betaincinv

import multiscale
from tamanrasset.epidemiology import measures, orders
from tamanrasset.epidemiology.measures import Classes
from tamanrasset.epidemiology.steady import Fitted, Steady
from tamanrasset.survey import GROUPS

DRAWS, POINTS = 256, 51
# The ends of a band. With no positives there is only an upper limit, at the last of these.
LOWER, UPPER, ONE_SIDED = 0.025, 0.975, 0.95
# The rows of the map. The last is so near the threshold that a chain of infections is long.
R_EFF = np.linspace(0.05, 0.95, 10)
# Its columns, as multiples of the model's own eps.
EPS_FACTORS = 10 ** (np.arange(-8, 3) / 4)
# Up to so many cells a sweep needs no compiling. A part of it holds at most so many values.
_FEW_CELLS, _VALUES = 30, 5_000_000

Design = dict[str, np.ndarray]


@dataclass(frozen=True)
class Calibration:
    """What the survey's counts say of the exposures.

    Attributes
    ----------
    groups : dict
        For each, `tested` and `positive`, and the `estimate`, `lower` and `upper` of the factor on
        its exposure. With no positives, `estimate` is None and `upper` a one-sided limit.
    typical : dict
        The parameters at the median prevalences, at which no group is quite unexposed.
    r_eff : tuple
        The steady one: at the estimates, and the ends of its band.
    bands : dict
        By attribute, the full model's measures on `quantile`, `t` and `category`.
    shares : Dataset
        On `order`: the share of the draws in which the late error is within GOOD.
    errors : Dataset
        The late error on `order`, `r_eff` and `eps`. Every row fits the counts equally well.
    eps : float
        The model's own, which is one of the columns.
    """

    groups: dict[str, dict[str, Any]]
    typical: dict[str, float]
    r_eff: tuple[float, float, float]
    bands: dict[str, xr.Dataset]
    shares: xr.Dataset
    errors: xr.Dataset
    eps: float

    def to_dict(self) -> dict[str, Any]:
        return {
            "draws": DRAWS,
            "exposure": self.groups,
            "r_eff": dict(zip(("estimate", "lower", "upper"), self.r_eff, strict=True)),
            "share_within_5_percent": {str(n): v.values.tolist() for n, v in self.shares.items()},
        }


def calibrate(
    model: multiscale.Model,
    reduced: Sequence[multiscale.ReducedModel],
    counts: Mapping[str, tuple[int, int]],
    classes: Classes,
) -> Calibration:
    """`model` is `observed`, and has a parameter for the exposure of each group."""
    tested, positive = np.array([counts[group] for group in GROUPS]).T
    _check(tested, positive)
    steady = Steady(model)
    shares = np.transpose(list(multiscale.sample(dict.fromkeys(GROUPS, (0, 1)), DRAWS).values()))

    def prevalences(quantiles: Any) -> np.ndarray:
        return np.atleast_2d(betaincinv(positive + 1, tested - positive + 1, quantiles))

    best, drawn = steady.fit((positive / tested)[None]), steady.fit(prevalences(shares))
    median = steady.fit(prevalences(0.5))
    groups: dict[str, dict[str, Any]] = {}
    for i, group in enumerate(GROUPS):
        lower, upper, limit = np.quantile(drawn.exposure[:, i], [LOWER, UPPER, ONE_SIDED]).tolist()
        ends = (float(best.exposure[0, i]), lower, upper) if positive[i] else (None, 0.0, limit)
        groups[group] = {"tested": int(tested[i]), "positive": int(positive[i])}
        groups[group] |= dict(zip(("estimate", "lower", "upper"), ends, strict=True))

    runs = _Runs(model, reduced)
    full = runs.measured(model, _design(drawn), classes)
    in_cell = xr.DataArray(positive[measures.Transmission.of(model).groups], dims="cell")
    bands = {a: _bands(paths, measures.total(in_cell, classes[a]) > 0) for a, paths in full.items()}
    errors = runs.errors(_design(drawn), classes, full["group"])
    lower, upper = np.quantile(drawn.r_eff, [LOWER, UPPER]).tolist()
    return Calibration(
        groups=groups,
        typical={name: float(values[0]) for name, values in _design(median).items()},
        r_eff=(float(best.r_eff[0]), lower, upper),
        bands=bands,
        shares=(errors <= orders.GOOD).mean("run"),
        errors=_map(runs, steady, positive / tested, classes),
        eps=model.parameters["eps"],
    )


def _check(tested: np.ndarray, positive: np.ndarray) -> None:
    if not positive.any():
        raise multiscale.InputError(
            "The survey has no positives at all, so there is nothing to fit."
        )
    if (all_positive := positive == tested).any():
        raise multiscale.InputError(
            f"Everyone tested in {GROUPS[np.argmax(all_positive)]} is positive, which no finite "
            "exposure gives. Check the counts."
        )


def _design(fitted: Fitted) -> Design:
    pairs = zip(GROUPS, fitted.exposure.T, strict=True)
    return {f"exposure_{group}": factors for group, factors in pairs} | {"alpha_I": fitted.alpha_i}


def _bands(paths: xr.Dataset, has_positives: xr.DataArray) -> xr.Dataset:
    """A class whose groups had no positives has no middle, and a band from its lowest draw up."""
    levels = [LOWER, 0.5, UPPER]
    two_sided = paths.quantile(levels, "run", skipna=False)
    one_sided = paths.quantile([0, 0.5, ONE_SIDED], "run", skipna=False)
    one_sided = one_sided.where(one_sided["quantile"] != 0.5).assign_coords(quantile=levels)
    return two_sided.where(has_positives, one_sided)


class _Runs:
    """Sweeps of a model and its reductions, which keep only the measures."""

    def __init__(self, model: multiscale.Model, reduced: Sequence[multiscale.ReducedModel]) -> None:
        assert model.time is not None and model.strata is not None
        self.model, self.times = model, np.linspace(0, model.time, POINTS)
        self._reduced = [measures.observed_reduction(reduction) for reduction in reduced]
        self._driver = "direct" if len(model.strata) <= _FEW_CELLS else "auto"
        self._part = 1 + _VALUES // (POINTS * len(model.strata) * len(measures.OUTPUTS))

    def measured(
        self, model: multiscale.Model, design: Design, classes: Classes
    ) -> dict[str, xr.Dataset]:
        parts: dict[str, list[xr.Dataset]] = {attribute: [] for attribute in classes}
        for first in range(0, len(design["alpha_I"]), self._part):
            values = {name: column[first : first + self._part] for name, column in design.items()}
            paths = multiscale.sweep(model, values, self.times, driver=self._driver)
            for attribute, weights in classes.items():
                parts[attribute].append(measures.measured(paths, weights))
        return {attribute: xr.concat(found, "run") for attribute, found in parts.items()}

    def errors(self, design: Design, classes: Classes, full: xr.Dataset) -> xr.Dataset:
        """The late error on `order` and `run`. `full` has the full model's measures by group."""
        groups = {"group": classes["group"]}
        found = (self.measured(model, design, groups)["group"] for model in self._reduced)
        errors = [orders.late(measures.relative_errors(paths, full)) for paths in found]
        return xr.concat(errors, "order").assign_coords(order=np.arange(len(errors)))


def _map(runs: _Runs, steady: Steady, prevalences: np.ndarray, classes: Classes) -> xr.Dataset:
    """Each row has the alpha_I of its R_eff, and the exposures that then fit at the model's eps."""
    model = runs.model
    rows = _design(steady.fit(np.tile(prevalences, (len(R_EFF), 1)), R_EFF))
    design = {name: np.repeat(values, len(EPS_FACTORS)) for name, values in rows.items()}
    for k, name in enumerate(model.small, 1):
        design[name] = model.parameters[name] * np.tile(EPS_FACTORS, len(R_EFF)) ** k

    full = runs.measured(model, design, {"group": classes["group"]})["group"]
    errors = runs.errors(design, classes, full)
    shape = (errors.sizes["order"], len(R_EFF), len(EPS_FACTORS))
    axes = {"order": errors["order"].values, "r_eff": R_EFF}
    axes["eps"] = model.parameters["eps"] * EPS_FACTORS
    grids = {name: (tuple(axes), values.values.reshape(shape)) for name, values in errors.items()}
    return xr.Dataset(grids, axes)
