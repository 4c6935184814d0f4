"""The full model beside its reductions of orders 0, 1 and 2, and the composite solution."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import multiscale
from tamanrasset.epidemiology import measures
from tamanrasset.epidemiology.measures import Classes

ORDERS = (0, 1, 2)
# A relative error that is good enough.
GOOD = 0.05
POINTS = 201
# Well below any error that is reported.
RTOL = 1e-8


def reductions(full: multiscale.Model) -> list[multiscale.ReducedModel]:
    """Of an `observed` model, as many of the ORDERS as it has."""
    found = []
    # The verification has told of whatever these would warn of.
    with (
        warnings.catch_warnings(action="ignore", category=multiscale.ReductionWarning),
        suppress(multiscale.ReductionError),
    ):
        for order in ORDERS:
            found.append(multiscale.reduce(full, order))
    return found


def late(errors: xr.Dataset) -> xr.Dataset:
    """The largest over the second half of the horizon, by when the layer has mostly gone."""
    return errors.sel(t=slice(float(errors["t"][-1]) / 2, None)).max("t")


@dataclass(frozen=True)
class Orders:
    """`by` has the measures of each attribute on `solution`, `t` and `category`.

    The solutions are "full", "order 0" and so on, and the "composite" of the highest order. One
    that cannot be solved is NaN. `r_eff` has the groups' parts at the start and at the horizon.
    """

    reduced: list[multiscale.ReducedModel]
    by: dict[str, xr.Dataset]
    r_eff: tuple[dict[str, float], dict[str, float]]

    @property
    def names(self) -> list[str]:
        return [f"order {reduced.order}" for reduced in self.reduced]

    def errors(self) -> xr.Dataset:
        """On `solution` and `t`, in the group that is worst."""
        groups = self.by["group"]
        full = groups.sel(solution="full", drop=True)
        return measures.relative_errors(groups.drop_sel(solution="full"), full)

    def good_from(self, solution: str, measure: str) -> float | None:
        """The time from which the error stays within GOOD. None if it is not so at the horizon."""
        errors = self.errors()[measure].sel(solution=solution)
        first = int(np.flatnonzero(errors.values > GOOD).max(initial=-1)) + 1
        return float(errors["t"][first]) if first < len(errors) else None

    def at_horizon(self, measure: str) -> dict[str, dict[str, Any]]:
        last = self.by["group"][measure].isel(t=-1)

        def value(group: str, solution: str) -> float | None:
            found = float(last.sel(category=group, solution=solution))
            return found if np.isfinite(found) else None

        return {
            group: {"full": value(group, "full"), "reduced": [value(group, n) for n in self.names]}
            for group in last["category"].values.tolist()
        }


def compare(model: multiscale.Model, classes: Classes, is_reducible: bool) -> Orders:
    assert model.time is not None
    full, times = measures.observed(model), np.linspace(0, model.time, POINTS)
    reduced = reductions(full) if is_reducible else []
    paths = {"full": multiscale.simulate(full, times, rtol=RTOL)}
    unsolved = paths["full"] * np.nan
    for reduction in reduced:
        name = f"order {reduction.order}"
        paths[name] = paths["composite"] = unsolved
        with suppress(multiscale.SolveError):
            watched = measures.observed_reduction(reduction)
            paths[name] = multiscale.simulate(watched, times, rtol=RTOL)
    if reduced:
        paths["composite"] = paths.pop("composite")
        with suppress(multiscale.SolveError):
            paths["composite"] = reduced[-1].composite(times)

    joined = xr.concat(
        [p[["S", "I", "infections"]] for p in paths.values()],
        "solution",
        coords="minimal",
        compat="override",
    ).assign_coords(solution=list(paths))
    start, end = (measures.r_eff(model, paths["full"]["S"].values[i]) for i in (0, -1))
    by = {
        attribute: measures.measured(joined, weights).transpose("solution", ...)
        for attribute, weights in classes.items()
    }
    return Orders(reduced, by, (start, end))
