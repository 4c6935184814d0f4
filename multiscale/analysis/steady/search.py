"""Points from which to look for roots: over many decades, with either sign, and with zeros."""

import numpy as np

from multiscale.analysis.steady import newton
from multiscale.analysis.steady.problem import Problem

# The number of starts in a search of every kind of root, and in one of a large model.
_STARTS = 400
_STARTS_IF_LARGE = 24
# Fewer are taken if they would have more terms and slopes than this between them.
_ENTRIES_IN_ALL = 200_000
_FEWEST_STARTS = 4
# A law over many states makes each step so many times as costly.
_COST_OF_A_LONG_LAW = 6
# In a large model, so many kinds of state are taken out of the start in turn.
_MOST_KINDS = 6
# The starts lie within so many decades of their centre. They take these widths in turn.
_DECADES = (0.5, 1.0, 2.0, 1.0, 6.0)
# The shares of the starts that have states of either sign, and that have zeros.
_SIGNED = 0.4
_WITH_ZEROS = 0.5


def search(problem: Problem, guesses: np.ndarray, large: bool) -> np.ndarray:
    """Roots, with repeats, from `guesses` and from seeded starts. Shape (roots, unknowns).

    A face is a set of points on which the same states are zero, such as those with no infection.
    Newton's method seldom lands on one from outside, so the starts are spread over the faces.

    In a `large` model all states of one kind move together and keep the sign of their start. That
    finds the roots that have, say, infection in every patch or in none.
    """
    count = _number_of_starts(problem, large)
    kinds = _kinds(problem) if large else np.arange(problem.size)
    starts, zeros = _starts(problem, kinds, count, signed=not large)

    balanced = newton.balance(problem, _on_faces(problem, starts, zeros))
    # Only Newton's method in the states themselves can change a sign, so some starts go directly.
    with_zeros = np.where(zeros, 0.0, starts)
    direct = _without_kinds(problem, kinds) if large else with_zeros[: count // 2]
    origin = np.zeros(problem.size)
    roots = _solved(problem, np.vstack([guesses, origin, balanced, direct]))
    if large:
        return roots

    neighbours = _on_next_faces(problem, roots)[:count]
    if not len(neighbours):
        return roots
    more = _solved(problem, newton.balance(problem, neighbours))
    return np.vstack([roots, more])


def _number_of_starts(problem: Problem, large: bool) -> int:
    cost = problem.flat.terms.count + problem.flat.uses.nnz
    if large and any(len(law) > newton.LONG_ROW for law in problem.laws):
        cost *= _COST_OF_A_LONG_LAW
    affordable = max(_ENTRIES_IN_ALL // cost, _FEWEST_STARTS)
    return min(_STARTS_IF_LARGE if large else _STARTS, affordable)


def _without_kinds(problem: Problem, kinds: np.ndarray) -> np.ndarray:
    """The start with one kind of state taken out, or all but one, as it is with no infection."""
    commonest = np.argsort(-np.bincount(kinds), kind="stable")[:_MOST_KINDS]
    is_of_kind = kinds == commonest[:, None]
    zeros = np.vstack([is_of_kind, ~is_of_kind]) | (problem.start == 0)
    starts = np.broadcast_to(problem.start, zeros.shape)
    return np.unique(_on_faces(problem, starts, zeros), axis=0)


def _solved(problem: Problem, points: np.ndarray) -> np.ndarray:
    roots = newton.solve(problem, points)
    return roots[np.isfinite(roots).all(axis=1)]


def _on_next_faces(problem: Problem, roots: np.ndarray) -> np.ndarray:
    """Roots with one state taken out or brought in, if that makes a set of zeros not yet seen."""
    if not len(roots):
        return roots
    faces, first = np.unique(roots == 0, axis=0, return_index=True)
    filled = np.where(faces, problem.sizes.balanced, roots[first])

    # Each face, with each state flipped in turn between zero and not.
    flips = np.eye(problem.size, dtype=bool)
    zeros = (faces[:, None] ^ flips).reshape(-1, problem.size)
    points = _on_faces(problem, np.repeat(filled, problem.size, axis=0), zeros)

    # With the known faces listed first, a new one is first met past them.
    _, first = np.unique(np.vstack([faces, points == 0]), axis=0, return_index=True)
    new = first[first >= len(faces)]
    return points[new - len(faces)]


def _starts(
    problem: Problem, kinds: np.ndarray, count: int, signed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Points between the start's sizes and the balanced ones, and which states to make zero."""
    random = np.random.default_rng(0)

    def for_each_start() -> np.ndarray:
        return random.random((count, 1))

    def for_each_state() -> np.ndarray:
        return random.random((count, kinds.max() + 1))[:, kinds]

    near, balanced, _ = problem.sizes
    # A third of the starts are centred on each end, and a third between.
    way = np.clip(3 * for_each_start() - 1, 0, 1)
    decades = np.resize(_DECADES, count)[:, None] * (2 * for_each_state() - 1)
    points = near ** (1 - way) * balanced**way * 10**decades

    points *= np.where(problem.start < 0, -1, 1)
    if signed:
        has_signs = for_each_start() < _SIGNED
        is_flipped = for_each_state() < 0.5
        points[has_signs & is_flipped] *= -1

    share_of_zeros = for_each_start()
    has_zeros = for_each_start() < (_WITH_ZEROS if signed else 1)
    zeros = has_zeros & (for_each_state() < share_of_zeros)
    return points, zeros


def _on_faces(problem: Problem, points: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """The points with those of their `zeros` that the equations would keep at zero."""
    zeros = zeros.copy()
    while True:
        on_faces = np.where(zeros, 0.0, points)
        is_fed = problem.at(on_faces).gross(problem.rates) != 0
        if not (zeros & is_fed).any():
            return on_faces
        zeros &= ~is_fed


def _kinds(problem: Problem) -> np.ndarray:
    """A number for each state. States are of one kind if their terms have the same shapes."""
    terms = problem.flat.terms
    rates = problem.rates
    degrees = np.abs(terms.exponents).sum(axis=1)
    numbers: dict[frozenset[tuple[bool, float, bool]], int] = {}
    kinds = []
    for row, state in enumerate(problem.unknowns):
        entries = slice(*rates.indptr[row : row + 2])
        used = rates.indices[entries]
        has_state = ((terms.factors[used] == state) & terms.is_factor[used]).any(axis=1)
        is_gain = rates.data[entries] > 0
        shapes = frozenset(zip(is_gain, degrees[used], has_state, strict=True))
        kinds.append(numbers.setdefault(shapes, len(numbers)))
    return np.array(kinds)
