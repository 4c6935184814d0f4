"""Five figures on reductions, into results/: orders, the thesis's linear system, three scales,
where the Tamanrasset reduction holds, and what it saves."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks.shared.timing import fastest
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import multiscale
import tamanrasset
from tamanrasset import figures, thesis


def orders(ax: Axes) -> None:
    for order in range(3):
        result = multiscale.verify(multiscale.load("michaelis_menten"), order)
        bound = result.bounds["composite"]
        errors = np.where(np.greater(bound.errors, bound.noise_floor), bound.errors, np.nan)
        ax.loglog(result.eps, errors, "o-", label=f"--order {order}: slope {bound.order:.2f}")
    ax.set(title="Michaelis-Menten, reduced", xlabel="ε", ylabel="largest error")
    ax.legend(frameon=False)


def scales(ax: Axes) -> None:
    """The two models have the same rates at their own values, and differ in their limits."""
    full = multiscale.simulate(tamanrasset.model("none"))
    ax.plot(full["t"], full["S"].sum("cell"), "k", label="full")
    for count in (2, 3):
        paths = multiscale.simulate(multiscale.reduce(tamanrasset.model("none", scales=count)))
        ax.plot(paths["t"], paths["S"].sum("cell"), "--", label=f"reduced with {count} scales")
    ax.set(title="Tamanrasset, at its own ε", xlabel="years", ylabel="susceptible people")
    ax.legend(frameon=False)


def validity(ax: Axes) -> None:
    model = tamanrasset.model("none")
    per_unit = model.parameters["delta"] / model.strata.table["S0"].sum()
    values = {"eps": np.geomspace(1e-4, 0.1, 25), "alpha_I": per_unit * np.linspace(0.05, 1.5, 30)}
    result = multiscale.sweep(
        model, multiscale.grid(values), np.linspace(10, 100, 19), kind="error", totals=True
    )
    result = result.assign_coords(alpha_I=result["alpha_I"] / per_unit)
    multiscale.plot_sweep(result, ax=ax)
    ax.set(title="Error in people, from year 10", xlabel="ε", ylabel="R_eff at the start")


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


def drawn(draw: Callable[[Axes], None]) -> Figure:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    draw(figure.add_subplot())
    return figure


def main() -> None:
    regimes = thesis.compare(multiscale.verify(tamanrasset.model("none")))[1]
    made = {draw.__name__: drawn(draw) for draw in (orders, scales, validity, cost)}
    Path("results").mkdir(exist_ok=True)
    for name, figure in (made | {"linear": figures.linear_against_derived(regimes)}).items():
        figure.savefig(f"results/{name}.png", dpi=100)
        print(f"Wrote results/{name}.png")


if __name__ == "__main__":
    main()
