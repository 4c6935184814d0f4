"""A field without strata as a constant matrix times a vector of terms.

A reaction adds the same term to several rates. Bounds on those rates, taken one by one, forget that
it is the same. Bounds on the terms keep what cancels when the rates are combined.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import reduce
from heapq import heappop, heappush
from operator import attrgetter, mul
from typing import Any

import numpy as np

from multiscale.solvers.arithmetic.derivatives import differentiate
from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.numeric.equations import Equations, downstream

# The factors of a term that hold t or a state, each with its whole power.
_Monomial = tuple[tuple[Node, int], ...]


class Terms:
    """rates = weights @ terms, where the weights hold parameters only.

    Attributes
    ----------
    count : int
        The number of terms.
    rows, columns : ndarray of int
        For each slope that is not always 0, its term and its state.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._moving = downstream(equations.nodes, [equations.time, *equations.states])
        self._products: dict[Node, tuple[Node, Counter[Node]]] = {}

        places: dict[_Monomial, int] = {}
        self._weights = {
            (row, places.setdefault(monomial, len(places))): weight
            for row, state in enumerate(equations.states)
            for monomial, weight in self._expanded(equations.rates[state]).items()
        }
        one = equations.graph.constant(1.0)
        self._terms = [reduce(mul, (x**power for x, power in term), one) for term in places]
        self.count = len(places)

        slopes = differentiate(self._terms, equations.states)
        pairs = [(term, state) for term, row in enumerate(slopes) for state in row]
        self.rows, self.columns = np.array(pairs, int).reshape(-1, 2).T
        self._slopes = [slopes[term][state] for term, state in pairs]

    def weights(self, parameters: Mapping[str, float]) -> np.ndarray:
        """Shape (states, terms)."""
        matrix = np.zeros((len(self._equations.states), self.count))
        values = self._evaluate(NUMPY, list(self._weights.values()), parameters)
        for place, value in zip(self._weights, values, strict=True):
            matrix[place] = value
        return matrix

    def values(self, xp: Any, given: Mapping[str, Any]) -> list[Any]:
        """`given` has t, the states and the parameters by name."""
        return self._evaluate(xp, self._terms, given)

    def slopes(self, xp: Any, given: Mapping[str, Any]) -> list[Any]:
        return self._evaluate(xp, self._slopes, given)

    def _evaluate(self, xp: Any, roots: list[Node], given: Mapping[str, Any]) -> list[Any]:
        order = upstream(roots)
        inputs = {node: given[node.label] for node in order if node.op == "input"}
        values = self._equations.replay(xp, order, inputs)
        return [values[node] for node in roots]

    def _expanded(self, rate: Node) -> dict[_Monomial, Node]:
        """Pass a weight down through sums and constant factors, to each node once."""
        zero = rate.graph.constant(0.0)
        weights = {rate: rate.graph.constant(1.0)}
        pending = [(-rate.number, rate)]
        found: dict[_Monomial, Node] = defaultdict(lambda: zero)

        def pass_on(node: Node, weight: Node) -> None:
            if node not in weights:
                heappush(pending, (-node.number, node))
            weights[node] = weights.get(node, zero) + weight

        while pending:
            _, node = heappop(pending)
            weight = weights.pop(node)
            if node in self._moving and node.kind in ("add", "subtract"):
                pass_on(node.args[0], weight)
                pass_on(node.args[1], weight if node.kind == "add" else -weight)
                continue
            constant, powers = self._product(node)
            factors = sorted(powers, key=attrgetter("number"))
            monomial = tuple((x, powers[x]) for x in factors if powers[x])
            if len(monomial) == 1 and monomial[0][1] == 1 and monomial[0][0] is not node:
                pass_on(monomial[0][0], weight * constant)
            else:
                found[monomial] = found[monomial] + weight * constant
        return found

    def _product(self, node: Node) -> tuple[Node, Counter[Node]]:
        """A node as a constant times powers of others, however its factors were bracketed."""
        if node not in self._moving:
            return node, Counter()
        if node not in self._products:
            if node.kind == "negative":
                constant, powers = self._product(node.args[0])
                self._products[node] = -constant, powers
            elif node.kind in ("multiply", "divide"):
                (first, powers), (second, others) = map(self._product, node.args)
                powers, divides = powers.copy(), node.kind == "divide"
                (powers.subtract if divides else powers.update)(others)
                self._products[node] = first / second if divides else first * second, powers
            else:
                self._products[node] = node.graph.constant(1.0), Counter([node])
        return self._products[node]
