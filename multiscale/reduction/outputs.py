"""Outputs that divide by eps, such as a fast flow. Their limit needs more of the manifold."""

import sympy as sp

from multiscale.model import scales
from multiscale.model.calculus import NoExpansion, dependence, leading_power, taylor
from multiscale.model.model import Model
from multiscale.model.nodes import TIME, symbol
from multiscale.model.scales import Field
from multiscale.reduction.invariance import as_series
from multiscale.reduction.null_space import null_space
from multiscale.reduction.simplify import linear_terms
from multiscale.reduction.workspace import Workspace

# An output that divides by a higher power of eps is left out.
_DEEPEST = 3


def poles(model: Model) -> dict[str, int | None]:
    """The outputs that are not regular in eps, each with the power that it divides by, if any."""
    written = scales.inlined_definitions(model)
    eps = symbol(model.small[-1])
    powers: dict[str, int | None] = {}
    for name in model.outputs:
        try:
            power = -leading_power(written.get(symbol(name), sp.S.One), eps)[0]
        except NoExpansion:
            power = _DEEPEST + 1
        if power > 0:
            powers[name] = power if power <= _DEEPEST else None
    return powers


def limits(
    model: Model, space: Workspace, manifold: list[Field], replaced: Field, order: int, more: bool
) -> Field:
    """Each such output on the manifold, to `order`, from all the terms that it needs.

    `replaced` has the states that totals stand for. An output that grows without bound is left
    out, unless a slower scale is still to come: `more`.
    """
    written = scales.inlined_definitions(model)
    eps = symbol(model.small[-1])
    formulas = Field()
    for name, power in poles(model).items():
        if power is None:
            continue
        # The output is rest/eps^power.
        _, rest = leading_power(written[symbol(name)], eps)
        on_manifold = rest.xreplace(replaced).xreplace(as_series(manifold, eps))
        series = taylor(on_manifold, eps, power + order)
        if _is_a_fast_term(model, rest.xreplace({eps: sp.S.Zero})):
            series[0] = sp.S.Zero
        series = list(map(space.tidy, series))

        is_bounded = all(term == 0 for term in series[:power])
        if more or is_bounded:
            terms = (eps ** (k - power) * term for k, term in enumerate(series))
            formulas[symbol(name)] = sp.Add(*terms)
    return formulas


def _is_a_fast_term(model: Model, expr: sp.Expr) -> bool:
    """Whether it is a sum of the layer's rates, which vanish on any manifold."""
    field = scales.layer_field(model)
    columns = [*(rate for rate in field.values() if rate != 0), expr]
    moves = dependence({*field, TIME})
    rows: dict[sp.Expr, dict[int, sp.Expr]] = {}
    for j, column in enumerate(columns):
        for key, weight in linear_terms(column, moves).items():
            rows.setdefault(key, {})[j] = weight
    # It is one if some null vector ends in its column.
    return len(columns) - 1 in null_space(list(rows.values()), len(columns))
