"""Expressions as text that the reader reads back."""

from decimal import Decimal

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

# The names whose powers order the terms of a sum.
_SMALL = ("eps", "epsilon", "ε")
# Halves, thirds and quarters read better as fractions, and whole numbers as they are, unless long.
_LARGEST_DENOMINATOR = 4
_LONG = 10**9


def decimal(number: sp.Rational) -> str | None:
    """The number as a short exact decimal, if that reads better than its fraction."""
    if number.q <= _LARGEST_DENOMINATOR and abs(number.p) < _LONG:
        return None
    text = repr(float(number))
    exact = Decimal(text).is_finite() and sp.Rational(text) == number
    return text.removesuffix(".0") if exact else None


def reading_order(terms: list[sp.Expr]) -> list[sp.Expr]:
    """A series in rising powers of eps, and within a power the positive terms first."""

    def key(term: sp.Expr) -> tuple[int, bool]:
        powers = term.as_powers_dict().items()
        power = sum(
            int(p) for base, p in powers if base.is_Symbol and base.name in _SMALL and p.is_Integer
        )
        return max(power, 0), bool(term.as_coeff_Mul()[0].is_negative)

    return sorted(terms, key=key)


class _Text(StrPrinter):
    """sympy's printer, with the functions and the decimals of our grammar."""

    def _as_ordered_terms(self, expr: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        return reading_order(super()._as_ordered_terms(expr, order))

    def _print_Mul(self, expr: sp.Expr) -> str:
        coefficient, rest = expr.as_coeff_Mul()
        text = decimal(coefficient) if coefficient.is_Rational else None
        if text is None:
            return str(super()._print_Mul(expr))
        tail = self.parenthesize(rest, PRECEDENCE["Mul"], strict=True)
        return text + tail[1:] if tail.startswith("1/") else f"{text}*{tail}"

    def _print_Rational(self, expr: sp.Rational) -> str:
        return decimal(expr) or str(expr)

    _print_Integer = _print_Rational

    def _print_Float(self, expr: sp.Float) -> str:
        return repr(float(expr))

    def _print_Exp1(self, expr: sp.Expr) -> str:
        return "exp(1)"

    def _print_ImaginaryUnit(self, expr: sp.Expr) -> str:
        return "sqrt(-1)"

    def _print_Str(self, expr: sp.Basic) -> str:
        return str(expr.name)

    def _print_Function(self, expr: sp.Function) -> str:
        args = [self._print(a) for a in expr.args]
        if isinstance(expr, sp.Piecewise):
            return self._pieces(expr.args)
        if isinstance(expr, sp.Heaviside):
            return self._print(expr.rewrite(sp.Piecewise))
        name = expr.func.__name__.lower()
        return f"{name.replace('ceiling', 'ceil')}({', '.join(args)})"

    # The rest serves models that are given as sympy expressions.
    _print_Min = _print_Max = _print_Mod = _print_Heaviside = _print_Function

    def _pieces(self, pieces: tuple[sp.Tuple, ...]) -> str:
        if not pieces:
            return "0/0"
        value, test = pieces[0]
        rest = pieces[1:]
        if test == sp.true:
            return str(self._print(value))
        return f"where({self._print(test)}, {self._print(value)}, {self._pieces(rest)})"

    def _print_Relational(self, expr: sp.Basic) -> str:
        return f"({self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)})"

    def _print_And(self, expr: sp.Basic) -> str:
        return "*".join(self._print(a) for a in expr.args)

    def _print_Or(self, expr: sp.Basic) -> str:
        return f"({' + '.join(self._print(a) for a in expr.args)} > 0)"


def to_text(expr: sp.Basic) -> str:
    """The text that `parser.parse` reads back as the same expression."""
    return str(_Text().doprint(expr)).replace("**", "^")
