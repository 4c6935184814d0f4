"""Expressions as LaTeX that needs amsmath alone. Different names never look the same."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import groupby

import sympy as sp
from sympy.core.alphabets import greeks
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE

from multiscale.model.printer import decimal, reading_order

# Greek letters in lower case, with their names.
_LOWER = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", greeks, strict=True))
# The names that are set as a letter. LaTeX has no omicron.
_WORDS = {word: f"\\{word}" for word in greeks if word != "omicron"} | {"eps": r"\varepsilon"}

# How each Greek letter is set: those in lower case, the capitals that have a command, the capitals
# that look like Latin ones, and the variant forms.
_LETTERS = {letter: _WORDS.get(word, "o") for letter, word in _LOWER.items()}
_LETTERS |= {capital: f"\\{_LOWER[capital.lower()].title()}" for capital in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_LETTERS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", (rf"\mathrm{{{c}}}" for c in "ABEZHIKMNOPTX"), strict=True))
_LETTERS |= {
    "ε": r"\varepsilon",
    "ϵ": r"\epsilon",
    "ϕ": r"\phi",
    "ς": r"\varsigma",
    "φ": r"\varphi",
    "ϑ": r"\vartheta",
    "ϱ": r"\varrho",
}


def _upright(text: str) -> str:
    """Letter for letter."""
    parts = []
    for greek, letters in groupby(text, _LETTERS.__contains__):
        run = "".join(letters).replace("_", r"\_")
        if greek:
            parts += [f"{{{_LETTERS[letter]}}}" for letter in run]
        else:
            parts.append(rf"\mathrm{{{run}}}" if run.isascii() else rf"\text{{{run}}}")
    return "".join(parts)


def _word(word: str) -> str:
    """A letter or a number as it is, a Greek name as its letter, and any other word upright."""
    if word.isascii() and (len(word) == 1 or word.isdigit()):
        return word
    return _WORDS.get(word) or _LETTERS.get(word) or _upright(word)


def _typeset(name: str) -> str:
    """Trailing digits, and what follows an underscore, are subscripts."""
    # The digits of k₁ and x² become plain ones.
    plain = "".join(str(unicodedata.digit(c)) if c.isdigit() else c for c in name)
    head, *tail = plain.split("_")
    stem = head.rstrip("0123456789")
    if not all([stem, *tail]):
        return _upright(plain)
    digits = head[len(stem) :]
    subscript = ",".join(_word(part) for part in (digits, *tail) if part)
    return f"{_word(stem)}_{{{subscript}}}" if subscript else _word(stem)


class Latex(LatexPrinter):
    """Those of `names` that would look alike, such as k1 and k_1, are set as they are spelt."""

    def __init__(self, names: Iterable[str]) -> None:
        looks = {name: _typeset(name) for name in names}
        # Words that are multiplied would read as one word without a space.
        words = any(look.startswith((r"\mathrm", r"\text")) for look in looks.values())
        super().__init__({"mul_symbol": r"\, " if words else None})
        count = Counter(looks.values())
        self._looks = {n: look if count[look] == 1 else _upright(n) for n, look in looks.items()}

    def _as_ordered_terms(self, expr: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        return reading_order(super()._as_ordered_terms(expr, order))

    def _print_Symbol(self, expr: sp.Symbol, style: str = "plain") -> str:
        return self._looks.get(expr.name) or _typeset(expr.name)

    def _print_Mul(self, expr: sp.Expr) -> str:
        coefficient, rest = expr.as_coeff_Mul()
        if not coefficient.is_Rational or decimal(coefficient) is None:
            return str(super()._print_Mul(expr))
        tail = self.parenthesize(rest, PRECEDENCE["Mul"], strict=True)
        return rf"{self._print(coefficient)}\, {tail}"

    def _print_Rational(self, expr: sp.Rational) -> str:
        text = decimal(expr)
        if text is None:
            return str(super()._print_Rational(expr))
        digits, _, power = text.partition("e")
        return rf"{digits} \cdot 10^{{{int(power)}}}" if power else digits


def as_text(line: str) -> str:
    """A line of words and plain formulas. The signs that text cannot hold are set between."""
    signs = {"_": r"\_", "^": r"{}^\wedge ", "<": "{<}", ">": "{>}"}
    parts = re.split(r"([_^<>])", line)
    return "".join(signs.get(part) or rf"\text{{{part}}}" for part in parts if part)
