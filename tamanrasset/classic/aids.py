"""The article's AIDS models: their approximations against the exact solution."""

import numpy as np
import pandas as pd

import multiscale
from tamanrasset import formulas
from tamanrasset.exhibit import Exhibit, panels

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
    figure, axes = panels(3, 3, sharex=True, sharey="col")
    rows, places = [], iter(axes)
    for types, rates in REMOVAL.items():
        full = multiscale.load(f"aids_{types}_types")
        for case, kept in _CASES.items():
            model = full.with_values(
                {n: 0 for n in _OPEN if n in full.parameters and n not in kept}
            )
            exact, ax = multiscale.simulate(model, rtol=1e-10)["Y"], next(places)
            t, Y = exact["t"].to_numpy(), exact.to_numpy()
            removal = sum(model.parameters[n] for n in rates) + model.parameters["mu"] * (
                types != "two"
            )
            ax.plot(t, Y, "k", label="exact")
            row = {"types": types, "case": case, "peak of Y": Y.max()}
            for name, values in approximations(model, removal, t).items():
                ax.plot(t, values, "--", label=name)
                row[name] = np.abs(values - Y)[t <= (_EARLY if name == "early" else np.inf)].max()
            ax.set(title=f"{types} types, {case}", ylim=(0, 1.5 * Y.max()))
            rows.append(row)
    figure.supxlabel("t")
    figure.supylabel("infectives Y")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    note = (
        f"The early approximation is measured up to t = {_EARLY:g}, and the others on the horizon. "
        "With immigration, tanh is the printed form, which adds nu once where nu*t belongs; Airy "
        "is the same expansion with nu*t. None allows for births, so they fail in the open models. "
        "The rates are illustrative, and remove infectives equally fast in all three models."
    )
    return Exhibit({"Largest error in Y": pd.DataFrame(rows)}, [note], figure)
