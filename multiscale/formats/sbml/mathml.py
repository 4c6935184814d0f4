"""libsbml's formula trees to expressions, and back.

A Model has no truth values. A test is 1 or 0, so "and" is a product, and "or" a positive sum.
"""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import reduce
from itertools import pairwise
from typing import Any

import sympy as sp

from multiscale.errors import InputError
from multiscale.formats.sbml.document import library
from multiscale.model import nodes
from multiscale.model.sizes import built, written_out

# Each function with its reciprocal, by libsbml's names.
_TRIGONOMETRY = {
    "SIN": "CSC",
    "COS": "SEC",
    "TAN": "COT",
    "SINH": "CSCH",
    "COSH": "SECH",
    "TANH": "COTH",
}
_TESTS: dict[str, Callable[..., sp.Expr]] = {
    "LT": nodes.Less,
    "LEQ": nodes.LessEqual,
    "EQ": nodes.Equal,
    "NEQ": nodes.Unequal,
    "GT": lambda a, b: nodes.Less(b, a),
    "GEQ": lambda a, b: nodes.LessEqual(b, a),
}
# The factorial of the next number overflows.
_LARGEST_FACTORIAL = 170
# Every whole number below this is a float.
_EXACT_WHOLE = 2**53
# An e-notation with an exponent beyond this is 0 or infinite.
_LARGEST_EXPONENT = 400


class RateOf(nodes.Node):
    """Stands for rateOf() until all the equations are known."""

    word = "rateOf"


def truth(x: sp.Expr) -> sp.Expr:
    """1 where x is not 0, and else 0."""
    plain = all(isinstance(factor, nodes.Comparison) for factor in sp.Mul.make_args(x))
    return x if plain else nodes.Unequal(x, 0)


def _factorial(x: sp.Expr) -> sp.Expr:
    if x.is_Integer and 0 <= x <= _LARGEST_FACTORIAL:
        return sp.factorial(x)
    value = sp.Add(*(nodes.Equal(x, n) * sp.factorial(n) for n in range(_LARGEST_FACTORIAL + 1)))
    # This is 0/0 for anything but a whole number in the table.
    return value / nodes.Unequal(value, 0)


def _piecewise(*args: sp.Expr) -> sp.Expr:
    """The arguments are a value and its test, again and again, and then perhaps a default."""
    if len(args) < 2:
        # SBML leaves the value undefined, and this is NaN at every time.
        return args[0] if args else sp.log(-1 - nodes.Absolute(nodes.TIME))
    return nodes.Where(args[1], args[0], _piecewise(*args[2:]))


