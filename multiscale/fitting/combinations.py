"""Combinations of free parameters that the data determine, where they do not determine each.

The candidates are the coefficients of the equations, and of their reduction if there is one, once
each fraction is scaled to a leading coefficient of 1. After them come the product, the ratio and
the sum of each pair. A candidate is kept if its own interval is narrow, and if it says something
that those before it do not.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np
import sympy as sp

from multiscale.errors import MultiscaleError
from multiscale.fitting import losses
from multiscale.fitting.intervals import Wald
from multiscale.fitting.objective import Objective
from multiscale.fitting.result import Estimate
from multiscale.model import scales
from multiscale.model.model import Model
from multiscale.model.nodes import TIME, symbol
from multiscale.model.printer import to_text
from multiscale.model.sizes import tree_size
from multiscale.reduction.reduce import derive

# A value is determined if its interval reaches at most this far to each side, on the log scale.
_NARROW = np.log(2)
# A gradient lies among some directions if this share of it at most is outside them.
_WITHIN = 1e-3
# A combination is new if at least this share of its gradient is outside those of the others.
_NEW = 0.05
# Rates with more nodes than this are not multiplied out, and more parameters are not paired.
_LONGEST, _MOST_PAIRED = 150, 12


def determined(
    model: Model, objective: Objective, point: np.ndarray, wald: Wald
) -> dict[str, Estimate]:
    """`model` is the full one, at the estimates."""
    unknowns = objective.prediction.unknowns
    is_wide = wald.loose | (unknowns.logarithmic & (wald.quantile * wald.spread > _NARROW))
    free = [symbol(name) for name in unknowns.names]
    vague = [
        p for p, wide in zip(free, is_wide, strict=True) if wide and p.name in model.parameters
    ]
    if len(vague) < 2:
        return {}
    values = {symbol(name): sp.Float(value) for name, value in model.parameters.items()}
    stretch = np.where(unknowns.logarithmic, unknowns.values(point), unknowns.unit)
    slopes = objective.jacobian(point)
    # The projection onto the directions that change the fit.
    felt = losses.pseudo_inverse(slopes)[0] @ slopes

    known, found = np.eye(len(free))[~is_wide], {}
    for candidate in dict.fromkeys(_candidates(model, vague)):
        value = candidate.xreplace(values)
        if len(candidate.free_symbols & set(vague)) < 2 or not (value.is_Float and value):
            continue
        gradient = np.array([float(candidate.diff(p).xreplace(values) / value) for p in free])
        gradient *= stretch
        length = np.linalg.norm(gradient)
        outside = gradient - gradient @ np.linalg.pinv(known) @ known if len(known) else gradient
        reach = wald.quantile.max() * np.sqrt(max(gradient @ wald.covariance @ gradient, 0.0))
        is_felt = np.linalg.norm(gradient - gradient @ felt) <= _WITHIN * length
        if is_felt and reach <= _NARROW and np.linalg.norm(outside) > _NEW * length:
            ends = sorted(float(value) * np.exp([-reach, reach]))
            found[to_text(candidate)] = Estimate(float(value), *map(float, ends))
            known = np.vstack([known, gradient])
    return found


def _candidates(model: Model, vague: list[sp.Symbol]) -> Iterator[sp.Expr]:
    models = [model]
    if model.small:
        with suppress(MultiscaleError):
            models.insert(0, derive(model, 0))
    for each in models:
        moving = [TIME, *map(symbol, each.states)]
        written = scales.inlined_definitions(each)
        shown = (written[s] for s in map(symbol, each.outputs) if s in written)
        formulas = (*scales.inlined_field(each).values(), *shown)
        found = {c for formula in formulas for c in _coefficients(formula, moving)}
        yield from sorted(sp.ordered(found), key=tree_size)
    for a, b in combinations(vague[:_MOST_PAIRED], 2):
        yield from (a * b, a / b, a + b, a - b)


def _coefficients(formula: sp.Expr, moving: list[sp.Symbol]) -> list[sp.Expr]:
    if tree_size(formula) > _LONGEST or not formula.is_rational_function(*formula.free_symbols):
        return []
    top, bottom = (sp.Poly(part, *moving) for part in sp.together(formula).as_numer_denom())
    ratios = (sp.factor(c / bottom.LC()) for c in (*top.coeffs(), *bottom.coeffs()))
    return [ratio.as_coeff_Mul()[1] for ratio in ratios]
