"""The expression reader. It accepts the grammar of model files and nothing else."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple, NoReturn

import sympy as sp
from sympy.core.symbol import Str

from multiscale import limits
from multiscale.errors import InputError, suggest
from multiscale.model import nodes
from multiscale.model.sizes import TooLarge, built

RESERVED = ("t", "pi")

SMOOTH = (
    *("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)

# name: (constructor, fewest arguments, most arguments)
_FUNCTIONS: dict[str, tuple[Callable[..., sp.Expr], int, float]] = {
    **{name: (getattr(sp, name), 1, 1) for name in SMOOTH},
    "ln": (sp.log, 1, 1),
    "log10": (lambda x: sp.log(x) / sp.log(10), 1, 1),
    "log2": (lambda x: sp.log(x) / sp.log(2), 1, 1),
    "sqrt": (sp.sqrt, 1, 1),
    "abs": (nodes.Absolute, 1, 1),
    "sign": (nodes.Sign, 1, 1),
    "floor": (nodes.Floor, 1, 1),
    "ceil": (lambda x: -nodes.Floor(-x), 1, 1),
    "mod": (lambda a, b: a - b * nodes.Floor(a / b), 2, 2),
    "min": (lambda *args: reduce(nodes.Minimum, args), 2, limits.NESTING),
    "max": (lambda *args: reduce(nodes.Maximum, args), 2, limits.NESTING),
    "where": (nodes.Where, 3, 3),
    "after_layer": (nodes.AfterLayer, 1, 1),
    "at_trigger": (nodes.AtTrigger, 1, 1),
    "sum": (nodes.Total, 1, 1),
    "sum_by": (nodes.TotalBy, 2, math.inf),
    "sum_over": (nodes.TotalOver, 2, math.inf),
    "contact": (nodes.Contact, 2, 2),
    "previous": (nodes.Previous, 2, 2),
    "following": (nodes.Following, 2, 2),
}
_TAKE_LABELS = ("sum_by", "sum_over", "contact", "previous", "following")

_COMPARISONS: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    "<": nodes.Less,
    "<=": nodes.LessEqual,
    ">": lambda a, b: nodes.Less(b, a),
    ">=": lambda a, b: nodes.LessEqual(b, a),
    "==": nodes.Equal,
    "!=": nodes.Unequal,
}

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])"
    r"|(?P<other>\S)"
)
# What a word processor or a PDF puts in place of an operator.
_TYPESET = str.maketrans("−–×·⋅", "--***")
# A message shows so many characters before the place of a fault, and from it on.
_SHOWN_BEFORE = 40
_SHOWN_AFTER = 30


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def canonical(name: str) -> str:
    """One spelling for names that look alike: composed accents, and Greek mu for the micro sign."""
    return unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc")


def parse(text: str, place: str = "expression") -> sp.Expr:
    """Read one expression. `place` says where it stands, for error messages."""
    advice = "Split the expression into [definitions]."
    limits.check(len(text), limits.EXPRESSION_LENGTH, "characters", advice, place)
    if len(text) > limits.TERMS:
        limits.check(len(_TOKEN.findall(text)), limits.TERMS, "terms and signs", advice, place)
    return _Parser(canonical(text).translate(_TYPESET), place).whole()


class _Parser:
    """Recursive descent, with one method for each rule of the grammar.

        comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
        sum        = product {("+" | "-") product}
        product    = signed {("*" | "/") signed}
        signed     = ("+" | "-") signed | power
        power      = atom [("^" | "**") signed]
        atom       = number | name | name "(" arguments ")" | "(" comparison ")"

    So -x^2 is -(x^2), and a^b^c is a^(b^c). `token` is the next one, which is not yet taken.
    """

    def __init__(self, text: str, place: str) -> None:
        self.text = text
        self.place = place
        self.depth = 0
        self.tokens = self._scan()
        self.token = next(self.tokens)

    def _scan(self) -> Iterator[_Token]:
        for match in _TOKEN.finditer(self.text):
            yield _Token(match.lastgroup or "", match.group(), match.start())
        while True:
            yield _Token("end", "", len(self.text))

    def fail(self, problem: str, token: _Token | None = None) -> NoReturn:
        """Raise an error that points at a token, by default the next."""
        position = (token or self.token).position
        first = max(0, position - _SHOWN_BEFORE)
        excerpt = self.text[first : position + _SHOWN_AFTER]
        shown = re.sub(r"[\s\x00-\x1f]", " ", excerpt)
        pointer = "^".rjust(position - first + 1)
        raise InputError(f"{self.place}: {problem}\n    {shown}\n    {pointer}")

    def take(self) -> _Token:
        token = self.token
        self.token = next(self.tokens)
        return token

    def whole(self) -> sp.Expr:
        first = self.token
        try:
            expr = self.comparison()
        except TooLarge as error:
            self.fail(f"{error}. Name parts of it in [parameters] or [definitions], or rescale.")
        self.close("")
        return self.real(expr, first)

    def close(self, expected: str) -> None:
        """Take a closing bracket, or the end for "". Of anything else the cause is guessed."""
        kind, text, _ = self.token
        if text == expected:
            self.take()
        elif kind == "end":
            self.fail("a bracket is not closed. Add ')'.")
        elif text in ("and", "or", "&", "|"):
            self.fail(f"'{text}' is not an operator. Multiply tests for 'and', add them for 'or'.")
        elif kind in ("name", "number") or text == "(":
            self.fail(f"an operator is missing before '{text}'. Write a product with '*'.")
        else:
            advice = {
                ")": "It closes no bracket.",
                ",": "Write decimals with a point.",
                "=": "Give only the right-hand side, and compare with '=='.",
            }
            self.fail(f"unexpected {text!r}. " + advice.get(text, "Operators are + - * / ^."))

    def real(self, expr: sp.Expr, token: _Token) -> sp.Expr:
        """The expression, unless sympy has worked a part of it out to be infinite or complex."""
        if expr.has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I):
            self.fail(
                "this is not a finite real number. Look for a division by zero, or the root or "
                "logarithm of a negative number.",
                token,
            )
        return expr

    def comparison(self) -> sp.Expr:
        """A chain such as a < b < c is the product of its tests."""
        left = self.sum()
        tests = []
        while self.token.text in _COMPARISONS:
            compare = _COMPARISONS[self.take().text]
            right = self.sum()
            tests.append(built(compare, left, right))
            left = right
        return built(sp.Mul, *tests) if tests else left

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while self.token.text in ("+", "-"):
            terms.append(self.product() if self.take().text == "+" else -self.product())
        return built(sp.Add, *terms) if terms[1:] else terms[0]

    def product(self) -> sp.Expr:
        factors = [self.signed()]
        while self.token.text in ("*", "/"):
            sign = self.take()
            factor = self.signed()
            factors.append(factor if sign.text == "*" else self.real(1 / factor, sign))
        return built(sp.Mul, *factors) if factors[1:] else factors[0]

    def signed(self) -> sp.Expr:
        self.depth += 1
        if self.depth > limits.NESTING:
            self.fail(f"nested more than {limits.NESTING} deep. Name inner parts in [definitions].")
        if self.token.text in ("+", "-"):
            expr = self.signed() if self.take().text == "+" else -self.signed()
        else:
            expr = self.power()
        self.depth -= 1
        return expr

    def power(self) -> sp.Expr:
        base = self.atom()
        if self.token.text not in ("^", "**"):
            return base
        sign = self.take()
        return self.real(built(sp.Pow, base, self.signed()), sign)

    def atom(self) -> sp.Expr:
        token = self.take()
        if token.kind == "number":
            return self.number(token)
        if token.kind == "name":
            if len(token.text) > limits.NAME_LENGTH:
                self.fail(f"a name has over {limits.NAME_LENGTH:,} letters. Shorten it.", token)
            if self.token.text == "(":
                return self.call(token)
            return sp.pi if token.text == "pi" else nodes.symbol(token.text)
        if token.text == "(":
            expr = self.comparison()
            self.close(")")
            return expr
        found = "the end" if token.kind == "end" else repr(token.text)
        self.fail(f"expected a number, a name or '(', and found {found}.", token)

    def number(self, token: _Token) -> sp.Expr:
        value = float(token.text)
        if not math.isfinite(value):
            self.fail("the number is not finite in double precision. Rescale the model.", token)
        # Exact decimals keep cancellation exact in the algebra.
        return sp.Rational(repr(value))

    def call(self, name: _Token) -> sp.Expr:
        if name.text not in _FUNCTIONS:
            advice = suggest(name.text, _FUNCTIONS, f"For a product write {name.text}*(...).")
            self.fail(f"unknown function '{name.text}'. {advice}", name)
        build, fewest, most = _FUNCTIONS[name.text]
        self.take()
        args = [self.comparison()]
        while self.token.text == ",":
            self.take()
            args.append(self.label() if name.text in _TAKE_LABELS else self.comparison())
        self.close(")")
        if not fewest <= len(args) <= most:
            bound = f"at least {fewest}" if len(args) < fewest else f"at most {most}"
            count = str(fewest) if fewest == most else bound
            self.fail(f"{name.text}() takes {count} argument(s), not {len(args)}.", name)
        return self.real(built(build, *args), name)

    def label(self) -> Str:
        if self.token.kind != "name":
            self.fail("expected the name of an axis or a matrix, as in sum_by(I, age).")
        return Str(self.take().text)
