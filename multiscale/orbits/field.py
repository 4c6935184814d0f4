"""The fast and the slow terms of a model, as functions of one vector that holds every cell."""

from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from multiscale.model import scales
from multiscale.model.calculus import taylor
from multiscale.model.model import Model
from multiscale.model.nodes import Switch, symbol
from multiscale.model.reading import derived
from multiscale.solvers.native.tape import interpreter
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.written_out import written_out
from multiscale.solvers.start import start_of

Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]


class Slopes(NamedTuple):
    """Of the rates: by the states, (states, states), and by the time, (states,)."""

    jacobian: Vector
    drift: Vector


class Rates:
    """The right-hand side of a model, run on the solver's tapes. Times count from its `begin`."""

    def __init__(self, model: Model) -> None:
        self.form = NumericalForm(model)
        self._written = written_out(self.form.system)
        self._memory = self._written.memory(self.form.constants)

    def __call__(self, w: Vector, t: float) -> Vector:
        return self._run("field", w, t)

    def slopes(self, w: Vector, t: float) -> Slopes:
        results = self._run("slopes", w, t)
        return Slopes(self._written.jacobian(results[len(w) :]), results[: len(w)])

    def vector(self, values: Values) -> Vector:
        return self._written.joined(self.form.system.pack(values))

    def stacked(self, values: Values) -> Vector:
        """Values that have the times as their last axis, as (times, states)."""
        system = self.form.system
        return np.vstack([values[name] for name in system.shared + system.cells]).T

    def named(self, points: Vector) -> Values:
        """(states,) or (states, times) by name, with the cells as the first axis."""
        system, parts = self.form.system, self._written.split(points)
        values = dict(zip(system.shared + system.cells, [*parts.shared, *parts.cells], strict=True))
        return {name: values[name] for name in self.form.model.states}

    def _run(self, tape: str, w: Vector, t: float) -> Vector:
        memory, tapes = self._memory, self._written.tapes
        memory[0] = t
        memory[1 : 1 + len(w)] = w
        interpreter().run(tapes.tapes[tape], memory)
        return memory[tapes.results[tape]].copy()


class Field:
    """The split w' = fast(w, t)/eps + slow(w, t) + ... of a `prepared` model.

    Attributes
    ----------
    model : Model
    fast, slow : Rates
    full : Rates
        All the terms, at the model's own eps.
    start, own_start : ndarray, shape (states,)
        In the limit, and at the model's own eps.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        eps = symbol(model.small[0])
        terms = {w: taylor(rate, eps, 1) for w, rate in scales.fast_time_field(model).items()}

        def rates(order: int) -> Rates:
            equations: dict[str, sp.Expr] = {w.name: series[order] for w, series in terms.items()}
            return Rates(model.replace(equations=derived(equations), flows=None, events=None))

        self.fast = rates(0)
        self.slow = rates(1)
        self.full = Rates(model)
        self.own_start = self.full.vector(start_of(model))
        self.start = self.full.vector(start_of(scales.layer_problem(model)))

    def __reduce__(self) -> tuple[type["Field"], tuple[Model]]:
        """Tapes cannot be pickled, so another process makes them again."""
        return Field, (self.model,)

    @property
    def has_fast_switches(self) -> bool:
        return any(rate.has(Switch) for rate in scales.layer_field(self.model).values())

    @property
    def is_autonomous(self) -> bool:
        return not (self.full.form.system.depends_on_time or self.model.events)

    def names(self, members: NDArray[np.intp]) -> list[str]:
        """The states that have one of these entries of the vector."""
        chosen = self.full.named(np.isin(np.arange(len(self.start)), members).astype(float))
        return [name for name, flags in chosen.items() if np.any(flags)]


def norm(vector: NDArray[Any]) -> float:
    return float(np.abs(vector).max(initial=0.0))
