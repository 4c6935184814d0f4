"""Time scales as a table and as a figure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from multiscale.report.drawing import BLUE, VERMILION, axes, set_scales
from multiscale.report.page import Section, fragment
from multiscale.report.terminal import as_plain_text
from multiscale.scaling.modes import Mode, Modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The table names so many parts of a mode, if each has over this share in it.
_PARTS_NAMED = 3
_LEAST_SHARE = 0.1
# A time scale of over so many horizons is that of an eigenvalue near 0, and is not drawn.
_LONGEST = 1e4


def _largest(shares: Mapping[str, float]) -> str:
    leading = list(shares.items())[:_PARTS_NAMED]
    return ", ".join(f"{name} {share:.0%}" for name, share in leading if share > _LEAST_SHARE)


def _gap(mode: Mode) -> str:
    if mode.gap is None:
        return ""
    return f"{mode.gap:.3g}" if mode.gap > 0 else "grows"


def _summary(result: Modes) -> Section:
    rows = [["mode", "time scale", "gap after", "states", "flows or terms"]]
    for number, mode in enumerate(result.modes, 1):
        parts = _largest(mode.states), _largest(mode.flows)
        rows.append([str(number), f"{mode.time:.3g}", _gap(mode), *parts])

    title = f"{result.model.name}: medians along the path up to t = {result.model.time:g}"
    text = [result.advice]
    if result.conserved:
        text.insert(0, f"Conserved: {'; '.join(result.conserved)}")
    return Section(title, text, table=rows)


def timescales_text(result: Modes) -> str:
    return as_plain_text(_summary(result))


def timescales_html(result: Modes) -> str:
    return fragment([_summary(result)])


def plot_timescales(result: Modes, ax: Axes | None = None) -> Axes:
    """A mode whose line is below that of the time elapsed has had time to act."""
    ax = axes(ax)
    begin = result.model.begin
    elapsed = result.times - begin
    scales = np.where(result.scales < _LONGEST * elapsed[-1], result.scales, np.nan)

    # The first line of each kind has the label.
    fast = len(result.fast)
    labels = {0: "fast modes", fast: "other modes"}
    for k, line in enumerate(scales.T):
        ax.plot(elapsed, line, color=VERMILION if k < fast else BLUE, label=labels.get(k))
    ax.plot(elapsed, elapsed, ":", color="0.4", label="time elapsed")

    set_scales(ax, "log", "log")
    ax.set_xlabel(f"time since t = {begin:g}" if begin else "t")
    ax.set_ylabel("time scale, 1/|eigenvalue|")
    ax.legend(frameon=False)
    return ax
