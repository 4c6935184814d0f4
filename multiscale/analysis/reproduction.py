"""`r0`: the spectral radius of the next-generation matrix F V^-1, at the uninfected equilibrium."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from scipy.sparse.linalg import LinearOperator, eigs

from multiscale.analysis.generations import new_infections
from multiscale.analysis.r0_formula import r0_formula
from multiscale.analysis.rest import totals
from multiscale.errors import InputError, ReductionError, suggest
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model, check_model
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.model.reading import derived, read_names
from multiscale.model.scales import Field, inlined_field
from multiscale.reduction.invariants import linear_invariants
from multiscale.solvers.layer import come_to_rest
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.linalg.rightmost import rightmost
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.start import start_of


@dataclass(frozen=True, repr=False)
class Reproduction:
    """`formula` is None if there is no closed form. A state in it has its `equilibrium` value."""

    value: float
    formula: sp.Expr | None
    equilibrium: Mapping[str, float]
    new_infections: Mapping[str, sp.Expr]

    def to_dict(self) -> dict[str, Any]:
        return {
            "r0": self.value,
            "formula": None if self.formula is None else to_text(self.formula),
            "equilibrium": dict(self.equilibrium),
            "new_infections": {name: to_text(e) for name, e in self.new_infections.items()},
        }

    def __str__(self) -> str:
        formula = "" if self.formula is None else f"{to_text(self.formula)} = "
        point = ", ".join(f"{name} = {value:.7g}" for name, value in self.equilibrium.items())
        terms = [f"  into {name}: {to_text(e)}" for name, e in self.new_infections.items()]
        return "\n".join(
            [f"R0 = {formula}{self.value:.7g}", f"at {point}", "New infections", *terms]
        )

    __repr__ = __str__


def r0(model: Model, infected: str | Sequence[str]) -> Reproduction:
    """The basic reproduction number of the `infected` states.

    The value depends on which terms count as new infections, so the result lists them.
    """
    check_model(model)
    names = read_names(infected, "infected")
    for name in names or ("",):
        if name not in model.derivatives:
            raise InputError(f"infected: '{name}' is no state. {suggest(name, model.derivatives)}")
    if model.constraints or NumericalForm(model).system.depends_on_time:
        raise InputError("R0 needs differential equations that do not depend on t.")
    new, field = new_infections(model, names), inlined_field(model)
    point = _uninfected(model, field, names)
    if not any(rate.has(*new) for rate in new.values()):
        raise InputError(
            "No term makes new infections. List every infected state, or use [[flows]]."
        )
    # Infection from outside, which must be zero, would only clutter the formula.
    outside = {s for x in new for s in field[x].xreplace(dict.fromkeys(new, 0)).free_symbols}
    off = {s: sp.S.Zero for s in outside if model.parameters.get(s.name) == 0}
    new, field = ({x: e.xreplace(off) for x, e in rates.items()} for rates in (new, field))
    moves = {x: field[x] - new[x] for x in new}
    value = _radius(model, new, moves, point)
    evaluate = Evaluator(model, constants(model) | point)
    formula = r0_formula(model, field, new, moves, evaluate, value)
    listed = {x.name: rate for x, rate in new.items() if rate != 0}
    return Reproduction(value, formula, totals(model, point, model.states), listed)


def _with_field(model: Model, field: Field) -> NumericalForm:
    rates = {name: field.get(symbol(name), sp.S.Zero) for name in model.states}
    return NumericalForm(model.replace(equations=derived(rates), flows=None))


def _uninfected(model: Model, field: Field, infected: Sequence[str]) -> Values:
    """Where the start leads without infection. A closed population keeps its size."""
    start, evaluate = start_of(model), Evaluator(model, constants(model))
    for law in linear_invariants([field], model._per_cell):
        weights = {str(getattr(part, "operand", part)): w for part, w in law.weights.items()}
        for name in weights.keys() & set(infected):
            alike = [
                n
                for n in weights
                if n in start and n not in infected and np.ndim(start[n]) == np.ndim(start[name])
            ]
            if home := max(alike, key=lambda n: np.sum(start[n]), default=None):
                start[home] = start[home] + start[name] * evaluate(weights[name] / weights[home])
                start[name] = 0 * start[name]
    start |= {name: 0 * start[name] for name in infected}
    zero = dict.fromkeys(map(symbol, infected), sp.S.Zero)
    rest = _with_field(model, {x: e.xreplace(zero) for x, e in field.items() if x not in zero})
    size = max(float(np.abs(v).max()) for v in start.values()) or 1.0
    span = 1 / (rest.fastest_rate(start) or 1.0)
    try:
        tails = come_to_rest(rest, start, dict.fromkeys(start, size), span)[0]
    except ReductionError:
        raise ReductionError(
            "Without infection the model comes to no rest, so it has no R0."
        ) from None
    point = {n: tail[0] * (np.abs(tail[0]) > 1e-10 * size) for n, tail in tails.items()}
    for x in zero:
        if np.any(Evaluator(model, constants(model) | point)(field[x].xreplace(zero)) != 0):
            raise ReductionError(
                f"With nobody infected, {x}' is {to_text(field[x].xreplace(zero)):.80}, so there "
                "is no uninfected equilibrium. Set infection from outside to zero."
            )
    return point


def _radius(model: Model, new: Field, moves: Field, point: Values) -> float:
    forms = [_with_field(model, field) for field in (new, moves)]
    z = forms[0].positions(x.name for x in new)
    f, v = (form.jacobian(point) for form in forms)
    lasting = ReductionError(
        "Without new infections the infected do not die out, so R0 is not finite. Give every "
        "infected state a way out."
    )
    if isinstance(f, LowRank) and isinstance(v, LowRank):
        f, v = f.part(z, z), v.part(z, z)
        if len(z) > 400:
            if not rightmost(v, int(np.sum(z < len(forms[0].system.shared)))).real < 0:
                raise lasting
            product = LinearOperator(f.shape, (f @ v.inverse()).apply, dtype=float)
            ones = np.ones(len(z))
            return float(abs(eigs(product, 1, v0=ones)[0][0])) if (product @ ones).any() else 0.0
        f, v = f.apply(np.eye(len(z))), v.apply(np.eye(len(z)))
    else:
        f, v = (np.asarray(matrix)[np.ix_(z, z)] for matrix in (f, v))
    if not (np.isfinite([f, v]).all() and np.linalg.eigvals(v).real.max() < 0):
        raise lasting
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(v, f))).max())
