"""Products such as x*log(x), written so that they are 0 where x is."""

import sympy as sp

from multiscale.model import nodes

# What stands for 0 in the logarithm of x*log(x). Its product with 0 is 0, whatever it is.
_NEARLY_ZERO = sp.Rational(1, 10**100)


def _up_to_a_number(expr: sp.Expr) -> sp.Expr:
    """One form for all the multiples of an expression: 2 - 2*x and x - 1 have the same."""
    primitive = expr.primitive()[1]
    return -primitive if primitive.could_extract_minus_sign() else primitive


def safe_logarithms(product: sp.Expr) -> sp.Expr | None:
    """The product with its logarithms guarded, or None if no factor of it stands in one.

    Where a factor is 0, so is its product with any polynomial in its logarithm.
    """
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
