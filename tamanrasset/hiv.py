"""The stratified HIV model of Tamanrasset, and the linear reduction that the thesis prints."""

import os
from typing import Any

import numpy as np

import multiscale
from tamanrasset import rates
from tamanrasset.cells import cell_table
from tamanrasset.exposure import Factors, read_factors
from tamanrasset.setting import Setting
from tamanrasset.survey import GROUPS, Survey, bundled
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
    exposure: str | os.PathLike[str] | None = None,
) -> "multiscale.Model":
    """The stratified HIV model. `print` of the result shows its equations.

    Parameters
    ----------
    strata : {"crossed", "marginal", "none"}, optional
        8,065, 139 or 7 states.
    scales : {2, 3}, optional
        With 3, progression is faster than infection.
    communes : bool, optional
        Add the communes as an attribute.
    ageing : bool, optional
        Move people up the age classes.
    assortative : float, optional
        The share of contacts that stay within a class of the axis `mixing_by`.
    mixing_by : str, optional
    survey : path, optional
        A table of your own counts, in place of those of 2008.
    exposure : path, optional
        A table of relative exposure and infectiousness. In the thesis all are 1.

    Returns
    -------
    multiscale.Model

    Raises
    ------
    multiscale.InputError
        If a table is wrong, or the options do not go together.

    Examples
    --------
    >>> import tamanrasset
    >>> tamanrasset.model("none").size
    7
    """
    people, factors = read_tables(survey, exposure)
    return built(Setting(strata, scales, communes, ageing, assortative, mixing_by, people, factors))


def read_tables(
    survey: str | os.PathLike[str] | None, exposure: str | os.PathLike[str] | None
) -> tuple[Survey, Factors | None]:
    people = bundled() if survey is None else read_survey(survey)
    return people, None if exposure is None else read_factors(exposure, people)


def built(setting: Setting, pooled: bool = False, adjustable: bool = False) -> "multiscale.Model":
    """A `pooled` model has the influential attributes only.

    An `adjustable` one has a parameter that multiplies the exposure of each group.
    """
    strata, attributes = setting.strata, setting.attributes
    if pooled:
        strata, attributes = "crossed", setting.influential
    table, axes = cell_table(setting.people, strata, attributes, setting.factors)
    parameters = {
        n: rate.value for n, rate in default_rates(setting.scales, setting.ageing).items()
    }

    counted = "counted*" if strata == "marginal" else ""
    exposed, infectious = (
        ("exposure*", f"infectiousness*{counted}") if setting.factors else ("", counted)
    )
    definitions = {"mu": _by_group("mu"), "inflow": f"share*({_by_group('inflow')})"}
    if adjustable:
        parameters |= {f"exposure_{group}": 1.0 for group in GROUPS}
        exposed, definitions["factor"] = f"{exposed}factor*", _by_group("exposure")
    infectives, matrices = f"sum({infectious}I)", {}
    if setting.assortative:
        matrices["mixing"] = _mixing(table, axes, setting.mixing_by, setting.assortative)
        infectives = f"contact({infectious}I, mixing)"

    definitions["F"] = f"(alpha_S*sum({counted}S) + alpha_I*{infectives})/eps + alpha"
    delta = "delta/eps2" if setting.scales == 3 else "delta/eps"
    return multiscale.Model(
        name="tamanrasset",
        time=rates.HORIZON,
        small=["eps", "eps2"][: setting.scales - 1],
        strata=multiscale.Strata(table, axes, ["S", "I"], matrices),
        parameters=parameters,
        initial={"S": "S0", "I": "I0", "R": 0},
        definitions=definitions,
        flows=_flows(delta, counted, exposed) + (_ageing("S", "I") if setting.ageing else []),
        equations={"I": f"-(1 - counted)*{delta}*I"} if counted else None,
    )


def _by_group(rate: str) -> str:
    return " + ".join(f"is_{group}*{rate}_{group}" for group in GROUPS)


def _flows(delta: str, counted: str, exposed: str) -> list[dict[str, str]]:
    """With marginal strata, only the counted copy of a person arrives in R."""
    return [
        {"to": "S", "rate": "inflow"},
        {"from": "S", "to": "I", "rate": f"{exposed}F*S"},
        {"from": "I", "to": "R", "rate": f"{delta}*{counted}I"},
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
