"""A model as x' = N v(x), after the two exact steps: dropping and conservation laws."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from multiscale.model import scales
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.model.reading import derived
from multiscale.model.scales import Field
from multiscale.reduction.conservation import without_states
from multiscale.reduction.invariants import linear_invariants
from multiscale.scaling.modes import flow_names

# A conservation law removes its most abundant state, whose relative error is then the least. A
# state that no rate reads counts as so many times more abundant, since that leaves the rates as
# they were written.
_BONUS_OF_A_SINK = 10.0


class Term(NamedTuple):
    """A flow, or a term of the equations, with its coefficient in the rate of each state."""

    name: str
    rate: sp.Expr
    shares: dict[str, sp.Expr]


@dataclass(frozen=True)
class Network:
    """`stoichiometry` is (states, terms). `reads` is (terms, states), and `shown` is (states,).

    Those two say on which states each term depends, and on which the outputs do.
    """

    model: Model
    terms: tuple[Term, ...]
    stoichiometry: np.ndarray
    reads: np.ndarray
    shown: np.ndarray

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states


def needed_by(model: Model, names: Iterable[str]) -> set[str]:
    """These states and definitions, and all those on which they depend."""
    formulas = {**model.derivatives, **model.constraints, **model.definitions}
    needed: set[str] = set()
    waiting = list(names)
    while waiting:
        name = waiting.pop()
        if name in formulas and name not in needed:
            needed.add(name)
            waiting += [used.name for used in formulas[name].free_symbols]
    return needed


def only_needed(model: Model, outputs: tuple[str, ...], also: Iterable[str] = ()) -> Model:
    """The model without what its outputs do not depend on. Its flows are written as equations."""
    needed = needed_by(model, [*outputs, *also])
    starts = {s.name: e for s, e in scales.inlined_start(model).items()}
    sections = {
        "equations": model.derivatives,
        "constraints": model.constraints,
        "definitions": model.definitions,
        "initial": model.initial if model.origin else starts,
    }
    kept = {
        title: derived({name: e for name, e in section.items() if name in needed})
        for title, section in sections.items()
    }
    return model.replace(**kept, flows=None, outputs=outputs)


def terms_of(model: Model, states: Collection[str]) -> list[Term]:
    """The flows, and the terms of the equations. Terms that differ by a number count as one."""
    terms = []
    for name, flow in zip(flow_names(model), model.flows, strict=True):
        net = {state: flow.targets.count(state) - flow.sources.count(state) for state in states}
        shares = {state: sp.Integer(change) for state, change in net.items() if change}
        terms.append(Term(name, flow.rate, shares))

    written: dict[sp.Expr, dict[str, sp.Expr]] = defaultdict(dict)
    for state in states:
        for term in sp.Add.make_args(model.equations.get(state, sp.S.Zero)):
            share, rate = term.as_coeff_Mul(rational=True)
            if share:
                written[rate][state] = share
    terms += [Term(to_text(rate), rate, shares) for rate, shares in written.items()]
    return [term for term in terms if term.shares]


def conserved(model: Model, abundance: dict[str, float]) -> Field:
    """One state for each conservation law, in terms of the others and of the start."""
    field = scales.inlined_field(model)
    start = scales.inlined_start(model)
    read = set().union(*(rate.free_symbols for rate in field.values()))

    def weight(state: sp.Symbol) -> float:
        return abundance[state.name] * (1.0 if state in read else _BONUS_OF_A_SINK)

    # Each law removes the last of its states in this order.
    ordered = {state: field[state] for state in sorted(field, key=weight)}
    gone = Field()
    for law in linear_invariants([ordered], ()):
        state = law.last_state
        gone[state] = law.expression.xreplace(start) - (law.expression - state)
    return gone


def network_of(full: Model, needed: Model, gone: Field) -> Network:
    """`needed` is the part of the `full` model that the outputs depend on."""
    model = without_states(needed, gone, needed.outputs)
    states = model.states
    terms = terms_of(full, states)
    written = scales.inlined_definitions(model)

    def reads(expr: sp.Expr) -> list[bool]:
        used = expr.xreplace(written).free_symbols
        return [symbol(state) in used for state in states]

    # The shape is given, since there may be no terms.
    shape = len(terms), len(states)
    shares = np.reshape([[float(term.shares.get(s, 0)) for s in states] for term in terms], shape)
    dependence = np.reshape([reads(term.rate) for term in terms], shape).astype(bool)
    shown = np.any([reads(symbol(name)) for name in model.outputs], axis=0)
    return Network(model, tuple(terms), shares.T, dependence, shown)
