"""The compartment models of the thesis's part I: closed forms beside numerical solutions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import multiscale
from tamanrasset import formulas
from tamanrasset.exhibit import Exhibit, legend_above, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAMES = ("si", "sis", "sir", "sirs", "sir_births", "seir")


def _rows(name: str, model: multiscale.Model) -> Iterator[tuple[str, float, float]]:
    """A quantity, its closed form and its numerical value."""
    p, S0, I0 = model.parameters, float(model.initial["S"]), float(model.initial["I"])
    rates, end = (p["beta"], p.get("gamma", 0.0)), float(model.time or 0)
    paths = multiscale.simulate(model, [*np.linspace(0, end, 20_001), 50 * end], rtol=1e-10)
    S, I = paths["S"].to_numpy(), paths["I"].to_numpy()
    if name in ("si", "sis"):
        yield (
            f"I at t = {end / 4:g}",
            float(formulas.logistic_infected(end / 4, S0, I0, *rates)),
            I[5000],
        )
    if name != "si":
        r0 = p["beta"] * p.get("K", S0 + I0) / (p["gamma"] + p.get("alpha", 0) + p.get("mu", 0))
        found = multiscale.r0(model, [state for state in "EI" if state in model.states]).value
        yield "R0", r0, found
        yield "share to vaccinate", formulas.share_to_vaccinate(r0), np.nan
    if name in ("sir", "seir"):
        yield "never infected", formulas.final_susceptibles(S0, I0, *rates), S[-1]
        yield (
            "beta S0/gamma, from surveys",
            S0 * rates[0] / rates[1],
            formulas.r0_from_surveys(S0, S[-1], I0),
        )
    if name == "sir":
        yield "threshold: S at the peak", rates[1] / rates[0], S[I.argmax()]
        yield "peak of I", formulas.peak_infected(S0, I0, *rates), I.max()
    if name == "sirs":
        yield "endemic I", formulas.endemic_sirs(S0 + I0, **p)[1], I[-1]
    if name == "sir_births":
        yield "endemic I", formulas.endemic_sir_births(**p)[1], I[-1]


def exhibit() -> Exhibit:
    values, rests = [], []
    for name in NAMES:
        model = multiscale.load(name)
        values += [(name, *row) for row in _rows(name, model)]
        rests += [
            (name, point.values["S"], point.values["I"], point.type)
            for point in multiscale.equilibria(model)
        ]
    tables = {
        "Closed forms": pd.DataFrame(values, columns=["model", "quantity", "formula", "numerical"]),
        "Equilibria": pd.DataFrame(rests, columns=["model", "S", "I", "type"]),
    }
    return Exhibit(
        tables, ["The rates are illustrative. A continuum is shown by one point."], _figure
    )


def _figure() -> Figure:
    figure, axes = panels(2, 3)
    for name, ax in zip(NAMES, axes, strict=True):
        paths = multiscale.simulate(multiscale.load(name))
        for state in (state for state in "SIRE" if state in paths):
            ax.plot(paths["t"], paths[state], label=state)
        ax.set(title=name, xlabel="t")
    legend_above(figure, ax)
    return figure
