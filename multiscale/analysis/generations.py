"""Which terms of a compartment model make new members of some states, and which only move them."""

from collections.abc import Collection, Iterator

import sympy as sp

from multiscale.model import nodes
from multiscale.model.flows import flow_terms
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.scales import Field, inlined_definitions
from multiscale.reduction.simplify import linear_terms

_MIXING = (nodes.Total, nodes.TotalBy, nodes.TotalOver, nodes.Contact)


def _terms(expr: sp.Expr, states: set[sp.Symbol]) -> Iterator[sp.Expr]:
    """The terms of a sum, also where a constant factor stands before it."""
    for term in sp.Add.make_args(expr):
        factor, rest = term.as_independent(*states, as_Add=False)
        yield from (factor * t for t in _terms(rest, states)) if rest.is_Add else [term]


def _new_part(term: sp.Expr, infected: set[sp.Symbol], states: set[sp.Symbol]) -> sp.Expr:
    """A loss is not new, and nor is a constant times one infected state."""
    parts = linear_terms(term, lambda e: bool(e.free_symbols & states))
    pieces = [
        (key, c) for key, weight in parts.items() for c in sp.Add.make_args(sp.expand(weight))
    ]

    def moves(key: sp.Expr) -> bool:
        used = key.free_symbols & states
        return (
            len(used) == 1
            and used <= infected
            and key.count(*used) == 1
            and not key.has(*_MIXING)
            and not key.is_Pow
        )

    if all(moves(key) for key in parts) or all(c.could_extract_minus_sign() for _, c in pieces):
        return sp.S.Zero
    losses = [key * c for key, c in pieces if moves(key) and c.could_extract_minus_sign()]
    return sp.Add(*(key * c for key, c in pieces)) - sp.Add(*losses) if losses else term


def new_infections(model: Model, infected: Collection[str]) -> Field:
    """For each infected state. A flow is new unless all that it takes is infected already."""
    written, states = inlined_definitions(model), set(map(symbol, model.states))
    carriers = set(map(symbol, infected))
    fresh = [f for f in model.flows if not f.sources or not set(f.sources) <= set(infected)]
    from_flows = flow_terms(fresh, model.strata.states if model.strata else ())
    found = {}
    for name in infected:
        terms = _terms(model.equations.get(name, sp.S.Zero).xreplace(written), states)
        new = [_new_part(term, carriers, states) for term in terms if term.has(*carriers)]
        found[symbol(name)] = sp.Add(*new, from_flows.get(name, 0)).xreplace(written)
    return found
