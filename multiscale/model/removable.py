"""Finding the removable singularities of an expression, such as that of x/(1 - exp(-x)) at 0.

A pole is a factor of a denominator. It is carried up through sums, products and definitions, to the
first of them in which it cancels. To see whether it does, the expression is expanded about a zero
of that factor, with arbitrary values for all other names. So the form in which a rate is written
does not matter, and neither do the model's own numbers.

A wrong find here costs time only, since `limit.with_limit` checks it again on the real values.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from multiscale.model import nodes, traits
from multiscale.model.limit import Limit
from multiscale.model.series import ANALYTIC, OFFSET, Expansion, NoSeries
from multiscale.model.sizes import TooLarge, built
from multiscale.model.traits import Symbols, Trait, is_curved, is_difference

# An expression with more operations than this, once its definitions are written out, is left alone.
_LARGEST = 400
# The same for one that is rational. These are many in reduced models, and seldom 0/0.
_LARGEST_RATIONAL = 40
# The same for a denominator with a function in it. A longer one has no zero that is easy to find.
_LARGEST_POLE = 40
# The search expands this far, which finds zeros up to the fifth order.
_PROBED_TERMS = 6
# The highest degree of a polynomial that is expanded.
_HIGHEST_DEGREE = 40
# A denominator is factored if it has at most this many terms, and only these powers.
_MOST_FACTORED_TERMS, _FACTORED_POWERS = 5, (1, 2, 3, 4, 5, 6)
# What stands for 0 in the logarithm of x*log(x). Its product with 0 is 0, whatever it is.
_NEARLY_ZERO = sp.Rational(1, 10**100)
# One denominator is met in many sums and products.
_RECENT_CORES = 256

Poles = frozenset[sp.Expr]


class Remedy(NamedTuple):
    """How to evaluate a sum, a product or a power.

    Its value is that of `instead` if there is one, or else the sum of `parts` if there are any.
    Each of `limits` then takes over near its own singular point.
    """

    limits: tuple[Limit, ...] = ()
    instead: sp.Expr | None = None
    parts: tuple[sp.Expr, ...] = ()


class _Change(NamedTuple):
    """A change of variable, by `replacements`, after which OFFSET stands for `offset`."""

    offset: sp.Expr
    replacements: dict[sp.Expr, sp.Expr]
    reach: sp.Expr


class Singularities:
    """The remedies for the expressions of one model.

    Parameters
    ----------
    definitions : mapping
    states : sequence of str
    evaluator : callable
        Takes a number for each symbol, and gives a function that evaluates expressions as written.
    """

    def __init__(
        self,
        definitions: Mapping[str, sp.Expr],
        states: Sequence[str],
        evaluator: Callable[[dict[sp.Symbol, Any]], Callable[[sp.Expr], Any]],
    ) -> None:
        self._definitions = definitions
        self._moving = {nodes.TIME, *map(nodes.symbol, states)}
        self._evaluator = evaluator
        self._symbols = Trait(definitions, traits.symbols)
        self._above = Trait(definitions, traits.symbols_above)
        self._size = Trait[int](definitions, lambda e, parts: 1 + sum(parts) * _is_smooth(e))
        self._curved = Trait(definitions, self._under(is_curved))
        self._in_functions = Trait(definitions, self._under(lambda e: isinstance(e, ANALYTIC)))
        self._logged = Trait(definitions, self._under(lambda e: isinstance(e, sp.log)))
        self._poles = Trait(definitions, self._find)
        self._remedies: dict[sp.Expr, Remedy] = {}

    def remedy(self, expr: sp.Expr) -> Remedy | None:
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
        found, pending = set(), [expr]
        while pending:
            e = traits.meaning(self._definitions, pending.pop())
            if e.is_Mul:
                pending += e.args
            elif e.is_Pow and e.exp.is_Integer:
                pending += [e.base] if e.exp > 0 else []
            elif e.is_Pow and e.exp.is_Rational:
                found |= {sp.sqrt(e.base)} if e.exp > 0 and e.exp.q == 2 else set()
            elif not (e.is_number or e.is_Pow or isinstance(e, sp.exp | sp.cosh)):
                found.update(_polynomial_factors(e))
        return frozenset(found)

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
        if not (expr.is_Add or expr.is_Mul):
            return frozenset()

        poles = frozenset().union(*parts)
        limits = []
        reached: set[sp.Expr] = set()
        for pole in sorted(
            (p for p in poles if self._may_cancel(p, expr)), key=sp.default_sort_key
        ):
            args = self._involved(pole, expr, parts)
            found, sure = self._limits(pole, expr, args) if len(args) > 1 else ([], False)
            limits += [limit for limit in found if limit[:3] not in [old[:3] for old in limits]]
            poles -= {pole} if sure else set()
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
                return _has_two_exponentials(pole) and any(term.is_Symbol for term in pole.args)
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
        """The limits at the zeros of a pole, and whether it cancels whatever the parameters."""
        if sum(map(self._size, args)) > _LARGEST:
            return [], False
        flat = _Flat(self._definitions)
        try:
            pole, part = flat(pole), built(expr.func, *map(flat, args))
        except TooLarge:
            return [], False
        others = expr.func(*(arg for arg in expr.args if arg not in args))
        join = "add" if expr.is_Add else "multiply"

        if not any(divisor.free_symbols & pole.free_symbols for divisor in _divisors(part)):
            # It has cancelled in the writing. A parameter, such as a volume, is taken not to be 0.
            if pole.is_Symbol and pole not in self._moving:
                return [], True
            rest = expr.func(flat.restored(part), others)
            one = expr.func.identity
            return [Limit(flat.restored(pole), one, rest, join, {}, 0, 1, sp.S.Zero)], True

        changes = [change for core in _cores(pole, part) for change in _changes(core)]
        tried = [(change, _changed(part, change)) for change in changes]
        # A change of variable that brings in a denominator brings in a singular point.
        tried.sort(key=lambda pair: len(_divisors(pair[1]) - {OFFSET}))

        doubtful: dict[int, Limit] = {}
        for assume in (False, True) if _has_two_exponentials(pole) else (False,):
            for i, (change, changed) in enumerate(tried):
                assumed = _changed(pole, change) if assume else None
                found = self._probe(change, changed, join, assumed)
                if found is None:
                    continue
                outside = expr.func(flat.restored(found.outside), others)
                limit = found._replace(
                    offset=flat.restored(found.offset),
                    inside=flat.restored(found.inside),
                    outside=outside,
                    orders={flat.restored(e): order for e, order in found.orders.items()},
                    reach=flat.restored(found.reach),
                )
                new_sums = {e for e in _divisors(found.outside) - _divisors(part) if e.is_Add}
                if not (assume or new_sums):
                    return [limit], True
                doubtful.setdefault(i, limit)
        return list(doubtful.values()), False

    def _probe(
        self, change: _Change, expr: sp.Expr, join: str, assumed: sp.Expr | None
    ) -> Limit | None:
        """The limit of `expr` as OFFSET goes to 0, if it has one.

        With `assumed`, that denominator and a polynomial above it are taken to vanish together.
        They may, as in (V - a)/(1 - exp(V - b)), for values that are not known here.
        """
        if expr.has(sp.nan, sp.zoo):
            return None
        names = sorted(expr.free_symbols - {OFFSET}, key=str)
        # Arbitrary numbers from 1 to 2, between which no simple relation holds.
        value_of = self._evaluator({s: np.sqrt(i + math.pi) % 1 + 1 for i, s in enumerate(names)})
        orders = {} if assumed is None else {assumed: 1}

        def expansion() -> Expansion:
            return Expansion(np, value_of, _PROBED_TERMS, orders, sized=True, finds_orders=True)

        def takes_part(factor: sp.Expr) -> bool:
            if not factor.has(OFFSET):
                return False
            if assumed is not None:
                return factor.has(assumed) or bool(factor.is_polynomial(OFFSET))
            try:
                expand = expansion()
                return bool(expand(factor).lowest < 0 or expand.order(factor))
            except NoSeries:
                return False

        with np.errstate(all="ignore"):
            inside, outside = expr, sp.S.Zero
            if join == "multiply":
                sides = sp.sift(sp.Mul.make_args(expr), takes_part, binary=True)
                inside, outside = (sp.Mul(*side) for side in sides)
            if assumed is not None:
                above = inside.xreplace({assumed: sp.Symbol("#d")})
                if not (inside.has(assumed) and above.has(OFFSET) and above.is_polynomial(OFFSET)):
                    return None
            try:
                expand = expansion()
                series = expand.from_power(expand(inside), 0)
            except NoSeries:
                return None
            if assumed is None and not all(c.is_zero for c in expand.dropped):
                return None

        # If nothing was dropped, no denominator is 0 here.
        if not expand.dropped or (degree := _degree(inside)) > _HIGHEST_DEGREE:
            return None
        lost = int(max(_PROBED_TERMS - series.unknown, 0))
        outside = outside.xreplace({OFFSET: change.offset})
        return Limit(change.offset, inside, outside, join, orders, lost, degree, change.reach)

    def _with_safe_logarithms(self, expr: sp.Mul) -> sp.Expr | None:
        """A product such as x*log(x), written so that it is 0 where x is."""
        logged = self._logged(expr)
        sharing = [arg for arg in expr.args if logged & self._symbols(arg)] if logged else []
        if len(sharing) < 2 or sum(map(self._size, sharing)) > _LARGEST:
            return None
        flat = _Flat(self._definitions)
        try:
            product = built(sp.Mul, *map(flat, sharing))
        except TooLarge:
            return None
        safe = _safe_logarithms(product)
        others = (arg for arg in expr.args if arg not in sharing)
        return None if safe is None else sp.Mul(flat.restored(safe), *others)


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


def _is_smooth(expr: sp.Basic) -> bool:
    return bool(expr.is_Add or expr.is_Mul or expr.is_Pow or is_curved(expr))


class _Flat:
    """Writes definitions out. A switch or a coupling becomes a name, as if it were independent."""

    def __init__(self, definitions: Mapping[str, sp.Expr]) -> None:
        self._definitions = definitions
        self._names: dict[sp.Expr, sp.Symbol] = {}

    def __call__(self, expr: sp.Expr) -> sp.Expr:
        expr = traits.meaning(self._definitions, expr)
        if not expr.args:
            return expr
        if not _is_smooth(expr):
            return self._names.setdefault(expr, nodes.symbol(f"#{len(self._names)}"))
        args = tuple(map(self, expr.args))
        return expr if args == expr.args else built(expr.func, *args)

    def restored(self, expr: sp.Expr) -> sp.Expr:
        return expr.xreplace({name: e for e, name in self._names.items()})


def _divisors(expr: sp.Expr) -> set[sp.Expr]:
    powers = expr.atoms(sp.Pow)
    found = {p.base for p in powers if p.exp.is_negative and not p.base.is_number}
    return found | {sp.sin(cotangent.args[0]) for cotangent in expr.atoms(sp.cot)}


def _degree(expr: sp.Expr) -> int:
    if not expr.args or not expr.has(OFFSET):
        return 1
    degrees = [_degree(arg) for arg in expr.args if arg.has(OFFSET)]
    if expr.is_Pow and expr.exp.is_Integer:
        return degrees[0] * max(int(expr.exp), 1)
    return sum(degrees) if expr.is_Mul else max(degrees)


def _has_two_exponentials(pole: sp.Expr) -> bool:
    """Whether it is like 1 - exp(u), where the 1 is exp(0)."""
    factors = [factor for term in pole.args for factor in sp.Mul.make_args(term)]
    return pole.is_Add and len(pole.args) == 2 and any(isinstance(f, sp.exp) for f in factors)


def _exponent(term: sp.Expr) -> sp.Expr:
    """The logarithm of the number and the exponentials in a product."""
    number, rest = term.as_coeff_Mul()
    exponentials = (f.as_base_exp() for f in sp.Mul.make_args(rest))
    return sp.log(abs(number)) + sp.Add(*(power for base, power in exponentials if base is sp.E))


def _cores(pole: sp.Expr, expr: sp.Expr) -> list[sp.Expr]:
    """Simpler expressions, where one of which is 0 the pole may be."""
    if _has_two_exponentials(pole):
        cores = [_exponent(pole.args[0]) - _exponent(pole.args[1])]
    elif curves := sorted(filter(is_curved, pole.atoms(sp.Function, sp.Pow)), key=str):
        arguments = [curve.args[0] for curve in curves]
        cores = [arguments[0] - arguments[1]] if len(curves) == 2 else []
        for curve, argument in zip(curves, arguments, strict=True):
            at_one = curve.is_Pow or isinstance(curve, sp.log | sp.acos | sp.acosh)
            cores += [argument - 1 if at_one else argument, *curve.args[1:]]
    else:
        cores = []
    # In (1 - exp(-k*t))/(k*t), the variable k*t takes care of both poles at once.
    arguments = sorted((f.args[0] for f in expr.atoms(sp.Function)), key=str)
    multiples = [a for a in arguments if a.is_Mul and pole in a.args]
    plain = [] if _has_two_exponentials(pole) else [*multiples, pole]
    return list(dict.fromkeys(core for core in (*cores, *plain) if not core.is_number))


@lru_cache(maxsize=_RECENT_CORES)
def _changes(core: sp.Expr) -> list[_Change]:
    """The ways to make `core` the variable: by solving it for a name, or for one of its factors."""
    return list(_each_change(core))


def _each_change(core: sp.Expr) -> Iterator[_Change]:
    for factor in sp.Mul.make_args(core):
        if factor.is_number:
            continue
        value = OFFSET / (core / factor)
        if factor.is_Pow and factor.exp is sp.S.Half:
            roots = {factor**k: value**k for k in (-3, -2, -1, 1, 2, 3)}
            yield _Change(core, roots, sp.S.Zero)
        elif factor.is_Pow:
            if factor.exp.is_Integer and factor.exp > 0:
                yield from _each_change(factor.base)
        else:
            slopes = {x: factor.diff(x) for x in sorted(factor.free_symbols, key=str)}
            linear = {x: slope for x, slope in slopes.items() if not slope.has(x) and slope != 0}
            for x, slope in linear.items():
                rest = factor.xreplace({x: sp.S.Zero})
                root = sp.Add(*(-term / slope for term in sp.Add.make_args(rest)))
                yield _Change(core, {x: root + value / slope}, rest * core / factor)
            if not linear:
                yield _Change(core, {factor: value}, sp.S.Zero)


def _changed(expr: sp.Expr, change: _Change) -> sp.Expr:
    return expr.xreplace({change.offset: OFFSET, -change.offset: -OFFSET} | change.replacements)


def _up_to_a_number(expr: sp.Expr) -> sp.Expr:
    primitive = expr.primitive()[1]
    return -primitive if primitive.could_extract_minus_sign() else primitive


def _safe_logarithms(product: sp.Expr) -> sp.Expr | None:
    """Where a factor is 0, so is its product with any polynomial in its logarithm."""
    powers = [factor.as_base_exp() for factor in sp.Mul.make_args(product)]
    vanishing = {
        _up_to_a_number(base): exponent
        for base, exponent in powers
        if not (base.is_number or exponent.could_extract_minus_sign())
    }
    # For each of those that stands in a logarithm, the multiple of it that does.
    met: dict[sp.Expr, sp.Expr] = {}

    def away_from_zero(factor: sp.Expr) -> sp.Expr:
        base, exponent = factor.as_base_exp()
        if (key := _up_to_a_number(base)) not in vanishing:
            return factor
        met[key] = base
        is_zero = nodes.Equal(base, 0) * nodes.Less(0, vanishing[key])
        return nodes.Where(is_zero, _NEARLY_ZERO, base) ** exponent

    def guarded(e: sp.Expr) -> sp.Expr:
        if isinstance(e, sp.log):
            return sp.log(sp.Mul(*map(away_from_zero, sp.Mul.make_args(e.args[0]))))
        if e.is_Add or e.is_Mul or (e.is_Pow and e.exp.is_Integer and e.exp > 0):
            return e.func(*map(guarded, e.args))
        return e

    factors = [guarded(factor) for factor in sp.Mul.make_args(product)]
    for i, (base, exponent) in enumerate(powers):
        if exponent == 1 and (logged := met.get(_up_to_a_number(base))) is not None:
            # The slope of x*log(x) at 0 is infinite. A root is 0 there, with such a slope.
            multiple = sp.cancel(base / logged)
            factors[i] = nodes.Where(nodes.Equal(logged, 0), multiple * sp.sqrt(logged), base)
    return sp.Mul(*factors) if met else None
