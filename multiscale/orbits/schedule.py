"""The times at which an arc must end: events, and switches or pulses in t."""

from typing import NamedTuple

import numpy as np
import sympy as sp

from multiscale.errors import ReductionError
from multiscale.model import scales
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.events import Event
from multiscale.model.nodes import symbol
from multiscale.orbits.field import Field, Vector

# Times within this share of the largest on the clock are one. A switch is located well within it.
_INSTANT = 1e-12
# More firings than this could not be followed anyway.
_MOST_FIRINGS = 10_000


class Window(NamedTuple):
    """A span of time with no switch inside. The equations are never read within `margin` of its
    ends, where they may be those of the next span."""

    begin: float
    end: float
    margin: float

    def inside(self, t: float) -> float:
        return min(max(t, self.begin + self.margin), self.end - self.margin)


class Schedule:
    """Times count from the model's `begin`."""

    def __init__(self, field: Field, horizon: float) -> None:
        self._field = field
        model = field.model
        self.instant = _INSTANT * (abs(model.begin) + horizon)
        self._firings = [(t, event) for event in model.events for t in self._times(event, horizon)]

        switches = field.full.form.switch_times(0.0, horizon, field.full.named(field.start))
        self._stops = np.union1d(
            [t for t, _ in self._firings], [horizon] if switches is None else switches
        )

    def window(self, t: float, end: float) -> Window:
        """From t to the next stop, or to `end`."""
        later = self._stops[self._stops > t + 2 * self.instant]
        return Window(t, float(later.min(initial=end)), self.instant)

    def is_due(self, t: float) -> bool:
        return bool(self._due(t))

    def _due(self, t: float) -> list[Event]:
        return [event for time, event in self._firings if abs(time - t) <= 2 * self.instant]

    def fired(self, w: Vector, t: float, in_limit: bool) -> Vector:
        """The state after the events of this time, in the limit or at the model's own eps."""
        events = self._due(t)
        model, rates = self._field.model, self._field.full
        given = constants(model) | {"t": np.float64(t)}
        if in_limit:
            given[model.small[0]] = np.float64(0)

        values = rates.named(w)
        for event in events:
            evaluate = Evaluator(model, given | values)
            values = values | {name: evaluate(value) for name, value in event.assignments}
        if not np.isfinite(after := rates.vector(values)).all():
            raise ReductionError(
                f"The event '{events[0].describe()}' sets a value that has no limit as "
                f"{model.small[0]} shrinks. Rescale that state."
            )
        return after

    def _times(self, event: Event, horizon: float) -> list[float]:
        model = self._field.model
        evaluate = Evaluator(model, constants(model))
        written = scales.inlined_definitions(model)
        refusal = ReductionError(
            f"An orbit takes events at fixed times only, and not '{event.describe()}'. A "
            "condition could turn true within a jump. Use `at` or `every`, with times that are "
            "the same for all cells and all eps, and no priority."
        )
        if event.when is not None or event.priority is not None:
            raise refusal

        def number(expr: sp.Expr) -> float:
            if expr.xreplace(written).has(symbol(model.small[0])) or np.ndim(evaluate(expr)):
                raise refusal
            return float(evaluate(expr))

        times = np.array([number(time) - model.begin for time in event.at] or [0.0])
        last = horizon if event.until is None else min(horizon, number(event.until) - model.begin)
        if event.every is not None:
            period = number(event.every)
            if not period * _MOST_FIRINGS > last - times.min():
                raise ReductionError(
                    f"The event '{event.describe()}' fires over {_MOST_FIRINGS:,} times, which is "
                    "too often for an orbit. Try a shorter horizon."
                )
            repeats = period * np.arange((last - times.min()) // period + 2)
            times = np.unique(times[:, None] + repeats)
        return times[(times >= -self.instant) & (times <= last + self.instant)].tolist()
