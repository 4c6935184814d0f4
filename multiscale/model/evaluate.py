"""The values of expressions, with any namespace like NumPy's. No code is generated or executed."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy as sp

from multiscale.errors import InputError
from multiscale.model import nodes, traits
from multiscale.model.limit import with_limit
from multiscale.model.memo import remembered
from multiscale.model.model import Model, cell_symbols
from multiscale.model.operations import ORDINARY, operation
from multiscale.model.removable.poles import Singularities
from multiscale.model.series import NoSeries
from multiscale.model.strata import CellMap, map_of
from multiscale.model.traits import Trait

# Keyed by the name of the node's class. sympy turns some expressions into Abs, sign or cot.
_FUNCTIONS = {
    **{name: name for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"Absolute": "abs", "Abs": "abs", "Sign": "sign", "sign": "sign", "Floor": "floor"},
    **{"Minimum": "minimum", "Maximum": "maximum"},
}
_COMPARISONS = {"<": "less", "<=": "less_equal", "==": "equal", "!=": "not_equal"}
# Python's division of whole numbers raises an error where it would overflow.
_LARGEST_FLOAT = 10**308
# Every whole number below this is a float.
_EXACT_WHOLE = 2**53
_JUMPING = ("floor", "sign")
# The last place also counts where a domain ends at 1, since a quotient may just arrive there.
_DECIDING = (*_JUMPING, "arcsin", "arccos", "arccosh", "arctanh")
_BASES = {sp.log(10): "log10", sp.log(2): "log2"}
# The formula for a limit may have a singular point of its own, and so on, this many times.
_NESTED_LIMITS = 3


def can_evaluate(expr: sp.Expr) -> bool:
    """Whether it is real and finite as written, and has only functions that Evaluator knows."""
    if expr.has(sp.I, sp.zoo, sp.nan, sp.oo, -sp.oo):
        return False
    calls = expr.atoms(sp.Function)
    return all(isinstance(call, nodes.Node) or type(call).__name__ in _FUNCTIONS for call in calls)


def cell_map(model: Model, coupling: nodes.Coupling) -> CellMap:
    """The linear map of a coupling, made once for a model."""
    strata = model.strata
    assert strata is not None
    key: tuple[Any, ...] = ("cell map", type(coupling), coupling.names)
    return remembered(model, key, lambda: map_of(strata, coupling))


def class_totals(link: CellMap, values: Any, xp: Any) -> Any:
    """Shape (cells, ...) to (classes, ...): the first two steps of a CellMap."""
    if link.classes == 1:
        totals = xp.sum(values, axis=0, keepdims=True)
    elif np.array_equal(link.source, np.arange(link.classes)):
        totals = values
    elif xp is np:
        totals = np.zeros((link.classes, *values.shape[1:]))
        np.add.at(totals, link.source, values)
    else:
        totals = xp.zeros((link.classes, *values.shape[1:])).at[link.source].add(values)
    return totals if link.mixing is None else xp.tensordot(link.mixing, totals, 1)


def constants(model: Model) -> dict[str, Any]:
    """The parameters, as numbers, and the columns, of shape (cells,)."""
    parameters = {name: np.float64(value) for name, value in model.parameters.items()}
    return parameters | dict(model.strata.columns if model.strata else {})


def small_value(model: Model, given: Mapping[str, Any] | None = None) -> Any:
    """That of the smallest parameter, at the model's own constants or at those `given`."""
    name = model.small[-1]
    given = constants(model) if given is None else given
    return given[name] if name in given else Evaluator(model, given)(nodes.symbol(name))


def cell_outputs(model: Model) -> list[str]:
    """The outputs that have a value for each cell, here or before the model was reduced."""
    source = model
    while source.origin:
        source = source.origin.model
    per_cell = cell_symbols(model) | cell_symbols(source)
    return [name for name in model.outputs if nodes.symbol(name) in per_cell]


def beside_times(values: Mapping[str, Any]) -> dict[str, Any]:
    """Per-cell values as (cells, 1), so that they broadcast against an axis of times or runs."""
    return {name: v[:, None] if np.ndim(v) else v for name, v in values.items()}


