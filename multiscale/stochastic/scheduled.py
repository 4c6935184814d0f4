"""The `[[events]]` of a model in stochastic runs, by the same agenda as in a solve.

Counts hold still between two moves, so a test of the counts is looked at after each. A test of t
gets a stop where it flips. What an event sets is rounded to whole counts at random.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy as sp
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
# At t = 0 a share is nothing, so this is added.
_AFTER_THE_START = 1e-80
# So are this many of the rounding errors that adding `begin` to a time makes.
_BLURS = 100


class Pending(NamedTuple):
    """What a run keeps of its agenda. `until` and `status` are those of the last Turn."""

    memory: Values
    until: Array
    status: Array


class Schedule:
    """`constants` has the parameters and the columns, which may be traced."""

    def __init__(self, model: Model, constants: Values, slots: int) -> None:
        self._model = model
        self._constants = constants
        self._equations, memories = with_memories(read_equations(model), slots)
        self._agenda = Agenda(self._equations, memories)
        targets = {name for event in model.events for name in event.targets}
        self._counts = [name for name in counted(model) if name in targets]

    def before_the_start(self, runs: int) -> Pending:
        """Of many runs. The first turn sets the memory."""
        cells = len(self._model.strata or ())
        memory = {}
        for state in self._equations.states:
            if state.label not in self._model.initial:
                shape = (runs, cells) if state in self._equations.per_cell else (runs,)
                memory[state.label] = jnp.zeros(shape)
        return Pending(memory, until=jnp.zeros(runs), status=jnp.zeros(runs))

    def turn(self, y: Values, t: Array, pending: Pending, uniform: Array) -> tuple[Values, Pending]:
        """One run after a turn of its agenda."""
        graph = self._equations.graph
        before = y | pending.memory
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
        must_wait = any_of(JAX, turn.fired) | (status != Status.RUNNING)
        until = jnp.where(must_wait, t, turn.until)
        memory = {name: after[name] for name in pending.memory}
        return {name: after[name] for name in y}, Pending(memory, until, status)


def _rounded(counts: Values, uniform: Array) -> Values:
    """By systematic sampling, which keeps each mean, and a whole total in a cell and in all.

    The fractions are laid end to end from a random offset, and a count is rounded up if its
    fraction covers a whole number.
    """
    wholes = {name: jnp.floor(value + 10.0**-DECIMALS) for name, value in counts.items()}
    offset: Any = uniform
    # The per-cell counts go first, cell by cell, and then the shared ones.
    for rank in (1, 0):
        names = [name for name, value in counts.items() if value.ndim == rank]
        if not names:
            continue
        fractions = jnp.stack([counts[name] - wholes[name] for name in names], axis=-1)
        running = offset + jnp.cumsum(jnp.maximum(fractions, 0.0).ravel())
        covered = jnp.diff(jnp.floor(running), prepend=jnp.floor(offset))
        covered = covered.reshape(fractions.shape)
        for i, name in enumerate(names):
            wholes[name] += covered[..., i]
        offset = running[-1]
    return wholes


def condition_stops(model: Model, end: float) -> np.ndarray:
    """The times at which a test of t in a condition flips, and those just after."""
    written = inlined_definitions(model)
    conditions = []
    for number, event in enumerate(model.events, 1):
        if event.when is None:
            continue
        condition = event.when.xreplace(written)
        if condition.has(nodes.TIME):
            _check_located(model, condition, event.place(number))
            conditions.append(condition)
    if not conditions:
        return np.empty(0)

    switches = time_switches(model, conditions)
    flips = switch_times(model, switches, 0.0, max(end, _AFTER_THE_START))
    later = flips * (1 + _JUST_AFTER) + _BLURS * blur_of(model.begin) + _AFTER_THE_START
    stops = np.union1d(flips, later)
    return stops[stops < end]


def _check_located(model: Model, condition: sp.Expr, place: str) -> None:
    """Refuse a test of t whose flips are not known before the run, or that holds for an instant."""
    states = [nodes.symbol(name) for name in model.states]
    for jump in condition.atoms(nodes.Comparison, nodes.Floor, nodes.Sign):
        # The tests within it are judged on their own.
        level = jump.args[0] - sum(jump.args[1:])
        inner_tests = level.atoms(nodes.Comparison)
        level = level.xreplace(dict.fromkeys(inner_tests, nodes.symbol("test")))

        is_equality = isinstance(jump, nodes.Equal | nodes.Unequal)
        if level.has(nodes.TIME) and (level.has(*states) or is_equality):
            raise InputError(
                f"{place}, when: a stochastic run cannot locate {to_text(jump):.80}. "
                "Compare t with parameters alone, by < or >, or use `at` or `delay`."
            )
