"""Prevalence, incidence and R_eff from a solution, by group or by any attribute."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

import multiscale
from tamanrasset.survey import GROUPS

# Infected people over those who are susceptible or infected; new infections in a year over the
# susceptible people; and the number of those.
MEASURES = ("prevalence", "incidence", "susceptible")
OUTPUTS = ("S", "I", "R", "infections", "turnover")

# For each attribute, the part of each cell that is in each class: (cell, category).
Classes = Mapping[str, xr.DataArray]


def observed(full: multiscale.Model) -> multiscale.Model:
    """With the outputs `infections`, and `turnover`: arrivals less deaths among the susceptible."""
    infection = next(flow.rate for flow in full.flows if flow.targets == ("I",))
    more = {"infections": infection, "turnover": "inflow - mu*S"}
    return full.replace(definitions={**full.definitions, **more}, outputs=OUTPUTS)


def observed_reduction(reduced: multiscale.ReducedModel) -> multiscale.Model:
    """A reduction of an `observed` model, with the same outputs.

    The force of infection holds I/eps, and on the manifold it would lose an order. The rate at
    which the reduced model itself takes people out of S does not.
    """
    full = reduced.full
    uninfected = full.derivatives["S"] + full.definitions["infections"]
    definitions = {n: e for n, e in full.definitions.items() if n in ("mu", "inflow", "factor")}
    definitions |= {**reduced.definitions, "infections": uninfected - reduced.derivatives["S"]}
    return reduced.replace(definitions=definitions, outputs=OUTPUTS)


def total(cells: xr.DataArray, weights: xr.DataArray) -> xr.DataArray:
    return xr.dot(cells.reset_coords(drop=True), weights, dim="cell")


def measured(paths: xr.Dataset, weights: xr.DataArray) -> xr.Dataset:
    """The MEASURES, with the dimension `category` in place of `cell`. NaN for an empty class."""
    susceptible, infected, new = (total(paths[name], weights) for name in ("S", "I", "infections"))
    with np.errstate(all="ignore"):
        values = infected / (susceptible + infected), new / susceptible, susceptible
    return xr.Dataset(dict(zip(MEASURES, values, strict=True)))


def relative_errors(reduced: xr.Dataset, full: xr.Dataset) -> xr.Dataset:
    """At each time, in the class that is worst. It is infinite where `reduced` has no value."""
    with np.errstate(all="ignore"):
        errors = (abs(reduced - full) / abs(full)).where(reduced != full, 0.0)
    return errors.fillna(np.inf).max("category")


@dataclass(frozen=True)
class Transmission:
    """What of a model's table and rates decides who infects whom. Arrays are over the cells.

    A cell of the class i meets the class j at `mixing[i, j]`. `progression` is delta/eps.
    """

    groups: np.ndarray
    classes: np.ndarray
    mixing: np.ndarray
    exposure: np.ndarray
    infectiousness: np.ndarray
    progression: float

    @classmethod
    def of(cls, model: multiscale.Model) -> "Transmission":
        assert model.strata is not None
        table, rates, ones = model.strata.table, model.parameters, np.ones(len(model.strata))
        groups = np.array([GROUPS.index(name) for name in table["group"]])
        classes, mixing = np.zeros(len(ones), int), np.ones((1, 1))
        if matrix := model.strata.matrices.get("mixing"):
            classes = np.array([list(matrix.classes).index(name) for name in table[matrix.axis]])
            mixing = np.array(matrix.values, float)
        of_groups = np.array([rates.get(f"exposure_{group}", 1.0) for group in GROUPS])
        return cls(
            groups=groups,
            classes=classes,
            mixing=mixing,
            exposure=table.get("exposure", ones) * of_groups[groups],
            infectiousness=table.get("infectiousness", ones) * table.get("counted", ones),
            progression=rates["delta"] / rates[model.small[-1]],
        )

    def r_eff(self, susceptible: np.ndarray, infection: float) -> np.ndarray:
        """Each group's part of R_eff, where `infection` is alpha_I/eps.

        R_eff is the spectral radius of the next-generation matrix. A cell's part is in proportion
        to the change of that with the cell's susceptibles. Without classes it is simply its term.
        """
        terms = infection * self.exposure * self.infectiousness * susceptible / self.progression
        matrix = np.bincount(self.classes, terms, len(self.mixing))[:, None] * self.mixing
        left, right = (_perron_vector(m) for m in (matrix.T, matrix))
        weights = left * (self.mixing @ right) / (left @ right or 1.0)
        return np.bincount(self.groups, terms * weights[self.classes], len(GROUPS))


def _perron_vector(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eig(matrix)
    return np.abs(vectors[:, np.argmax(values.real)])


def r_eff(model: multiscale.Model, susceptible: np.ndarray) -> dict[str, float]:
    """Each group's part, for the susceptible people of each cell."""
    infection = model.parameters["alpha_I"] / model.parameters["eps"]
    parts = Transmission.of(model).r_eff(susceptible, infection)
    return dict(zip(GROUPS, parts.tolist(), strict=True))
