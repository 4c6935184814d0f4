"""Flows: amounts that move between states, and the terms that they add to the equations."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from multiscale.errors import InputError, suggest
from multiscale.model import nodes
from multiscale.model.reading import numbered_tables, read_expression, read_name

_KEYS = ("from", "to", "rate", "along", "name")


@dataclass(frozen=True)
class Flow:
    """`rate` leaves each of `sources` and enters each of `targets`, per unit of time.

    With `along`, it enters the cell that is one class further on that axis.
    """

    sources: tuple[str, ...]
    targets: tuple[str, ...]
    rate: sp.Expr
    along: str | None = None
    name: str | None = None


def read_flows(flows: Any) -> tuple[Flow, ...]:
    return tuple(_read_flow(flow, place) for flow, place in numbered_tables(flows, "flow"))


def _read_flow(flow: Any, place: str) -> Flow:
    if isinstance(flow, Flow):
        return flow
    if not isinstance(flow, Mapping):
        raise InputError(f"{place}: expected a table with the keys from, to and rate.")
    for key in flow:
        if key not in _KEYS:
            raise InputError(f"{place}: unknown key '{key}'. {suggest(str(key), _KEYS)}")
    if "rate" not in flow:
        raise InputError(f'{place}: the rate is missing. Add a line such as rate = "k*S".')

    def ends(key: str) -> tuple[str, ...]:
        given = flow.get(key)
        # A state may stand twice, as in 2 A -> B.
        listed = given if isinstance(given, list | tuple) else [given] if given else []
        return tuple(read_name(name, f"{place}, {key}") for name in listed)

    if not ends("from") + ends("to"):
        raise InputError(f"{place}: the flow joins nothing. Give 'from', 'to' or both.")
    return Flow(
        ends("from"),
        ends("to"),
        read_expression(flow["rate"], f"{place}, rate"),
        read_name(flow["along"], f"{place}, along") if "along" in flow else None,
        str(flow["name"]) if "name" in flow else None,
    )


def flow_terms(flows: Iterable[Flow], cell_states: Collection[str]) -> dict[str, sp.Expr]:
    """What the flows add to the derivative of each state that they touch."""
    terms = defaultdict(list)
    for flow in flows:
        leaving = entering = flow.rate
        if flow.along:
            # Where there is no next class, nothing leaves.
            leaving = flow.rate * nodes.Following(1, Str(flow.along))
            entering = nodes.Previous(flow.rate, Str(flow.along))
        in_cells = any(name in cell_states for name in flow.sources + flow.targets)
        for names, amount, sign in ((flow.sources, leaving, -1), (flow.targets, entering, 1)):
            for name in names:
                pooled = in_cells and name not in cell_states
                terms[name].append(sign * (nodes.Total(amount) if pooled else amount))
    return {name: sp.Add(*parts) for name, parts in terms.items()}
