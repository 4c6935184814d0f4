"""Runs that XLA would get wrong, since on a CPU it takes a denormal number for zero.

That cannot be turned off. It is harmless in the tail of a term, and the tolerances keep the states
above that range or in logarithmic form. What is left are the starts, the constants, and functions
of t whose tiny values decide something. A run that has such a number is made by the direct driver.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from multiscale.errors import InputError
from multiscale.solvers.arithmetic.graph import COMPARISONS, upstream
from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.direct import Direct
from multiscale.solvers.numeric.equations import downstream
from multiscale.solvers.numeric.system import System

# The operations that make much of the difference between a tiny argument and 0.
_SENSITIVE = (*COMPARISONS, "sign", "floor", "log", "log10", "log2", "sqrt", "power")
# Functions of t are looked at on both sides of this many stops, the first and the last included.
# A test such as exp(-t) > 0 has a stop just where its argument leaves the denormal range.
_STOPS_READ = 16
_BESIDE = np.array([1 - 1e-12, 1 + 1e-12])
# Past this many operations in all cells, writing them out is too slow to be done unasked.
_MOST_OPERATIONS = 200_000


class Denormals:
    """Finds the runs of a System in which a denormal number may matter."""

    def __init__(self, system: System) -> None:
        equations = self._equations = system.formulas.equations
        self._system = system
        self.can_write_out = system.size * system.formulas.operations <= _MOST_OPERATIONS

        couplings = [node for node in equations.nodes if node.op == "coupling"]
        moving = downstream(equations.nodes, [*equations.states, *couplings])
        timed = downstream(equations.nodes, [equations.time])
        deciding = {a for node in equations.nodes if node.kind in _SENSITIVE for a in node.args}
        deciding |= {node.args[1] for node in equations.nodes if node.kind == "divide"}
        self._deciding = deciding - moving - {equations.time}
        self._constants = set(equations.nodes) - moving - timed - deciding
        self._order = upstream(self._deciding | self._constants)
        self._is_timed = not timed.isdisjoint(self._deciding)

    def runs(self, batch: Batch, with_tails: bool = True) -> np.ndarray:
        """Their places in the batch.

        Without `with_tails`, a start or a factor counts only if no cell has a larger one.
        """
        equations = self._equations
        # Every value broadcasts to (runs, cells, times).
        given = dict(zip(equations.parameters, batch.parameters.T[:, :, None, None], strict=True))
        given |= zip(equations.columns, (c[:, :, None] for c in batch.columns), strict=True)
        if self._is_timed:
            given[equations.time] = _beside_stops(batch.stops)[:, None]
        values = equations.replay(NUMPY, self._order, given)

        found = np.zeros(len(batch), bool)
        for node in self._deciding:
            found |= _in_any_cell(values[node])
        starts = (*batch.start.shared.T[:, :, None], *batch.start.cells)
        for amounts in (*(values[node] for node in self._constants), *starts):
            found |= _in_any_cell(amounts if with_tails else _largest(amounts))
        return np.flatnonzero(found)

    def refuse(self, batch: Batch) -> None:
        """Where XLA has no stand-in. The far tail of a profile is no reason to give up."""
        if len(self.runs(batch, with_tails=False)):
            raise InputError(
                f"'{self._system.model.name}' has a start or a coefficient between 0 and "
                f"{sys.float_info.min:.1e}, which XLA would take for 0. Choose units in which it "
                "is larger, or set it to 0."
            )


def denormals_of(system: System) -> Denormals:
    return system.code("denormals", lambda: Denormals(system))


def sparing_denormals(
    system: System, driver: Callable[[Batch, Outcome], None]
) -> Callable[[Batch, Outcome], None]:
    """A driver under XLA, with the runs that it would get wrong made again."""
    denormals = denormals_of(system)

    def make(batch: Batch, into: Outcome) -> None:
        if not denormals.can_write_out:
            denormals.refuse(batch)
            return driver(batch, into)
        runs = denormals.runs(batch)
        if len(runs) < len(batch):
            driver(batch, into)
        watched = batch.guess is not None
        for run in runs:
            direct = system.code(("direct", watched), lambda: Direct(system, watched))
            direct(batch.take(slice(run, run + 1)), into.part(slice(run, run + 1)))

    return make


def _beside_stops(stops: np.ndarray) -> np.ndarray:
    """Shape (runs, times). The repeats that fill a row have no say in which stops are read."""
    last = np.argmax(stops, axis=1)
    places = np.round(np.outer(last, np.linspace(0, 1, _STOPS_READ))).astype(int)
    return (np.take_along_axis(stops, places, axis=1)[..., None] * _BESIDE).reshape(len(stops), -1)


def _largest(values: Any) -> Any:
    return np.abs(values).max(axis=1, keepdims=True) if np.ndim(values) else values


def _in_any_cell(values: Any) -> Any:
    """Whether a run has a denormal number among these values, whose first axis is that of runs."""
    is_denormal = (np.abs(values) < sys.float_info.min) & (values != 0)
    return is_denormal.reshape(len(values), -1).any(axis=1) if np.ndim(values) else is_denormal
