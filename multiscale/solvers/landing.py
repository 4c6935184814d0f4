"""The events of a reduced model. Each throws the state off the manifold, and starts a new layer.

The event is that of the full model, and acts on the full model's states. The layer is followed from
there, and the reduced model goes on from where it ends. Events at one instant all act before the
layer does, so the states after the last event are kept until the time has moved on.

Values by name have the runs as their last axis.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from multiscale.errors import ReductionError
from multiscale.model.evaluate import Evaluator, beside_times, constants, small_value
from multiscale.model.model import Model
from multiscale.model.nodes import AfterLayer, symbol
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.drivers.batch import Batch
from multiscale.solvers.integrate import Jump, Path, integrate
from multiscale.solvers.layer import Layer, follow_layer
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.memory import fired_name
from multiscale.solvers.numeric.rules import ONE_INSTANT, STRICTLY_LATER, blur_of, lands
from multiscale.solvers.numeric.system import System
from multiscale.solvers.start import in_any_cell, off_branch, start_of
from multiscale.solvers.step.control import Status

# An event such as `t > 0` fires within this share of the run.
_AT_THE_START = 1e-20


class Ends(NamedTuple):
    """Where some runs' layers end: to `leading` order, and `whole` with their terms in eps.

    `scales` has a size for each state, and `faults` a Status for each run, or 0.
    """

    leading: Values
    whole: Values
    scales: dict[str, Any]
    faults: np.ndarray


def full_model(model: Model) -> Model:
    """The model whose events those of a reduced one stand for."""
    while lands(model):
        assert model.origin is not None
        model = model.origin.model
    return model


def has_derived_start(model: Model) -> bool:
    """Whether a reduced model starts where its origin's layer ends, with no start of its own."""
    return all(model.initial[name] == value for name, value in model.events[0].assignments)


class Lander:
    """A Landing for one pass over some runs of a reduced `model`.

    `start` has the full model's start in each run, if the reduced model's follows from it. A
    subclass has the numbers of the runs, and follows their layers.
    """

    def __init__(self, model: Model, runs: int, start: Values | None) -> None:
        self.model, self.full = model, full_model(model)
        self._last_time = np.full(runs, -np.inf if start is None else 0.0)
        self._thrown = {name: np.zeros(self._shape(name, runs)) for name in self.full.states}
        for name, values in (start or {}).items():
            self._thrown[name][...] = values

    def given(self, model: Model, runs: np.ndarray) -> Values:
        """The parameters and the columns of the model or of an origin, in these runs."""
        raise NotImplementedError

    def layer_ends(self, model: Model, start: Values, runs: np.ndarray, t: np.ndarray) -> Ends:
        """Follow the layer of the model's origin, from a start at the time t."""
        raise NotImplementedError

    def _shape(self, name: str, runs: int) -> tuple[int, ...]:
        strata = self.full.strata
        return (len(strata), runs) if strata and name in strata.states else (runs,)

    def __call__(self, system: System, leg: Batch) -> tuple[State, np.ndarray]:
        runs, t = leg.numbers, leg.stops[:, 0]
        y = State(leg.start.shared.copy(), [values.copy() for values in leg.start.cells])
        # Views of y, with the solver's own states.
        held = dict(zip(system.shared, y.shared.T, strict=True))
        held |= {name: values.T for name, values in zip(system.cells, y.cells, strict=True)}

        landed, faults = self.landed(self.model, self._throw(held, leg), runs, t)
        for name, values in landed.items():
            held[name][...] = values
        return y, faults

    def is_same_instant(self, leg: Batch) -> np.ndarray:
        """Whether no time has passed since the last event or the start, as from 5 to `t > 5`."""
        t, end = leg.stops[:, 0], leg.stops[:, -1]
        instant = 2 * STRICTLY_LATER * (ONE_INSTANT * t + blur_of(self.model.begin))
        return t - self._last_time[leg.numbers] <= instant + _AT_THE_START * end

    def _throw(self, held: Values, leg: Batch) -> Values:
        """The full model's states just after the event that has fired in each run."""
        runs, t = leg.numbers, leg.stops[:, 0]
        states = {name: held[name] for name in self.model.states}
        on_manifold = Evaluator(self.model, self.given(self.model, runs) | states | {"t": t})
        is_same_instant = self.is_same_instant(leg)
        before = {
            name: np.where(is_same_instant, values[..., runs], on_manifold(symbol(name)))
            for name, values in self._thrown.items()
        }

        evaluate = Evaluator(self.full, self.given(self.full, runs) | before | {"t": t})
        after = dict(before)
        for number, event in enumerate(self.full.events):
            has_fired = held[fired_name(number)] > 0
            for name, value in event.assignments if has_fired.any() else ():
                after[name] = np.where(has_fired, evaluate(value), after[name])

        self._last_time[runs] = t
        for name, values in after.items():
            self._thrown[name][..., runs] = values
        return after

    def landed(
        self, model: Model, thrown: Values, runs: np.ndarray, t: np.ndarray
    ) -> tuple[Values, np.ndarray]:
        """The states of a reduced model after its layer, and after any faster ones before that."""
        assert model.origin is not None
        start, faults = thrown, np.zeros(len(runs), int)
        if lands(model.origin.model):
            start, faults = self.landed(model.origin.model, thrown, runs, t)
        for values in start.values():
            faults[(faults == 0) & in_any_cell(~np.isfinite(values))] = Status.BAD_EVENT
        ends = self.layer_ends(model, start, runs, t)
        faults = np.where(faults > 0, faults, ends.faults)
        given = self.given(model, runs) | {"t": t}

        def states(end: Values) -> Values:
            evaluate = Evaluator(model, given)
            evaluate.known |= {AfterLayer(symbol(name)): values for name, values in end.items()}
            return {name: evaluate(value) for name, value in model.events[0].assignments}

        leading = ends.leading | states(ends.leading)
        for is_off in off_branch(model, given, leading, ends.scales).values():
            faults[(faults == 0) & in_any_cell(is_off)] = Status.OTHER_BRANCH
        return states(ends.whole), faults