class _Forms:
    """What is known of the expressions of a model, whatever its numbers."""

    def __init__(self, model: Model) -> None:
        definitions = model.definitions
        self.can_cancel = Trait(definitions, traits.can_cancel)
        self.has_domain = Trait(definitions, traits.has_domain)
        self.can_be_undefined = Trait(definitions, traits.can_be_undefined)
        self.singularities = Singularities(definitions, model.states, partial(_as_written, model))


def _as_written(model: Model, values: dict[sp.Symbol, Any]) -> "Evaluator":
    """An evaluator that takes no limits, for the search for them."""
    evaluate = Evaluator(model, {})
    evaluate.known |= values
    evaluate._limits_left = 0
    return evaluate


class Evaluator:
    """Evaluates expressions of a model at one point, each shared part once.

    Per-cell values have shape (cells,), or (cells, 1) beside values that have an axis of times.

    The value given for "t" is the time since the model's `begin`, as everywhere in the solvers.

    A removable singularity gets its limit (`removable`). Whatever feeds a decision is computed
    with the exact operations of `operations.py`, so that all namespaces decide alike.
    """

    def __init__(self, model: Model, values: Mapping[str, Any], xp: Any = np) -> None:
        self.model = model
        self.xp = xp
        self.known: dict[sp.Basic, Any] = {nodes.symbol(n): v for n, v in values.items()}
        self.trailing = np.ndim(values.get("t", 0.0))
        self._forms = remembered(model, "forms", lambda: _Forms(model))
        self._given = values.keys()
        self._exact = False
        self._known_exactly: dict[sp.Basic, Any] = {}
        self._limits_left = _NESTED_LIMITS
        if "t" in values:
            self.known[nodes.ELAPSED] = values["t"]
            if model.begin:
                add = self._operation("add", exact=True)
                self.known[nodes.TIME] = add(values["t"], np.float64(model.begin))

    def __call__(self, expr: sp.Expr) -> Any:
        with np.errstate(all="ignore"):
            return self._value(expr)

    def exactly(self, expr: sp.Expr) -> Any:
        """The value as a comparison or a floor sees it."""
        outer = self._exact
        self._exact = True
        try:
            return self(expr)
        finally:
            self._exact = outer

    def _store(self, expr: sp.Basic) -> dict[sp.Basic, Any]:
        """Where the value of an expression is kept. What was given is the same in both modes."""
        if not self._exact or isinstance(expr, nodes.AfterLayer | nodes.AtTrigger):
            return self.known
        if expr.is_Symbol and (expr.name in self._given or expr.name not in self.model.definitions):
            return self.known
        return self._known_exactly

    def _value(self, expr: sp.Expr) -> Any:
        store = self._store(expr)
        value = store.get(expr)
        if value is None:
            value = store[expr] = self._compute(expr)
        return value

    def _definition(self, name: sp.Symbol) -> Any:
        # A stack of our own, since a chain of definitions may be longer than Python's.
        pending = [name]
        while pending:
            expr = self.model.definitions[pending[-1].name]
            used = (s for s in expr.free_symbols if s.name in self.model.definitions)
            missing = [s for s in used if s not in self._store(s)]
            if missing:
                pending += sorted(missing, key=str)
            else:
                self._store(name)[pending.pop()] = self._value(expr)
        return self._store(name)[name]

    def _operation(self, name: str, exact: bool = False) -> Any:
        """A function of the namespace, or its exact twin if it has one and that is called for."""
        wanted = (exact or self._exact) and f"exact_{name}" in ORDINARY
        return operation(self.xp, f"exact_{name}" if wanted else name)

    def _compute(self, expr: sp.Expr) -> Any:
        if expr.is_Symbol:
            return self._definition(expr)
        if expr.is_Rational and abs(expr.p) < _LARGEST_FLOAT:
            return np.float64(expr.p / expr.q)
        if expr.is_Atom:
            return np.float64(float(expr) if expr.is_extended_real else np.nan)
        if isinstance(expr, nodes.Coupling):
            return self._coupling(expr)
        if expr.is_Pow and expr.exp.is_Rational:
            return self._power(*expr.args)
        if expr.is_Add or expr.is_Mul or expr.is_Pow:
            return self._with_remedy(expr)
        if isinstance(expr, nodes.Comparison):
            return self._defined(self._comparison(expr), *expr.args)
        if isinstance(expr, nodes.Where):
            return self._where(*expr.args)
        return self._function(expr)

    def _plainly(self, expr: sp.Expr) -> Any:
        if expr.is_Pow:
            return self._power(*expr.args)
        return self._sum(expr) if expr.is_Add else self._product(expr)

    def _with_remedy(self, expr: sp.Expr) -> Any:
        """A sum, product or power, with its limit taking over near each removable singularity."""
        remedy = self._forms.singularities.remedy(expr) if self._limits_left else None
        if remedy is None:
            return self._plainly(expr)
        if remedy.parts:
            return reduce(self.xp.add, map(self._value, remedy.parts))

        value = self._plainly(expr) if remedy.instead is None else self._value(remedy.instead)
        self._limits_left -= 1
        for limit in remedy.limits:
            with suppress(NoSeries):
                value = with_limit(self.xp, self._value, limit, value)
        self._limits_left += 1
        return value

    def _function(self, expr: sp.Expr) -> Any:
        name = "tan" if isinstance(expr, sp.cot) else _FUNCTIONS.get(type(expr).__name__)
        if name is None:
            raise InputError(f"Cannot evaluate {expr}. Write it with the documented functions.")

        # The last place of the argument decides a jump, or on which side of a domain it lies.
        decides = name in _DECIDING or (name == "log" and self._forms.can_cancel(expr.args[0]))
        evaluate = self.exactly if decides else self._value
        value = self._operation(name)(*map(evaluate, expr.args))
        if name in _JUMPING:
            # A solver holds a jump fixed within a step, and would not see its argument fail.
            return self._defined(value, *expr.args)
        return self._operation("divide")(1.0, value) if isinstance(expr, sp.cot) else value

    def _comparison(self, expr: nodes.Comparison) -> Any:
        compare = getattr(self.xp, _COMPARISONS[expr.word])
        return self.xp.where(compare(*map(self.exactly, expr.args)), 1.0, 0.0)

    def _defined(self, value: Any, *tested: sp.Expr) -> Any:
        """`value`, or NaN if one of `tested` is NaN. IEEE's tests just fail there."""
        xp = self.xp
        sides = [self.exactly(side) for side in tested if self._forms.can_be_undefined(side)]
        if not sides:
            return value
        defined = reduce(xp.logical_and, (xp.equal(side, side) for side in sides))
        # Written as 0/1 or 0/0, since a constant NaN would leave the sign of the value unknown.
        flaw = self._operation("divide", exact=True)(0.0, xp.where(defined, 1.0, 0.0))
        return xp.add(value, flaw)

    def _where(self, test: sp.Expr, then: sp.Expr, otherwise: sp.Expr) -> Any:
        xp = self.xp
        single = isinstance(test, nodes.Comparison)
        holds = xp.not_equal(self._comparison(test) if single else self.exactly(test), 0.0)
        value = xp.where(holds, self._value(then), self._value(otherwise))
        return self._defined(value, *(test.args if single else [test]))

    def _operands(self, args: Sequence[sp.Expr]) -> list[Any]:
        """Of tests that are joined, one may guard another, as in (x > 0)*(log(x) < 1)."""
        tests = [arg for arg in args if isinstance(arg, nodes.Comparison)]
        joined = tests if len(tests) > 1 else []
        return [self._comparison(arg) if arg in joined else self._value(arg) for arg in args]

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Any:
        if self._exact and exponent.is_Rational and exponent < 0:
            return self._operation("divide")(1.0, self._power(base, -exponent))
        if exponent.is_Integer and not self._exact:
            return self._whole_power(self._value(base), int(exponent))

        decides = not exponent.is_Integer and self._forms.can_cancel(base)
        value = self.exactly(base) if decides else self._value(base)
        if exponent is sp.S.One:
            return value
        if exponent is sp.S.Half:
            return self.xp.sqrt(value)
        if exponent == 2:
            return self._operation("multiply")(value, value)
        return self._operation("power")(value, self._value(exponent))

    def _whole_power(self, base: Any, exponent: int) -> Any:
        return base**exponent

    def _sum(self, expr: sp.Add) -> Any:
        if not self._exact:
            return reduce(self.xp.add, self._operands(expr.args))

        # sympy holds (n + 1)/49 as n/49 + 1/49.
        common = _common_denominator(expr)
        if 1 < common < _EXACT_WHOLE:
            whole = sp.Add(*(term * common for term in expr.args))
            return self._operation("divide")(self._value(whole), np.float64(common))

        # XLA would add up the numbers of two nested sums first.
        nested = any(traits.meaning(self.model.definitions, term).is_Add for term in expr.args)
        add = self._operation("add") if nested else self.xp.add
        return reduce(add, self._operands(expr.args))

    def _product(self, expr: sp.Mul) -> Any:
        """sympy holds x/y as x*y^-1, and n/49 as (1/49)*n. Either would round twice."""
        exact = self._exact
        above, below = self._as_quotient(expr)
        logarithms = self._logarithms(above, below) if exact or self.xp is np else []
        factors = [*self._operands(above), *logarithms] or [1.0]
        # Fused with the subtraction in a - b*floor(a/b), the product would leave a remainder of 0
        # slightly negative.
        counts = any(isinstance(factor, nodes.Floor) for factor in above)
        multiply = self._operation("multiply", exact=counts or self._hides_undefined(expr))
        divisors = [self._value(divisor) for divisor in below]
        if exact and divisors:
            # One division gives the nearest float to a quotient of whole numbers.
            divisors = [reduce(multiply, divisors)]
        return reduce(self._operation("divide"), divisors, reduce(multiply, factors))

    def _as_quotient(self, expr: sp.Mul) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """The factors of a product that are multiplied, and those that are divided by."""
        exact = self._exact
        above = []
        below = []
        for factor in expr.args:
            # Compiled code keeps the quicker product, where nothing is decided by it.
            if _is_a_plain_fraction(factor) and (exact or (self.xp is np and abs(factor.p) == 1)):
                if factor.p != 1:
                    above.append(sp.Integer(factor.p))
                below.append(sp.Integer(factor.q))
            elif traits.divides(factor) and (exact or factor.exp == -1):
                below.append(factor.base**-factor.exp)
            else:
                above.append(factor)
        return above, below

    def _logarithms(self, above: list[sp.Expr], below: list[sp.Expr]) -> list[Any]:
        """Take each log(x)/log(10) out of a quotient, as log10(x). Likewise for the base 2."""
        found = []
        for base in [divisor for divisor in below if divisor in _BASES]:
            if logarithm := next((f for f in above if isinstance(f, sp.log)), None):
                above.remove(logarithm)
                below.remove(base)
                argument = logarithm.args[0]
                value = self.exactly if self._forms.can_cancel(argument) else self._value
                found.append(self._operation(_BASES[base])(value(argument)))
        return found

    def _hides_undefined(self, expr: sp.Mul) -> bool:
        """Whether a factor is defined as 0, so that a graph would drop one that may be NaN."""
        definitions = self.model.definitions
        zero = any(traits.meaning(definitions, factor) is sp.S.Zero for factor in expr.args)
        return zero and self._forms.has_domain(expr)

    def _coupling(self, node: nodes.Coupling) -> Any:
        xp = self.xp
        link = cell_map(self.model, node)
        operand = self._value(node.operand)
        cells = (len(link.source),) + (1,) * self.trailing
        operand = xp.broadcast_to(operand, np.broadcast_shapes(np.shape(operand), cells))
        totals = class_totals(link, operand, xp)
        if isinstance(node, nodes.Total):
            return totals[0]
        # A cell that has no neighbour reads the zero at the end.
        padded = xp.concatenate([totals, xp.zeros_like(totals[:1])])
        return padded[link.target]


def _is_a_plain_fraction(expr: sp.Expr) -> bool:
    """Whether it is p/q, with a q over 1, and both are floats exactly."""
    return bool(expr.is_Rational) and 1 < expr.q < _EXACT_WHOLE and abs(expr.p) < _EXACT_WHOLE


def _common_denominator(total: sp.Add) -> int:
    """That of a sum in which every term with a name is divided by a whole number. Else 1."""
    named = [term for term in total.args if not term.is_Rational]
    denominators = [term.as_coeff_Mul(rational=True)[0].q for term in named]
    return 1 if 1 in denominators else math.lcm(*denominators)
