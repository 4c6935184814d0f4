"""The thesis's linear reduction against the derived one, where it is right and where it is not."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

import multiscale
from tamanrasset.hiv import thesis_reduction
from tamanrasset.totals import membership

# Outside infection in each regime, as a power of eps times the model's alpha.
REGIMES = {"alpha of order 1": 0, "alpha of order eps": 1}


@dataclass(frozen=True)
class Regime:
    """The largest error in the groups' susceptibles and in R, after the layer, at each eps.

    `paths` has all susceptibles at the largest eps, over `times`, by "full", "derived", "linear".
    """

    name: str
    eps: list[float]
    errors: dict[str, list[float]]
    times: np.ndarray
    paths: dict[str, np.ndarray]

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

    def totals(model: multiscale.Model, value: float, power: int) -> np.ndarray:
        """(times, groups + 1): the susceptibles of each group, and then R."""
        values = {name: value**k for k, name in enumerate(full.small, 1)}
        values["alpha"] = full.parameters["alpha"] * value**power
        solved = multiscale.simulate(model.with_values(values), times, rtol=1e-10, atol=1e-13)
        in_group = membership(solved["S"], "group")[1].T > 0
        groups = [solved["S"].values.sum(axis=1, where=cells) for cells in in_group]
        return np.column_stack([*groups, solved["R"].values])

    # A solve frees the GIL, so two go side by side.
    with ThreadPoolExecutor(2) as pool:
        solves = {
            (name, value, kind): pool.submit(totals, model, value, power)
            for name, power in REGIMES.items()
            for value in eps
            for kind, model in (("full", full), ("derived", derived))
        }
        # The linear system has neither eps nor infection in it.
        without_infection = totals(linear, eps[0], 0)

    regimes = []
    for name in REGIMES:
        runs = [
            {kind: solves[name, value, kind].result() for kind in ("full", "derived")}
            | {"linear": without_infection}
            for value in eps
        ]
        errors = {
            kind: [float(abs(run[kind] - run["full"]).max()) for run in runs]
            for kind in ("derived", "linear")
        }
        paths = {kind: run[:, :-1].sum(axis=1) for kind, run in runs[0].items()}
        regimes.append(Regime(name, eps, errors, times, paths))
    return linear, regimes
