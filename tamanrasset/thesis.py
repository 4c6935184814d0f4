"""The thesis's linear reduction against the derived one, where it is right and where it is not."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import multiscale
from tamanrasset.hiv import thesis_reduction
from tamanrasset.totals import total_by

# Outside infection in each regime, as a power of eps times the model's alpha.
REGIMES = {"alpha of order 1": 0, "alpha of order eps": 1}


@dataclass(frozen=True)
class Regime:
    """The largest error in the groups' susceptibles and in R, after the layer, at each eps.

    `paths` has all susceptibles at the largest eps, by "full", "derived" and "linear".
    """

    name: str
    eps: list[float]
    errors: dict[str, list[float]]
    paths: dict[str, xr.DataArray]

    def order(self, reduction: str) -> float | None:
        errors = self.errors[reduction]
        if min(errors) <= 0:
            return None
        return float(np.polyfit(np.log(self.eps), np.log(errors), 1)[0])


def compare(result: "multiscale.Verification") -> tuple["multiscale.Model", list[Regime]]:
    """The linear model, and both regimes, for a verification that measured its errors."""
    full, derived = result.model, result.reduced
    assert derived is not None and full.time is not None and result.t_b is not None
    # The layer's end is the thesis's start whatever the order of the derived model.
    linear = thesis_reduction(multiscale.reduce(full) if result.order else derived)
    times, eps = np.linspace(result.t_b, full.time, 256), list(result.eps[:3])

    def totals(model: multiscale.Model, value: float, power: int) -> xr.Dataset:
        values = {name: value**k for k, name in enumerate(full.small, 1)}
        values["alpha"] = full.parameters["alpha"] * value**power
        solved = multiscale.simulate(model.with_values(values), times, rtol=1e-10, atol=1e-13)
        return xr.Dataset({"S": total_by(solved["S"], "group"), "R": solved["R"]})

    regimes = []
    for name, power in REGIMES.items():
        models = {"full": full, "derived": derived, "linear": linear}
        runs = [{kind: totals(m, value, power) for kind, m in models.items()} for value in eps]
        errors = {
            kind: [float(abs(run[kind] - run["full"]).to_dataarray().max()) for run in runs]
            for kind in ("derived", "linear")
        }
        paths = {kind: run["S"].sum("category") for kind, run in runs[0].items()}
        regimes.append(Regime(name, eps, errors, paths))
    return linear, regimes