def _quotient(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """a/b, rounded towards 0."""
    return nodes.Sign(a / b) * nodes.Floor(nodes.Absolute(a / b))


def _root(*args: sp.Expr) -> sp.Expr:
    """The degree comes first, and is 2 if it is left out."""
    degree = args[0] if len(args) > 1 else sp.Integer(2)
    return built(sp.Pow, args[-1], 1 / degree)


def _logarithm(*args: sp.Expr) -> sp.Expr:
    """The base comes first, and is 10 if it is left out."""
    base = args[0] if len(args) > 1 else 10
    return sp.log(args[-1]) / sp.log(base)


def _chained(test: Callable[..., sp.Expr]) -> Callable[..., sp.Expr]:
    """A test of any number of arguments, as a < b < c is."""
    return lambda *args: sp.Mul(*(test(left, right) for left, right in pairwise(args)))


def _operators() -> dict[str, Callable[..., sp.Expr]]:
    """What builds each kind of node from its arguments, by libsbml's name for it without AST_."""
    table: dict[str, Callable[..., sp.Expr]] = {
        "PLUS": sp.Add,
        "TIMES": sp.Mul,
        "MINUS": lambda a, b=None: -a if b is None else a - b,
        "DIVIDE": lambda a, b: a / b,
        **dict.fromkeys(("POWER", "FUNCTION_POWER"), sp.Pow),
        "FUNCTION_ROOT": _root,
        "FUNCTION_LOG": _logarithm,
        "FUNCTION_LN": sp.log,
        "FUNCTION_EXP": sp.exp,
        "FUNCTION_ABS": nodes.Absolute,
        "FUNCTION_FLOOR": nodes.Floor,
        "FUNCTION_CEILING": lambda x: -nodes.Floor(-x),
        "FUNCTION_FACTORIAL": _factorial,
        "FUNCTION_PIECEWISE": _piecewise,
        "FUNCTION_MIN": lambda *a: reduce(nodes.Minimum, a),
        "FUNCTION_MAX": lambda *a: reduce(nodes.Maximum, a),
        "FUNCTION_QUOTIENT": _quotient,
        "FUNCTION_REM": lambda a, b: a - b * _quotient(a, b),
        "FUNCTION_RATE_OF": RateOf,
        "LOGICAL_AND": lambda *a: sp.Mul(*map(truth, a)),
        "LOGICAL_OR": lambda *a: nodes.Less(0, sp.Add(*map(truth, a))),
        "LOGICAL_XOR": lambda *a: reduce(nodes.Unequal, map(truth, a), sp.S.Zero),
        "LOGICAL_NOT": lambda x: nodes.Equal(x, 0),
        "LOGICAL_IMPLIES": lambda a, b: nodes.LessEqual(truth(a), truth(b)),
        "CONSTANT_TRUE": lambda: sp.S.One,
        "CONSTANT_FALSE": lambda: sp.S.Zero,
        "CONSTANT_E": lambda: sp.E,
        "CONSTANT_PI": lambda: sp.pi,
        "NAME_TIME": lambda: nodes.TIME,
        "NAME_AVOGADRO": lambda: sp.Rational("6.02214179e23"),
    }
    for name, test in _TESTS.items():
        table[f"RELATIONAL_{name}"] = _chained(test)
    for name, reciprocal in _TRIGONOMETRY.items():
        function = getattr(sp, name.lower())
        inverse = getattr(sp, f"a{name.lower()}")
        table[f"FUNCTION_{name}"] = function
        table[f"FUNCTION_ARC{name}"] = inverse
        table[f"FUNCTION_{reciprocal}"] = lambda x, f=function: 1 / f(x)
        table[f"FUNCTION_ARC{reciprocal}"] = lambda x, f=inverse: f(1 / x)
    return table


def finite(value: float) -> float:
    if not math.isfinite(value):
        raise InputError("a value is infinite, not a number, or not given. Give a finite one.")
    return float(value)


def number(value: float) -> sp.Expr:
    """The shortest decimal that rounds to the value, as an exact fraction."""
    return sp.Rational(*Decimal(repr(finite(value))).as_integer_ratio())


class Reader:
    """Formulas of one SBML model, with its function definitions written out."""

    def __init__(self, model: Any) -> None:
        self.libsbml = library()
        self.model = model
        self.table = {getattr(self.libsbml, f"AST_{n}"): f for n, f in _operators().items()}
        self._bodies: dict[str, tuple[list[sp.Expr], sp.Expr]] = {}

    def __call__(self, tree: Any, names: Mapping[str, sp.Expr]) -> sp.Expr:
        """The expression of a tree. `names` has what each id stands for."""
        if tree is None:
            raise InputError("a formula is missing.")
        kind = tree.getType()
        if tree.isNumber():
            return self._number(tree)
        if kind == self.libsbml.AST_NAME:
            if tree.getName() not in names:
                raise InputError(f"'{tree.getName()}' has no value.")
            return names[tree.getName()]
        args = [self(tree.getChild(i), names) for i in range(tree.getNumChildren())]
        if kind == self.libsbml.AST_FUNCTION:
            variables, body = self._function(tree.getName())
            return written_out(body, dict(zip(variables, args, strict=True)))
        if kind == self.libsbml.AST_FUNCTION_DELAY:
            raise InputError(
                "the SBML function 'delay' is not supported, since it makes a delay equation. "
                "Write the delay as a chain of stages."
            )
        if kind not in self.table:
            raise InputError(f"the SBML function '{tree.getName()}' is not supported.")
        return built(self.table[kind], *args)

    def _number(self, tree: Any) -> sp.Expr:
        """libsbml would round a fraction, and the product in an e-notation."""
        kind = tree.getType()
        value = finite(tree.getValue())
        if kind == self.libsbml.AST_RATIONAL:
            return sp.Rational(tree.getNumerator(), tree.getDenominator())
        if kind == self.libsbml.AST_REAL_E and abs(tree.getExponent()) < _LARGEST_EXPONENT:
            return number(tree.getMantissa()) * sp.Integer(10) ** tree.getExponent()
        return number(value)

    def _function(self, name: str) -> tuple[list[sp.Expr], sp.Expr]:
        """The variables and the body of a function definition, which is read once."""
        if name not in self._bodies:
            definition = self.model.getFunctionDefinition(name)
            if definition is None:
                raise InputError(f"the function '{name}' is not defined. Add its definition.")
            given = (definition.getArgument(i) for i in range(definition.getNumArguments()))
            variables = {argument.getName(): sp.Dummy(real=True) for argument in given}
            self._bodies[name] = list(variables.values()), self(definition.getBody(), variables)
        return self._bodies[name]


# libsbml's name for each class of expression that it has as it is.
_WRITTEN = {
    "Add": "PLUS",
    "Mul": "TIMES",
    "Pow": "FUNCTION_POWER",
    "exp": "FUNCTION_EXP",
    "log": "FUNCTION_LN",
    "cot": "FUNCTION_COT",
    "Absolute": "FUNCTION_ABS",
    "Abs": "FUNCTION_ABS",
    "Floor": "FUNCTION_FLOOR",
    "Pi": "CONSTANT_PI",
    "Exp1": "CONSTANT_E",
    "Less": "RELATIONAL_LT",
    "LessEqual": "RELATIONAL_LEQ",
    "Equal": "RELATIONAL_EQ",
    "Unequal": "RELATIONAL_NEQ",
    **{name.lower(): f"FUNCTION_{name}" for name in _TRIGONOMETRY},
    **{f"a{name.lower()}": f"FUNCTION_ARC{name}" for name in _TRIGONOMETRY},
}


def to_tree(expr: sp.Expr, ids: Mapping[str, str], placeholder: Callable[[float], float]) -> Any:
    """Each number is written as its `placeholder`."""
    return _Trees(ids, placeholder).value(expr)


def to_test(expr: sp.Expr, ids: Mapping[str, str], placeholder: Callable[[float], float]) -> Any:
    """The same for a truth value, which level 3 version 1 keeps apart from the numbers."""
    return _Trees(ids, placeholder).test(expr)


class _Trees:
    """Builds libsbml's trees. `ids` has the SBML id of each name."""

    def __init__(self, ids: Mapping[str, str], placeholder: Callable[[float], float]) -> None:
        self._libsbml = library()
        self._ids = ids
        self._placeholder = placeholder

    def _node(self, kind: str, *children: Any) -> Any:
        """A child may be a tree already, or an expression or a number."""
        tree = self._libsbml.ASTNode(getattr(self._libsbml, f"AST_{kind}"))
        for child in children:
            is_tree = isinstance(child, self._libsbml.ASTNode)
            tree.addChild(child if is_tree else self.value(sp.S(child)))
        return tree

    def test(self, e: sp.Expr) -> Any:
        if e.is_Mul and all(isinstance(factor, nodes.Comparison) for factor in e.args):
            return self._node("LOGICAL_AND", *map(self.test, e.args))
        if not isinstance(e, nodes.Comparison):
            e = nodes.Unequal(e, 0, evaluate=False)
        return self._node(_WRITTEN[type(e).__name__], *e.args)

    def _number(self, e: sp.Expr) -> Any:
        """A fraction such as 1/3 stays one."""
        if e.is_Rational and max(abs(e.p), e.q) < _EXACT_WHOLE and number(float(e)) != e:
            return self._node("DIVIDE", e.p, e.q)
        tree = self._node("REAL")
        tree.setValue(self._placeholder(finite(float(e))))
        return tree

    def value(self, e: sp.Expr) -> Any:
        if e.is_Symbol:
            tree = self._node("NAME_TIME" if e == nodes.TIME else "NAME")
            tree.setName("time" if e == nodes.TIME else self._ids[e.name])
            return tree
        if e.is_Number:
            return self._number(e)
        if isinstance(e, nodes.Comparison):
            return self._node("FUNCTION_PIECEWISE", 1, self.test(e), 0)
        if isinstance(e, nodes.Where):
            test, then, otherwise = e.args
            return self._node("FUNCTION_PIECEWISE", then, self.test(test), otherwise)
        if isinstance(e, nodes.Minimum | nodes.Maximum):
            # Version 1 has neither. The slope by the first argument tests whether that is taken.
            return self.value(nodes.Where(e.fdiff(1), *e.args))
        if isinstance(e, nodes.Sign | sp.sign):
            return self.value(nodes.Less(0, e.args[0]) - nodes.Less(e.args[0], 0))
        return self._node(_WRITTEN[type(e).__name__], *e.args)
