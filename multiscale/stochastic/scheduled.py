"""The `[[events]]` of a model in stochastic runs, by the same agenda as in a solve.

Counts hold still between two moves, so a test of the counts is looked at after each. A test of t
gets a stop where it flips. What an event sets is rounded to whole counts at random.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from multiscale.errors import InputError
from multiscale.model import nodes
from multiscale.model.model import Model
from multiscale.model.printer import to_text
from multiscale.model.scales import inlined_definitions
from multiscale.solvers.arithmetic.with_jax import JAX
from multiscale.solvers.numeric.equations import read_equations
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.numeric.memory import with_memories
from multiscale.solvers.numeric.rules import blur_of
from multiscale.solvers.numeric.switches import switch_times, time_switches
from multiscale.solvers.step.agenda import Agenda, any_of
from multiscale.solvers.step.control import Status
from multiscale.stochastic.setup import DECIMALS, counted

# The status of a run in which an event has made a count negative.
NEGATIVE_COUNT = -1.0
# A test of t has flipped by this share of its time after the stop that was found for it.
_JUST_AFTER = 1e-12
_AFTER_THE_START = 1e-80


class Pending(NamedTuple):
    """What a run keeps of its agenda. `until` and `status` are those of the last Turn."""

    memory: Values
    until: Array
    status: Array


class Schedule:
    """`constants` has the parameters and the columns, which may be traced."""

    def __init__(self, model: Model, constants: Values, slots: int) -> None:
        self._model, self._constants = model, constants
        self._equations, memories = with_memories(read_equations(model), slots)
        self._agenda = Agenda(self._equations, memories)
        targets = {name for event in model.events for name in event.targets}
        self._counts = [name for name in counted(model) if name in targets]

    def before_the_start(self, runs: int) -> Pending:
        """Of many runs. The first turn sets the memory."""
        equations, cells = self._equations, len(self._model.strata or ())
        own = (y for y in equations.states if y.label not in self._model.initial)
        shapes = {y.label: (runs, cells) if y in equations.per_cell else (runs,) for y in own}
        memory = {name: jnp.zeros(shape) for name, shape in shapes.items()}
        return Pending(memory, jnp.zeros(runs), jnp.zeros(runs))

    def turn(self, y: Values, t: Array, pending: Pending, uniform: Array) -> tuple[Values, Pending]:
        """One run after a turn of its agenda."""
        graph, before = self._equations.graph, y | pending.memory
        values = self._constants | before | {"t": t}
        turn = self._agenda.turn(JAX, {graph.input(name): v for name, v in values.items()})
        after = {
            n: jnp.broadcast_to(turn.given[graph.input(n)], v.shape) for n, v in before.items()
        }
        after |= _rounded({name: after[name] for name in self._counts}, uniform)

        status = turn.status
        for name in self._counts:
            status = jnp.where(jnp.any(after[name] < 0), NEGATIVE_COUNT, status)
        status = jnp.where(pending.status == Status.RUNNING, status, pending.status)
        # What has fired may have turned a condition true.
        until = jnp.where(any_of(JAX, turn.fired) | (status != Status.RUNNING), t, turn.until)
        memory = {name: after[name] for name in pending.memory}
        return {name: after[name] for name in y}, Pending(memory, until, status)


def _rounded(counts: Values, uniform: Array) -> Values:
    """By systematic sampling, which keeps each mean, and a whole total in a cell and in all."""
    wholes = {name: jnp.floor(value + 10.0**-DECIMALS) for name, value in counts.items()}
    passed: Any = uniform
    for rank in (1, 0):
        if names := [name for name, value in counts.items() if value.ndim == rank]:
            parts = jnp.stack([counts[name] - wholes[name] for name in names], axis=-1)
            running = passed + jnp.cumsum(jnp.maximum(parts, 0.0).ravel())
            more = jnp.diff(jnp.floor(running), prepend=jnp.floor(passed)).reshape(parts.shape)
            wholes |= {name: wholes[name] + more[..., i] for i, name in enumerate(names)}
            passed = running[-1]
    return wholes


def condition_stops(model: Model, end: float) -> np.ndarray:
    """The times at which a test of t in a condition flips, and those just after."""
    written, states = inlined_definitions(model), [nodes.symbol(name) for name in model.states]
    conditions = []
    for number, event in enumerate(model.events, 1):
        if event.when is None or not (condition := event.when.xreplace(written)).has(nodes.TIME):
            continue
        conditions.append(condition)
        for jump in condition.atoms(nodes.Comparison, nodes.Floor, nodes.Sign):
            flat = jump.args[0] - sum(jump.args[1:])
            flat = flat.xreplace(dict.fromkeys(flat.atoms(nodes.Comparison), nodes.symbol("test")))
            is_equality = isinstance(jump, nodes.Equal | nodes.Unequal)
            if flat.has(nodes.TIME) and (flat.has(*states) or is_equality):
                raise InputError(
                    f"{event.place(number)}, when: a stochastic run cannot locate "
                    f"{to_text(jump):.80}. Compare t with parameters alone, by < or >, or use "
                    "`at` or `delay`."
                )
    if not conditions:
        return np.empty(0)
    flips = switch_times(model, time_switches(model, conditions), 0.0, max(end, _AFTER_THE_START))
    later = flips * (1 + _JUST_AFTER) + 100 * blur_of(model.begin) + _AFTER_THE_START
    stops = np.union1d(flips, later)
    return stops[stops < end]
