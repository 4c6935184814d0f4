"""The flows of a model as events in one run: their rates, and what they do to the counts.

Counts are floats, by the name of their state. Rates are a list with an array for each flow. That
has the shape (cells,) if the flow touches a per-cell state, and is then one kind of event in each.
"""

from collections import Counter
from itertools import accumulate, pairwise
from typing import Any

import jax.numpy as jnp
from jax import Array
from sympy.core.symbol import Str

from multiscale.model import nodes
from multiscale.model.evaluate import Evaluator, cell_map
from multiscale.model.flows import Flow
from multiscale.model.model import Model
from multiscale.solvers.arithmetic.intervals import Interval, enclose
from multiscale.solvers.arithmetic.with_jax import JAX
from multiscale.solvers.numeric.form import Values

Rates = list[Array]


def total(rates: Rates) -> Array:
    """The rate at which any event happens."""
    return sum(map(jnp.sum, rates), jnp.zeros(()))


def joined(rates: Rates) -> Array:
    """One array of shape (kinds of event,)."""
    return jnp.concatenate([rate.ravel() for rate in rates])


class Events:
    """`constants` has the parameters and the columns, which may be traced."""

    def __init__(self, model: Model, constants: Values) -> None:
        self.model = model
        self.constants = constants

    def rates(self, y: Values, t: Any) -> Rates:
        evaluate = Evaluator(self.model, self.constants | y | {"t": t}, jnp)
        return [self._if_possible(flow, y, evaluate(flow.rate)) for flow in self.model.flows]

    def bounds(self, y: Values, begin: Any, end: Any) -> tuple[Rates, Rates]:
        """The least and the most that each rate can be between two times, at these counts."""
        box = self.constants | y | {"t": Interval(begin, end)}
        lows = []
        highs = []
        for flow in self.model.flows:
            rate = enclose(self.model, flow.rate, box, JAX)
            lows.append(self._if_possible(flow, y, rate.low))
            highs.append(self._if_possible(flow, y, rate.high))
        return lows, highs

    def _if_possible(self, flow: Flow, y: Values, rate: Any) -> Array:
        """An event whose sources are not there has the rate zero, whatever its formula."""
        shape = jnp.broadcast_shapes(*(y[name].shape for name in flow.sources + flow.targets))
        rate = jnp.broadcast_to(rate, shape)
        for name, needed in Counter(flow.sources).items():
            rate = jnp.where(y[name] >= needed, rate, 0.0)
        if flow.along:
            rate *= self._neighbour(nodes.Following, flow, jnp.ones(shape))
        return rate

    def _neighbour(self, kind: type[nodes.Coupling], flow: Flow, values: Array) -> Array:
        """For each cell, the value in the next or the previous class, or 0 if there is none."""
        link = cell_map(self.model, kind(1, Str(flow.along)))
        return jnp.append(values, 0.0)[link.target]

    def moved(self, y: Values, flow: Flow, count: Array, leaving: float = -1.0) -> Values:
        """The counts after `count` events of a flow. Each changes its sources by `leaving`."""
        y = dict(y)
        arriving = self._neighbour(nodes.Previous, flow, count) if flow.along else count
        for names, amount in ((flow.sources, leaving * count), (flow.targets, arriving)):
            for name in names:
                y[name] = y[name] + (amount if y[name].ndim else jnp.sum(amount))
        return y

    def all_moved(self, y: Values, counts: list[Array], leaving: float = -1.0) -> Values:
        """`moved` for every flow. From zero counts, with rates for `counts`, it gives the drift."""
        for flow, count in zip(self.model.flows, counts, strict=True):
            y = self.moved(y, flow, count, leaving)
        return y

    def after_one(self, y: Values, rates: Rates, mark: Array, happens: Array) -> Values:
        """The counts after the event on which `mark` falls, with the rates laid end to end.

        There is none if the mark is beyond them all, or if `happens` is false.
        """
        edges = accumulate(map(jnp.sum, rates), initial=jnp.zeros(()))
        counts = []
        for rate, (low, high) in zip(rates, pairwise(edges), strict=True):
            chosen = happens & (low <= mark) & (mark < high)
            if rate.ndim:
                chosen &= _chosen_cell(rate, (mark - low) / (high - low))
            counts.append(jnp.where(chosen, 1.0, 0.0))
        return self.all_moved(y, counts)


def _chosen_cell(rate: Array, share: Array) -> Array:
    """A mask of the cell that lies this `share` of the way through the rates, laid end to end.

    Rounding never chooses a cell whose rate is 0.
    """
    running = jnp.cumsum(rate)
    is_past = running >= share * running[-1]
    is_possible = rate > 0
    cell = jnp.argmax(is_possible & is_past)
    return (jnp.arange(len(rate)) == cell) & is_possible
