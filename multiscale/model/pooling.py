"""What a per-cell quantity is worth for several cells together, as read from the equations.

An amount is added up. A ratio of amounts is evaluated on their totals. Anything else has a value
in each cell and no other, and so has whatever these rules cannot tell: the cells are never wrong.
"""

from enum import Enum, auto
from typing import NamedTuple

import sympy as sp

from multiscale.model import nodes
from multiscale.model.balances import Balances, factors_of
from multiscale.model.memo import remembered
from multiscale.model.model import Model
from multiscale.model.nodes import symbol

# A parameter this small, added to a denominator, is there to avoid 0/0.
_NEGLIGIBLE = 1e-6


class Pool(nodes.Node):
    """The total of an amount over the cells that are taken together, which may not be all."""

    word = "pool"


class Kind(Enum):
    SHARED = auto()  # the same in every cell
    AMOUNT = auto()  # additive over cells
    RATIO = auto()  # a function of amounts, to be evaluated on their totals
    LOCAL = auto()  # neither


class Meaning(NamedTuple):
    """`pooled` is the value for several cells, with each amount in a Pool. None if it is local."""

    kind: Kind
    pooled: sp.Expr | None = None


_LOCAL = Meaning(Kind.LOCAL)


def meaning_of(model: Model, name: str) -> Meaning:
    """Of a state or a definition. In a reduced model it is what it was in the full one."""
    return remembered(model, "meanings", lambda: _Reader(model)).meaning(symbol(name))


def over_all_cells(model: Model, name: str) -> sp.Expr | None:
    """The value of a state or a definition for the whole model, or None if it has none."""
    pooled = meaning_of(model, name).pooled
    if pooled is None:
        return None

    # A reduction keeps only the definitions that it uses.
    kept = {*model.definitions, *model.states}
    source = model
    while source.origin:
        source = source.origin.model
        for dropped in reversed([n for n in source.definitions if n not in kept]):
            pooled = pooled.xreplace({symbol(dropped): source.definitions[dropped]})
    return pooled.replace(Pool, nodes.Total)


def _amount(expr: sp.Expr) -> Meaning:
    return Meaning(Kind.AMOUNT, Pool(expr))


