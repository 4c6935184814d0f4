"""The thesis's yearly SIR scenarios, by its Euler program and by an accurate solver."""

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

# The captions' alpha and beta, read as the rates of infection and removal.
SCENARIOS = (
    *(("2000", 4.611, 0.88), ("2000", 12.6, 1.26), ("2004", 4.6, 0.7), ("2004", 12.8, 1.24)),
    *(("2007", 4.611, 0.48), ("2007", 12.8, 1.94), ("2008", 4.611, 0.1), ("2008", 12.8, 1.24)),
    ("program", 4.0, 2.0),
)
STEP = 0.01


def euler(start: np.ndarray, beta: float, gamma: float, step: float, steps: int) -> np.ndarray:
    """(steps + 1, 3): S, I and R after each explicit Euler step."""
    path = [start]
    for _ in range(steps):
        S, I, _ = path[-1]
        infections, removals = beta * S * I, gamma * I
        path.append(path[-1] + step * np.array([-infections, infections - removals, removals]))
    return np.array(path)


def exhibit() -> Exhibit:
    model, times = multiscale.load("thesis_sir"), STEP * np.arange(1001)
    rows, curves = [], []
    for year, beta, gamma in SCENARIOS:
        paths = multiscale.simulate(
            model.with_values({"beta": beta, "gamma": gamma}), times, rtol=1e-10
        )
        exact = np.column_stack([paths[state] for state in "SIR"])
        rough = euler(exact[0], beta, gamma, STEP, len(times) - 1)
        peak = formulas.peak_infected(exact[0, 0], exact[0, 1], beta, gamma)
        rows.append((year, beta, gamma, peak, rough[:, 1].max(), np.abs(rough - exact).max()))
        curves.append((exact, rough))
    columns = [
        "scenario",
        "infection",
        "removal",
        "peak of I",
        "Euler's peak",
        "Euler's largest error",
    ]
    note = (
        f"Euler's step is {STEP:g}, and a tenth are infected at the start. The thesis does not say "
        "how these rates follow from the surveys, so they are no estimates for Tamanrasset."
    )
    return Exhibit(
        {"Scenarios": pd.DataFrame(rows, columns=columns)}, [note], partial(_figure, times, curves)
    )


def _figure(times: np.ndarray, curves: list[tuple[np.ndarray, np.ndarray]]) -> Figure:
    figure, axes = panels(3, 3, sharex=True, sharey=True)
    for (year, beta, gamma), (exact, rough), ax in zip(SCENARIOS, curves, axes, strict=True):
        ax.plot(times, exact, label=list("SIR"))
        ax.plot(times, rough, "k:", linewidth=1, label=["Euler", "", ""])
        ax.set_title(f"{year}: β = {beta:g}, γ = {gamma:g}")
    figure.supxlabel("t")
    figure.supylabel("share of the population")
    legend_above(figure, ax)
    return figure
