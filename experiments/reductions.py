"""The figures and numbers of docs/experiments.md."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import multiscale
import tamanrasset
from experiments import manual
from experiments.benchmarks.shared.timing import fastest
from tamanrasset import figures, thesis


def orders(ax: Axes) -> None:
    rows = []
    for order in range(3):
        result = multiscale.verify(multiscale.load("michaelis_menten"), order)
        bound = result.bounds["composite"]
        errors = np.where(np.greater(bound.errors, bound.noise_floor), bound.errors, np.nan)
        ax.loglog(result.eps, errors, "o-", label=f"--order {order}: slope {bound.order:.2f}")
        rows.append([str(order), str(order + 1), f"{bound.order:.2f}", f"{result.error:.1e}"])
    ax.set(title="Michaelis-Menten, reduced", xlabel="ε", ylabel="largest error")
    ax.legend(frameon=False)
    manual.table(
        "orders", ["Order", "Expected slope", "Measured", "Error at the model's eps"], rows
    )


def scales(ax: Axes) -> None:
    """The two models have the same rates at their own values, and differ in their limits."""
    full, rows = multiscale.simulate(tamanrasset.model("none"))["S"].sum("cell"), []
    ax.plot(full["t"], full, "k", label="full")
    for count in (2, 3):
        result = multiscale.verify(tamanrasset.model("none", scales=count))
        reduced = multiscale.simulate(result.reduced)["S"].sum("cell")
        ax.plot(reduced["t"], reduced, "--", label=f"reduced with {count} scales")
        error, slope = abs(reduced - full).sel(t=slice(10, None)), result.bounds["composite"].order
        rows.append([str(count), result.verdict, f"{slope:.2f}", f"{error.max():.1f}"])
    ax.set(title="Tamanrasset, at its own ε", xlabel="years", ylabel="susceptible people")
    ax.legend(frameon=False)
    manual.table("scales", ["Scales", "Verdict", "Slope", "Error from year 10, people"], rows)


def validity(ax: Axes) -> None:
    model = tamanrasset.model("none")
    per_unit = model.parameters["delta"] / model.strata.table["S0"].sum()
    ratios = np.linspace(0.05, 1.5, 30)
    design = multiscale.grid({"eps": np.geomspace(1e-4, 0.1, 25), "alpha_I": per_unit * ratios})
    result = multiscale.sweep(model, design, np.linspace(10, 100, 19), kind="error", totals=True)
    multiscale.plot_sweep(result.assign_coords(alpha_I=result["alpha_I"] / per_unit), ax=ax)
    ax.axhline(1, color="white", linestyle="--", linewidth=1)
    ax.set(title="Error in people, from year 10", xlabel="ε", ylabel="R_eff at the start")
    rows = []
    for ratio in (0.25, 0.5, 0.75, 1.25):
        found = multiscale.verify(model.with_values({"alpha_I": per_unit * ratio}), tolerance=1)
        until = "" if found.valid_until is None else f", from year {found.valid_until:.3g}"
        largest = f"{found.largest_eps:.2g}" if found.largest_eps else ""
        rows.append([f"{ratio:g}", found.verdict + until, largest])
    manual.table("validity", ["R_eff at the start", "Verdict", "Within one person up to eps"], rows)


def cost(ax: Axes) -> None:
    choices = [("none", False), ("marginal", False), ("crossed", False), ("crossed", True)]
    models = [tamanrasset.model(s, communes=c).with_values({"eps": 1e-3}) for s, c in choices]
    times = np.linspace(0, 100, 11)
    seconds = [
        fastest([partial(multiscale.simulate, m, times) for m in (full, multiscale.reduce(full))])
        for full in models
    ]
    ax.loglog([m.size for m in models], 1e3 * np.array(seconds), "o-", label=["full", "reduced"])
    ax.set(title="One warm solve", xlabel="states of the full model", ylabel="milliseconds")
    ax.legend(frameon=False)
    rows = [
        [f"{model.size:,}", *map(manual.rounded, (1e3 * full, 1e3 * reduced, full / reduced))]
        for model, (full, reduced) in zip(models, seconds, strict=True)
    ]
    manual.table("cost", ["States", "Full, ms", "Reduced, ms", "Ratio"], rows)


def linear() -> None:
    regimes = thesis.compare(multiscale.verify(tamanrasset.model("none")))[1]
    manual.figure("linear", figures.linear_against_derived(regimes))
    rows = [
        [regime.name, *(f"{round(regime.order(kind), 2) + 0:.2f}" for kind in regime.errors)]
        for regime in regimes
    ]
    manual.table("linear", ["Regime", "Slope, derived", "Slope, linear"], rows)


def main() -> None:
    for draw in (orders, scales, validity, cost):
        figure = Figure(figsize=(6, 3.8), layout="constrained")
        draw(figure.add_subplot())
        manual.figure(draw.__name__, figure)
    linear()
