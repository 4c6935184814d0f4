"""Algebraic states as definitions, or as fast states with the same solution.

A constraint c = 0 that has no formula becomes c' = -k c/eps, in the manner of Baumgarte (1972).
From a start on the constraint that changes nothing, and the state is now one more that a layer
holds on a manifold. The start is put on the constraint by a layer of its own, which is Newton's
method as a flow, so that it follows any change of the parameters.
"""

from typing import Any

import numpy as np
import sympy as sp

from multiscale.errors import ReductionError
from multiscale.model import scales
from multiscale.model.budget import Budget, attempt
from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.explicit import explicit
from multiscale.model.model import Model, Origin, cell_symbols
from multiscale.model.nodes import TIME, AfterLayer, symbol
from multiscale.model.reading import derived
from multiscale.model.remarks import remarked
from multiscale.model.scales import Field
from multiscale.reduction.conservation import without_states
from multiscale.reduction.elimination import SOLVE_STEPS, eliminate
from multiscale.reduction.forms.rewritten import Rewritten, restoring_rate
from multiscale.solvers.arithmetic.state import magnitude
from multiscale.solvers.landing import solve_from_start
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.start import start_of

# Two starts are the same root if they agree to this share of the size of a state.
_SAME_ROOT = 1e-6
# The tolerance to which the constraints are solved at the start, well within that share.
_RTOL = 1e-8


def without_constraints(model: Model) -> Rewritten:
    """A model with the same solution and no algebraic states."""
    if not model.constraints:
        return Rewritten(model)
    written = scales.inlined_definitions(model)
    residuals = {symbol(name): expr.xreplace(written) for name, expr in model.constraints.items()}
    formulas, left = explicit(residuals)
    if formulas:
        outputs = tuple(dict.fromkeys([*model.outputs, *model.states]))
        model = without_states(model, formulas, outputs, constraints=left)
    return _stabilised(model, left) if left else Rewritten(model)


def _stabilised(model: Model, residuals: Field) -> Rewritten:
    names = ", ".join(model.constraints)
    if model.events:
        raise ReductionError(
            f"'{model.name}' has both events and algebraic states with no formula ({names}), "
            "which would jump with the others. Write each as a fast equation, z' = (...)/eps."
        )
    path = solve_from_start(NumericalForm(model), np.zeros(1), rtol=_RTOL, atol=None)
    start = path.checked().at(0)
    eps = symbol(model.small[-1])

    # The drift keeps each residual as it is, and the Newton flow makes it decay as exp(-t).
    motion = scales.inlined_field(model) | {TIME: sp.S.One}
    changes = {state: along(residual, motion) for state, residual in residuals.items()}
    drift = _rates(model, residuals, start, changes)
    newton = _rates(model, residuals, start, residuals)

    def with_rates(rates: Field, **others: Any) -> Model:
        equations = derived(model.derivatives) | derived(rates)
        return model.replace(equations=equations, flows=None, constraints=None, **others)

    unrestored = with_rates(drift)
    rate = restoring_rate(unrestored, start) / eps ** scales.depth(unrestored)
    note = f"The algebraic states ({names}) are taken as fast ones that keep to their constraints."
    stabilised = with_rates(
        {a: drift[a] + rate * newton[a] for a in residuals},
        initial=derived({name: AfterLayer(symbol(name)) for name in model.states}),
        origin=Origin(_newton_flow(model, newton), 0),
        description=remarked(model.description, note),
    )
    _check_root(stabilised, start)
    return Rewritten(stabilised, {a: c.xreplace({eps: sp.S.Zero}) for a, c in residuals.items()})


def _rates(model: Model, residuals: Field, start: Values, others: Field) -> Field:
    """The rates of the algebraic states that cancel some `others` in the rate of each residual."""
    unknowns = {a: symbol(f"rate of {a}") for a in residuals}
    system = {unknowns[a]: along(c, unknowns) + others[a] for a, c in residuals.items()}
    per_cell = set(cell_symbols(model))
    per_cell |= {rate for state, rate in unknowns.items() if state in per_cell}
    evaluate = Evaluator(model, constants(model) | start | {"t": np.float64(0)})
    solution = attempt(lambda: eliminate(system, per_cell, evaluate, Budget(SOLVE_STEPS)))
    if solution is None:
        raise ReductionError(
            f"The constraints of {', '.join(model.constraints)} are too entangled to be "
            "differentiated in closed form. Write each as a fast equation, z' = (...)/eps."
        )
    return {a: solution[unknown] for a, unknown in unknowns.items()}


def _newton_flow(model: Model, newton: Field) -> Model:
    """A model whose layer takes the guesses to the root, and leaves the other states alone."""
    small = scales.fresh("newton", scales.names_of(model))
    equations = dict.fromkeys(model.states, sp.S.Zero)
    equations |= {a.name: rate / symbol(small) for a, rate in newton.items()}
    return model.replace(
        equations=derived(equations),
        flows=None,
        constraints=None,
        parameters={**model.parameters, small: 1.0},
        small=small,
    )


def _check_root(model: Model, start: Values) -> None:
    """The Newton flow must end on the root that a solve of the user's model starts from."""
    for name, value in start_of(model).items():
        size = max(magnitude(start[name]), magnitude(value))
        if magnitude(value - start[name]) > _SAME_ROOT * size + _SAME_ROOT**2:
            raise ReductionError(
                f"The constraint of {name} has several roots near its guess. Give a closer one."
            )
