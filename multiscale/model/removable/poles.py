"""The sums and products in which a pole, a factor of a denominator, may cancel.

Each pole is carried up through sums, products and definitions, to the first in which it does. Quick
tests on the form of the expression spare nearly all of them the probe.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from multiscale.model import nodes, traits
from multiscale.model.limit import Limit
from multiscale.model.removable.flat import Flat, is_smooth
from multiscale.model.removable.logarithms import safe_logarithms
from multiscale.model.removable.probe import Probe, Valuer, divisors
from multiscale.model.removable.zeros import has_two_exponentials
from multiscale.model.series import ANALYTIC
from multiscale.model.sizes import TooLarge, built
from multiscale.model.traits import Symbols, Trait, is_curved, is_difference

# An expression with more operations than this, once its definitions are written out, is left alone.
_LARGEST = 400
# The same for one that is rational. These are many in reduced models, and seldom 0/0.
_LARGEST_RATIONAL = 40
# The same for a denominator with a function in it. A longer one has no zero that is easy to find.
_LARGEST_POLE = 40
# A denominator is factored if it has at most this many terms, and only these powers.
_MOST_FACTORED_TERMS = 5
_FACTORED_POWERS = (1, 2, 3, 4, 5, 6)

Poles = frozenset[sp.Expr]


class Remedy(NamedTuple):
    """How to evaluate a sum, a product or a power.

    Its value is that of `instead` if there is one, or else the sum of `parts` if there are any.
    Each of `limits` then takes over near its own singular point.
    """

    limits: tuple[Limit, ...] = ()
    instead: sp.Expr | None = None
    parts: tuple[sp.Expr, ...] = ()


class Singularities:
    """The remedies for the expressions of one model, which has these definitions and states."""

    def __init__(
        self, definitions: Mapping[str, sp.Expr], states: Sequence[str], valuer: Valuer
    ) -> None:
        self._definitions = definitions
        self._moving = {nodes.TIME, *map(nodes.symbol, states)}
        self._valuer = valuer
        self._remedies: dict[sp.Expr, Remedy] = {}

        # The symbols of an expression: all, those outside denominators, and those under a curved
        # function or root, under a function, and under a logarithm.
        self._symbols = Trait(definitions, traits.symbols)
        self._above = Trait(definitions, traits.symbols_above)
        self._curved = Trait(definitions, self._under(is_curved))
        self._in_functions = Trait(definitions, self._under(lambda e: isinstance(e, ANALYTIC)))
        self._logged = Trait(definitions, self._under(lambda e: isinstance(e, sp.log)))

        self._size = Trait(definitions, _smooth_size)
        self._poles = Trait(definitions, self._find)

    def remedy(self, expr: sp.Expr) -> Remedy | None:
        """None if the expression is evaluated as it is written."""
        self._poles(expr)
        return self._remedies.get(expr)

    def _under(self, test: Callable[[sp.Expr], bool]) -> Callable[..., Symbols]:
        """The rule for the symbols that stand in the arguments of some functions.

        One that only divides there makes the function singular itself, unless that is a logarithm.
        """

        def rule(expr: sp.Expr, parts: list[Symbols]) -> Symbols:
            if not test(expr):
                return frozenset().union(*parts)
            return self._symbols(expr) if isinstance(expr, sp.log) else self._above(expr)

        return rule

    def _factors(self, expr: sp.Expr) -> Poles:
        """The factors that can make a denominator zero."""
        factors = set()
        pending = [expr]
        while pending:
            part = traits.meaning(self._definitions, pending.pop())
            if part.is_Mul:
                pending += part.args
            elif part.is_Pow:
                # Of the other roots and powers, none has a series.
                if part.exp.is_Integer and part.exp > 0:
                    pending.append(part.base)
                elif part.exp.is_Rational and part.exp > 0 and part.exp.q == 2:
                    factors.add(sp.sqrt(part.base))
            elif not (part.is_number or isinstance(part, sp.exp | sp.cosh)):
                factors.update(_polynomial_factors(part))
        return frozenset(factors)

    def _find(self, expr: sp.Expr, parts: list[Poles]) -> Poles:
        """The poles that are left in an expression. A remedy for the others is noted."""
        if expr.is_Pow and expr.exp.is_Rational:
            return parts[0] if expr.exp > 0 else self._factors(1 / expr)
        if isinstance(expr, sp.cot):
            return frozenset([sp.sin(expr.args[0])])
        if expr.is_Pow and any(self._symbols(p) & self._symbols(expr.base) for p in parts[1]):
            # (1 + x)^(1/x) has the limit of its logarithm. As it is written it is 1 near x = 0.
            logarithm = self.remedy(expr.exp * sp.log(expr.base))
            if logarithm and logarithm.limits:
                limits = [limit._replace(is_logarithm=True) for limit in logarithm.limits]
                self._remedies[expr] = Remedy(tuple(limits))
        if expr.is_Add or expr.is_Mul:
            return self._cancel(expr, parts)
        return frozenset()

    def _cancel(self, expr: sp.Expr, parts: list[Poles]) -> Poles:
        """`_find` for a sum or a product, whose arguments have the poles in `parts`."""
        poles = frozenset().union(*parts)
        candidates = [pole for pole in poles if self._may_cancel(pole, expr)]
        limits: list[Limit] = []
        # The arguments that take part in the first limit, or in one that overlaps with it.
        reached: set[sp.Expr] = set()
        for pole in sorted(candidates, key=sp.default_sort_key):
            args = self._involved(pole, expr, parts)
            if len(args) <= 1:
                continue
            found, always_cancels = self._limits(pole, expr, args)
            known = [(old.offset, old.inside, old.outside) for old in limits]
            limits += [new for new in found if (new.offset, new.inside, new.outside) not in known]
            if always_cancels:
                poles -= {pole}
            if found and (not reached or reached.intersection(args)):
                reached.update(args)

        instead = self._with_safe_logarithms(expr) if expr.is_Mul else None
        if expr.is_Add and 0 < len(reached) < len(expr.args):
            # The other terms may be singular at the same time, so each part gets its own remedy.
            others = [term for term in expr.args if term not in reached]
            self._remedies[expr] = Remedy(parts=(sp.Add(*reached), sp.Add(*others)))
        elif limits or instead is not None:
            self._remedies[expr] = Remedy(tuple(limits), instead)
        return poles

    def _may_cancel(self, pole: sp.Expr, expr: sp.Expr) -> bool:
        """A quick test that nearly every denominator of nearly every model fails."""
        own = self._above(pole)
        if self._curved(pole) and self._size(pole) > _LARGEST_POLE:
            return False
        if pole.is_Add and not is_difference(pole):
            if self._curved(pole):
                # This is positive, unless it is c + exp(u) and c is a name for a negative number.
                return has_two_exponentials(pole) and any(term.is_Symbol for term in pole.args)
            return self._symbols(pole) <= self._in_functions(expr)
        if expr.is_Mul and self._size(expr) <= _LARGEST_RATIONAL:
            # A name has cancelled already, unless a definition hides it.
            hidden = [f for f in expr.args if f.is_Symbol and pole in self._moving]
            factors = [f for f in expr.args if not self._poles(f)] if pole.is_Add else hidden
            if any(own <= self._above(factor) for factor in factors):
                return True
        return not own.isdisjoint(self._curved(expr))

    def _involved(self, pole: sp.Expr, expr: sp.Expr, parts: list[Poles]) -> list[sp.Expr]:
        """The factors or terms that can take part in cancelling a pole, or none if none can."""
        own = self._symbols(pole)
        if expr.is_Mul:
            sharing = [arg for arg in expr.args if own & self._symbols(arg)]
            return sharing if len(sharing) > 1 else []
        pairs = zip(expr.args, parts, strict=True)
        terms = [arg for arg, poles in pairs if any(own & self._symbols(p) for p in poles)]
        return terms if any(own & self._curved(term) for term in terms) else []

    def _limits(
        self, pole: sp.Expr, expr: sp.Expr, args: list[sp.Expr]
    ) -> tuple[list[Limit], bool]:
        """The limits at the zeros of a pole, and whether it cancels whatever the parameters.

        `args` are the terms or factors of `expr` that take part.
        """
        if sum(map(self._size, args)) > _LARGEST:
            return [], False
        flat = Flat(self._definitions)
        try:
            pole = flat(pole)
            part = built(expr.func, *map(flat, args))
        except TooLarge:
            return [], False
        others = expr.func(*(arg for arg in expr.args if arg not in args))
        join = "add" if expr.is_Add else "multiply"

        if not any(divisor.free_symbols & pole.free_symbols for divisor in divisors(part)):
            # It has cancelled in the writing. A parameter, such as a volume, is taken not to be 0.
            if pole.is_Symbol and pole not in self._moving:
                return [], True
            rest = expr.func(flat.restored(part), others)
            nothing = expr.func.identity
            return [Limit(flat.restored(pole), nothing, rest, join, {}, 0, 1, sp.S.Zero)], True

        def in_the_model(limit: Limit) -> Limit:
            return limit._replace(
                offset=flat.restored(limit.offset),
                inside=flat.restored(limit.inside),
                outside=expr.func(flat.restored(limit.outside), others),
                orders={flat.restored(divisor): order for divisor, order in limit.orders.items()},
                reach=flat.restored(limit.reach),
            )

        limits, always_cancels = Probe(part, join, self._valuer).limits(pole)
        return list(map(in_the_model, limits)), always_cancels

    def _with_safe_logarithms(self, expr: sp.Mul) -> sp.Expr | None:
        """A product such as x*log(x), written so that it is 0 where x is."""
        logged = self._logged(expr)
        sharing = [arg for arg in expr.args if logged & self._symbols(arg)] if logged else []
        if len(sharing) < 2 or sum(map(self._size, sharing)) > _LARGEST:
            return None
        flat = Flat(self._definitions)
        try:
            product = built(sp.Mul, *map(flat, sharing))
        except TooLarge:
            return None
        safe = safe_logarithms(product)
        others = (arg for arg in expr.args if arg not in sharing)
        return None if safe is None else sp.Mul(flat.restored(safe), *others)


def _smooth_size(expr: sp.Expr, parts: list[int]) -> int:
    """The nodes of an expression as Flat writes it, in which a switch is one name."""
    return 1 + sum(parts) if is_smooth(expr) else 1


def _polynomial_factors(expr: sp.Expr) -> list[sp.Expr]:
    """The factors of a short difference of powers, such as x^2 - 4. Anything else stays whole."""
    if not is_difference(expr) or len(expr.args) > _MOST_FACTORED_TERMS:
        return [expr]
    factors = [factor for term in expr.args for factor in sp.Mul.make_args(term)]
    powers = [factor.as_base_exp() for factor in factors if not factor.is_Rational]
    if not all(base.is_Symbol and power in _FACTORED_POWERS for base, power in powers):
        return [expr]
    # One that is linear in some name is solved for that name later.
    if {base for base, _ in powers} != {base for base, power in powers if power > 1}:
        return [expr]
    return [factor for factor, _ in sp.factor_list(expr)[1]]
