"""The model in the form that an orbit is built from: w' = h0(w, t)/eps + h1(w, t) + ...

A delayed exit is decided by a distance from an invariant branch that is far below rounding. So
each such distance that the equations show is made a state, which rests at exactly 0.
"""

from collections.abc import Iterator

import sympy as sp

from multiscale.errors import InputError, ReductionError
from multiscale.model import scales
from multiscale.model.model import Model
from multiscale.model.nodes import TIME, symbol
from multiscale.model.reading import derived
from multiscale.reduction.forms.algebraic import without_constraints
from multiscale.reduction.forms.powers import Scaling, in_whole_powers

# Each step takes a dense singular value decomposition, which is too slow beyond so many states.
MOST_STATES = 200
# A rate is searched for factors up to so many operations and this power, to keep the algebra short.
_SHORT_RATE, _LOW_DEGREE = 120, 4


def prepared(model: Model) -> tuple[Model, Scaling]:
    """A model with the same solution, in slow time and with no algebraic states."""
    if not model.small:
        raise InputError(
            f"The model '{model.name}' has no small parameter. Name one at the top of its file, as "
            'in small = "eps". `multiscale timescales` shows what is fast.'
        )
    if model.size > MOST_STATES:
        raise ReductionError(
            f"'{model.name}' has {model.size:,} states, and an orbit is built for up to "
            f"{MOST_STATES}. Pool the cells that differ in no rate."
        )

    scaled, scaling = in_whole_powers(model)
    if len(scaled.small) > 1 or scales.depth(scaled) > 1:
        raise ReductionError(
            f"'{model.name}' has more than two time scales, and an orbit is built for two. Keep "
            "one small parameter, with 1/eps as its highest power, or reduce the fastest first."
        )
    if all(rate == 0 for rate in scales.layer_field(scaled).values()):
        raise ReductionError(
            f"Nothing is fast in '{model.name}', so it has no jumps. Divide the fast terms by "
            f"{model.small[0]}."
        )

    explicit = without_constraints(scaled).model
    if explicit.strata:
        return explicit, scaling
    while changed := _along_an_invariant_branch(explicit):
        explicit = changed
    return _with_gaps(explicit), scaling


def _along_an_invariant_branch(model: Model) -> Model | None:
    """The model with one state replaced by a factor of the fast terms, such as N - S.

    The factor must divide its own rate, as a Darboux polynomial does: its zero set is then
    invariant for every eps. None if there is no such factor.
    """
    eps, field = symbol(model.small[0]), scales.inlined_field(model)
    in_events = {name for event in model.events for name in event.targets}
    for factor, state in _factors_to_try(model):
        involved = [other for other in field if factor.has(other)]
        if any(s.name in in_events or sp.count_ops(field[s]) > _SHORT_RATE for s in involved):
            continue
        gap = symbol(scales.fresh(f"{state}_gap", scales.names_of(model)))
        change = {state: (gap - factor.xreplace({state: sp.S.Zero})) / factor.diff(state)}
        rate = sp.Add(*(factor.diff(other) * field[other] for other in involved)).xreplace(change)
        if not _is_low(rate):
            continue
        cofactor = sp.cancel(rate / gap)
        # With a constant rate of decay, the branch never stops attracting.
        if sp.denom(cofactor).subs(gap, 0) == 0 or not _fast_part(cofactor, eps).has(TIME, *field):
            continue

        equations = {s.name: e.xreplace(change) for s, e in field.items() if s != state}
        starts = {s.name: e for s, e in scales.inlined_start(model).items() if s != state}
        return model.replace(
            equations=derived(equations | {gap.name: gap * sp.factor(cofactor)}),
            initial=derived(starts | {gap.name: _start_of(factor, model)}),
            definitions=derived({**model.definitions, state.name: change[state]}),
            flows=None,
            outputs=model.outputs,
        )
    return None


