"""A model's equations as images for a page, in lines that a person can read.

Correction terms are long and repeat themselves. Their common parts get names of their own, and a
sum that is still too wide goes on over several lines.
"""

import io
import warnings
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import sympy as sp

from multiscale.model.latex import Latex
from multiscale.model.model import Model, legend
from multiscale.model.nodes import symbol
from multiscale.model.printer import reading_order, to_text
from multiscale.model.scales import names_of
from multiscale.model.sizes import tree_size

# An expression of over so many nodes does not fit on a line.
_WIDEST = 70
# A repeated part of fewer nodes than this is easier to read than a name for it.
_LEAST_NAMED = 9
# Each image takes some hundredths of a second. Lines past this number stay text.
_MOST_IMAGES = 300


class Line(NamedTuple):
    """`image` is SVG, or None if the line could not be typeset."""

    text: str
    image: bytes | None


def typeset(model: Model) -> list[Line]:
    equations = [(f"{name}'", expr) for name, expr in model.derivatives.items()]
    equations += [("0", expr) for expr in model.constraints.values()]
    equations += model.definitions.items()
    names = names_of(model)
    rights, parts = _shortened([expr for _, expr in equations], names)
    lefts = [left for left, _ in equations]
    to_latex = Latex([*names, *(name for name, _ in parts)]).doprint

    lines: list[Line] = []
    for left, right in [*zip(lefts, rights, strict=True), *parts]:
        name = left.removesuffix("'")
        head = "0" if left == "0" else f"{{{to_latex(symbol(name))}}}{left[len(name) :]}"
        for i, piece in enumerate(_pieces(right)):
            formula = to_latex(piece)
            if i:
                sign = "" if formula.startswith("-") else "+ "
                text = sign + to_text(piece)
                formula = rf"\qquad {sign}{formula}"
            else:
                text = f"{left} = {to_text(piece)}"
                formula = f"{head} = {formula}"
            lines.append(Line(text, _image(formula) if len(lines) < _MOST_IMAGES else None))
    return lines + [Line(text, None) for text in legend(model)]


def _shortened(
    expressions: list[sp.Expr], taken: set[str]
) -> tuple[list[sp.Expr], list[tuple[str, sp.Expr]]]:
    """The expressions with names for the parts of the long ones, and what those names stand for."""
    names = (name for i in count(1) if (name := f"q_{i}") not in taken)
    long = [expr for expr in expressions if tree_size(expr) > _WIDEST]
    common, reduced = sp.cse(long, (sp.Dummy() for _ in count()), order="none")
    known: dict[sp.Expr, sp.Expr] = {}
    parts: dict[sp.Expr, sp.Symbol] = {}

    def named(expr: sp.Expr) -> sp.Symbol:
        if expr not in parts:
            parts[expr] = symbol(next(names))
        return parts[expr]

    def narrowed(expr: sp.Expr) -> sp.Expr:
        """Name the largest factors or arguments, until each term of a sum fits on a line."""
        if tree_size(expr) <= _WIDEST:
            return expr
        args = [narrowed(arg) for arg in expr.args]
        while not expr.is_Add and sum(map(tree_size, args)) > _WIDEST:
            i = max(range(len(args)), key=lambda i: tree_size(args[i]))
            if tree_size(args[i]) < _LEAST_NAMED:
                break
            args[i] = named(args[i].base) ** args[i].exp if args[i].is_Pow else named(args[i])
        return expr.func(*args)

    for dummy, expr in common:
        expr = narrowed(expr.xreplace(known))
        known[dummy] = named(expr) if tree_size(expr) >= _LEAST_NAMED else expr
    short = {old: narrowed(new.xreplace(known)) for old, new in zip(long, reduced, strict=True)}
    meanings = [(name.name, part) for part, name in parts.items()]
    return [short.get(expr, expr) for expr in expressions], meanings


def _pieces(expr: sp.Expr) -> Iterator[sp.Expr]:
    """Sums of the terms, each of which fits on a line."""
    terms: list[sp.Expr] = []
    for term in reading_order(expr.as_ordered_terms()):
        if terms and sum(map(tree_size, [*terms, term])) > _WIDEST:
            yield sp.Add(*terms)
            terms = []
        terms.append(term)
    yield sp.Add(*terms)


def _image(formula: str) -> bytes | None:
    from matplotlib import mathtext
    from matplotlib.font_manager import FontProperties

    formula = f"${formula}$".replace(r"\frac", r"\dfrac").replace(r"\le ", r"\leq ")
    font = FontProperties(size=13, math_fontfamily="stix")
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        try:
            mathtext.math_to_image(formula, buffer, font, format="svg")
        except ValueError:
            return None
    return buffer.getvalue()