class _Reader:
    """Finds the meaning of an expression from those of its parts."""

    def __init__(self, model: Model) -> None:
        lineage = [model]
        while lineage[0].origin:
            lineage.insert(0, lineage[0].origin.model)
        self._full = lineage[0]
        self._balances = Balances(self._full)
        self._known: dict[sp.Expr, Meaning] = {}
        self._definitions: dict[sp.Expr, sp.Expr] = {}
        for source in lineage:
            self._read_names(source)

    def _read_names(self, model: Model) -> None:
        """Names that an earlier model of the lineage had keep their meaning."""
        known = self._known
        strata = model.strata
        for name in strata.states if strata else ():
            known.setdefault(symbol(name), _amount(symbol(name)))
        for name in strata.columns if strata else ():
            known.setdefault(symbol(name), _LOCAL)
        for name in model.states:
            known.setdefault(symbol(name), Meaning(Kind.SHARED, symbol(name)))
        for name, expr in model.definitions.items():
            if symbol(name) not in known:
                self._definitions[symbol(name)] = expr
                known[symbol(name)] = self._definition(symbol(name), expr)

    def _definition(self, name: sp.Symbol, expr: sp.Expr) -> Meaning:
        meaning = self.meaning(expr)
        if meaning.kind is Kind.SHARED:
            return Meaning(Kind.SHARED, name)
        if self._balances.is_rate_per_head(expr):
            return _LOCAL
        if self._is_amount(expr) or name in self._balances.sizes:
            return _amount(name)
        return meaning

    def meaning(self, expr: sp.Expr) -> Meaning:
        if expr not in self._known:
            self._known[expr] = self._read(expr)
        return self._known[expr]

    def _kind(self, expr: sp.Expr) -> Kind:
        return self.meaning(expr).kind

    def _is_amount(self, expr: sp.Expr) -> bool:
        """Also true of 0 and of the size of a cell, which may stand beside an amount in a sum."""
        if expr == 0 or self._kind(expr) is Kind.AMOUNT:
            return True
        return expr.as_coeff_Mul()[1] in self._balances.sizes

    def _read(self, expr: sp.Expr) -> Meaning:
        if expr.is_Atom or isinstance(expr, nodes.Total):
            return Meaning(Kind.SHARED, expr)
        if isinstance(expr, nodes.Previous | nodes.Following):
            return _amount(expr) if self._is_amount(expr.operand) else _LOCAL
        if isinstance(expr, nodes.Coupling):
            return _LOCAL

        kinds = {self._kind(arg) for arg in expr.args}
        if kinds == {Kind.SHARED}:
            return Meaning(Kind.SHARED, expr)
        if expr.is_Mul or expr.is_Pow:
            return self._product(expr)
        if isinstance(expr, nodes.Where):
            return self._choice(expr)

        keeps_units = sp.Add | sp.Abs | nodes.Absolute | nodes.Minimum | nodes.Maximum | nodes.Floor
        if isinstance(expr, keeps_units) and all(map(self._is_amount, expr.args)):
            return _amount(expr)
        # A logarithm only changes the scale on which an amount is shown.
        if kinds <= {Kind.SHARED, Kind.RATIO} or (expr.func is sp.log and kinds == {Kind.AMOUNT}):
            return self._on_totals(expr)
        return _LOCAL

    def _on_totals(self, expr: sp.Expr) -> Meaning:
        parts = [self.meaning(arg).pooled for arg in expr.args]
        return _LOCAL if None in parts else Meaning(Kind.RATIO, expr.func(*parts))

    def _choice(self, expr: nodes.Where) -> Meaning:
        """Amounts, whatever chooses between them, or a guarded ratio: where(N > 0, I/N, 0)."""
        test, *branches = expr.args
        if all(map(self._is_amount, branches)):
            return _amount(expr)
        kinds = set(map(self._kind, branches))
        if Kind.RATIO not in kinds or not kinds <= {Kind.SHARED, Kind.RATIO}:
            return _LOCAL

        is_comparison = isinstance(test, nodes.Comparison)
        pooled = (self._on_totals(test) if is_comparison else self.meaning(test)).pooled
        if pooled is None:
            return _LOCAL
        return Meaning(Kind.RATIO, nodes.Where(pooled, *(self.meaning(b).pooled for b in branches)))

    def _product(self, expr: sp.Expr) -> Meaning:
        """A flow counts as one amount, whatever its law: beta*S*I, or Vmax*S/(K + S)."""
        meaning = self._by_degree(expr)
        if meaning.kind is Kind.AMOUNT:
            return meaning
        written = self._balances.written_out(expr)
        for flow in self._balances.flows_in(expr):
            rest = factors_of(written / flow)
            if all(power.is_positive and self._is_weight(base) for base, power in rest.items()):
                # The share I/N is no flow for standing in the flow 5*I/N.
                if meaning.kind is Kind.LOCAL or self._balances.has_constant_of(expr, flow):
                    return _amount(expr)
            elif meaning.kind is Kind.LOCAL:
                # The flow is taken for one amount, of which the product may be a ratio.
                name = sp.Dummy()
                self._known[name] = _amount(name)
                kind, pooled = self._by_degree(name * written / flow)
                meaning = _LOCAL if pooled is None else Meaning(kind, pooled.xreplace({name: flow}))
        return meaning

    def _by_degree(self, expr: sp.Expr) -> Meaning:
        """A product of degree 1 in the amounts is an amount, and one of degree 0 may be a ratio."""
        factors = factors_of(expr)
        if not all(power.is_Rational for power in factors.values()):
            return _LOCAL
        above = [base for base, power in factors.items() if power > 0]
        below = [base for base, power in factors.items() if power < 0]

        # Beside a true amount, a column is a weight even if it also serves as a start.
        numerators = [base for base in above if self._kind(base) is Kind.AMOUNT]
        numerators = numerators or [
            base for base in above if self._kind(base) is Kind.LOCAL and self._is_amount(base)
        ]
        pooled = {base: Pool(base) for base in numerators}
        for base in below:
            if numerators and (total := self._denominator(base, numerators)) is not None:
                pooled[base] = total
        degree = sum(factors[base] for base in pooled)

        if degree == 1:
            weights = (self._is_weight(base) for base in above if base not in pooled)
            divisors = (self._keeps_an_amount(base) for base in below if base not in pooled)
            return _amount(expr) if all(weights) and all(divisors) else _LOCAL
        return self._ratio(expr, pooled) if degree == 0 else _LOCAL

    def _ratio(self, expr: sp.Expr, pooled: dict[sp.Expr, sp.Expr]) -> Meaning:
        """Of a product of degree 0. `pooled` has those of its factors that are amounts."""
        factors = factors_of(expr)
        others = [base for base in factors if base not in pooled]
        if any(self._kind(base) not in (Kind.SHARED, Kind.RATIO) for base in others):
            return _LOCAL

        # S*I/N^2 on the totals is not the mean of the cells, and either might be meant.
        varying = [*pooled, *(base for base in others if self._kind(base) is Kind.RATIO)]
        if sorted(factors[base] for base in varying) not in ([1], [-1], [-1, 1]):
            return _LOCAL

        pooled = pooled | {base: self.meaning(base).pooled for base in others}
        coefficient = sp.Mul(*(factor for factor in sp.Mul.make_args(expr) if factor.is_number))
        on_totals = sp.Mul(*(total ** factors[base] for base, total in pooled.items()))
        return Meaning(Kind.RATIO, coefficient * on_totals)

    def _is_weight(self, factor: sp.Expr) -> bool:
        """Whether an amount times this is an amount. A local factor may hide a divisor, as 1/N."""
        if self._kind(factor) is not Kind.LOCAL:
            return self._kind(factor) is not Kind.AMOUNT or factor in self._balances.sizes
        if factor in self._definitions:
            return self._is_weight(self._definitions[factor])
        if factor.is_Symbol or isinstance(factor, nodes.Coupling | nodes.Comparison):
            return True
        if factor.is_Pow and factor.exp.is_negative and self._kind(factor.base) is not Kind.SHARED:
            return False
        return all(map(self._is_weight, factor.args))

    def _keeps_an_amount(self, divisor: sp.Expr) -> bool:
        """I/sum(N) is a share of the whole, and adds up. A/V may be a concentration."""
        if self._kind(divisor) is not Kind.SHARED:
            return False
        is_total = self._balances.written_out(divisor).has(nodes.Total)
        return is_total or divisor in self._balances.scales or str(divisor) in self._full.small

    def _denominator(self, expr: sp.Expr, numerators: list[sp.Expr]) -> sp.Expr | None:
        """An amount on the totals. It may be kept from zero, as in N + 1e-9 or max(N, 1)."""
        if self._is_amount(expr):
            return Pool(expr)
        while expr in self._definitions:
            expr = self._definitions[expr]
        if not isinstance(expr, sp.Add | nodes.Maximum):
            return None

        # I/(1 + I) has no state below that is not above: it saturates, and is no share.
        if self._balances.states_in(expr) <= self._balances.states_in(sp.Mul(*numerators)):
            return None
        amounts = [arg for arg in expr.args if self._is_amount(arg)]
        extras = [arg for arg in expr.args if arg not in amounts]
        if not amounts or not all(map(self._counts_once, extras)):
            return None
        return expr.func(Pool(sp.Add(*amounts)), *extras)

    def _counts_once(self, expr: sp.Expr) -> bool:
        """Whether a term of a denominator is a guard, or a state that all cells share."""
        if expr.is_number:
            return bool(0 < expr <= 1)
        if str(expr) in self._full.parameters:
            return 0 <= self._full.parameters[str(expr)] <= _NEGLIGIBLE
        return str(expr) in self._full.states
