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
# Rates with more nodes than this are not multiplied out.
_LONGEST = 150
# So many parameters are paired at most, since the candidates grow as their square.
_MOST_PAIRED = 12


def determined(
    model: Model, objective: Objective, point: np.ndarray, wald: Wald
) -> dict[str, Estimate]:
    """`model` is the full one, at the estimates. The intervals are by the delta method."""
    unknowns = objective.prediction.unknowns
    is_wide = wald.loose | (unknowns.logarithmic & (wald.half_width > _NARROW))
    free = [symbol(name) for name in unknowns.names]
    vague = [free[i] for i in np.flatnonzero(is_wide) if free[i].name in model.parameters]
    if len(vague) < 2:
        return {}

    values = {symbol(name): sp.Float(value) for name, value in model.parameters.items()}
    # The slope of each value by its coordinate.
    stretch = np.where(unknowns.logarithmic, unknowns.values(point), unknowns.unit)
    slopes = objective.jacobian(point)
    # The projection onto the directions that change the fit.
    felt = losses.pseudo_inverse(slopes)[0] @ slopes

    # In rows, the gradients of all that is determined so far.
    known = np.eye(len(free))[~is_wide]
    estimates = {}
    for candidate in dict.fromkeys(_candidates(model, vague)):
        value = candidate.xreplace(values)
        if len(candidate.free_symbols & set(vague)) < 2 or not (value.is_Float and value):
            continue

        # That of its logarithm, by the coordinates.
        gradient = np.array([float(candidate.diff(p).xreplace(values) / value) for p in free])
        gradient *= stretch
        variance = max(gradient @ wald.covariance @ gradient, 0.0)
        half_width = wald.quantile.max() * np.sqrt(variance)

        length = np.linalg.norm(gradient)
        is_felt = np.linalg.norm(gradient - gradient @ felt) <= _WITHIN * length
        is_new = np.linalg.norm(_outside(gradient, known)) > _NEW * length
        if is_felt and is_new and half_width <= _NARROW:
            lower, upper = sorted(float(value) * np.exp([-half_width, half_width]))
            estimates[to_text(candidate)] = Estimate(float(value), float(lower), float(upper))
            known = np.vstack([known, gradient])
    return estimates


def _outside(vector: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The part of a vector that is orthogonal to some rows."""
    if not len(rows):
        return vector
    return vector - vector @ np.linalg.pinv(rows) @ rows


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
    """Those of a rational function of the `moving` names, without their numerical factors."""
    if tree_size(formula) > _LONGEST or not formula.is_rational_function(*formula.free_symbols):
        return []
    numerator, denominator = sp.together(formula).as_numer_denom()
    top = sp.Poly(numerator, *moving)
    bottom = sp.Poly(denominator, *moving)
    ratios = (sp.factor(c / bottom.LC()) for c in (*top.coeffs(), *bottom.coeffs()))
    return [ratio.as_coeff_Mul()[1] for ratio in ratios]
