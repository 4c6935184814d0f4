"""The model in the form that an orbit is built from: w' = h0(w, t)/eps + h1(w, t) + ..."""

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
_SHORT_RATE, _LOW_DEGREE = 40, 4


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
    return _with_gaps(without_constraints(scaled).model), scaling


def _with_gaps(model: Model) -> Model:
    """A further state for each factor such as 1 - z in the rate of z.

    The level z = 1 is then invariant, and 1 - z is soon below the rounding error of z. As a state
    of its own, that gap rests at 0 like any other, and the full model can take its logarithm.
    """
    if model.strata:
        return model
    eps = symbol(model.small[0])
    moving = [TIME, *map(symbol, model.states)]
    targets = {name for event in model.events for name in event.targets}
    equations, initial = dict(model.derivatives), dict(model.initial)

    for state, rate in scales.inlined_field(model).items():
        if state.name in targets or sp.count_ops(rate) > _SHORT_RATE:
            continue
        factors = _factors(rate)
        slopes = {}
        for i, factor in enumerate(factors):
            slope = factor.diff(state) if factor.is_Add else sp.S.Zero
            level = factor.xreplace({state: sp.S.Zero})
            if slope != 0 and not slope.has(eps, *moving) and not level.has(eps, *moving):
                name = scales.fresh(f"{state}_gap", {*scales.names_of(model), *initial})
                initial[name] = factor.xreplace({state: scales.inlined_start(model)[state]})
                factors[i], slopes[name] = symbol(name), slope
        # A rate with no other moving factor is linear, and its level never stops attracting.
        if slopes and sum(f.has(*moving) for f in factors) + len(slopes) > 1:
            equations[state.name] = sp.Mul(*factors)
            equations |= {name: slope * sp.Mul(*factors) for name, slope in slopes.items()}

    if len(equations) == len(model.derivatives):
        return model
    initial = {name: start for name, start in initial.items() if name in equations}
    return model.replace(
        equations=derived(equations), initial=derived(initial), flows=None, outputs=model.outputs
    )


def _factors(rate: sp.Expr) -> list[sp.Expr]:
    """All those of a rational function of low degree. Else those that every term shows."""
    is_low = all(p.exp.is_Integer and abs(p.exp) <= _LOW_DEGREE for p in rate.atoms(sp.Pow))
    is_plain = is_low and not rate.atoms(sp.Function)
    return list(sp.Mul.make_args(sp.factor(rate) if is_plain else sp.factor_terms(rate)))
