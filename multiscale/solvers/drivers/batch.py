"""What every driver takes and what it fills in: some runs of one System."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.state import State, each, mapped
from multiscale.solvers.numeric.system import Constants, System
from multiscale.solvers.step.control import Settings
from multiscale.solvers.step.sizes import first_guess

# One for all states, one for each by name, or None for the default, which follows their sizes.
Atol = float | Mapping[str, float] | None

# Takes the runs of a reduced model that an event has halted, as a Batch that starts there. Gives
# their states at the end of the layer, and the Status of each that has no such end, or else 0.
Landing = Callable[[System, "Batch"], tuple[State, np.ndarray]]


@dataclass(frozen=True)
class Batch:
    """Runs that are saved at the same sorted `times`.

    Attributes
    ----------
    parameters : ndarray, shape (runs, parameters)
    columns : tuple of ndarray
        Each has shape (runs, cells), or (1, cells) if all runs share it.
    start : State
        Its arrays have the runs first.
    stops : ndarray, shape (runs, stops)
        The beginning, the switch times and the end, which repeats to fill the row.
    guess : ndarray, shape (runs,), or None
        The first tolerance of a state that starts at 0. None if atol was given.
    numbers : ndarray, shape (runs,)
        The place of each run in the batch that this one was taken from.
    landings : callable or None
        Makes a Landing for one pass over the runs, if the model needs one.
    """

    parameters: np.ndarray
    columns: tuple[np.ndarray, ...]
    start: State
    stops: np.ndarray
    times: np.ndarray
    settings: Settings
    guess: np.ndarray | None
    numbers: np.ndarray
    landings: Callable[[], Landing] | None = None

    @classmethod
    def of(
        cls,
        system: System,
        runs: tuple[np.ndarray, tuple[np.ndarray, ...], State, np.ndarray],
        times: np.ndarray,
        rtol: float,
        atol: Atol,
        max_steps: int,
    ) -> "Batch":
        """`runs` has the parameters, the columns, the start and the stops."""
        parameters, columns, start, stops = runs
        longest = system.longest_step(stops[0, -1] - stops[0, 0])
        settings = Settings.of(rtol, system.by_state(atol or 0.0), longest, max_steps)
        guess = first_guess(start, rtol) if atol is None else None
        return cls(parameters, columns, start, stops, times, settings, guess, np.arange(len(stops)))

    def __len__(self) -> int:
        return len(self.parameters)

    def take(self, runs: slice | np.ndarray) -> "Batch":
        return replace(
            self,
            parameters=self.parameters[runs],
            columns=tuple(column if len(column) == 1 else column[runs] for column in self.columns),
            start=each(lambda values: values[runs], self.start),
            stops=self.stops[runs],
            numbers=self.numbers[runs],
            guess=None if self.guess is None else self.guess[runs],
        )

    def guess_of(self, run: int) -> Any:
        return None if self.guess is None else self.guess[run]

    def one(self, run: int) -> tuple[Constants, State]:
        """The constants of one run, with its stops as their switches, and its start."""
        columns = tuple(column[run if len(column) > 1 else 0] for column in self.columns)
        constants = Constants(self.parameters[run], columns, self.stops[run])
        return constants, each(lambda values: values[run], self.start)


class Outcome(NamedTuple):
    """`saved` has the runs first and the times second, and is NaN from where a run stopped.

    `status`, `steps`, `reached` and the `alarm` of the Watch have the shape (runs,). `last` is the
    state at the time that was reached, or None if nobody wants it.
    """

    saved: State
    status: Any
    steps: Any
    reached: Any
    alarm: Any
    last: State | None = None

    @classmethod
    def empty(cls, batch: Batch, with_last: bool = False) -> "Outcome":
        def over_times(start: np.ndarray) -> np.ndarray:
            return np.empty((len(batch), len(batch.times), *start.shape[1:]))

        status, steps, reached, alarm = np.zeros((4, len(batch)))
        last = each(lambda start: np.empty(start.shape), batch.start) if with_last else None
        return cls(each(over_times, batch.start), status, steps, reached, alarm, last)

    def part(self, runs: slice) -> "Outcome":
        """A view, for a driver to fill."""
        return mapped(lambda values: values[runs], self)

    def saved_of(self, run: int) -> State:
        return each(lambda values: values[run], self.saved)

    def finish(
        self, run: int, saved: int, status: Any, steps: Any, t: Any, alarm: Any, y: State
    ) -> None:
        """Record the end of a run that has written its first `saved` times."""
        for values in (self.saved.shared, *self.saved.cells):
            values[run, saved:] = np.nan
        self.status[run] = status
        self.steps[run] = steps
        self.reached[run] = t
        self.alarm[run] = alarm
        if self.last is not None:
            each(lambda into, values: np.copyto(into[run], values), self.last, y)
