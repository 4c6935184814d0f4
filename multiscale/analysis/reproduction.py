"""`r0`: the spectral radius of the next-generation matrix F V^-1, at the uninfected equilibrium."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from multiscale.analysis.generations import new_infections, transitions
from multiscale.analysis.r0_formula import r0_formula
from multiscale.analysis.rest import totals
from multiscale.analysis.steady.cells import with_field
from multiscale.analysis.steady.radius import radius, radius_with_cells
from multiscale.analysis.steady.uninfected import uninfected_equilibrium
from multiscale.errors import InputError, suggest
from multiscale.model.calculus import dependence
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.event_checks import refuse_events
from multiscale.model.model import Model, check_model
from multiscale.model.printer import to_text
from multiscale.model.reading import read_names
from multiscale.model.scales import Field, inlined_field
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.numeric.form import NumericalForm, Values

# With strata, F and V are dense up to so many infected states.
_LARGEST_DENSE = 2000
# A model with more infected states than this has no formula that anyone would read.
_MOST_IN_A_FORMULA = 40


@dataclass(frozen=True, repr=False)
class Reproduction:
    """What `r0` returns.

    Attributes
    ----------
    value : float
        The basic reproduction number.
    formula : sympy.Expr or None
        Its closed form, if it has one. A state in it has its `equilibrium` value.
    equilibrium : mapping of str to float
        The uninfected equilibrium at which it is taken.
    new_infections : mapping of str to sympy.Expr
        For each infected state, the terms that were counted as new infections.
    """

    value: float
    formula: sp.Expr | None
    equilibrium: Mapping[str, float]
    new_infections: Mapping[str, sp.Expr]

    def to_dict(self) -> dict[str, Any]:
        """The result as values for JSON.

        Returns
        -------
        dict
            Every field, with expressions as text and the value as "r0".

        Examples
        --------
        >>> from multiscale import Model, r0
        >>> sis = Model({"I": "b*(1 - I)*I - g*I"}, {"I": 0.01}, {"b": 0.5, "g": 0.25})
        >>> r0(sis, "I").to_dict()["formula"]
        'b/g'
        """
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
    """The basic reproduction number, by the next-generation matrix.

    The value depends on which terms count as new infections, so the result lists them. The method
    is that of van den Driessche and Watmough, Math. Biosci. 180, 2002.

    Parameters
    ----------
    model : Model
        Differential equations that do not depend on t.
    infected : str or sequence of str
        The states that carry the infection, as a list or as "E,I".

    Returns
    -------
    Reproduction
        With the `value`, its `formula` or None, the uninfected `equilibrium` at which it is taken,
        and the terms that count as `new_infections`.

    Raises
    ------
    InputError
        If a name is no state, or no term makes new infections.
    ReductionError
        If there is no uninfected equilibrium, or the infected never leave.

    Examples
    --------
    >>> from multiscale import Model, r0
    >>> sis = Model({"I": "b*(1 - I)*I - g*I"}, {"I": 0.01}, {"b": 0.5, "g": 0.25})
    >>> found = r0(sis, "I")
    >>> found.value, found.formula
    (2.0, b/g)
    """
    check_model(model)
    refuse_events(model)
    names = read_names(infected, "infected")
    for name in names or ("",):
        if name not in model.derivatives:
            raise InputError(f"infected: '{name}' is no state. {suggest(name, model.derivatives)}")
    if model.constraints or NumericalForm(model).system.depends_on_time:
        raise InputError("R0 needs differential equations that do not depend on t.")

    field = inlined_field(model)
    new = new_infections(model, names)
    with np.errstate(all="ignore"):
        point = uninfected_equilibrium(model, field, names)
    if not any(map(dependence(new), new.values())):
        raise InputError(
            "No term makes new infections. List every infected state, or use [[flows]]."
        )

    # Infection from outside, which must be zero, would only clutter the formula.
    nobody = dict.fromkeys(new, sp.S.Zero)
    outside = {s for x in new for s in field[x].xreplace(nobody).free_symbols}
    off = {s: sp.S.Zero for s in outside if model.parameters.get(s.name) == 0}
    new = {x: rate.xreplace(off) for x, rate in new.items()}
    field = {x: rate.xreplace(off) for x, rate in field.items()}

    moves = {x: transitions(model, field[x], new[x]) for x in new}
    value = _radius(model, new, moves, point)
    formula = None
    if len(new) <= _MOST_IN_A_FORMULA:
        evaluate = Evaluator(model, constants(model) | point)
        formula = r0_formula(model, field, new, moves, evaluate, value)
    listed = {x.name: rate for x, rate in new.items() if rate != 0}
    return Reproduction(value, formula, totals(model, point, model.states), listed)


def _radius(model: Model, new: Field, moves: Field, point: Values) -> float:
    """The spectral radius of F V^-1. F and -V are the Jacobians of `new` and of `moves`."""
    form = NumericalForm(with_field(model, new))
    rows = form.positions(state.name for state in new)
    f = form.jacobian(point)
    minus_v = NumericalForm(with_field(model, moves)).jacobian(point)
    if not (isinstance(f, LowRank) and isinstance(minus_v, LowRank)):
        infected = np.ix_(rows, rows)
        return radius(np.asarray(f)[infected], -np.asarray(minus_v)[infected])

    f = f.part(rows, rows)
    minus_v = minus_v.part(rows, rows)
    if len(rows) > _LARGEST_DENSE:
        shared = int(np.sum(rows < len(form.system.shared)))
        return radius_with_cells(f, minus_v, shared)
    identity = np.eye(len(rows))
    return radius(f.apply(identity), -minus_v.apply(identity))