def _factors_to_try(model: Model) -> Iterator[tuple[sp.Expr, sp.Symbol]]:
    """Those of the fast terms, each with a state in which it is linear with a constant slope.

    A state with several invariant levels is not replaced, since it is needed near each of them.
    """
    layer = scales.layer_field(model)
    short = [rate for rate in layer.values() if sp.count_ops(rate) <= _SHORT_RATE]
    factors = {factor for rate in short for factor in _factors(rate) if factor.is_Add}
    for factor in sp.ordered(factors):
        involved = [state for state in layer if factor.has(state)]
        if not involved or factor.has(TIME) or not factor.is_polynomial(*involved):
            continue
        if len(involved) == 1 and _count_of_levels(layer, involved[0]) != 1:
            continue
        linear = [state for state in involved if factor.diff(state).is_number]
        if linear:
            yield factor, linear[-1]


def _count_of_levels(layer: scales.Field, state: sp.Symbol) -> int:
    """The factors of a state's fast term that have no other state."""
    if sp.count_ops(layer[state]) > _SHORT_RATE:
        return 0
    others = [TIME, *(other for other in layer if other != state)]
    polynomials = (factor for factor in _factors(layer[state]) if factor.is_polynomial(state))
    return sum(factor.has(state) and not factor.has(*others) for factor in polynomials)


def _fast_part(rate: sp.Expr, eps: sp.Symbol) -> sp.Expr:
    return sp.cancel(eps * rate).xreplace({eps: sp.S.Zero})


def _with_gaps(model: Model) -> Model:
    """A further state for each factor such as 1 - z in the rate of z.

    The level z = 1 is then invariant. The state z stays, since z = 0 may be invariant too.
    """
    eps = symbol(model.small[0])
    moving = [TIME, *map(symbol, model.states)]
    in_events = {name for event in model.events for name in event.targets}
    equations, initial = dict(model.derivatives), dict(model.initial)

    for state, rate in scales.inlined_field(model).items():
        if state.name in in_events or sp.count_ops(rate) > _SHORT_RATE:
            continue
        if scales.layer_field(model)[state] == 0:
            continue
        factors = _factors(rate)
        # A rate with one moving factor is linear in it, and its level never stops attracting.
        if sum(factor.has(*moving) for factor in factors) < 2:
            continue

        slopes = {}
        for i, factor in enumerate(factors):
            slope = factor.diff(state) if factor.is_Add else sp.S.Zero
            level = factor.xreplace({state: sp.S.Zero})
            if slope != 0 and not slope.has(eps, *moving) and not level.has(eps, *moving):
                name = scales.fresh(f"{state}_gap", {*scales.names_of(model), *initial})
                initial[name] = _start_of(factor, model)
                factors[i], slopes[name] = symbol(name), slope
        if slopes:
            equations[state.name] = sp.Mul(*factors)
            equations |= {name: slope * sp.Mul(*factors) for name, slope in slopes.items()}

    if len(equations) == len(model.derivatives):
        return model
    return model.replace(
        equations=derived(equations), initial=derived(initial), flows=None, outputs=model.outputs
    )


def _start_of(factor: sp.Expr, model: Model) -> sp.Expr:
    """Exactly 0 if it is so in the user's decimals, as 1 - 0.9 - 0.1 is: rounding is no seed."""
    start = factor.xreplace(scales.inlined_start(model))
    decimals = {
        symbol(name): sp.Rational(repr(float(value)))
        for name, value in model.parameters.items()
        if name not in model.small
    }
    return sp.S.Zero if start.xreplace(decimals) == 0 else start


def _is_low(rate: sp.Expr) -> bool:
    return all(p.exp.is_Integer and abs(p.exp) <= _LOW_DEGREE for p in rate.atoms(sp.Pow))


def _factors(rate: sp.Expr) -> list[sp.Expr]:
    """All those of a rational function of low degree. Else those that every term shows."""
    is_plain = _is_low(rate) and not rate.atoms(sp.Function)
    return list(sp.Mul.make_args(sp.factor(rate) if is_plain else sp.factor_terms(rate)))
