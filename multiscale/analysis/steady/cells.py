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
MOST_WRITTEN_OUT = 5000
_MOST_ENTRIES = 60_000


def flat_model(model: Model) -> FlatModel | None:
    """The model written out, unless it has strata that make that too large."""
    if model.strata and model.size > MOST_WRITTEN_OUT:
        return None
    flat = FlatModel(model)
    if model.strata and flat.uses.nnz > _MOST_ENTRIES:
        return None
    return flat


def _decimal(value: float) -> sp.Rational:
    """0.1 as 1/10, and not as its binary neighbour."""
    return sp.Rational(Fraction(repr(value)))


def field_at_values(model: Model) -> Field:
    """With the parameters as the decimals that they are, and one name for columns that agree.

    So births and deaths cancel if their numbers do, whatever they are called.
    """
    same: Field = {symbol(name): _decimal(value) for name, value in model.parameters.items()}

    columns = model.strata.columns if model.strata else {}
    first_alike: dict[bytes, sp.Expr] = {}
    for name, column in columns.items():
        is_constant = (column == column[0]).all()
        own = _decimal(float(column[0])) if is_constant else symbol(name)
        same[symbol(name)] = first_alike.setdefault(column.tobytes(), own)

    for name, expr in model.definitions.items():
        same[symbol(name)] = expr.xreplace(same)
    return {state: rate.xreplace(same) for state, rate in inlined_field(model).items()}


def counter_names(field: Field) -> set[str]:
    """The states that no rate depends on, except those of other counters."""
    counters: set[sp.Symbol] = set()
    while True:
        rates = (rate for state, rate in field.items() if state not in counters)
        used = set().union(*(rate.free_symbols for rate in rates))
        unused = field.keys() - used
        if unused == counters:
            return {state.name for state in counters}
        counters = unused


def with_field(model: Model, field: Field, frozen: Collection[str] = ()) -> Model:
    """The model with these rates. A state that has none, or is `frozen`, stays where it is."""
    moving = {state.name: rate for state, rate in field.items() if state.name not in frozen}
    rates = {name: moving.get(name, sp.S.Zero) for name in model.derivatives}
    return model.replace(equations=derived(rates), flows=None)


def without_counters(model: Model, counters: Collection[str]) -> Model:
    """The model with these states as definitions, which keep their starting values."""
    start = {state.name: expr for state, expr in inlined_start(model).items()}
    equations = {name: rate for name, rate in model.derivatives.items() if name not in counters}
    initial = {name: expr for name, expr in start.items() if name not in counters}
    held = {name: start[name] for name in counters}

    strata = model.strata
    if strata:
        strata = with_states(strata, tuple(n for n in strata.states if n not in counters))
    return model.replace(
        equations=derived(equations),
        initial=derived(initial),
        definitions=derived(model.definitions) | derived(held),
        flows=None,
        strata=strata,
    )


def settle(form: NumericalForm, start: Values) -> Rest:
    """Follow the solution to its rest. Raises ReductionError if it has none."""
    model = form.model
    fastest = form.fastest_rate(start) or 1 / (model.time or 1.0)
    span = 1 / fastest
    sizes = {name: float(np.abs(value).max()) for name, value in start.items()}

    # A state that starts at zero has the size that its rate gives it in that span. Each round
    # reaches one state further along a chain.
    for _ in sizes:
        point = {name: np.float64(size) for name, size in sizes.items()}
        evaluate = Evaluator(model, constants(model) | point)
        for name, rate in model.derivatives.items():
            if not sizes[name]:
                speed = np.nan_to_num(np.abs(evaluate(rate)).max())
                sizes[name] = float(speed) * span

    sizes = {name: size or 1.0 for name, size in sizes.items()}
    return come_to_rest(form, start, sizes, span)
