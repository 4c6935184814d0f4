"""Balls, and matrices of them. A vector is a matrix of one column.

A comparison of balls is true only if it holds for all their members. So every test in the core is
written as `if not (what must hold)`, and a ball that is wide or undefined fails it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import ROUND_CEILING, Context
from fractions import Fraction
from functools import reduce
from typing import Any

from flint import arb, arb_mat, ctx, fmpq

# python-flint's own annotations lack most of the methods.
Ball = Any
Matrix = Any
Floats = Sequence[float]

# Over twice a double, so that rounding is nothing beside the defect of a floating-point guide.
_BITS = 128
# The length of Taylor series: three terms more than a guide has.
SERIES_TERMS = 10
# A reported bound is rounded up to so many digits.
_DIGITS = 3
# Added to what is free to choose, but must be positive.
TINY = 1e-300


class NotClosed(Exception):
    """An inequality of the proof could not be shown. The message says which."""


class TooNarrow(NotClosed):
    """A solution may leave its tube. `reach` is how far it may go if it does not."""

    def __init__(self, reach: Matrix) -> None:
        super().__init__("the enclosure does not stay inside its tube")
        self.reach = reach


@contextmanager
def working_precision() -> Iterator[None]:
    """flint's settings are global, so they are put back."""
    before = ctx.prec, ctx.cap
    ctx.prec, ctx.cap = _BITS, SERIES_TERMS
    try:
        yield
    finally:
        ctx.prec, ctx.cap = before


def exact(number: Fraction) -> Ball:
    return arb(fmpq(number.numerator, number.denominator))


def as_written(number: float) -> Ball:
    """A ball that holds both the double and the decimal that it prints as."""
    return arb(number).union(exact(Fraction(repr(number))))


def float_above(ball: Ball) -> float:
    if not abs(ball) < arb(2) ** 1000:
        raise NotClosed("a bound is not finite")
    number = float(ball.upper())
    while not arb(number) >= ball:
        number = math.nextafter(number, math.inf)
    return number


def rounded_up(ball: Ball) -> float:
    """A short number that is above the ball, both as a double and as a decimal."""
    if ball.is_zero():
        return 0.0
    above = math.nextafter(float_above(ball), math.inf)
    return float(Context(_DIGITS, ROUND_CEILING).create_decimal(above))


def column(entries: Iterable[Any]) -> Matrix:
    listed = list(entries)
    return arb_mat(len(listed), 1, listed)


def identity(size: int) -> Matrix:
    return arb_mat([[int(i == j) for j in range(size)] for i in range(size)])


def entrywise(function: Callable[..., Ball], *matrices: Matrix) -> Matrix:
    entries = zip(*(matrix.entries() for matrix in matrices), strict=True)
    shape = matrices[0].nrows(), matrices[0].ncols()
    return arb_mat(*shape, [function(*parts) for parts in entries])


def magnitudes(matrix: Matrix) -> Matrix:
    return entrywise(arb.abs_upper, matrix)


def radii(matrix: Matrix) -> Matrix:
    return entrywise(arb.rad, matrix)


def within(bounds: Matrix) -> Matrix:
    """All matrices whose entries are no larger in magnitude than these."""
    return entrywise(lambda bound: arb(0, bound.abs_upper()), bounds)


def hull(first: Matrix, second: Matrix) -> Matrix:
    return entrywise(arb.union, first, second)


def up_to(ball: Ball) -> Ball:
    return arb(0).union(ball)


def greatest(balls: Iterable[Ball]) -> Ball:
    """An upper bound on all the balls. It is undefined if one of them is."""
    return reduce(arb.max, (ball.upper() for ball in balls))


def max_norm(matrix: Matrix) -> Ball:
    """An upper bound on the magnitude of every entry."""
    return greatest([arb(0), *magnitudes(matrix).entries()])


def row_sums(matrix: Matrix) -> Matrix:
    return magnitudes(matrix) * column([1] * matrix.ncols())


def row_lengths(matrix: Matrix) -> Matrix:
    """Upper bounds on the Euclidean length of each row."""
    squares = entrywise(lambda entry: entry.abs_upper() ** 2, matrix)
    return entrywise(lambda total: total.upper().sqrt().upper(), row_sums(squares))


def length(matrix: Matrix) -> Ball:
    """An upper bound on the Euclidean length of all the entries together."""
    return row_lengths(column(matrix.entries()).transpose())[0, 0]


def largest_eigenvalue(symmetric: Matrix) -> Ball:
    """An upper bound, by Gershgorin's discs of D^-1 S D.

    Any positive diagonal D is sound. This one keeps a large eigenvalue from blurring a small one.
    """
    rows = symmetric.tolist()
    weights = [(row[i].abs_upper() + TINY).rsqrt().mid() for i, row in enumerate(rows)]
    if not all(weight > 0 for weight in weights):
        return arb("nan")

    def disc(i: int, row: list[Ball]) -> Ball:
        others = (entry.abs_upper() * weights[j] for j, entry in enumerate(row) if j != i)
        return row[i] + sum(others, arb(0)) / weights[i]

    return greatest(disc(i, row) for i, row in enumerate(rows))


def inverse(matrix: Matrix, otherwise: str) -> Matrix:
    """Encloses the inverse of every member. Raises NotClosed if one may be singular."""
    try:
        # Elimination loses little on a matrix that is near the identity.
        guess = matrix.mid().solve(identity(matrix.nrows()), algorithm="lu").mid()
        return (guess * matrix).solve(guess, algorithm="lu")
    except ZeroDivisionError:
        raise NotClosed(otherwise) from None


def is_inside(reach: Matrix, tube: Matrix) -> bool:
    return all(r < t for r, t in zip(reach.entries(), tube.entries(), strict=True))


def check_inside(reach: Matrix, tube: Matrix) -> None:
    if not is_inside(reach, tube):
        raise TooNarrow(reach)
