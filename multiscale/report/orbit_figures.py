"""The figures of a singular orbit: its phase portrait, its paths in time, and its errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.nodes import TIME, symbol
from multiscale.model.scales import layer_field
from multiscale.orbits import curves
from multiscale.orbits.curves import Curve
from multiscale.orbits.exits import Kind
from multiscale.orbits.result import SingularOrbit, course_of
from multiscale.reduction.forms.powers import in_whole_powers
from multiscale.report.drawing import axes, figure, label, set_scales
from multiscale.report.figures import MAX_PANELS

_FULL: dict[str, Any] = {"color": "#1b1b1b", "linewidth": 0.9}
_SLOW: dict[str, Any] = {"color": "#d55e00", "linewidth": 2.0}
_FAST: dict[str, Any] = {"color": "#d55e00", "linewidth": 1.4, "linestyle": ":"}
_ATTRACTING: dict[str, Any] = {"color": "#8ecae6", "linewidth": 6, "zorder": 0}
_REPELLING: dict[str, Any] = {"color": "#0072b2", "linewidth": 1.4, "linestyle": "--", "zorder": 1}
_MARKERS = {Kind.FOLD: "o", Kind.CORNER: "D", Kind.DELAYED: "^", Kind.TRANSCRITICAL: "X"}

# A positive state gets a logarithmic axis if a quarter of the arcs are this far below its top.
_WIDE = 300.0
# The manifold of a model with two states is traced on a grid of so many points each way.
_GRID = 400


def _joined(parts: list[Curve], name: str) -> np.ndarray:
    """One line, with a break between the parts."""
    return np.concatenate([[], *(np.append(part[name], np.nan) for part in parts)])


def _title(model: Model, name: str) -> str:
    is_total = model.strata is not None and name in model.strata.states
    return f"{label(name)}, all cells" if is_total else label(name)


def _own_eps(model: Model) -> str:
    return f"full model, ε = {model.parameters[model.small[0]]:g}"


def _plane(model: Model, slow: list[Curve], fast: list[Curve]) -> tuple[str, str]:
    """Upwards, the state that moves most in jumps. Across, the one that moves most on arcs."""

    def travel(parts: list[Curve], name: str) -> float:
        return sum(float(np.ptp(part[name])) for part in parts)

    def share_in_jumps(name: str) -> float:
        in_jumps = travel(fast, name)
        return in_jumps / (in_jumps + travel(slow, name) or 1.0)

    upwards = max(reversed(model.states), key=share_in_jumps)
    others = [name for name in model.states if name != upwards]
    moving = [name for name in others if travel(slow, name)] or others
    fast_terms = layer_field(in_whole_powers(model)[0]).values()
    felt = [name for name in moving if any(term.has(symbol(name)) for term in fast_terms)]
    return min(felt or moving, key=share_in_jumps, default="t"), upwards


def _scale(slow: list[Curve], fast: list[Curve], name: str) -> str:
    if not slow or name == "t":
        return "linear"
    on_arcs = _joined(slow, name)
    is_positive = np.nanmin(_joined([*slow, *fast], name)) > 0
    is_wide = np.nanmax(on_arcs) > _WIDE * np.nanquantile(on_arcs, 1 / 4)
    return "log" if is_positive and is_wide else "linear"


def plot_portrait(result: SingularOrbit, ax: Axes | None = None) -> Axes:
    ax, model, course = axes(ax), result.model, course_of(result)
    slow, fast = curves.slow_arcs(model, course), curves.fast_jumps(model, course)
    x, y = _plane(model, slow, fast)

    if full := curves.full_solution(model, course):
        ax.plot(full[x], full[y], label=_own_eps(model), **_FULL)
    ax.plot(_joined(slow, x), _joined(slow, y), label="slow arcs", **_SLOW)
    ax.plot(_joined(fast, x), _joined(fast, y), label="fast jumps", **_FAST)
    kinds = [passage.kind for passage in course.passages]
    for kind, marker in _MARKERS.items():
        exits = [
            (jump[x][0], jump[y][0]) for jump, k in zip(fast, kinds, strict=False) if k is kind
        ]
        if exits:
            ax.plot(*np.transpose(exits), marker, color="k", markerfacecolor="w", label=kind.value)
    if result.stop and slow:
        ax.plot(slow[-1][x][-1], slow[-1][y][-1], "s", color="#b3261e", label=result.stop.kind)

    set_scales(ax, _scale(slow, fast, x), _scale(slow, fast, y))
    ax.margins(0.1)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), xlabel=_title(model, x), ylabel=_title(model, y))
    _draw_branches(ax, result, x, y)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _draw_branches(ax: Axes, result: SingularOrbit, x: str, y: str) -> None:
    """All that are in view for a model in the plane. Else those that the orbit runs along."""
    scaled = in_whole_powers(result.model)[0]
    is_planar = scaled.size == 2 and set(scaled.derivatives) == {x, y} and not scaled.strata
    if is_planar and not any(rate.has(TIME) for rate in layer_field(scaled).values()):
        branches = list(_branches_in_view(ax, scaled, x, y))
    else:
        branches = list(curves.branches_along(result.model, course_of(result)))

    for name, side, style in (("attracting", True, _ATTRACTING), ("repelling", False, _REPELLING)):
        parts = [
            {state: np.where(attracts == side, curve[state], np.nan) for state in (x, y)}
            for curve, attracts in branches
        ]
        if np.isfinite(_joined(parts, x)).any():
            ax.plot(_joined(parts, x), _joined(parts, y), label=f"{name} branch", **style)


def _branches_in_view(ax: Axes, model: Model, x: str, y: str) -> Iterator[tuple[Curve, np.ndarray]]:
    """The zero contour of a fast term, where the other is 0 too. The trace is the eigenvalue."""
    rates = layer_field(model)
    trace = sum(rate.diff(state) for state, rate in rates.items())
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    is_log = [ax.get_xscale() == "log", ax.get_yscale() == "log"]

    def curve_at(across: np.ndarray, upwards: np.ndarray) -> Curve:
        """From shares of the width and of the height."""
        sides = zip((x, y), (across, upwards), limits, is_log, strict=True)
        return {
            name: low * (high / low) ** share if log else low + (high - low) * share
            for name, share, (low, high), log in sides
        }

    def value(expr: sp.Expr, across: np.ndarray, upwards: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = Evaluator(model, constants(model) | curve_at(across, upwards))(expr)
        return np.broadcast_to(found, across.shape)

    def vanishes(rate: sp.Expr, line: np.ndarray) -> np.ndarray:
        """A term also changes its sign at a pole or a switch, but is not small there."""
        steps = 2 / _GRID * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
        around = np.fmax.reduce([np.abs(value(rate, *(line + step).T)) for step in steps])
        return np.asarray(np.abs(value(rate, *line.T)) <= around / 2)

    grid = np.meshgrid(*[np.linspace(0, 1, _GRID)] * 2)
    level = np.ma.masked_invalid(value(rates[symbol(y)] or rates[symbol(x)], *grid))
    if not level.min() < 0 < level.max():
        return
    for line in Figure().add_subplot().contour(*grid, level, [0]).allsegs[0]:
        on_it = np.all([vanishes(rate, line) for rate in rates.values()], axis=0)
        curve = {name: np.where(on_it, part, np.nan) for name, part in curve_at(*line.T).items()}
        yield curve, value(trace, *line.T) < 0


def portrait(result: SingularOrbit) -> Figure:
    drawn = figure(4.4, 8.0)
    plot_portrait(result, drawn.add_subplot())
    return drawn


def paths(result: SingularOrbit) -> Figure:
    """A panel for each state."""
    model, course = result.model, course_of(result)
    slow, fast = curves.slow_arcs(model, course), curves.fast_jumps(model, course)
    full = curves.full_solution(model, course)
    names = model.states[:MAX_PANELS]
    wide = 1 if len(names) < 4 else 2
    high = -(-len(names) // wide)

    drawn = figure(0.6 + 2.0 * high, 8.0)
    for i, name in enumerate(names, 1):
        ax = drawn.add_subplot(high, wide, i)
        if full:
            ax.plot(full["t"], full[name], label=_own_eps(model), **_FULL)
        ax.plot(_joined(slow, "t"), _joined(slow, name), label="slow arcs", **_SLOW)
        ax.plot(_joined(fast, "t"), _joined(fast, name), label="fast jumps", **_FAST)
        if result.stop:
            ax.axvline(result.stop.time, color="#b3261e", linestyle="--", label=result.stop.kind)
        ax.set(xlabel="t", ylabel=_title(model, name), yscale=_scale(slow, fast, name))
    lines, labels = ax.get_legend_handles_labels()
    drawn.legend(lines, labels, loc="outside upper center", ncols=4, frameon=False)
    return drawn


def errors(result: SingularOrbit) -> Figure | None:
    """None if no error is above the solver's."""
    measured = [(e.eps, e.total) for e in result.errors if e.total > e.noise_floor]
    if not measured:
        return None
    eps, totals = np.transpose(measured)
    drawn = figure()
    ax = drawn.add_subplot()
    order = "no order" if result.order is None else f"order {result.order:.2f}"
    ax.plot(eps, totals, "o-", color="#0072b2", label=f"error, {order}")
    slope = 3 * totals[-1] * (eps / eps[-1]) ** result.expected_order
    ax.plot(eps, slope, "k--", linewidth=1, label=f"expected slope {result.expected_order:.3g}")
    if (own := result.own_eps) and own.total > own.noise_floor:
        ax.plot(own.eps, own.total, "*", color="#d55e00", markersize=12, label="the model's own ε")
    ax.set(xscale="log", yscale="log", xlabel="ε", ylabel="error")
    ax.grid(alpha=0.25)
    ax.legend(frameon=False)
    return drawn
