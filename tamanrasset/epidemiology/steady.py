"""The exposure of each group at which the full model rests at given prevalences.

For a given force of infection the steady state has a closed form, and each group's odds of being
infected are nearly in proportion to its exposure. With the prevalences held at their targets the
force changes little. So both are updated in turn, for many targets at once.
"""

from typing import NamedTuple

import numpy as np

import multiscale
from tamanrasset.epidemiology.measures import Transmission
from tamanrasset.survey import ATTRIBUTES, GROUPS

_ITERATIONS, _CONVERGED = 3000, 1e-10


class Fitted(NamedTuple):
    """For each target: the factor on each group's exposure, alpha_I, and the steady R_eff."""

    exposure: np.ndarray
    alpha_i: np.ndarray
    r_eff: np.ndarray


class Steady:
    """For a model with crossed or no strata. Arrays have the shape (targets, cells)."""

    def __init__(self, model: multiscale.Model) -> None:
        assert model.strata is not None
        self._rates = rates = model.parameters
        self._links = links = Transmission.of(model)
        inflow, self._deaths = (
            np.array([rates[f"{rate}_{group}"] for group in GROUPS])[links.groups]
            for rate in ("inflow", "mu")
        )
        self._inflow = inflow * model.strata.table["share"]
        self._ages = len(ATTRIBUTES["age"]) if "ageing" in rates else 1
        self._in_group = links.groups[:, None] == np.arange(len(GROUPS))
        self._in_class = links.classes[:, None] == np.arange(len(links.mixing))
        if not (self._deaths.all() and (self._inflow @ self._in_group).all()):
            raise multiscale.InputError(
                "A steady prevalence needs arrivals and deaths in every group. Set each inflow "
                "and each mu above 0, or do not calibrate."
            )

    def _balance(self, arrivals: np.ndarray, exits: np.ndarray) -> np.ndarray:
        """The numbers at which arrivals equal exits, with ageing from each class to the next."""
        arrivals, exits = (
            values.reshape(len(values), len(GROUPS), self._ages, -1)
            for values in np.broadcast_arrays(arrivals, exits)
        )
        people, ageing = np.empty(arrivals.shape), self._rates.get("ageing", 0.0)
        aged = np.zeros(1)
        for age in range(self._ages):
            leaving = exits[:, :, age] + (ageing if age < self._ages - 1 else 0.0)
            people[:, :, age] = (arrivals[:, :, age] + aged) / leaving
            aged = ageing * people[:, :, age]
        return people.reshape(len(people), -1)

    def fit(self, prevalences: np.ndarray, r_eff: np.ndarray | None = None) -> Fitted:
        """`prevalences` is (targets, groups). With an `r_eff` for each, alpha_I is found too."""
        links, rates = self._links, self._rates
        odds = prevalences / (1 - prevalences)
        factors = np.where(odds > 0, 1.0, 0.0)
        infection = np.full(len(odds), rates["alpha_I"] / rates["eps"])
        force = np.full((len(odds), len(links.groups)), rates["alpha"] or self._deaths.mean())

        for _ in range(_ITERATIONS):
            hazard = factors[:, links.groups] * links.exposure * force
            susceptible = self._balance(self._inflow, self._deaths + hazard)
            infected = self._balance(hazard * susceptible, self._deaths + links.progression)
            with np.errstate(all="ignore"):
                found = (infected @ self._in_group) / (susceptible @ self._in_group)
                change = np.where(odds > 0, odds / found, 1.0)
            if not np.isfinite(change).all():
                break
            factors = factors * change
            if r_eff is not None:
                infection = r_eff / self._r_eff(factors, susceptible)

            # The infected as they will be once the prevalences are met.
            infectious = links.infectiousness * infected * change[:, links.groups]
            contacts = (infectious @ self._in_class @ links.mixing.T)[:, links.classes]
            last, force = force, rates["alpha"] + infection[:, None] * contacts
            if np.abs(change - 1).max() < _CONVERGED and np.allclose(force, last, _CONVERGED, 0):
                reproduction = infection * self._r_eff(factors, susceptible)
                return Fitted(factors, infection * rates["eps"], reproduction)
        raise multiscale.InputError(
            "No exposures give these prevalences. Each group with positives needs some exposure, "
            "and alpha or alpha_I must be above 0."
        )

    def _r_eff(self, factors: np.ndarray, susceptible: np.ndarray) -> np.ndarray:
        """For alpha_I/eps = 1."""
        weighted = factors[:, self._links.groups] * susceptible
        return np.array([self._links.r_eff(row, 1.0).sum() for row in weighted])
