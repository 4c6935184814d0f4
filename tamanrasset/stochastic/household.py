"""The chain binomials of Greenwood and of Reed and Frost."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
from scipy import special

from multiscale import InputError
from tamanrasset.checks import count
from tamanrasset.stochastic.beta import Beta

LIMITS = {"greenwood": 1000, "reed-frost": 300}
MAX_MIXED, MAX_SYMBOLIC = 40, 8


@dataclass(frozen=True)
class Household:
    """A chain binomial: an epidemic in generations, among a few people.

    The size W counts the susceptibles ever infected. The duration T is the first generation that
    has no infective. `final_size` and `duration` are their distributions, `mean_size` and
    `mean_duration` their means, and `joint` has both together.

    Parameters
    ----------
    model : {"greenwood", "reed-frost"}
        In each generation a susceptible escapes with the probability `escape` (Greenwood), or that
        to the power of the number of infectives (Reed-Frost).
    susceptibles, infectives : int
        At the start.
    escape : float, Beta or sympy.Symbol
        A symbol gives formulas, for small households.

    Raises
    ------
    multiscale.InputError
        If the model is unknown, the household too large, or `escape` no probability.

    Examples
    --------
    >>> from tamanrasset.stochastic import Household
    >>> Household("reed-frost", 2, 1, 0.5).final_size.tolist()
    [0.25, 0.25, 0.5]
    """

    model: str
    susceptibles: int
    infectives: int
    escape: Any

    def __post_init__(self) -> None:
        if self.model not in LIMITS:
            raise InputError(f"The model must be greenwood or reed-frost, not {self.model!r}.")
        most, purpose = LIMITS[self.model], f" for {self.model}"
        if isinstance(self.escape, Beta):
            most, purpose = MAX_MIXED, " for a mixture"
        elif isinstance(self.escape, sp.Symbol):
            most, purpose = MAX_SYMBOLIC, " for formulas"
        elif not (isinstance(self.escape, numbers.Real) and 0 <= float(self.escape) <= 1):
            raise InputError(f"escape is a probability, from 0 to 1, not {self.escape!r}.")
        for name in ("susceptibles", "infectives"):
            object.__setattr__(self, name, count(name, getattr(self, name), most, purpose))

    def _pressure(self, infectives: Any) -> Any:
        return infectives if self.model == "reed-frost" else 1 * (infectives > 0)

    def _step(self, escape: Any, x: int, y: int, new: int) -> Any:
        spared = escape ** self._pressure(y)
        return math.comb(x, new) * (1 - spared) ** new * spared ** (x - new)

    def _averaged(self, function: Callable[[Any], Any]) -> Any:
        if not isinstance(self.escape, Beta):
            return function(self.escape)
        n = self.susceptibles
        nodes, weights = self.escape._rule(n * self._pressure(self.infectives) + n * (n + 1) // 2)
        return sum(weight * function(node) for node, weight in zip(nodes, weights, strict=True))

    def chain_probability(self, cases: Sequence[int]) -> Any:
        """The probability that the generations have these numbers of new cases.

        Parameters
        ----------
        cases : sequence of int
            For the generations 1, 2, and so on. A whole chain ends in 0.

        Returns
        -------
        float or sympy.Expr

        Raises
        ------
        multiscale.InputError
            If a number is negative or above the susceptibles.

        Examples
        --------
        >>> from tamanrasset.stochastic import Household
        >>> Household("greenwood", 2, 1, 0.5).chain_probability([1, 1, 0])
        0.25
        """
        new = [count("A number of cases", value, self.susceptibles) for value in cases]
        while len(new) > 1 and new[-2:] == [0, 0]:
            new.pop()
        if sum(new) > self.susceptibles or 0 in new[:-1]:
            return 0.0
        left = [self.susceptibles - sum(new[:i]) for i in range(len(new))]
        steps = list(zip(left, [self.infectives, *new], new, strict=False))
        return self._averaged(lambda a: math.prod(self._step(a, *step) for step in steps))

    def transition_matrix(self) -> pd.DataFrame:
        """The probabilities of going from each row to each column in one generation.

        Returns
        -------
        pandas.DataFrame
            A state is (susceptibles, infectives), or for Greenwood the susceptibles, as long as
            anyone is infectious.

        Raises
        ------
        multiscale.InputError
            For a Beta, which gives no Markov chain, or for too many susceptibles.

        Examples
        --------
        >>> from tamanrasset.stochastic import Household
        >>> Household("greenwood", 2, 1, 0.5).transition_matrix().loc[2].tolist()
        [0.25, 0.5, 0.25]
        """
        if isinstance(self.escape, Beta):
            raise InputError("A mixture is no Markov chain. Give one escape probability.")
        n = self.susceptibles
        if self.model == "greenwood":
            rows = [
                [self._step(self.escape, x, 1, x - k) if k <= x else 0 for k in range(n + 1)]
                for x in range(n + 1)
            ]
            return pd.DataFrame(rows)
        count("susceptibles", n, MAX_MIXED, " for this matrix")
        states = [(x, y) for x in range(n + 1) for y in range(n - x + 1)]
        states += [(n, self.infectives)] * (self.infectives > 0)
        rows = [
            [self._step(self.escape, x, y, new) if k + new == x else 0 for k, new in states]
            for x, y in states
        ]
        index = pd.MultiIndex.from_tuples(states, names=["susceptibles", "infectives"])
        return pd.DataFrame(rows, index, index)

    def _chains(self, escape: Any, x: int, y: int) -> Iterator[tuple[int, int, Any]]:
        """The size, duration and probability of every way to go on."""
        if y == 0:
            yield 0, 0, 1
        for new in range(x + 1 if y else 0):
            for size, duration, chance in self._chains(escape, x - new, new):
                yield size + new, duration + 1, chance * self._step(escape, x, y, new)

    def _numeric(self, escape: float) -> np.ndarray:
        n, m = self.susceptibles, self.infectives
        x, new = np.arange(n + 1)[:, None], np.arange(n + 1)
        ways, left = special.binom(x, new), np.maximum(x - new, 0)

        def cases(y: int) -> np.ndarray:
            """(susceptibles, new cases)"""
            spared = float(escape) ** self._pressure(y)
            return ways * (1 - spared) ** new * spared**left

        joint, now = np.zeros((n + 1, n + 2)), np.zeros((n + 1, n + 1))
        now[n] = cases(m)[n]
        # Greenwood's chain does not care how many are infectious.
        steps = np.stack([cases(y) for y in range(1, max(self._pressure(n), 1) + 1)], axis=1)
        for t in range(min(m, 1), n + 2):
            joint[::-1, t] = now[:, 0]
            after = np.zeros_like(now)
            after[(x - new)[new <= x], np.nonzero(new <= x)[1]] = now[new <= x]
            going = after[:, 1:] if steps.shape[1] == n else after[:, 1:].sum(axis=1, keepdims=True)
            if not going.any():
                break
            now = np.matmul(going[:, None], steps)[:, 0]
        return joint

    @cached_property
    def joint(self) -> np.ndarray:
        """P(W = k, T = t) at [k, t]."""
        if not isinstance(self.escape, sp.Symbol):
            return self._averaged(self._numeric)
        table = np.zeros((self.susceptibles + 1, self.susceptibles + 2), object)
        for size, duration, chance in self._chains(self.escape, self.susceptibles, self.infectives):
            table[size, duration] += chance
        return np.frompyfunc(sp.factor, 1, 1)(table)

    @property
    def final_size(self) -> np.ndarray:
        return self.joint.sum(axis=1)

    @property
    def duration(self) -> np.ndarray:
        return self.joint.sum(axis=0)

    @property
    def mean_size(self) -> Any:
        return self.final_size @ np.arange(len(self.final_size))

    @property
    def mean_duration(self) -> Any:
        return self.duration @ np.arange(len(self.duration))

    def generating_function(self, size: Any = 1, duration: Any = 1) -> Any:
        """E[size^W duration^T].

        Parameters
        ----------
        size, duration : float or sympy.Symbol, optional

        Returns
        -------
        float or sympy.Expr

        Examples
        --------
        >>> from tamanrasset.stochastic import Household
        >>> float(Household("greenwood", 1, 1, 0.5).generating_function(size=3))
        2.0
        """
        return sum(p * size**k * duration**t for (k, t), p in np.ndenumerate(self.joint) if p != 0)
