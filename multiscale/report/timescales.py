"""Time scales as a table and as a figure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from multiscale.report.drawing import axes, set_scales
from multiscale.report.page import Section, fragment
from multiscale.report.text import columns, wrapped
from multiscale.scaling.modes import Modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _largest(shares: Mapping[str, float]) -> str:
    return ", ".join(
        f"{name} {share:.0%}" for name, share in list(shares.items())[:3] if share > 0.1
    )


def _summary(found: Modes) -> Section:
    rows = [["mode", "time scale", "gap after", "states", "flows or terms"]]
    for k, mode in enumerate(found.modes, 1):
        gap = "" if mode.gap is None else f"{mode.gap:.3g}" if mode.gap > 0 else "grows"
        rows.append([str(k), f"{mode.time:.3g}", gap, _largest(mode.states), _largest(mode.flows)])
    title = f"{found.model.name}: medians along the path up to t = {found.model.time:g}"
    conserved = [f"Conserved: {'; '.join(found.conserved)}"] * bool(found.conserved)
    return Section(title, [*conserved, found.advice], table=rows)


def timescales_text(found: Modes) -> str:
    summary = _summary(found)
    return "\n".join([summary.title, columns(summary.table), *map(wrapped, summary.text)])


def timescales_html(found: Modes) -> str:
    return fragment([_summary(found)])


def plot_timescales(found: Modes, ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    begin = found.model.begin
    elapsed = found.times - begin
    scales = np.where(found.scales < 1e4 * elapsed[-1], found.scales, np.nan)
    for k, line in enumerate(scales.T):
        fast, first = k < len(found.fast), k in (0, len(found.fast))
        label = ("fast modes" if fast else "other modes") if first else None
        ax.plot(elapsed, line, color="#d55e00" if fast else "#0072b2", label=label)
    ax.plot(elapsed, elapsed, ":", color="0.4", label="time elapsed")
    set_scales(ax, "log", "log")
    ax.set(
        xlabel=f"time since t = {begin:g}" if begin else "t", ylabel="time scale, 1/|eigenvalue|"
    )
    ax.legend(frameon=False)
    return ax
