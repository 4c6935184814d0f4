"""The article's AIDS models: their approximations against the exact solution."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import multiscale
from tamanrasset import formulas
from tamanrasset.exhibit import Exhibit, legend_above, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The rates at which each model removes infectives.
REMOVAL = {"two": ["mu_Y"], "three": ["beta"], "four": ["kappa", "beta"]}
_OPEN = ("delta", "mu", "nu", "rho", "mu_Z")
_CASES = {"closed": (), "immigration": ("nu",), "open": _OPEN}
_EARLY = 10.0


def approximations(model: multiscale.Model, removal: float, t: np.ndarray) -> dict[str, np.ndarray]:
    """Of the infectives Y. They leave out the births and deaths of susceptibles."""
    X0, Y0 = float(model.initial["X"]), float(model.initial["Y"])
    alpha, nu = model.parameters["alpha"], model.parameters["nu"]

    def infectives(start: float, arriving: float) -> np.ndarray:
        removed = formulas.removed_near_threshold(t, X0, start, alpha, removal, arriving)
        share = alpha * removed / removal
        return start + arriving * t - removed + X0 * (share - share**2 / 2)

    found = {"early": formulas.early_infected(t, X0, Y0, alpha, removal, nu)}
    if not nu:
        return found | {"tanh": infectives(Y0, 0.0)}
    return found | {"tanh": infectives(Y0 + nu, 0.0), "Airy": infectives(Y0, nu)}


def exhibit() -> Exhibit:
    rows, curves = [], {}
    for types, rates in REMOVAL.items():
        full = multiscale.load(f"aids_{types}_types")
        for case, kept in _CASES.items():
            model = full.with_values(
                {n: 0 for n in _OPEN if n in full.parameters and n not in kept}
            )
            exact = multiscale.simulate(model, rtol=1e-10)["Y"]
            t, Y = exact["t"].to_numpy(), exact.to_numpy()
            removal = sum(model.parameters[n] for n in rates) + model.parameters["mu"] * (
                types != "two"
            )
            approximate = approximations(model, removal, t)
            curves[f"{types} types, {case}"] = t, Y, approximate
            row = {"types": types, "case": case, "peak of Y": Y.max()}
            for name, values in approximate.items():
                row[name] = np.abs(values - Y)[t <= (_EARLY if name == "early" else np.inf)].max()
            rows.append(row)
    note = (
        f"The early approximation is measured up to t = {_EARLY:g}, and the others on the horizon. "
        "With immigration, tanh is the printed form, which adds nu once where nu*t belongs; Airy "
        "is the same expansion with nu*t. None allows for births, so they fail in the open models. "
        "The rates are illustrative, and remove infectives equally fast in all three models."
    )
    return Exhibit({"Largest error in Y": pd.DataFrame(rows)}, [note], partial(_figure, curves))


def _figure(curves: dict[str, tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]]) -> Figure:
    figure, axes = panels(3, 3, sharex=True, sharey="col")
    for ax, (title, (t, exact, approximate)) in zip(axes, curves.items(), strict=True):
        ax.plot(t, exact, "k", label="exact")
        for name, values in approximate.items():
            ax.plot(t, values, "--", label=name)
        ax.set(title=title, ylim=(0, 1.5 * exact.max()))
    figure.supxlabel("t")
    figure.supylabel("infectives Y")
    legend_above(figure, ax)
    return figure
