"""The values of expressions, with any namespace like NumPy's. No code is generated or executed."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from multiscale.errors import InputError
from multiscale.model import nodes
from multiscale.model.memo import remembered
from multiscale.model.model import Model
from multiscale.model.strata import CellMap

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


def can_evaluate(expr: sp.Expr) -> bool:
    return not expr.has(sp.I, sp.zoo, sp.nan, sp.oo, -sp.oo) and all(
        isinstance(f, nodes.Node) or type(f).__name__ in _FUNCTIONS for f in expr.atoms(sp.Function)
    )


def cell_map(model: Model, coupling: nodes.Coupling) -> CellMap:
    strata = model.strata
    assert strata is not None
    key = ("cell map", type(coupling), coupling.names)
    return remembered(model, key, lambda: strata._map(coupling))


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


def cell_outputs(model: Model) -> list[str]:
    """The outputs that have a value for each cell, here or before the model was reduced."""
    source = model
    while source.origin:
        source = source.origin.model
    per_cell = model._per_cell | source._per_cell
    return [name for name in model.outputs if nodes.symbol(name) in per_cell]


def beside_times(values: Mapping[str, Any]) -> dict[str, Any]:
    """Per-cell values as (cells, 1), so that they broadcast against an axis of times or runs."""
    return {name: v[:, None] if np.ndim(v) else v for name, v in values.items()}


class Evaluator:
    """Evaluates expressions of a model at one point, each shared part once.

    Per-cell values have shape (cells,), or (cells, 1) beside values that have an axis of times.
    """

    def __init__(self, model: Model, values: Mapping[str, Any], xp: Any = np) -> None:
        self.model = model
        self.xp = xp
        self.known: dict[sp.Basic, Any] = {nodes.symbol(n): v for n, v in values.items()}
        self.trailing = np.ndim(values.get("t", 0.0))

    def __call__(self, expr: sp.Expr) -> Any:
        with np.errstate(all="ignore"):
            return self._value(expr)

    def _value(self, expr: sp.Expr) -> Any:
        value = self.known.get(expr)
        if value is None:
            value = self.known[expr] = self._compute(expr)
        return value

    def _definition(self, name: sp.Symbol) -> Any:
        # A stack of our own, since a chain of definitions may be longer than Python's.
        pending = [name]
        while pending:
            expr = self.model.definitions[pending[-1].name]
            missing = [s for s in expr.free_symbols if s not in self.known]
            if missing:
                pending += sorted(missing, key=str)
            else:
                self.known[pending.pop()] = self._value(expr)
        return self.known[name]

    def _compute(self, expr: sp.Expr) -> Any:
        xp = self.xp
        if expr.is_Symbol:
            return self._definition(expr)
        if expr.is_Rational and abs(expr.p) < _LARGEST_FLOAT:
            return np.float64(expr.p / expr.q)
        if expr.is_Atom:
            return np.float64(float(expr) if expr.is_extended_real else np.nan)
        if isinstance(expr, nodes.Coupling):
            return self._coupling(expr)
        if expr.is_Mul:
            return self._product(expr)
        args = [self._value(a) for a in expr.args]
        if expr.is_Add:
            return reduce(xp.add, args)
        if expr.is_Pow:
            if expr.exp is sp.S.Half:
                return xp.sqrt(args[0])
            return (
                self._whole_power(args[0], int(expr.exp))
                if expr.exp.is_Integer
                else xp.power(*args)
            )
        if isinstance(expr, nodes.Comparison):
            return xp.where(getattr(xp, _COMPARISONS[expr.word])(*args), 1.0, 0.0)
        if isinstance(expr, nodes.Where):
            return xp.where(xp.not_equal(args[0], 0.0), args[1], args[2])
        if isinstance(expr, sp.cot):
            return xp.divide(1.0, xp.tan(args[0]))
        if type(expr).__name__ not in _FUNCTIONS:
            raise InputError(f"Cannot evaluate {expr}. Write it with the documented functions.")
        return getattr(xp, _FUNCTIONS[type(expr).__name__])(*args)

    def _whole_power(self, base: Any, exponent: int) -> Any:
        return base**exponent

    def _product(self, expr: sp.Mul) -> Any:
        """sympy holds x/y as x*y^-1, which would round twice."""
        factors, divisors = [], []
        for arg in expr.args:
            if arg.is_Pow and arg.exp is sp.S.NegativeOne:
                divisors.append(self._value(arg.base))
            else:
                factors.append(self._value(arg))
        return reduce(self.xp.divide, divisors, reduce(self.xp.multiply, factors or [1.0]))

    def _coupling(self, node: nodes.Coupling) -> Any:
        xp, link = self.xp, cell_map(self.model, node)
        operand = self._value(node.operand)
        cells = (len(link.source),) + (1,) * self.trailing
        operand = xp.broadcast_to(operand, np.broadcast_shapes(np.shape(operand), cells))
        totals = class_totals(link, operand, xp)
        if isinstance(node, nodes.Total):
            return totals[0]
        return xp.concatenate([totals, xp.zeros_like(totals[:1])])[link.target]
