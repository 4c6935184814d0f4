"""One solve of a Model from given values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from multiscale.errors import SolveError
from multiscale.model.evaluate import Evaluator, beside_times, cell_outputs, constants
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.solvers.arithmetic.state import each, mapped
from multiscale.solvers.diagnosis import diagnose, stopped
from multiscale.solvers.drivers.batch import Atol, Batch, Landing, Outcome
from multiscale.solvers.drivers.choice import able, driver_of, for_one_solve
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.system import System
from multiscale.solvers.passes import DOUBTS, solved
from multiscale.solvers.step.control import Status

MAX_STEPS = 1_000_000
# The times at which analysis samples a path, unless it has a reason for more.
POINTS = 256
# A solve that is asked for its start alone still takes a step, which solves any constraints.
SHORTEST_SPAN = 1e-150


class Jump(NamedTuple):
    """Events at one `time` have taken a reduced model to these `states`.

    `layers` has those that they started, from the fastest, each with its small parameter. If
    `is_same_instant`, the layers before them, of the start or of other events, had no time to run.
    """

    time: float
    states: Values
    # The first of each pair is a Layer, whose module builds on this one.
    layers: tuple[tuple[Any, float], ...]
    is_same_instant: bool = False


@dataclass(frozen=True)
class Path:
    """A solution. Each of `states` has the `times` as its last axis, which count from `begin`.

    After a failure, it holds the times that were reached, and `last` is where it stopped.
    `doubt` says why it may be wrong, if the default atol could not be made fine enough.
    """

    model: Model
    times: NDArray[np.float64]
    states: Values
    last: Values
    steps: int
    failure: SolveError | None
    doubt: str | None = None
    jumps: tuple[Jump, ...] = ()

    def checked(self) -> "Path":
        if self.failure:
            raise self.failure
        return self

    def at(self, index: int) -> Values:
        return {name: values[..., index] for name, values in self.states.items()}

    def before(self, count: int) -> "Path":
        """The first so many points."""
        states = {name: values[..., :count] for name, values in self.states.items()}
        return replace(self, times=self.times[:count], states=states)

    def evaluate(self, expressions: Mapping[str, sp.Expr]) -> Values:
        """Expressions along the path, each of shape (times,) or (cells, times)."""
        given = beside_times(constants(self.model))
        evaluate = Evaluator(self.model, given | self.states | {"t": self.times})
        values = {name: evaluate(expr) for name, expr in expressions.items()}
        return {
            name: np.broadcast_to(value, np.broadcast_shapes(np.shape(value), self.times.shape))
            for name, value in values.items()
        }

    def outputs(self) -> Values:
        """The model's outputs. A state that a reduction eliminated keeps its shape."""
        values = self.evaluate({name: symbol(name) for name in self.model.outputs})
        shape = (len(self.model.strata or ()), len(self.times))
        return values | {n: np.broadcast_to(values[n], shape) for n in cell_outputs(self.model)}


def integrate(
    form: NumericalForm,
    start: Values,
    times: ArrayLike,
    *,
    rtol: float,
    atol: Atol,
    begin: float = 0.0,
    max_steps: int = MAX_STEPS,
    driver: str | None = None,
    solver: Any = None,
    stops: ArrayLike = (),
    landings: Callable[[], Landing] | None = None,
) -> Path:
    """Integrate from `start` at `begin` through the sorted `times`. A failure is not raised.

    `driver` is one of `choice.DRIVERS`, or None for the one that suits the model's size. The
    driver "diffrax" may be given a `solver` of diffrax's own. No step crosses one of the `stops`.

    All times count from the model's own `begin`. A model with events is solved from there, and a
    reduced one needs the `landings` of `landing.py`.
    """
    model, system = form.model, form.system
    assert not (begin and model.events)
    times = np.asarray(times, float)
    end = max(float(times[-1]), begin + SHORTEST_SPAN)
    switches = form.switch_times(begin, end, start)
    stops = np.union1d(np.clip(stops, begin, end), [begin, end] if switches is None else switches)
    parameters, columns, _ = form.constants
    one_run = mapped(lambda values: values[None], (parameters, columns, system.pack(start), stops))

    def solve(stepped: System, batch: Batch) -> Outcome:
        name = able(stepped, driver or for_one_solve(system))
        into = Outcome.empty(batch, with_last=True)
        driver_of(stepped, name, atol is None, solver)(batch, into)
        return into

    batch = replace(Batch.of(system, one_run, times, rtol, atol, max_steps), landings=landings)
    outcome, doubts, _ = solved(system, batch, solve)
    assert outcome.last is not None
    last = system.unpack(each(lambda values: values[0], outcome.last))
    status, steps, reached = outcome.status[0], int(outcome.steps[0]), float(outcome.reached[0])
    failure, count = None, len(times)
    if status != Status.ARRIVED or not all(np.isfinite(v).all() for v in last.values()):
        reason = diagnose(model, start, last, reached, reached - begin, Status(int(status)))
        failure = stopped(model, reached, reason, bool(status == Status.OUT_OF_STEPS))
        count = int(np.searchsorted(times, reached))
    states = {n: values[..., :count] for n, values in system.unpack(outcome.saved_of(0)).items()}
    return Path(model, times[:count], states, last, steps, failure, DOUBTS.get(doubts[0]))


def sampled(form: NumericalForm, start: Values, times: np.ndarray, **settings: Any) -> Path:
    """`integrate` for analysis, which asks for many different numbers of times.

    XLA would compile again for each, so it is given POINTS times in each of several solves, and no
    further `stops`.
    """
    if for_one_solve(form.system) != "xla":
        return integrate(form, start, times, **settings)
    settings.pop("stops", None)
    paths: list[Path] = []
    for first in range(0, len(times), POINTS):
        part = times[first : first + POINTS]
        padded = np.pad(part, (0, POINTS - len(part)), mode="edge")
        paths.append(integrate(form, start, padded, **settings))
        if paths[-1].failure:
            break
    reached = np.concatenate([path.times for path in paths])[: len(times)]
    states = {
        name: np.concatenate([path.states[name] for path in paths], axis=-1)[..., : len(times)]
        for name in form.model.states
    }
    return replace(paths[-1], times=reached, states=states)
