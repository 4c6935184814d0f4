"""Stand-ins for numbers and for NumPy arrays, which record the arithmetic done on them."""

import math
import numbers
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import sympy as sp

from multiscale.model import nodes


class Untraceable(BaseException):
    """The function does something that equations cannot say. The text has what to write.

    It is no Exception, so that the function cannot catch it and go on with another value.
    """


NO_BRANCHES = (
    "Python cannot branch on a state, a parameter or t here, since the equations must hold both "
    "cases. For `a if x > 0 else b` write np.where(x > 0, a, b). For max(a, b) write "
    "np.maximum(a, b), and for `and` and `or` write & and |."
)
NO_FLOATS = (
    "A state, a parameter or t cannot be made a plain number here. For math.exp(x) write "
    "np.exp(x). Return a list, or fill np.zeros_like(y), instead of np.zeros(n), and leave "
    "out dtype=float."
)


def no_function(name: str) -> Untraceable:
    return Untraceable(
        f"Equations have no function {name}. Write it with arithmetic, exp, log, sqrt, abs, floor, "
        "the trigonometric and hyperbolic functions, minimum, maximum and where."
    )


def _holds(value: sp.Expr) -> sp.Expr:
    """1 or 0."""
    return value if isinstance(value, nodes.Comparison) else nodes.Unequal(value, 0)


