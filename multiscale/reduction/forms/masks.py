"""Strata in which only some cells are fast, since a factor of the fast terms is 0 in the others.

The state is split in two, one for the cells in which it is fast and one for the rest. Each is 0 in
the other's cells. The first is then fast in every cell, and the second in none.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from multiscale.model import nodes, scales
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.events import Event
from multiscale.model.model import Model, cell_symbols
from multiscale.model.nodes import TIME, symbol
from multiscale.model.printer import to_text
from multiscale.model.reading import derived
from multiscale.model.remarks import remarked
from multiscale.model.scales import Field
from multiscale.model.sizes import tree_size
from multiscale.model.strata import with_states
from multiscale.reduction.forms.rewritten import Rewritten, restoring_rate
from multiscale.reduction.spectrum import fast_in_cells
from multiscale.solvers.layer import Layer


def with_split_states(model: Model, layer: Layer) -> Rewritten | None:
    """The model with the states split that one factor stops. None if there is no such factor."""
    field = scales.layer_field(model)
    for factor, is_zero in _vanishing_factors(model, field):
        fast = fast_in_cells(model, layer, ~is_zero)
        stopped = [z for z in map(symbol, fast) if field[z].xreplace({factor: sp.S.Zero}) == 0]
        if stopped:
            return Rewritten(_split(model, layer, stopped, factor))
    return None


def _vanishing_factors(model: Model, field: Field) -> Iterator[tuple[sp.Expr, np.ndarray]]:
    """The constant parts of the fast terms that are 0 in some cells, each with those cells."""
    evaluate = Evaluator(model, constants(model))
    parts = {part for rate in field.values() for part in sp.preorder_traversal(rate)}
    steady = (part for part in parts if part.is_commutative and not part.has(TIME, *field))
    for part in sorted(sp.ordered(steady), key=tree_size):
        if nodes.varies_by_cell(part, cell_symbols(model)):
            is_zero = evaluate(part) == 0
            if is_zero.any() and not is_zero.all():
                yield part, is_zero


def _split(model: Model, layer: Layer, states: list[sp.Symbol], factor: sp.Expr) -> Model:
    """Each of the `states` becomes a definition: the sum of its fast part and its slow part."""
    large = symbol(model.small[-1]) ** -scales.depth(model)
    decay = restoring_rate(model, layer.end()) * large
    is_slow = nodes.Equal(factor, 0)
    is_fast = nodes.Unequal(factor, 0)
    taken = scales.names_of(model)
    parts = {
        z: [symbol(scales.fresh(f"{z}_{end}", taken)) for end in ("fast", "slow")] for z in states
    }

    equations = scales.inlined_field(model)
    initial = scales.inlined_start(model)
    meanings = {}
    for z, (fast, slow) in parts.items():
        # Where the factor is 0, so is all but the rest. There the fast part is held at 0.
        whole = equations.pop(z)
        rest = whole.xreplace({factor: sp.S.Zero})
        equations[fast] = whole - rest + is_fast * rest - is_slow * decay * fast
        equations[slow] = is_slow * rest

        start = initial.pop(z)
        initial[fast] = is_fast * start
        initial[slow] = is_slow * start
        meanings[fast.name] = f"{z} in the cells where {to_text(factor)} is not 0, and else 0"
        meanings[slow.name] = f"{z} in the other cells, and else 0"

    def in_parts(event: Event) -> Event:
        assignments: list[tuple[str, sp.Expr]] = []
        for name, value in event.assignments:
            if symbol(name) in parts:
                fast, slow = parts[symbol(name)]
                assignments += [(fast.name, is_fast * value), (slow.name, is_slow * value)]
            else:
                assignments.append((name, value))
        return replace(event, assignments=tuple(assignments))

    assert model.strata is not None
    in_cells = [name for name in model.strata.states if symbol(name) not in parts]
    in_cells += [part.name for pair in parts.values() for part in pair]
    sums = {z: fast + slow for z, (fast, slow) in parts.items()}
    names = ", ".join(map(str, states))
    note = f"{names} is fast only where {to_text(factor)} is not 0, so it is split."
    return model.replace(
        equations=derived(equations),
        flows=None,
        initial=derived(initial),
        definitions=derived(model.definitions) | derived(sums),
        events=list(map(in_parts, model.events)),
        strata=with_states(model.strata, tuple(in_cells)),
        outputs=tuple(dict.fromkeys([*model.outputs, *model.states])),
        description=remarked(model.description, note, meanings),
    )
