"""The terms of multiplied-out equations as arrays: values, slopes and rounding at many points.

A term is a product of powers of variables. Those that are no states, inner sums and calls of
functions, depend on other terms. So all are sorted into levels, each of which takes a few array
operations however many cells there are.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import sparse

from multiscale.analysis.steady.expansion import Call, Expansion, Monomial, Sum, argument
from multiscale.model.calculus import along
from multiscale.model.evaluate import Evaluator
from multiscale.model.model import Model


class Calls(NamedTuple):
    """Variables that apply one function. Shapes: (calls,), and (arguments, calls) of variables."""

    head: sp.Expr
    variables: np.ndarray
    arguments: np.ndarray


class _Level(NamedTuple):
    """What can be worked out once the levels before it are: sums, then calls, then terms."""

    sum_variables: np.ndarray
    sums: sparse.csr_array
    calls: list[Calls]
    terms: np.ndarray


def block_diagonal(pattern: sparse.csr_array, entries: np.ndarray) -> sparse.csr_array:
    """One block for each point, with the pattern given. `entries` has shape (points, non-zeros)."""
    count = len(entries)
    height, width = pattern.shape
    offsets = np.arange(count)[:, None]
    columns = (pattern.indices + width * offsets).ravel()
    row_starts = pattern.indptr[:-1] + pattern.nnz * offsets
    row_starts = np.append(row_starts, count * pattern.nnz)
    shape = count * height, count * width
    return sparse.csr_array((entries.ravel(), columns, row_starts), shape)


def repeated(matrix: sparse.csr_array, count: int) -> sparse.csr_array:
    """The same block, `count` times on the diagonal."""
    return block_diagonal(matrix, np.tile(matrix.data, (count, 1)))


@cache
def _slope(head: sp.Expr, place: int) -> sp.Expr:
    return along(head, {argument(place): 1})


class Terms:
    """Every distinct term of a model. Term 0 is the number 1, and term 1 + i is state i.

    Attributes
    ----------
    states, variables, count : int
        The number of states, of variables with the states among them, and of terms.
    factors, exponents : ndarray, shape (terms, most factors)
        The variables of each term and their powers, padded with the power 0.
    rates : sparse array, shape (states, terms)
    sums : sparse array, shape (variables, terms)
        The inner sums. The rows of other variables are empty.
    calls : list of Calls
    """

    def __init__(self, model: Model, expansion: Expansion) -> None:
        self.model = model
        self.states = len(expansion.rates)
        self.variables = self.states + len(expansion.inner)
        sums: list[Sum] = [{}] * self.states
        sums += [part if isinstance(part, dict) else {} for part in expansion.inner]

        first: list[Monomial] = [(), *(((i, 1.0),) for i in range(self.states))]
        used = [monomial for terms in expansion.rates + sums for monomial in terms]
        monomials = dict.fromkeys(first + used)
        self._places = {monomial: place for place, monomial in enumerate(monomials)}
        self.count = len(monomials)

        most_factors = max(map(len, monomials))
        self.factors = np.zeros((self.count, most_factors), int)
        self.exponents = np.zeros(self.factors.shape)
        for monomial, place in self._places.items():
            for k, (variable, exponent) in enumerate(monomial):
                self.factors[place, k] = variable
                self.exponents[place, k] = exponent

        self.rates = self._matrix(expansion.rates)
        self.sums = self._matrix(sums)
        self.levels = self._levels(expansion.inner)
        self.calls = [calls for level in self.levels for calls in level.calls]

        # Which variables each term, and each call, has a slope by.
        self.is_factor = self.exponents != 0
        starts = np.append(0, np.cumsum(self.is_factor.sum(axis=1)))
        entries = (np.ones(starts[-1]), self.factors[self.is_factor], starts)
        self.pattern = sparse.csr_array(entries, (self.count, self.variables))

    def _matrix(self, sums: Sequence[Sum]) -> sparse.csr_array:
        """The coefficients, with a row for each sum and a column for each term."""
        values = np.array([number.value for terms in sums for number in terms.values()])
        columns = np.array([self._places[monomial] for terms in sums for monomial in terms], int)
        starts = np.cumsum([0, *map(len, sums)])
        matrix = sparse.csr_array((values, columns, starts), (len(sums), self.count))
        return matrix.sorted_indices()

    def _levels(self, inner: Sequence[Sum | Call]) -> list[_Level]:
        """A sum is one level above its terms, and a call is in that of its deepest argument."""
        depths = [0] * self.states
        sums = defaultdict(list)
        calls: dict[int, dict[sp.Expr, list[tuple[int, ...]]]] = defaultdict(dict)
        for variable, part in enumerate(inner, self.states):
            if isinstance(part, Call):
                depth = max(depths[other] for other in part.arguments)
                calls[depth].setdefault(part.head, []).append((variable, *part.arguments))
            else:
                factors = (other for monomial in part for other, _ in monomial)
                depth = 1 + max((depths[other] for other in factors), default=0)
                sums[depth].append(variable)
            depths.append(depth)
        factor_depths = np.where(self.exponents != 0, np.array(depths)[self.factors], 0)
        term_depths = factor_depths.max(axis=1)

        levels = []
        for depth in range(max(depths) + 1):
            summed = np.array(sums[depth], int)
            tables = {head: np.array(rows).T for head, rows in calls[depth].items()}
            applied = [Calls(head, table[0], table[1:]) for head, table in tables.items()]
            terms = np.flatnonzero(term_depths == depth)
            levels.append(_Level(summed, self.sums[summed], applied, terms))
        return levels

    def states_in(self, rows: sparse.csr_array) -> sparse.csr_array:
        """For sums of terms, a Boolean matrix of the states that each depends on."""
        # Which variables each variable reads directly.
        uses = (self.sums != 0) @ (self.pattern != 0)
        for calls in self.calls:
            for arguments in calls.arguments:
                entries = (np.ones(len(arguments), bool), (calls.variables, arguments))
                uses = uses + sparse.csr_array(entries, uses.shape)

        reached = frontier = (rows != 0) @ (self.pattern != 0)
        while frontier.nnz:
            frontier = frontier @ uses
            reached = reached + frontier
        return reached[:, : self.states]


class Evaluated:
    """The terms at some points, of shape (points, states). What is undefined is NaN.

    Attributes
    ----------
    variables : ndarray, shape (points, variables)
    values : ndarray, shape (points, terms)
    """

    def __init__(self, terms: Terms, points: np.ndarray) -> None:
        self.terms = terms
        self.count = len(points)
        self.variables = np.ones((self.count, terms.variables))
        self.variables[:, : terms.states] = points
        self.values = np.zeros((self.count, terms.count))

        for level in terms.levels:
            if len(level.sum_variables):
                self.variables[:, level.sum_variables] = self.summed(level.sums)
            for calls in level.calls:
                self.variables[:, calls.variables] = self.applied(calls, calls.head)
            bases = self.variables[:, terms.factors[level.terms]]
            powers = bases ** terms.exponents[level.terms]
            self.values[:, level.terms] = powers.prod(axis=2)

    def summed(self, rows: sparse.csr_array) -> np.ndarray:
        """Sums of the terms, shape (points, rows)."""
        return (rows @ self.values.T).T

    def gross(self, rows: sparse.csr_array) -> np.ndarray:
        """The same sums as they would be if nothing in them cancelled."""
        return (abs(rows) @ np.abs(self.values).T).T

    def rounding(self, rows: sparse.csr_array) -> np.ndarray:
        """Bounds on the rounding of those sums, over the unit roundoff."""
        return (abs(rows) @ self.bounds.T).T

    def applied(self, calls: Calls, expr: sp.Expr) -> np.ndarray:
        """An expression in the arguments of some calls, shape (points, calls)."""
        values = {argument(i).name: self.variables[:, v] for i, v in enumerate(calls.arguments)}
        shape = (self.count, len(calls.variables))
        return np.broadcast_to(Evaluator(self.terms.model, values)(expr), shape)

    def call_slopes(self, calls: Calls) -> list[np.ndarray]:
        """The slopes of some calls by each of their arguments."""
        return [self.applied(calls, _slope(calls.head, i)) for i in range(len(calls.arguments))]

    @cached_property
    def _terms_by_variables(self) -> sparse.csr_array:
        """By the product rule, with no division, since a factor may be zero."""
        terms = self.terms
        bases = self.variables[:, terms.factors]
        powers = bases**terms.exponents
        slopes = terms.exponents * bases ** (terms.exponents - 1)
        for k in range(slopes.shape[2]):
            slopes[..., k] *= np.delete(powers, k, axis=2).prod(axis=2)
        return block_diagonal(terms.pattern, slopes[:, terms.is_factor])

    @cached_property
    def _calls_by_arguments(self) -> sparse.csr_array:
        size = self.terms.variables
        offsets = size * np.arange(self.count)[:, None]
        rows = [np.zeros(0, int)]
        columns = [np.zeros(0, int)]
        slopes = [np.zeros(0)]
        for calls in self.terms.calls:
            for arguments, slope in zip(calls.arguments, self.call_slopes(calls), strict=True):
                # Zeros are left out, so that a branch that is not taken may be undefined.
                used = slope != 0
                rows.append((offsets + calls.variables)[used])
                columns.append((offsets + arguments)[used])
                slopes.append(slope[used])
        entries = (np.concatenate(slopes), (np.concatenate(rows), np.concatenate(columns)))
        return sparse.csr_array(entries, (self.count * size,) * 2)

    def _chained(self, gross: bool) -> sparse.csr_array:
        """The chain rule, one level in each round. If `gross`, nothing cancels."""
        terms = self.terms
        # The slopes of the variables by the states, which at first only the states have.
        identity = sparse.eye_array(terms.variables, terms.states).tocsr()
        slopes = seeds = repeated(identity, self.count)
        by_variables = abs(self._terms_by_variables) if gross else self._terms_by_variables
        if len(terms.levels) > 1:
            sums = repeated(abs(terms.sums) if gross else terms.sums, self.count)
            calls = abs(self._calls_by_arguments) if gross else self._calls_by_arguments
            for _ in terms.levels[1:]:
                slopes = seeds + sums @ (by_variables @ slopes)
                if terms.calls:
                    slopes = slopes + calls @ slopes
        return by_variables @ slopes

    @cached_property
    def slopes(self) -> sparse.csr_array:
        """Of the terms by the states, with one block for each point."""
        return self._chained(gross=False)

    @cached_property
    def gross_slopes(self) -> sparse.csr_array:
        """The slopes as they would be if no parts of them had opposite signs."""
        return self._chained(gross=True)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Bounds on the rounding of the terms, over the unit roundoff. Shape (points, terms)."""

        def passed_on(slopes: sparse.csr_array, bounds: np.ndarray) -> np.ndarray:
            # An exact zero passes on no rounding, even through an infinite slope.
            finite = abs(slopes)
            finite.data[~np.isfinite(finite.data)] = 0
            return (finite @ bounds.ravel()).reshape(self.count, -1)

        own = np.nan_to_num(np.abs(self.variables))
        values = np.nan_to_num(np.abs(self.values))
        bounds = values + passed_on(self._terms_by_variables, own)
        for _ in self.terms.levels[1:]:
            variables = own + (abs(self.terms.sums) @ bounds.T).T
            if self.terms.calls:
                variables += passed_on(self._calls_by_arguments, variables)
            bounds = values + passed_on(self._terms_by_variables, variables)
        return bounds
