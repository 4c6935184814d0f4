"""Sums of states that a vector field leaves unchanged."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sympy as sp

from multiscale.errors import ReductionWarning
from multiscale.model import nodes
from multiscale.model.calculus import dependence
from multiscale.model.printer import to_text
from multiscale.model.scales import Field
from multiscale.reduction.null_space import Vector, null_space
from multiscale.reduction.simplify import Terms, linear_terms, split_totals


@dataclass(frozen=True)
class Invariant:
    """`weights` maps states, or totals of states over the cells, to their coefficients."""

    weights: Terms

    @property
    def last_state(self) -> sp.Expr:
        """The state, or total, that no other sum of the basis has. Its weight is 1."""
        return list(self.weights)[-1]

    @property
    def expression(self) -> sp.Expr:
        return sp.Add(*(weight * part for part, weight in self.weights.items()))


def linear_invariants(
    fields: Sequence[Field], per_cell: Collection[sp.Symbol], first: Collection[sp.Symbol] = ()
) -> list[Invariant]:
    """A basis of the sums that all of `fields` conserve.

    Each sum has one state that no other has, with weight 1, and it is not in `first` if possible.
    A sum whose weights are too long to work out is left out, with a ReductionWarning.
    """
    preferred = set(first)
    states = sorted(fields[0], key=lambda state: state not in preferred)
    if not per_cell:
        return _conserved(fields, per_cell, states)

    in_cells = _conserved(fields, per_cell, [state for state in states if state in per_cell])
    spoken_for = {invariant.last_state for invariant in in_cells}

    # A total may count some cells only, as sum(weight*I) does.
    weights = {sp.S.One}
    for rate in (rate for field in fields for rate in field.values()):
        for total in split_totals(rate, per_cell).atoms(nodes.Total):
            weight, _ = total.operand.as_independent(*states, nodes.TIME, as_Add=False)
            weights.add(weight)

    # Then the sums of the shared states and of totals over the cells.
    parts = []
    for state in states:
        if state in spoken_for:
            continue
        if state in per_cell:
            parts += [nodes.Total(weight * state) for weight in sp.ordered(weights)]
        else:
            parts.append(state)
    return in_cells + _conserved(fields, per_cell, parts)


def _conserved(
    fields: Sequence[Field], per_cell: Collection[sp.Symbol], parts: Sequence[sp.Expr]
) -> list[Invariant]:
    """The sums of `parts` in whose rate each function of the states has the coefficient zero."""
    moves = dependence({*fields[0], nodes.TIME})
    rows: dict[tuple[int, sp.Expr], Vector] = defaultdict(dict)
    for number, field in enumerate(fields):
        for column, part in enumerate(parts):
            rate = part.xreplace(field)
            if per_cell:
                rate = split_totals(rate, per_cell)
            for key, weight in linear_terms(rate, moves).items():
                rows[number, key][column] = weight

    basis = null_space(list(rows.values()), len(parts))
    if lost := [to_text(parts[last]) for last, vector in basis.items() if vector is None]:
        warnings.warn(
            f"A conservation law for {', '.join(lost):.80} has weights that are too long to work "
            "out, so it is not used. Write the rate constants in it as numbers, or eliminate a "
            "state by hand.",
            ReductionWarning,
            stacklevel=2,
        )
    vectors = filter(None, basis.values())
    return [Invariant({parts[j]: weight for j, weight in vector.items()}) for vector in vectors]
