"""Eliminating one state for each conservation law, so that a truncated series keeps the law."""

from collections import Counter
from collections.abc import Collection

import sympy as sp

from multiscale.model.model import Model, cell_symbols
from multiscale.model.nodes import AfterLayer, symbol
from multiscale.model.reading import derived
from multiscale.model.scales import Field, inlined_start
from multiscale.model.strata import with_states
from multiscale.reduction.invariants import linear_invariants


def conserved_states(
    model: Model, field: Field, kept: Collection[sp.Symbol] = (), small_only: bool = False
) -> Field:
    """Some states, none of them in `kept`, in terms of the others and of their totals at the start.

    There are none with events, which may change any total. With `small_only`, a total counts
    only if it vanishes with the small parameters.
    """
    start = inlined_start(model)
    if model.events or any(expr.has(AfterLayer) for expr in start.values()):
        return {}
    zero = {symbol(name): sp.S.Zero for name in model.small}
    kept = set(kept)
    dependants = Counter(state for rate in field.values() for state in rate.free_symbols)

    def uses(state: sp.Symbol) -> tuple[bool, bool, int]:
        return state in kept, state in cell_symbols(model), dependants[state]

    # The states that come last are eliminated: those on which the fewest equations depend.
    ordered = {state: field[state] for state in sorted(field, key=uses, reverse=True)}
    eliminated: Field = {}
    for invariant in linear_invariants([ordered], cell_symbols(model)):
        state = invariant.last_state
        total = invariant.expression
        if not state.is_Symbol or state in kept:
            continue
        if total.xreplace(zero).has(sp.zoo, sp.nan):
            # Its weights grow without bound as eps shrinks.
            continue
        at_start = total.xreplace(start)
        if not small_only or at_start.xreplace(zero) == 0:
            eliminated[state] = at_start - (total - state)
    return {state: expr.xreplace(eliminated) for state, expr in eliminated.items()}


def without_states(
    model: Model, gone: Field, outputs: tuple[str, ...], constraints: Field | None = None
) -> Model:
    """The model with these states as definitions, and its flows written as equations.

    `constraints` are those that are left, if some of the states were algebraic.
    """
    names = {state.name for state in gone}
    strata = model.strata
    if strata:
        strata = with_states(strata, tuple(n for n in strata.states if n not in names))
    return model.replace(
        equations=derived({n: e for n, e in model.derivatives.items() if n not in names}),
        initial=derived({s: e for s, e in inlined_start(model).items() if s not in gone}),
        definitions=derived({**model.definitions, **gone}),
        constraints=derived(model.constraints if constraints is None else constraints),
        flows=None,
        outputs=outputs,
        strata=strata,
    )
