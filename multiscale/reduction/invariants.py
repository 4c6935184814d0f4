"""Sums of states that a vector field leaves unchanged."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sympy as sp

from multiscale.model import nodes
from multiscale.model.deadline import within
from multiscale.model.scales import Field
from multiscale.reduction.elimination import over_field
from multiscale.reduction.simplify import Terms, linear_terms, split_totals


@dataclass(frozen=True)
class Invariant:
    """`weights` maps states, or totals of states over the cells, to their coefficients."""

    weights: Terms

    @property
    def expression(self) -> sp.Expr:
        return sp.Add(*(weight * part for part, weight in self.weights.items()))


def linear_invariants(
    fields: Sequence[Field], per_cell: Collection[sp.Symbol], first: Collection[sp.Symbol] = ()
) -> list[Invariant]:
    """A basis of the sums that all of `fields` conserve.

    Each sum has one state that no other has, with weight 1, and it is not in `first` if possible.
    """
    states = sorted(fields[0], key=lambda state: state not in first)
    moving = {*states, nodes.TIME}

    def conserved(parts: list[sp.Expr]) -> list[Invariant]:
        rows: dict[tuple[int, sp.Expr], list[sp.Expr]] = defaultdict(
            lambda: [sp.S.Zero] * len(parts)
        )
        for number, field in enumerate(fields):
            for j, part in enumerate(parts):
                rate = split_totals(part.xreplace(field), per_cell)
                for key, weight in linear_terms(
                    rate, lambda e: bool(e.free_symbols & moving)
                ).items():
                    rows[number, key][j] = weight
        return [
            Invariant({parts[j]: w for j, w in v.items()})
            for v in _null_space(list(rows.values()), len(parts))
        ]

    def search() -> list[Invariant]:
        in_cells = conserved([state for state in states if state in per_cell])
        spoken_for = {list(invariant.weights)[-1] for invariant in in_cells}
        # A total may count some cells only, as sum(weight*I) does.
        weights = {sp.S.One} | {
            total.operand.as_independent(*moving, as_Add=False)[0]
            for field in fields
            for rate in field.values()
            for total in split_totals(rate, per_cell).atoms(nodes.Total)
        }
        parts = [
            part
            for state in states
            if state not in spoken_for
            for part in (
                [nodes.Total(weight * state) for weight in sp.ordered(weights)]
                if state in per_cell
                else [state]
            )
        ]
        return in_cells + conserved(parts)

    found = within(5.0, search)
    if found is None:
        return [Invariant({s: sp.S.One}) for s in states if all(f[s] == 0 for f in fields)]
    return found


def _null_space(rows: list[list[sp.Expr]], size: int) -> list[dict[int, sp.Expr]]:
    if not rows:
        return [{j: sp.S.One} for j in range(size)]
    matrix, shown = over_field(rows)
    echelon, pivots = matrix.to_sparse().rref()
    entries = echelon.to_Matrix().xreplace(shown)
    return [
        {pivot: -entries[i, j] for i, pivot in enumerate(pivots) if entries[i, j] != 0}
        | {j: sp.S.One}
        for j in range(size)
        if j not in pivots
    ]
