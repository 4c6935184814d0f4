"""The figures of a verification."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from multiscale.analysis.verdict import Verdict, errors_at_own_eps
from multiscale.errors import ReductionError
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.nodes import symbol
from multiscale.model.scales import layer_field
from multiscale.proof.result import Proof
from multiscale.reduction.reduce import ReducedModel, findings_of
from multiscale.report.cells import shown
from multiscale.report.drawing import axes, figure, label, set_scales
from multiscale.report.totals import Pooling

MAX_PANELS = 12
# In a panel whose variable has no total. Each cell has a line for each kind of solution.
MAX_CELLS = 12
STYLES: dict[str, dict[str, Any]] = {
    "full": {"color": "#1b1b1b", "linewidth": 1.4},
    "reduced": {"color": "#d55e00", "linestyle": "--", "linewidth": 1.6},
    "composite": {"color": "#0072b2", "linestyle": ":", "linewidth": 2.2},
}
# The colour and the marker of each kind of error.
_LOOKS = {"slow": ("#009e73", "^"), "composite": ("#0072b2", "o"), "outer": ("#d55e00", "s")}
_PROVED: dict[str, Any] = {"linewidth": 3.5, "alpha": 0.45, "solid_capstyle": "butt"}


def plot_errors(result: Verdict, ax: Axes | None = None, proof: Proof | None = None) -> Axes:
    if not result.eps:
        raise ReductionError(f"No errors were measured. {result.reason}")
    ax = axes(ax)
    eps, anchor = np.array(result.eps), 0.0
    own, floors = result.model.parameters[result.model.small[0]], []
    for kind, bound in result.bounds.items():
        if bound is None:
            continue
        errors, floor = np.array(bound.errors, float), np.array(bound.noise_floor, float)
        colour, marker = _LOOKS[kind]
        order = "no order" if bound.order is None else f"order {bound.order:.2f}"
        measured = np.where(errors > floor, errors, np.nan)
        ax.plot(eps, measured, color=colour, marker=marker, label=f"{kind}, {order}")
        noise = np.where((errors <= floor) & (errors > 0), errors, np.nan)
        ax.plot(eps, noise, color=colour, marker=marker, fillstyle="none", linestyle="none")
        floors.append(floor)
        if error := errors_at_own_eps(result).get(kind):
            ax.plot(own, error, color=colour, marker="*", markersize=11, linestyle="none")
        if np.isfinite(measured).any():
            last = np.flatnonzero(np.isfinite(measured))[-1]
            anchor = max(anchor, 3 * measured[last] / eps[last] ** bound.expected_order)
    if proof:
        _draw_bounds(ax, result, proof, np.nanmin(floors, initial=np.inf))
    if anchor and not (proof and proof.proved):
        slope = next(bound.expected_order for bound in result.bounds.values() if bound)
        ax.plot(eps, anchor * eps**slope, "k--", linewidth=1, label=f"expected slope {slope:.3g}")
    ax.plot(eps, np.max(floors, axis=0), ":", color="0.5", label="solver's noise floor")
    ax.axvline(own, color="0.3", linewidth=0.8, label="the model's own ε")
    set_scales(ax, "log", "log")
    ax.set(xlabel="ε", ylabel="largest error")
    ax.grid(alpha=0.25)
    ax.legend(frameon=False, fontsize="small", loc="upper left" if proof else "best")
    return ax


def _constants(result: Verdict, proof: Proof) -> Iterator[tuple[str, float, np.ndarray]]:
    """Each kind of error with a proved constant, and the ends of the range of eps to draw."""
    if proof.eps_max is None:
        return
    span = np.array([min(*result.eps, proof.eps_max / 10), proof.eps_max])
    for kind, constant in (("slow", proof.slow_constant), ("outer", proof.outer_constant)):
        if constant:
            yield kind, constant, span


def _draw_bounds(ax: Axes, result: Verdict, proof: Proof, floor: float) -> None:
    """A bound under the noise `floor` may be all but 0, and would flatten everything else."""
    for kind, constant, span in _constants(result, proof):
        if constant * span[-1] < floor:
            continue
        name = f"{kind}, proved: {constant:g} ε"
        ax.plot(span, constant * span, color=_LOOKS[kind][0], label=name, **_PROVED)
    if proof.error_at_most is not None and proof.error_at_most > floor:
        own = result.model.parameters[result.model.small[0]]
        name = f"outer, proved: {proof.error_at_most:g}"
        ax.plot(own, proof.error_at_most, "k_", markersize=16, markeredgewidth=1.5, label=name)


def proved_constants(result: Verdict, proof: Proof) -> Figure:
    """The proved constants above the measured errors over eps. Log axes would hide the gap."""
    drawn = figure(3.4)
    ax = drawn.add_subplot()
    eps = np.array(result.eps)
    for kind, constant, span in _constants(result, proof):
        colour, marker = _LOOKS[kind]
        ax.plot(
            span, [constant] * 2, color=colour, label=f"{kind}, proved: {constant:g}", **_PROVED
        )
        if bound := result.bounds[kind]:
            errors, floor = np.array(bound.errors, float), np.array(bound.noise_floor, float)
            measured = np.where(errors > floor, errors / eps, np.nan)
            ax.plot(eps, measured, color=colour, marker=marker, label=f"{kind}, measured")
    set_scales(ax, "log", "linear")
    ax.set(xlabel="ε", ylabel="largest error / ε", ylim=(0, 1.1 * ax.get_ylim()[1]))
    ax.grid(alpha=0.25)
    if ax.lines:
        drawn.legend(loc="outside upper center", ncols=2, frameon=False)
    return drawn


def paths(solutions: xr.Dataset, kinds: Sequence[str]) -> Figure:
    """A panel for each state, with its total over the cells if it has one."""
    pooling = Pooling(solutions)
    names = [str(name) for name in solutions.data_vars][:MAX_PANELS]
    wide = min(len(names), 3 if len(names) != 4 else 2)
    high = -(-len(names) // wide)
    result = figure(0.6 + 2.3 * high, 9.0 if wide > 1 else 6.4)

    for i, name in enumerate(names, 1):
        ax = result.add_subplot(high, wide, i)
        variable = shown(pooling, name, MAX_CELLS)
        for kind in kinds:
            lines = variable.values.sel(solution=kind).transpose("t", "part")
            ax.plot(solutions.t, lines, **STYLES[kind])[0].set_label(kind)
        ax.set(xlabel="t", title=variable.title)
        ax.locator_params(nbins=4)
    result.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return result


def decay_rate(reduced: ReducedModel) -> Figure:
    validity, result = findings_of(reduced).validity, figure(3.0)
    ax = result.add_subplot()
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.plot(reduced.begin + validity.times, validity.rates, color="#0072b2")
    if validity.until is not None:
        ax.axvline(
            reduced.begin + validity.until, color="#b3261e", linestyle="--", label=validity.kind
        )
        ax.legend(frameon=False)
    ax.set(xlabel="t", ylabel="decay rate × ε", xlim=(reduced.begin, reduced.time))
    return result


def phase_portrait(reduced: ReducedModel, solutions: xr.Dataset) -> Figure | None:
    """For two or three states: the paths in the plane of one slow and one fast state."""
    full = reduced.full
    slow = [name for name in full.states if name not in reduced.fast]
    if full.strata or not slow or len(full.states) > 3 or not set(full.states) <= set(solutions):
        return None
    x, z = slow[0], reduced.fast[0]
    result = figure(4.4)
    ax = result.add_subplot()
    for kind in ("full", "reduced"):
        path = solutions.sel(solution=kind)
        ax.plot(path[x], path[z], label=kind, **STYLES[kind])
    start = solutions.sel(solution="full").isel(t=0)
    ax.plot(start[x], start[z], "ko", label="start")
    ax.margins(0.15)
    rate = layer_field(full)[symbol(z)]
    if len(full.states) == 2 and not rate.has(symbol("t")):
        xs, zs = np.meshgrid(np.linspace(*ax.get_xlim(), 300), np.linspace(*ax.get_ylim(), 300))
        level = Evaluator(full, constants(full) | {x: xs, z: zs})(rate) + 0 * xs
        ax.contour(xs, zs, level, [0], colors="#8ecae6", linewidths=5, zorder=0)
        ax.plot([], [], color="#8ecae6", linewidth=5, label="critical manifold")
    ax.set(xlabel=label(x), ylabel=label(z))
    result.legend(loc="outside upper center", ncols=4, frameon=False)
    return result
