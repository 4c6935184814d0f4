"""Models with too many cells to write out, which keep the structure of their Jacobian."""

from collections.abc import Collection
from fractions import Fraction

import numpy as np
import sympy as sp

from multiscale.analysis.steady.problem import FlatModel
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.reading import derived
from multiscale.model.scales import Field, inlined_field, inlined_start
from multiscale.model.strata import with_states
from multiscale.solvers.layer import Rest, come_to_rest
from multiscale.solvers.numeric.form import NumericalForm, Values

# Cells are written out up to so many states, if the Jacobian then has at most so many non-zeros.
MOST_WRITTEN_OUT, _MOST_ENTRIES = 5000, 60_000


def flat_model(model: Model) -> FlatModel | None:
    """The model written out, unless it has strata that make that too large."""
    if model.strata and model.size > MOST_WRITTEN_OUT:
        return None
    flat = FlatModel(model)
    return None if model.strata and flat.uses.nnz > _MOST_ENTRIES else flat


def field_at_values(model: Model) -> Field:
    """With the parameters as the decimals that they are, and one name for columns that agree."""
    same: Field = {symbol(n): sp.Rational(Fraction(repr(v))) for n, v in model.parameters.items()}
    first: dict[bytes, sp.Expr] = {}
    for name, column in (model.strata.columns if model.strata else {}).items():
        is_even = (column == column[0]).all()
        own = sp.Rational(Fraction(repr(float(column[0])))) if is_even else symbol(name)
        same[symbol(name)] = first.setdefault(column.tobytes(), own)
    for name, expr in model.definitions.items():
        same[symbol(name)] = expr.xreplace(same)
    return {state: rate.xreplace(same) for state, rate in inlined_field(model).items()}


def counter_names(field: Field) -> set[str]:
    """The states that no rate depends on, except those of other counters."""
    counters: set[sp.Symbol] = set()
    while True:
        used = set().union(*(rate.free_symbols for x, rate in field.items() if x not in counters))
        if (unused := field.keys() - used) == counters:
            return {state.name for state in counters}
        counters = unused


def with_field(model: Model, field: Field, frozen: Collection[str] = ()) -> Model:
    """The model with these rates. A state that has none, or is `frozen`, stays where it is."""
    moving = {state.name: rate for state, rate in field.items() if state.name not in frozen}
    rates = {name: moving.get(name, sp.S.Zero) for name in model.derivatives}
    return model.replace(equations=derived(rates), flows=None)


def without_counters(model: Model, counters: Collection[str]) -> Model:
    """The model with these states as definitions, which keep their starting values."""
    strata, start = model.strata, inlined_start(model)
    return model.replace(
        equations=derived({n: e for n, e in model.derivatives.items() if n not in counters}),
        initial=derived({x: e for x, e in start.items() if x.name not in counters}),
        definitions=derived({**model.definitions, **{n: start[symbol(n)] for n in counters}}),
        flows=None,
        strata=strata and with_states(strata, tuple(n for n in strata.states if n not in counters)),
    )


def settle(form: NumericalForm, start: Values) -> Rest:
    """Follow the solution to its rest. Raises ReductionError if it has none."""
    model = form.model
    span = 1 / (form.fastest_rate(start) or 1 / (model.time or 1.0))
    sizes = {name: float(np.abs(value).max()) for name, value in start.items()}

    # A state that starts at zero has the size that its rate gives it in that span.
    for _ in sizes:
        evaluate = Evaluator(model, constants(model) | {n: np.float64(v) for n, v in sizes.items()})
        for name, rate in model.derivatives.items():
            sizes[name] = sizes[name] or float(np.nan_to_num(np.abs(evaluate(rate)).max())) * span
    return come_to_rest(form, start, {name: size or 1.0 for name, size in sizes.items()}, span)
