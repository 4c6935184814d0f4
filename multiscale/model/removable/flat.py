"""The smooth part of an expression, with its definitions written out."""

from collections.abc import Mapping

import sympy as sp

from multiscale.model import nodes, traits
from multiscale.model.sizes import built
from multiscale.model.traits import is_curved


def is_smooth(expr: sp.Basic) -> bool:
    return bool(expr.is_Add or expr.is_Mul or expr.is_Pow or is_curved(expr))


class Flat:
    """Writes definitions out. A switch or a coupling becomes a name, as if it were independent."""

    def __init__(self, definitions: Mapping[str, sp.Expr]) -> None:
        self._definitions = definitions
        self._names: dict[sp.Expr, sp.Symbol] = {}

    def __call__(self, expr: sp.Expr) -> sp.Expr:
        expr = traits.meaning(self._definitions, expr)
        if not expr.args:
            return expr
        if not is_smooth(expr):
            return self._names.setdefault(expr, nodes.symbol(f"#{len(self._names)}"))
        args = tuple(map(self, expr.args))
        return expr if args == expr.args else built(expr.func, *args)

    def restored(self, expr: sp.Expr) -> sp.Expr:
        return expr.xreplace({name: e for e, name in self._names.items()})
