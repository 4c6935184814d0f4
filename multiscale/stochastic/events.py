"""One run's move: Gillespie's next event, or a leap over many. Counts are floats, by name."""

from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from sympy.core.symbol import Str

from multiscale.model import nodes
from multiscale.model.evaluate import Evaluator, cell_map
from multiscale.model.flows import Flow
from multiscale.model.model import Model
from multiscale.solvers.numeric.form import Values

# A leap changes each count by about this share, or by a fraction of one if the count is small.
SHARE, FRACTION = 0.03, 0.3
FEWEST_IN_A_LEAP = 10.0


class Events:
    """A flow that touches a per-cell state is one kind of event in each cell."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def _neighbour(self, kind: type[nodes.Coupling], flow: Flow, values: Array) -> Array:
        link = cell_map(self.model, kind(1, Str(flow.along)))
        return jnp.append(values, 0.0)[link.target]

    def rates(self, y: Values, given: Values) -> list[Array]:
        """An event whose sources are not there has the rate zero, whatever its formula."""
        evaluate, found = Evaluator(self.model, given | y, jnp), []
        for flow in self.model.flows:
            shape = jnp.broadcast_shapes(*(y[name].shape for name in flow.sources + flow.targets))
            rate = jnp.broadcast_to(evaluate(flow.rate), shape)
            for name, needed in Counter(flow.sources).items():
                rate = jnp.where(y[name] >= needed, rate, 0.0)
            if flow.along:
                rate *= self._neighbour(nodes.Following, flow, jnp.ones(shape))
            found.append(rate)
        return found

    def _moved(self, y: Values, flow: Flow, count: Array, leaving: float = -1.0) -> Values:
        y = dict(y)
        arriving = self._neighbour(nodes.Previous, flow, count) if flow.along else count
        for names, amount in ((flow.sources, leaving * count), (flow.targets, arriving)):
            for name in names:
                y[name] = y[name] + (amount if y[name].ndim else jnp.sum(amount))
        return y

    def _all_moved(self, y: Values, counts: list[Array], leaving: float = -1.0) -> Values:
        for flow, count in zip(self.model.flows, counts, strict=True):
            y = self._moved(y, flow, count, leaving)
        return y

    def next_event(
        self, y: Values, rates: list[Array], room: Any, noise: Any
    ) -> tuple[Values, Any]:
        """The counts and the time taken. A wait has no memory, so one past `room` is cut there."""
        exponential, uniform = noise
        edges: list[Any] = [0.0]
        for rate in rates:
            edges.append(edges[-1] + jnp.sum(rate))
        wait, mark = exponential / edges[-1], uniform * edges[-1]
        happens, counts = wait < room, []
        for rate, low, high in zip(rates, edges, edges[1:], strict=False):
            chosen = happens & (low <= mark) & (mark < high)
            if rate.ndim:
                running = jnp.cumsum(rate)
                cell = jnp.argmax(
                    (rate > 0) & (running >= (mark - low) / (high - low) * running[-1])
                )
                chosen &= (jnp.arange(len(rate)) == cell) & (rate > 0)
            counts.append(jnp.where(chosen, 1.0, 0.0))
        return self._all_moved(y, counts), jnp.where(happens, wait, room)

    def leap(
        self, y: Values, rates: list[Array], room: Any, given: Values, key: Array
    ) -> tuple[Values, Any, Any]:
        """The counts, the time taken, and whether the leap is long enough to be worth its error.

        Its length follows Cao, Gillespie and Petzold (2006), and its rates are those at its middle.
        """
        zero = jax.tree.map(jnp.zeros_like, y)
        drift, traffic = self._all_moved(zero, rates), self._all_moved(zero, rates, 1.0)
        span = room
        for name, count in y.items():
            allowed = jnp.maximum(SHARE * count, FRACTION)
            limit = jnp.minimum(allowed / jnp.abs(drift[name]), allowed**2 / traffic[name])
            # Near a balance the drift is small, and a long leap would be unstable all the same.
            span = jnp.minimum(span, jnp.min(jnp.minimum(limit, 6 * allowed / traffic[name])))
        middle = self.rates({name: y[name] + span / 2 * drift[name] for name in y}, given)
        worth = span * sum(map(jnp.sum, rates)) >= FEWEST_IN_A_LEAP
        means = jnp.maximum(jnp.concatenate([rate.ravel() for rate in middle]) * span, 0.0)
        draws, taken = _poisson(key, jnp.where(worth, means, 0.0)), 0
        for flow, rate in zip(self.model.flows, rates, strict=True):
            count = draws[taken : taken + rate.size].reshape(rate.shape)
            for name, needed in Counter(flow.sources).items():
                # Cells that draw on one shared state take their turns.
                before = jnp.cumsum(count) - count if count.ndim > y[name].ndim else 0.0
                count = jnp.clip(count, 0.0, jnp.maximum(jnp.floor(y[name] / needed) - before, 0.0))
            y, taken = self._moved(y, flow, count), taken + rate.size
        return y, span, worth


def _poisson(key: Array, means: Array) -> Array:
    """JAX's sampler works in single precision, so a large mean takes the normal limit."""
    one, other = jax.random.split(key)
    large = means > 1e4
    normal = jnp.round(means + jnp.sqrt(means) * jax.random.normal(one, means.shape))
    return jnp.where(large, normal, jax.random.poisson(other, jnp.where(large, 0.0, means)))
