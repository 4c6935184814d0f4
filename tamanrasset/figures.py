"""The figure of the thesis's linear reduction beside the derived one."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from tamanrasset.thesis import Regime

_REDUCTIONS = {"full": ("#1b1b1b", "-"), "derived": ("#d55e00", "--"), "linear": ("#0072b2", "-.")}


def linear_against_derived(regimes: Sequence[Regime]) -> Figure:
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    top, bottom = figure.subplots(2, len(regimes), sharey="row")
    for regime, paths, errors in zip(regimes, top, bottom, strict=True):
        for kind, (colour, line) in _REDUCTIONS.items():
            paths.plot(regime.times, regime.paths[kind], line, color=colour, label=kind)
            if kind in regime.errors:
                errors.plot(regime.eps, regime.errors[kind], line, marker="o", color=colour)
        paths.set(title=f"{regime.name}, at ε = {regime.eps[0]:g}", xlabel="years")
        errors.set(xscale="log", yscale="log", xlabel="ε")
        errors.grid(alpha=0.25)
    top[0].set_ylabel("susceptible people")
    bottom[0].set_ylabel("largest error, people")
    figure.legend(
        *top[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure
