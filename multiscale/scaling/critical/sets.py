"""`small_parameters`: the sets of parameters whose smallness gives a Tikhonov reduction.

Each set of parameters is set to 0 in turn. It is critical if the field that is left has a manifold
of equilibria of the wanted dimension, across which its Jacobian is regular (Goeke, Walcher and
Zerz, J. Differential Equations 259, 2015).
"""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, combinations
from typing import Any

import sympy as sp

from multiscale.errors import InputError
from multiscale.model import scales
from multiscale.model.model import Model, check_model
from multiscale.model.nodes import TIME, symbol
from multiscale.model.printer import to_text
from multiscale.model.scales import Field
from multiscale.model.sizes import tree_size
from multiscale.reduction.invariants import linear_invariants
from multiscale.scaling.critical.components import Component, Fraction, Splitter
from multiscale.scaling.critical.manifolds import Manifold, manifold_of

# Every subset of the parameters is tried, so each one more doubles the work.
MAX_PARAMETERS = 10
MAX_STATES = 6
# The Routh-Hurwitz conditions are written out up to a cubic.
MAX_FAST = 3
# Factoring cannot be interrupted, so its input is limited: in the nodes of all rates, in the
# highest power in them, and in the terms of their fractions.
_MAX_NODES = 600
_MAX_POWER = 8
_MAX_TERMS = 120
_TRY_AUTO = "Try reduce --auto, which takes larger models."


@dataclass(frozen=True)
class CriticalSet:
    """Parameters that give a reduction when they are small together.

    Attributes
    ----------
    small : tuple of str
        Their names.
    minimal : bool
        Whether no part of the set is critical too.
    manifolds : tuple of Manifold
        The slow manifolds that it gives, each with its reduced equations.
    """

    small: tuple[str, ...]
    minimal: bool
    manifolds: tuple[Manifold, ...]


@dataclass(frozen=True, repr=False)
class SmallParameters:
    """What `small_parameters` returns. It prints as a list.

    Attributes
    ----------
    model : str
        The model's name.
    slow : int
        The number of states that each reduction leaves.
    sets : tuple of CriticalSet
        The smallest first.
    complete : bool
        Whether the list is known to lack none.
    scope : str
        What the list is complete for.
    conserved : mapping of str to sympy.Expr
        The states that conservation laws removed beforehand.
    totals : mapping of str to sympy.Expr
        The meaning of each conserved total that became a parameter.
    """

    model: str
    slow: int
    sets: tuple[CriticalSet, ...]
    complete: bool
    scope: str
    conserved: Mapping[str, sp.Expr]
    totals: Mapping[str, sp.Expr]

    def to_dict(self) -> dict[str, Any]:
        """The result as values for JSON.

        Returns
        -------
        dict
            Every field, with expressions as text.

        Examples
        --------
        >>> import multiscale
        >>> equations = {"x": "-a*z", "z": "b*(x - z)"}
        >>> model = multiscale.Model(equations, {"x": 1, "z": 0}, {"a": 1, "b": 1})
        >>> multiscale.small_parameters(model).to_dict()["sets"][0]["small"]
        ['a']
        """
        return {name: _as_text(value) for name, value in vars(self).items()}

    def __str__(self) -> str:
        least = sum(found.minimal for found in self.sets)
        count = f"{len(self.sets)} {'set' if len(self.sets) == 1 else 'sets'}"
        verb = "is" if least == 1 else "are"
        lines = [f"{self.model}: {count}, of which {least} {verb} minimal", self.scope]
        lines += [f"Conserved: {n} = {to_text(expr)}" for n, expr in self.conserved.items()]
        lines += [f"where {n} is {to_text(expr)}" for n, expr in self.totals.items()]
        for found in self.sets:
            names = ", ".join(found.small) or "none"
            remark = " (minimal)" if found.minimal else ""
            lines += ["", f"Small: {names}{remark}"]
            lines += [line for manifold in found.manifolds for line in _lines(manifold)]
        return "\n".join(lines)

    __repr__ = __str__


def _as_text(value: Any) -> Any:
    if isinstance(value, CriticalSet | Manifold):
        return _as_text(vars(value))
    if isinstance(value, Mapping):
        return {name: _as_text(part) for name, part in value.items()}
    if isinstance(value, tuple):
        return list(map(_as_text, value))
    return to_text(value) if isinstance(value, sp.Expr) else value


def _lines(manifold: Manifold) -> list[str]:
    formulas = manifold.formulas
    places = [
        f"{z} = {to_text(formulas[z])}" if z in formulas else f"0 = {to_text(equation)}"
        for z, equation in zip(manifold.fast, manifold.equations, strict=True)
    ]
    tests = " and ".join(f"{to_text(test)} > 0" for test in manifold.attracts_if)
    rates = (f"    {name}' = {to_text(rate)}" for name, rate in manifold.reduced.items())
    return [f"  On {', '.join(places)}, which attracts where {tests}:", *rates]


def small_parameters(model: Model, slow: int | None = None) -> SmallParameters:
    """The sets of parameters that give a reduction when they are small together.

    Parameters
    ----------
    model : Model
        Its rates are ratios of polynomials. The values of its parameters play no part.
    slow : int, optional
        The states that are to be left. By default, one fewer than the conservation laws leave.

    Returns
    -------
    SmallParameters
        Its `sets` have the `small` names, whether they are `minimal`, and their `manifolds`.

    Raises
    ------
    InputError
        If the model is not rational, or is too large.

    Examples
    --------
    >>> import multiscale
    >>> equations = {"x": "-a*z", "z": "b*(x - z)"}
    >>> model = multiscale.Model(equations, {"x": 1, "z": 0}, {"a": 1, "b": 1})
    >>> first = multiscale.small_parameters(model).sets[0]
    >>> first.small, first.manifolds[0].reduced
    (('a',), {'x': -a*x})
    """
    rates, conserved, totals = _without_laws(_rational_field(model), model)
    used = set().union(*(rate.free_symbols for rate in rates.values()))
    parameters = [p for p in (*map(symbol, model.parameters), *totals) if p in used]
    slow = _checked_slow(slow, len(rates), len(parameters))
    field = sp.field([*rates, *parameters], sp.QQ)[0]
    fractions = [field.from_expr(rate) for rate in rates.values()]
    if sum(len(f.numer) + len(f.denom) for f in fractions) > _MAX_TERMS:
        raise InputError(f"Multiplied out, the rates have over {_MAX_TERMS} terms. {_TRY_AUTO}")

    splitter = Splitter(len(rates), codimension=len(rates) - slow)
    sets: list[CriticalSet] = []
    # The smallest sets come first, so a set is minimal unless it holds an earlier one.
    positions = range(len(rates), field.ngens)
    by_size = (combinations(positions, size) for size in range(len(positions) + 1))
    for chosen in chain.from_iterable(by_size):
        if manifolds := tuple(_manifolds(fractions, chosen, splitter)):
            small = tuple(field.symbols[k].name for k in chosen)
            is_minimal = not any(set(found.small) < set(small) for found in sets)
            sets.append(CriticalSet(small, is_minimal, manifolds))
    return SmallParameters(
        model.name,
        slow,
        tuple(sets),
        splitter.is_complete,
        _scope(splitter.is_complete, slow, parameters),
        {state.name: expr for state, expr in conserved.items()},
        {total.name: expr for total, expr in totals.items()},
    )


def _rational_field(model: Model) -> Field:
    """The rates with exact numbers. Raises InputError unless they are small rational functions."""
    check_model(model)
    if model.strata or model.constraints or model.events:
        raise InputError(
            "Small parameters are listed for a model without strata, algebraic states or events."
        )
    rates = scales.inlined_field(model)
    if sum(map(tree_size, rates.values())) > _MAX_NODES:
        raise InputError(f"The equations of '{model.name}' are too long to list. {_TRY_AUTO}")
    for state, rate in rates.items():
        for part in sp.preorder_traversal(rate):
            is_power = part.is_Pow and part.exp.is_Integer and abs(part.exp) <= _MAX_POWER
            if part == TIME or not (is_power or part.is_Add or part.is_Mul or _is_plain(part)):
                raise InputError(
                    f"[equations] {state}: small parameters are listed for ratios of polynomials "
                    f"in the states and parameters, with powers up to {_MAX_POWER}. This has "
                    f"{to_text(part):.60}. Try reduce --auto, which takes any rate."
                )
    exact = {
        x: sp.Rational(repr(float(x))) for rate in rates.values() for x in rate.atoms(sp.Float)
    }
    return {state: rate.xreplace(exact) for state, rate in rates.items()}


def _is_plain(part: sp.Basic) -> bool:
    return bool(part.is_Symbol or part.is_Number)


def _without_laws(rates: Field, model: Model) -> tuple[Field, Field, Field]:
    """The rates that are left, the states that are gone, and the totals that are new parameters."""
    start = scales.inlined_start(model)
    taken = scales.names_of(model)
    gone = Field()
    totals = Field()
    for law in linear_invariants([rates], ()):
        total = law.expression.xreplace(start)
        if not total.is_Symbol:
            # It may be small as a whole, so it needs a name.
            first = next(iter(law.weights))
            total = symbol(scales.fresh(f"{first}_total", taken))
            taken.add(total.name)
            totals[total] = law.expression
        gone[law.last_state] = total - (law.expression - law.last_state)

    left = {x: rate.xreplace(gone) for x, rate in rates.items() if x not in gone}
    return left, gone, totals


def _checked_slow(slow: int | None, states: int, parameters: int) -> int:
    if states > MAX_STATES or parameters > MAX_PARAMETERS:
        raise InputError(
            f"Small parameters are listed for up to {MAX_STATES} states and {MAX_PARAMETERS} "
            f"parameters. After its conservation laws this model has {states} and {parameters}. "
            "Write the parameters that cannot be small as numbers, or try reduce --auto."
        )
    if states < 2:
        raise InputError("After its conservation laws this model has no two states to separate.")
    least = max(1, states - MAX_FAST)
    if slow is not None and not (isinstance(slow, numbers.Integral) and least <= slow < states):
        raise InputError(
            f"slow: after its conservation laws this model has {states} states, so give a whole "
            f"number from {least} to {states - 1}, not {slow!r}."
        )
    return states - 1 if slow is None else int(slow)


def _manifolds(
    rates: Sequence[Fraction], small: Sequence[int], splitter: Splitter
) -> Iterator[Manifold]:
    """For the parameters at these positions."""
    field = rates[0].field

    def of_degree(polynomial: Any, degree: int) -> Fraction:
        """The terms of this total degree in the small parameters."""
        terms = {
            powers: coefficient
            for powers, coefficient in polynomial.items()
            if sum(powers[k] for k in small) == degree
        }
        return field(field.ring.from_dict(terms))

    if not all(of_degree(rate.denom, 0) for rate in rates):
        return
    fast_part = [of_degree(rate.numer, 0) / of_degree(rate.denom, 0) for rate in rates]
    components = list(splitter.components([rate.numer for rate in fast_part]))
    if not components:
        return

    # The term of first order in a quotient p/q is (p1 - q1 p0/q0)/q0.
    slow_part = [
        (of_degree(rate.numer, 1) - first * of_degree(rate.denom, 1)) / of_degree(rate.denom, 0)
        for rate, first in zip(rates, fast_part, strict=True)
    ]
    seen: list[Component] = []
    for component in components:
        manifold = manifold_of(component, fast_part, slow_part)
        mu = [field(equation.polynomial) for equation in component.equations]
        if manifold and not any(all(map(other.is_zero, mu)) for other in seen):
            seen.append(component)
            yield manifold


def _scope(is_complete: bool, slow: int, parameters: Sequence[sp.Symbol]) -> str:
    names = ", ".join(map(str, parameters)) or "no parameter"
    states = "states" if slow > 1 else "state"
    subject = f"reductions to {slow} {states} in which some of {names} shrink alike"
    if is_complete:
        return f"The list is complete for {subject}, while the others keep general values."
    return f"The list may miss {subject}, since a factor was linear in no state."