class _OneRun(Lander):
    """Keeps each layer that it follows, for the composite solution."""

    def __init__(self, model: Model) -> None:
        start = beside_times(start_of(full_model(model))) if has_derived_start(model) else None
        super().__init__(model, 1, start)
        self.jumps: list[Jump] = []
        self._layers: list[tuple[Layer, float]] = []

    def given(self, model: Model, runs: np.ndarray) -> Values:
        return beside_times(constants(model))

    def layer_ends(self, model: Model, start: Values, runs: np.ndarray, t: np.ndarray) -> Ends:
        assert model.origin is not None
        source, order = model.origin.model, model.origin.order
        event = f"The event at t = {model.begin + t[0]:.7g}"
        if not all(np.isfinite(values).all() for values in start.values()):
            raise ReductionError(f"{event} sets a value that is not finite on the manifold.")
        try:
            layer = follow_layer(source, {n: v[..., 0] for n, v in start.items()}, order, at=t[0])
        except ReductionError as error:
            raise ReductionError(
                f"{event} starts a new layer. {error}", *error.hypotheses
            ) from None

        eps = float(small_value(source))
        self._layers.append((layer, eps))
        leading, whole = ({n: v[..., None] for n, v in layer.end(e).items()} for e in (0.0, eps))
        return Ends(leading, whole, dict(layer.scales), np.zeros(1, int))

    def __call__(self, system: System, leg: Batch) -> tuple[State, np.ndarray]:
        self._layers, t = [], float(leg.stops[0, 0])
        is_same_instant = bool(self.is_same_instant(leg)[0])
        y, faults = super().__call__(system, leg)
        if faults[0]:
            raise ReductionError(
                f"The event at t = {self.model.begin + t:.7g} starts a layer that ends on another "
                "branch than the one on which the reduced model was derived. Stop before this "
                "time, and reduce again from there."
            )
        states = {name: values[..., 0] for name, values in system.unpack(y).items()}
        self.jumps.append(Jump(t, states, tuple(self._layers), is_same_instant))
        return y, faults


def through_events(
    solve: Callable[..., Path], form: NumericalForm, *arguments: Any, **settings: Any
) -> Path:
    """`integrate` or `sampled` for any model. The path of a reduced one has its `jumps`."""
    if not lands(form.model):
        return solve(form, *arguments, **settings)
    passes: list[_OneRun] = []

    def landings() -> _OneRun:
        passes.append(_OneRun(form.model))
        return passes[-1]

    path = solve(form, *arguments, landings=landings, **settings)
    return replace(path, jumps=tuple(passes[-1].jumps))


def solve_from_start(form: NumericalForm, times: np.ndarray, **settings: Any) -> Path:
    """`integrate` from the model's own start."""
    return through_events(integrate, form, start_of(form.model), times, **settings)