def _minimum(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return b if a is sp.oo else a if b is sp.oo else nodes.Minimum(a, b)


def _maximum(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return b if -a is sp.oo else a if -b is sp.oo else nodes.Maximum(a, b)


# By the names of NumPy's ufuncs.
FUNCTIONS: dict[str, Callable[..., sp.Expr]] = {
    **{name: getattr(sp, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan")},
    **{name: getattr(sp, name) for name in ("sinh", "cosh", "tanh")},
    **{f"arc{name}": getattr(sp, f"a{name}") for name in ("sin", "cos", "tan")},
    **{f"arc{name}": getattr(sp, f"a{name}") for name in ("sinh", "cosh", "tanh")},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "power": operator.pow,
    "float_power": operator.pow,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "hypot": lambda a, b: sp.sqrt(a**2 + b**2),
    "exp2": lambda x: 2**x,
    # These two forms keep their digits near 0.
    "expm1": lambda x: sp.tanh(x / 2) * (sp.exp(x) + 1),
    "log1p": lambda x: 2 * sp.asinh(x / (2 * sp.sqrt(1 + x))),
    "expit": lambda x: 1 / (1 + sp.exp(-x)),
    "log2": lambda x: sp.log(x) / sp.log(2),
    "log10": lambda x: sp.log(x) / sp.log(10),
    "absolute": nodes.Absolute,
    "fabs": nodes.Absolute,
    "sign": nodes.Sign,
    "floor": nodes.Floor,
    "ceil": lambda x: -nodes.Floor(-x),
    "floor_divide": lambda a, b: nodes.Floor(a / b),
    "remainder": lambda a, b: a - b * nodes.Floor(a / b),
    "minimum": _minimum,
    "maximum": _maximum,
    "clip": lambda x, low, high: _minimum(_maximum(x, low), high),
    "heaviside": lambda x, tie: nodes.Less(0, x) + tie * nodes.Equal(x, 0),
    "where": nodes.Where,
    "less": nodes.Less,
    "less_equal": nodes.LessEqual,
    "greater": lambda a, b: nodes.Less(b, a),
    "greater_equal": lambda a, b: nodes.LessEqual(b, a),
    # JAX asks for NaN by comparing a value with itself.
    "equal": lambda a, b: sp.S.One if a == b else nodes.Equal(a, b),
    "not_equal": lambda a, b: sp.S.Zero if a == b else nodes.Unequal(a, b),
    "logical_and": lambda a, b: _holds(a) * _holds(b),
    "logical_or": lambda a, b: nodes.Less(0, _holds(a) + _holds(b)),
    "logical_not": lambda a: 1 - _holds(a),
}
FUNCTIONS |= {f"bitwise_{name}": FUNCTIONS[f"logical_{name}"] for name in ("and", "or")}
FUNCTIONS["invert"] = FUNCTIONS["logical_not"]
_TESTS = ("less", "greater", "equal", "not_equal", "logical", "bitwise", "invert")


def expression_of(value: Any) -> sp.Expr:
    """That of a Term, or a number as the exact decimal that Python prints for it."""
    if isinstance(value, Term):
        return value.expression
    if isinstance(value, np.ndarray) and not value.shape:
        return expression_of(value.item())
    if not isinstance(value, numbers.Real | np.bool_):
        raise Untraceable(f"Expected a real number, and found {value!r:.60}.")
    number = float(value)
    return sp.Rational(repr(number)) if math.isfinite(number) else sp.sympify(number)


def applied(name: str, *arguments: Any, is_written: bool = False) -> Any:
    """One of FUNCTIONS on numbers, Terms, or arrays of those.

    If it `is_written` by the user, a sum of two tests is refused: NumPy takes that for "or", and
    Python for a count.
    """
    if name not in FUNCTIONS:
        raise no_function(name)

    def on_one(*values: Any) -> Term:
        are_tests = all(isinstance(value, Term) and value.is_test for value in values)
        if is_written and name == "add" and are_tests:
            raise Untraceable("A sum of two tests is ambiguous. Write a | b, or 1.0*a + 1.0*b.")
        return Term(FUNCTIONS[name](*map(expression_of, values)), name.startswith(_TESTS))

    arrays = [np.array(argument, object) for argument in arguments]
    return _recording(np.frompyfunc(on_one, len(arguments), 1)(*arrays))


def _recording(value: Any) -> Any:
    is_of_terms = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(Terms) if is_of_terms else value


def _plain(value: Any) -> Any:
    """Without the hooks below, so that NumPy does its own work on the Terms as objects."""
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return np.array(value, object) if isinstance(value, Term | Terms) else value


class _NumpyHooks:
    """NumPy would turn a comparison of objects into True or False, so these take its calls."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (target,) = options.pop("out", (None,))
        if method == "__call__" and ufunc is not np.matmul:
            if options:
                raise no_function(f"{ufunc.__name__} with the option {next(iter(options))}")
            found = applied(ufunc.__name__, *inputs, is_written=True)
        elif ufunc is np.matmul:
            found = np.matmul(*_plain(inputs))
        else:
            pairwise = np.frompyfunc(
                partial(applied, ufunc.__name__), 2, 1, identity=ufunc.identity
            )
            found = getattr(pairwise, method)(*_plain(inputs), **options)

        if target is None:
            return _recording(found)
        target[...] = found
        return target

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return applied("where", *arguments)
        if function is np.clip and len(arguments) == 3:
            value, low, high = arguments
            value = value if low is None else applied("maximum", value, low)
            return value if high is None else applied("minimum", value, high)
        if function in (np.max, np.min):
            ufunc = np.maximum if function is np.max else np.minimum
            return ufunc.reduce(*arguments, **({"axis": None} | options))
        return _recording(function(*_plain(arguments), **options))


def _operator(name: str, swapped: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        return applied(name, *(operands[::-1] if swapped else operands), is_written=True)

    return method


@numbers.Real.register
class Term(_NumpyHooks):
    """A number that is known as an expression only. One that `is_test` is 1 or 0."""

    def __init__(self, expression: sp.Expr, is_test: bool = False) -> None:
        self.expression = expression
        self.is_test = is_test

    def __repr__(self) -> str:
        return str(self.expression)

    def __bool__(self) -> NoReturn:
        raise Untraceable(NO_BRANCHES)

    def __float__(self) -> NoReturn:
        raise Untraceable(NO_FLOATS)

    __int__ = __index__ = __round__ = __float__

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.exp calls the method exp of each.
        if name in FUNCTIONS:
            return partial(applied, name, self)
        raise AttributeError(name)

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swapped=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", swapped=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swapped=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", swapped=True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", swapped=True)
    __floordiv__ = _operator("floor_divide")
    __rfloordiv__ = _operator("floor_divide", swapped=True)
    __neg__, __pos__, __abs__ = _operator("negative"), _operator("positive"), _operator("absolute")
    __floor__, __ceil__ = _operator("floor"), _operator("ceil")

    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")
    __invert__ = _operator("logical_not")


class Terms(_NumpyHooks, np.ndarray):
    """An array of Terms and numbers."""
