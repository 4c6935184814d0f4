"""Infections averted by changing the exposure of one group from a given year on.

Such a change is a jump in a fast term, so it starts a new layer. Each model is therefore solved up
to that year and started again from there, with the change and without it.
"""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.integrate import simpson

import multiscale
from tamanrasset.epidemiology.measures import observed_reduction
from tamanrasset.epidemiology.orders import POINTS, RTOL
from tamanrasset.survey import GROUPS


class Scenario(NamedTuple):
    group: str
    factor: float
    year: float

    def __str__(self) -> str:
        return f"{self.group} exposure × {self.factor:g} from year {self.year:g}"


class Averted(NamedTuple):
    """Infections in all groups from the scenario's year to the horizon.

    `baseline` is the full model's number without it. `reduced` is by order, and has None for one
    that cannot be solved.
    """

    scenario: Scenario
    baseline: float
    full: float
    reduced: list[float | None]


def read_scenario(text: str, horizon: float) -> Scenario:
    """From GROUP=FACTOR@YEAR."""
    found = re.fullmatch(r"\s*(\w+)\s*=([^@]+)@(.+)", text)
    with suppress(ValueError):
        if found and found[1].upper() in GROUPS:
            scenario = Scenario(found[1].upper(), float(found[2]), float(found[3]))
            if 0 <= scenario.factor < math.inf and 0 <= scenario.year < horizon:
                return scenario
    raise multiscale.InputError(
        f"--scenario {text}: write GROUP=FACTOR@YEAR, as in PS=0.5@20. The group is one of "
        f"{', '.join(GROUPS)}, the factor is 0 or more, and the year is before {horizon:g}."
    )


def averted(
    model: multiscale.Model,
    reduced: Sequence[multiscale.ReducedModel],
    values: dict[str, float],
    scenarios: Sequence[Scenario],
) -> list[Averted]:
    """`model` is `observed`, with a parameter for each group's exposure. `values` changes some."""
    full = model.with_values(values)

    @cache
    def from_year(order: int | None, year: float) -> multiscale.Model:
        """The full model, or that of an order, started where it has itself got to by then."""
        own = full if order is None else observed_reduction(reduced[order]).with_values(values)
        if not year:
            return own
        later = _started_from(full, multiscale.simulate(own, [year], rtol=RTOL))
        if order is None:
            return later
        with warnings.catch_warnings(action="ignore", category=multiscale.ReductionWarning):
            return observed_reduction(multiscale.reduce(later, order))

    found = []
    for scenario in scenarios:
        baseline, changed = _infections(from_year(None, scenario.year), scenario)
        by_order: list[float | None] = [None] * len(reduced)
        for order in range(len(reduced)):
            with suppress(multiscale.SolveError, multiscale.ReductionError):
                counts = _infections(from_year(order, scenario.year), scenario)
                by_order[order] = counts[0] - counts[1]
        found.append(Averted(scenario, baseline, baseline - changed, by_order))
    return found


def _started_from(model: multiscale.Model, paths: xr.Dataset) -> multiscale.Model:
    """With the end of `paths` as its start, and what is left of its horizon."""
    assert model.strata is not None and model.time is not None
    end, old = paths.isel(t=-1), model.strata
    table = {**old.table, "S0": end["S"].values, "I0": end["I"].values}
    matrices = {name: asdict(matrix) for name, matrix in old.matrices.items()}
    later = model.replace(strata=multiscale.Strata(table, old.axes, old.states, matrices))
    return later.with_values({"R": float(end["R"])}, time=model.time - float(end["t"]))


def _infections(model: multiscale.Model, scenario: Scenario) -> tuple[float, float]:
    """Over the model's horizon, without the scenario and with it.

    Whoever arrived, and has neither died nor is still susceptible, was infected. That count also
    holds those whom a reduced model infects at once, in the new layer.
    """
    assert model.strata is not None and model.time is not None
    before = model.strata.table["S0"].sum()
    times, name = np.linspace(0, model.time, POINTS), f"exposure_{scenario.group}"

    def count(factor: float) -> float:
        changed = model.with_values({name: factor * model.parameters[name]})
        paths = multiscale.simulate(changed, times, rtol=RTOL).sum("cell", skipna=False)
        return float(before + simpson(paths["turnover"].values, x=times) - paths["S"][-1])

    return count(1.0), count(scenario.factor)
