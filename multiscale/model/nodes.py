"""The parts of an expression that sympy lacks, or rewrites too eagerly.

Comparisons are numbers (1 or 0), so `where` needs no Boolean algebra. Every node here has a
derivative that is again an expression of the grammar, with no Dirac delta.
"""

import operator
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any, ClassVar

import sympy as sp

# sympy would import this in the middle of its first sum.
import sympy.tensor.tensor
from sympy.core.symbol import Str


# sympy's own cache holds a thousand, and makes the symbols of a large model again and again.
@lru_cache(maxsize=100_000)
def symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


TIME = symbol("t")
# The time since the model's `begin`, which is what the solvers count. No user can write this name.
ELAPSED = symbol("time elapsed")


class Node(sp.Function):
    """A function of the grammar. `word` is how a user writes it."""

    word: ClassVar[str]
    is_real = True
    is_commutative = True

    def _eval_evalf(self, prec: int) -> None:
        # sympy would look up an mpmath function that has the name of the class.
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"{self.word}({', '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        arguments = (printer._print(symbol(a.name) if isinstance(a, Str) else a) for a in self.args)
        word = self.word.replace("_", r"\_")
        text = rf"\operatorname{{{word}}}\left({', '.join(arguments)}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"


class Switch(Node):
    """A function that has a jump or a kink. `exact` gives its value on numbers."""

    exact: ClassVar[Callable[..., Any]]

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if all(a.is_Rational for a in args):
            return sp.sympify(cls.exact(*args), strict=True)
        return None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Comparison(Switch):
    """A test, which is 1 where it holds and else 0. a > b is held as b < a."""

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if all(a.is_Rational for a in args):
            return sp.Integer(bool(cls.exact(*args)))
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"({printer._print(self.args[0])} {self.word} {printer._print(self.args[1])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        sign = {"<=": r"\le", "==": "=", "!=": r"\ne"}.get(self.word, self.word)
        left, right = (printer._print(a) for a in self.args)
        return rf"\left[{left} {sign} {right}\right]" + ("" if exp is None else f"^{{{exp}}}")


class Less(Comparison):
    word = "<"
    exact = operator.lt


class LessEqual(Comparison):
    word = "<="
    exact = operator.le


class Equal(Comparison):
    word = "=="
    exact = operator.eq


class Unequal(Comparison):
    word = "!="
    exact = operator.ne


class Floor(Switch):
    word = "floor"
    exact = sp.floor


class Sign(Switch):
    word = "sign"
    exact = sp.sign


class Absolute(Switch):
    word = "abs"
    exact = operator.abs

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Sign(self.args[0])


class Minimum(Switch):
    word = "min"
    exact = min

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        a, b = self.args
        return LessEqual(a, b) if argindex == 1 else Less(b, a)


class Maximum(Switch):
    word = "max"
    exact = max

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        a, b = self.args
        return LessEqual(b, a) if argindex == 1 else Less(a, b)


class Where(Node):
    """where(test, then, otherwise): `then` where the test is not 0."""

    word = "where"

    @classmethod
    def eval(cls, test: sp.Expr, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr | None:
        if test.is_Rational:
            return otherwise if test == 0 else then
        return then if then == otherwise else None

    def _eval_derivative(self, s: sp.Symbol) -> sp.Expr:
        test, then, otherwise = self.args
        return Where(test, then.diff(s), otherwise.diff(s))


class AfterLayer(Node):
    """In a start or an event of a reduced model: where the layer of its origin takes a state."""

    word = "after_layer"


class AtTrigger(Node):
    """In what an event sets: the value that an expression had when the condition turned true."""

    word = "at_trigger"

    @classmethod
    def eval(cls, operand: sp.Expr) -> sp.Expr | None:
        if operand.is_number:
            return operand
        inner = {node: node.args[0] for node in operand.atoms(cls)}
        return cls(operand.xreplace(inner)) if inner else None


class Coupling(Node):
    """A linear map across cells: the first argument is mapped, the rest name axes or a matrix."""

    @classmethod
    def eval(cls, operand: sp.Expr, *names: Str) -> sp.Expr | None:
        return sp.S.Zero if operand == 0 else None

    @property
    def operand(self) -> sp.Expr:
        return self.args[0]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(a.name for a in self.args[1:])

    def of(self, operand: sp.Expr) -> sp.Expr:
        """The same map, applied to something else."""
        return self.func(operand, *self.args[1:])


class Total(Coupling):
    """The sum over all cells. It is the one coupling whose value is the same in each."""

    word = "sum"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        # This precedence is between those of a sum and a product, so only a sum gets brackets.
        operand = printer.parenthesize(self.operand, 45)
        text = rf"\left(\Sigma\, {operand}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"


class TotalBy(Coupling):
    """The sum over the cells that have this cell's labels on the named axes."""

    word = "sum_by"


class TotalOver(Coupling):
    """The sum along the named axes, over the cells that have this cell's labels on the others."""

    word = "sum_over"


class Contact(Coupling):
    """The totals of the classes of an axis, weighted by this cell's row of a contact matrix."""

    word = "contact"


class Previous(Coupling):
    """The value in the cell that is one class earlier on an axis, or 0 if there is none."""

    word = "previous"


class Following(Coupling):
    """The value in the cell that is one class later on an axis, or 0 if there is none."""

    word = "following"


def varies_by_cell(expr: sp.Basic, per_cell: Collection[sp.Symbol]) -> bool:
    """Whether an expression has a value for each cell, given the symbols that do."""
    if isinstance(expr, Coupling):
        return not isinstance(expr, Total)
    if expr.is_Symbol:
        return expr in per_cell
    return any(varies_by_cell(a, per_cell) for a in expr.args)
