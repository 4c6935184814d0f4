"""The stratified HIV model of Tamanrasset, and the linear reduction that the thesis prints."""

import os
from typing import Any

import numpy as np

import multiscale
from tamanrasset import rates
from tamanrasset.cells import STRATA, cell_table
from tamanrasset.survey import GROUPS, bundled
from tamanrasset.survey.own import read_survey


def default_rates(scales: int, ageing: bool) -> dict[str, rates.Rate]:
    return (
        rates.RATES | (rates.THREE_SCALES if scales == 3 else {}) | (rates.AGEING if ageing else {})
    )


def model(
    strata: str = "crossed",
    *,
    scales: int = 2,
    communes: bool = False,
    ageing: bool = False,
    assortative: float = 0.0,
    mixing_by: str = "group",
    survey: str | os.PathLike[str] | None = None,
) -> "multiscale.Model":
    """The model on the 2008 survey. docs/tamanrasset.md has its equations and assumptions.

    `strata` is "none" (7 states), "marginal" (139) or "crossed" (8,065). `communes` adds the four
    communes, and `ageing` moves people up the age classes. `assortative` is the share of contacts
    that stay within a class of the axis `mixing_by`. `survey` is a file of your own counts.
    """
    if strata not in STRATA:
        raise multiscale.InputError(f"strata must be one of {', '.join(STRATA)}, not {strata!r}.")
    if scales not in (2, 3):
        raise multiscale.InputError(f"The thesis has 2 or 3 time scales, not {scales!r}.")
    if ageing and strata != "crossed":
        raise multiscale.InputError("Ageing needs age as an axis. Use the crossed strata.")
    table, axes = cell_table(bundled() if survey is None else read_survey(survey), strata, communes)
    weight = "counted*" if strata == "marginal" else ""
    infectives, matrices = f"sum({weight}I)", {}
    if assortative:
        matrices["mixing"] = _mixing(table, axes, mixing_by, assortative)
        infectives = f"contact({weight}I, mixing)"
    delta = "delta/eps2" if scales == 3 else "delta/eps"
    return multiscale.Model(
        name="tamanrasset",
        time=rates.HORIZON,
        small=["eps", "eps2"][: scales - 1],
        strata=multiscale.Strata(table, axes, ["S", "I"], matrices),
        parameters={name: rate.value for name, rate in default_rates(scales, ageing).items()},
        initial={"S": "S0", "I": "I0", "R": 0},
        definitions={
            "mu": " + ".join(f"is_{group}*mu_{group}" for group in GROUPS),
            "inflow": f"share*({' + '.join(f'is_{g}*inflow_{g}' for g in GROUPS)})",
            "F": f"(alpha_S*sum({weight}S) + alpha_I*{infectives})/eps + alpha",
        },
        flows=_flows(delta, weight) + (_ageing("S", "I") if ageing else []),
        equations={"I": f"-(1 - counted)*{delta}*I"} if weight else None,
    )


def _flows(delta: str, weight: str) -> list[dict[str, str]]:
    """With marginal strata, only the counted copy of a person arrives in R."""
    return [
        {"to": "S", "rate": "inflow"},
        {"from": "S", "to": "I", "rate": "F*S"},
        {"from": "I", "to": "R", "rate": f"{delta}*{weight}I"},
        {"to": "R", "rate": "inflow_R"},
        *({"from": s, "rate": f"{mu}*{s}"} for s, mu in (("S", "mu"), ("I", "mu"), ("R", "mu_R"))),
    ]


def _ageing(*states: str) -> list[dict[str, str]]:
    return [{"from": s, "to": s, "along": "age", "rate": f"ageing*{s}"} for s in states]


def _mixing(
    table: dict[str, list[Any]], axes: list[str], axis: str, within: float
) -> dict[str, Any]:
    """Preferred mixing: a share of contacts within one's class, the rest with everyone alike."""
    if not 0 <= within <= 1:
        raise multiscale.InputError(f"assortative is a share, from 0 to 1, not {within!r}.")
    allowed = ["group"] if "counted" in table else axes
    if axis not in allowed:
        raise multiscale.InputError(f"These strata can mix by {', '.join(allowed)}, not {axis!r}.")
    classes = list(dict.fromkeys(table[axis]))
    people = np.add(table["S0"], table["I0"]) * table.get("counted", 1.0)
    sizes = np.array([people[np.array(table[axis]) == name].sum() for name in classes])
    return {
        "axis": axis,
        "classes": classes,
        "values": 1 - within + np.diag(within * sizes.sum() / sizes),
    }


def thesis_reduction(reduced: "multiscale.ReducedModel") -> "multiscale.Model":
    """The thesis's linear reduced system, which has no infection, from the end of the layer."""
    full, start = reduced.full, reduced.start
    if full.strata is None:
        raise multiscale.InputError("Give the reduction of a model from tamanrasset.model().")
    table = {**full.strata.table, "S_start": start["S"]}
    return multiscale.Model(
        name="thesis_linear",
        time=full.time,
        strata=multiscale.Strata(table, full.strata.axes, ["S"]),
        parameters=full.parameters,
        initial={"S": "S_start", "R": start["R"]},
        definitions={name: full.definitions[name] for name in ("mu", "inflow")} | {"I": 0},
        equations={"S": "inflow - mu*S", "R": "inflow_R - mu_R*R"},
        flows=_ageing("S") if "ageing" in full.parameters else None,
    )
