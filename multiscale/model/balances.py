"""What the balances of a stratified model say about which quantities are amounts.

A per-cell state is an amount. So is each term of its derivative, which is an amount in a unit of
time, and each term of its start. Products are held as their factors, so that one can be found
inside another.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from math import prod

import sympy as sp

from multiscale.errors import InputError
from multiscale.model.model import Model, cell_symbols
from multiscale.model.nodes import symbol, varies_by_cell
from multiscale.model.scales import inlined_definitions

# The power of each factor of a product, without its numerical coefficient.
Factors = dict[sp.Expr, sp.Expr]

# Brackets that would give more terms than this stay closed, since the count grows exponentially.
_MAX_TERMS = 64


def factors_of(expr: sp.Expr) -> Factors:
    powers = (f.args if f.is_Pow else (f, sp.S.One) for f in sp.Mul.make_args(expr))
    return {base: power for base, power in powers if not (base**power).is_number}


def _divides(part: Factors, whole: Factors) -> bool:
    """Whether `whole` has each factor of `part`, on the same side of the fraction bar."""
    ratios = (sp.S(whole.get(base, 0)) / power for base, power in part.items())
    return all(ratio.is_number and ratio >= 1 for ratio in ratios)


def _multiplied_out(expr: sp.Expr) -> list[sp.Expr]:
    """The terms of an expression, with no two of them combined."""
    if expr.is_Add:
        return [term for arg in expr.args for term in _multiplied_out(arg)]
    if expr.is_Mul:
        brackets = [_multiplied_out(arg) for arg in expr.args]
        if prod(map(len, brackets)) <= _MAX_TERMS:
            return [sp.Mul(*choice) for choice in product(*brackets)]
    return [expr]


def _terms(expr: sp.Expr) -> Iterator[sp.Expr]:
    """The terms as they are written, and then with their brackets multiplied out."""
    yield from sp.Add.make_args(expr)
    yield from _multiplied_out(expr)


class Balances:
    """The terms of the per-cell states of a model.

    Attributes
    ----------
    sizes : set
        Columns and parameters that are an amount in each cell: `people` in the start
        ``S = "people - 1"``, or `births` in ``S' = births - mu*S``.
    scales : set
        Parameters that multiply such a column, as `N` does in the start ``S = "N*share"``.
    """

    def __init__(self, model: Model) -> None:
        names = model.strata.states if model.strata else ()
        self._per_cell = cell_symbols(model)
        self._states = {symbol(name) for name in names}
        self._definitions: dict[sp.Symbol, sp.Expr] = {}
        # Definitions that are too large to write out stay closed, and match by their names.
        with suppress(InputError):
            self._definitions = inlined_definitions(model)

        rates = [self.written_out(model.derivatives.get(name, sp.S.Zero)) for name in names]
        rates += [self.written_out(flow.rate) for flow in model.flows if flow.along]
        terms = list(dict.fromkeys(term for rate in rates for term in _terms(rate)))
        self._flows = [term for term in terms if term.free_symbols & self._states]

        # Only their sum shows the size of a cell in the starts N*(1 - p) and N*p.
        starts = [term for name in names for term in _multiplied_out(model.initial[name])]
        self.sizes: set[sp.Expr] = set()
        self.scales: set[sp.Expr] = set()
        for term in (*starts, *sp.Add.make_args(sp.Add(*starts)), *terms):
            if not term.free_symbols & self._states:
                self._note_size(term)

    def _note_size(self, term: sp.Expr) -> None:
        """Record what a term with no state shows: the size of a cell, and what scales it."""
        factors = factors_of(term)
        varying = [base for base in factors if varies_by_cell(base, self._per_cell)]
        if len(varying) == 1 and factors[varying[0]] == 1:
            self.sizes.add(varying[0])
            self.scales |= factors.keys() - varying
        elif term.is_Symbol:
            self.sizes.add(term)
        elif varying:
            self.sizes.add(term.as_coeff_Mul()[1])

    def written_out(self, expr: sp.Expr) -> sp.Expr:
        return expr.xreplace(self._definitions)

    def states_in(self, expr: sp.Expr) -> set[sp.Symbol]:
        return self._states & self.written_out(expr).free_symbols

    def flows_in(self, expr: sp.Expr) -> Iterator[sp.Expr]:
        """The terms of derivatives that are factors of a product, the longest first."""
        whole = factors_of(self.written_out(expr))
        inside = [flow for flow in self._flows if _divides(factors_of(flow), whole)]
        yield from sorted(inside, key=lambda flow: -len(factors_of(flow)))

    def has_constant_of(self, expr: sp.Expr, flow: sp.Expr) -> bool:
        """Whether a product holds a rate constant of a flow, as a name or as a number."""
        expr = self.written_out(expr)
        number = abs(expr.as_coeff_Mul()[0])
        if number != 1 and number == abs(flow.as_coeff_Mul()[0]):
            return True
        common = factors_of(expr).items() & factors_of(flow).items()
        return any(power == 1 and not self.states_in(base) for base, power in common)

    def is_rate_per_head(self, expr: sp.Expr) -> bool:
        """Whether a flow is this times a state, as beta*S*I/N is beta*I/N times S.

        It must hold a rate constant of that flow, which I/N and 100*I/N do not.
        """
        expr = self.written_out(expr)
        own = factors_of(expr)
        if any(factors_of(flow) == own for flow in self._flows):
            return False
        for flow in self._flows:
            if _divides(own, factors_of(flow)) and self.has_constant_of(expr, flow):
                rest = factors_of(flow / expr)
                if any(rest.get(state) == 1 for state in self._states):
                    return True
        return False
