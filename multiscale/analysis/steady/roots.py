"""Sifting what Newton's method found: which roots are real, distinct, or in a continuum."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from scipy import sparse

from multiscale.analysis.steady import newton
from multiscale.analysis.steady.newton import RESIDUAL, LeastSquares, Linearised
from multiscale.analysis.steady.problem import Problem
from multiscale.analysis.steady.terms import Evaluated

# A double root is found to half the digits, so a singular value below this may be zero.
_SINGULAR = 1e-7
# Below this a singular value does not show in the residual, and nor does a term of this share.
_HIDDEN = 1e-12
# The same for a function at its limit, where the scale of a state may be a million times its size.
_SATURATED = 1e-6
# Two roots are one within this share of their scales, which is wider in a large model.
_SAME = 1e-9
_SAME_IF_LARGE = 1e-6
# An ill-conditioned root adds ten times its uncertainty to that, up to this share.
_LOOSEST = 1e-3
# A root is pushed by this share of its scales, and is in a continuum if a third of that remains.
_PUSH = 0.01
# A denominator is zero if it is below this share of its terms.
_POLE = 1e-8
# Near 0/0 the parts of a quotient are large and cancel, so a root must be this well conditioned.
_NEAR_POLE = 1e-3
# Angles are searched up to so far from the start's: a little over two turns.
_ANGLES = 13.0
# Up to this size all singular values are worked out, whether or not one is small.
_SMALL = 60
# Above it, so many steps of inverse iteration show whether one is.
_INVERSE_ITERATIONS = 3
# Of the singular roots that have the same zeros and signs, so many are kept.
_MOST_ALIKE = 40


@dataclass(frozen=True)
class Root:
    """A root, with shapes (unknowns,).

    `error` is a change in it that the residual would not show. If it is in a continuum, that has
    a positive `dimension`, and `neighbour` is another point of it.
    """

    point: np.ndarray
    scales: np.ndarray
    error: np.ndarray
    dimension: int = 0
    neighbour: np.ndarray | None = None


def distinct_roots(problem: Problem, points: np.ndarray, large: bool) -> list[Root]:
    """The first of each set of equal roots. A `large` model keeps one point of a continuum."""
    if len(points):
        points = points[_is_meaningful(problem, problem.at(points))]
    if not len(points):
        return []
    local = Linearised(problem, points)
    needed = _least_singular_values(problem, local.at)
    same = _SAME_IF_LARGE if large else _SAME
    most_alike = 1 if large else _MOST_ALIKE
    random = np.random.default_rng(0)

    roots: list[Root] = []
    # For each singular root, by its place: a push along its null space, and that space's dimension.
    pushes = {}
    singular_with_signs: Counter[bytes] = Counter()
    unseen = np.ones(len(points), bool)
    for i, (point, scales) in enumerate(zip(points, local.scales, strict=True)):
        # Adding 0 turns -0.0 into 0.0.
        signs = np.sign(point + 0.0).tobytes()
        if not unseen[i] or singular_with_signs[signs] >= most_alike:
            continue
        matrix = newton.block(local.matrix, i, len(points))
        least, _, null = _weak_directions(matrix)
        if least < needed[i]:
            continue

        share = min(same + 10 * _uncertainty(least), _LOOSEST)
        radius = share * np.minimum(scales, local.scales)
        unseen &= (np.abs(points - point) > radius).any(axis=1)
        if len(null):
            singular_with_signs[signs] += 1
            direction = random.standard_normal(problem.size) @ null.T @ null
            pushes[len(roots)] = _PUSH * direction / np.abs(direction).max(), len(null)
        roots.append(Root(point, scales, _error(matrix, point != 0) * scales))

    return _with_continua(problem, roots, pushes)


def _least_singular_values(problem: Problem, at: Evaluated) -> np.ndarray:
    """For each point, the least that its Jacobian must have for it to count as a root.

    Far out, what forbids a root is lost in rounding, and leaves a singular value near zero.
    """
    needed = np.where(_hides_terms(problem, at), _HIDDEN, 0.0)
    needed[_is_saturated(problem, at)] = _SATURATED
    needed[_is_near_pole(at, _NEAR_POLE)] = _NEAR_POLE
    return needed


def _uncertainty(least: float) -> float:
    """How far off a root may be, as a share of its scales, given its least singular value."""
    return RESIDUAL / max(least, RESIDUAL / _LOOSEST)


def _error(matrix: sparse.csr_array, inexact: np.ndarray) -> np.ndarray:
    """The largest error that a root may have. A state that is zero has none."""
    error = np.zeros(len(inexact))
    if inexact.any():
        least, weakest, _ = _weak_directions(matrix[:, inexact])
        error[inexact] = _uncertainty(least) * weakest
    return error


def _with_continua(
    problem: Problem, roots: list[Root], pushes: dict[int, tuple[np.ndarray, int]]
) -> list[Root]:
    """Push the singular roots along their null spaces. One that is isolated comes back."""
    if not pushes:
        return roots
    pushed = [roots[i].point + push * roots[i].scales for i, (push, _) in pushes.items()]
    landed = newton.solve(problem, np.array(pushed))
    local = Linearised(problem, np.nan_to_num(landed))

    for place, (i, (_, corank)) in enumerate(pushes.items()):
        root = roots[i]
        distance = np.abs((landed[place] - root.point) / root.scales).max()
        if _PUSH / 3 < distance < 3 * _PUSH:
            # Where branches cross, the null space is larger than any of them.
            matrix = newton.block(local.matrix, place, len(landed))
            dimension = min(corank, len(_weak_directions(matrix)[2]))
            if dimension:
                error = np.zeros(problem.size)
                roots[i] = replace(root, error=error, dimension=dimension, neighbour=landed[place])
    return roots


def _weak_directions(matrix: sparse.csr_array) -> tuple[float, np.ndarray, np.ndarray]:
    """The least singular value, its vector, and as rows the vectors of all that may be zero."""
    size = matrix.shape[1]
    if size > _SMALL:
        solver = LeastSquares(matrix)
        # A start with no pattern, and the same in every run.
        vector = np.cos(np.arange(size))
        for _ in range(_INVERSE_ITERATIONS):
            vector = solver.amplified(vector)
            vector /= np.linalg.norm(vector)
        least = float(np.linalg.norm(matrix @ vector))
        if least > _SINGULAR:
            return least, vector, np.zeros((0, size))
    _, singular, vectors = np.linalg.svd(matrix.toarray(), full_matrices=False)
    return singular[-1], vectors[-1], vectors[singular <= _SINGULAR]


def _is_near_pole(at: Evaluated, share: float) -> np.ndarray:
    """Whether a denominator is below this share of its terms."""
    terms = at.terms
    divisors = np.unique(terms.factors[terms.exponents < 0])
    gross = at.gross(terms.sums[divisors])
    return (np.abs(at.variables[:, divisors]) < share * gross).any(axis=1)


def _is_meaningful(problem: Problem, at: Evaluated) -> np.ndarray:
    """False at a pole, where all is rounding, and for the far repeats of a periodic function."""
    meaningful = ~_is_near_pole(at, _POLE)
    for head, _, (angles, *_) in problem.flat.terms.calls:
        if isinstance(head, sp.sin | sp.cos | sp.tan | sp.cot):
            turned = at.variables[:, angles] - problem.at(problem.start).variables[:, angles]
            meaningful &= ~(np.abs(turned) > _ANGLES).any(axis=1)
    return meaningful


def _hides_terms(problem: Problem, at: Evaluated) -> np.ndarray:
    """Whether a term is lost in the rounding of its sum."""
    terms = problem.flat.terms
    rows = sparse.coo_array(sparse.vstack([problem.rows, terms.sums]))
    parts = np.abs(rows.data * at.values[:, rows.col])
    gross = at.gross(rows)[:, rows.row]
    # A term that has underflowed is zero with no factor that is.
    has_zero = ((at.variables[:, terms.factors] == 0) & terms.is_factor).any(axis=2)
    is_hidden = (parts <= _HIDDEN * gross) & ~has_zero[:, rows.col]
    return is_hidden.any(axis=1)


def _is_saturated(problem: Problem, at: Evaluated) -> np.ndarray:
    """Whether a function has come so near a limit that rounding hides its slope."""
    hidden = np.zeros(at.count, bool)
    for calls in problem.flat.terms.calls:
        if isinstance(calls.head, sp.exp | sp.tanh | sp.atan | sp.Pow):
            argument = np.abs(at.variables[:, calls.arguments[-1]])
            change = np.abs(at.call_slopes(calls)[-1]) * argument
            flat = change <= _HIDDEN * np.abs(at.variables[:, calls.variables])
            hidden |= (flat & (argument > 1)).any(axis=1)
    return hidden
