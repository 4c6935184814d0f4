"""The error of a reduction: the full model's paths under each condition, and what they are in."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from multiscale.errors import InputError, SolveError
from multiscale.model.model import Model, horizon_of
from multiscale.model.scales import fresh, names_of
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.start import start_of
from multiscale.sweeps.batches import count
from multiscale.sweeps.designs import Design
from multiscale.sweeps.engine import Engine
from multiscale.sweeps.job import Job

# An error counts from this share of the horizon, which leaves room for a layer.
FROM_SHARE = 0.1
# The size of an output is its largest value at so many even times. A spike between them would else
# hide the error of all that follows it.
EVEN_TIMES = 101
# A size is at least this share of the largest value at any time.
_LEAST_SIZE = 1e-6
# An output stands still if it changes by less than this share of its size.
_STILL = 1e-12

# The error is measured at so many even times.
_FINE_TIMES = 1001
# So many more crowd towards the start, down to this share of the horizon.
_EARLY_TIMES = 120
_EARLIEST = 1e-7
# It is also measured between two switches, at these shares of the way.
_BETWEEN_SWITCHES = np.array([0.5, 0.999])
# And after each switch, at these shares of the time to the next switch or even time.
_AFTER_A_SWITCH = np.array([1e-4, 1e-2, 0.1, 0.3])
_MOST_AT_SWITCHES = 20_000
# A result holds the paths at so many times.
_SHOWN_TIMES = 201
# A time is sought this much early, since two grids may round it differently.
_JUST_BEFORE = 1 - 1e-12

# The settings for the full model, whose own error must not count.
RTOL = 1e-8
MAX_STEPS = 200_000


def solved(
    model: Model,
    design: Design,
    elapsed: np.ndarray,
    rtol: float = RTOL,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
) -> tuple[Values, np.ndarray]:
    """One sweep: each output as (runs, times), which is NaN where a run failed, and the steps."""
    if not design:
        # A sweep needs something to vary.
        name = fresh("run", names_of(model))
        model = model.replace(parameters={**model.parameters, name: 0.0})
        design = {name: np.zeros(1)}
    # This driver compiles nothing, and each model of a search is solved only a few times.
    engine = Engine("direct", "cpu", None)
    times = model.begin + elapsed
    job = Job((model,), {}, "full", times, rtol, atol, max_steps, False, engine)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        answers = job.run(design)
    return answers["values"], answers["runs"]["steps"]


@dataclass(frozen=True)
class Yardstick:
    """`paths` is (outputs, conditions, times), and `sizes` is (outputs, conditions, 1)."""

    outputs: tuple[str, ...]
    conditions: Design
    elapsed: np.ndarray
    paths: np.ndarray
    sizes: np.ndarray
    is_at_a_switch: np.ndarray

    @property
    def is_late(self) -> np.ndarray:
        """The times at which an error counts."""
        return self.elapsed >= FROM_SHARE * self.elapsed[-1] * _JUST_BEFORE

    @property
    def is_solved(self) -> np.ndarray:
        """Under which conditions the full model reached the horizon."""
        return np.asarray(~np.isnan(self.paths[..., -1]).all(axis=0))

    def own_sizes(self) -> dict[str, float]:
        """At the model's own values."""
        return dict(zip(self.outputs, self.sizes[:, 0, 0].tolist(), strict=True))

    def still(self) -> list[str]:
        """The outputs that change under no condition, beyond rounding."""
        changes = (np.ptp(self.paths, axis=2, keepdims=True) / self.sizes).max(axis=(1, 2))
        return [name for name, change in zip(self.outputs, changes, strict=True) if change < _STILL]

    def never_negative(self) -> np.ndarray:
        """For each output, whether it stays at 0 or above under every condition."""
        return np.asarray(~(self.paths < -_LEAST_SIZE * self.sizes).any(axis=(1, 2)))

    def beside(self, values: Values, begin: float) -> xr.Dataset:
        """The full and the reduced paths at the model's own values, at even times."""
        shown = even_columns(self.elapsed, _SHOWN_TIMES)
        # An output may have any name, also that of the first axis.
        axis = fresh("model", set(self.outputs))
        pairs = {
            name: ((axis, "t"), np.array([exact[0, shown], values[name][0, shown]]))
            for name, exact in zip(self.outputs, self.paths, strict=True)
        }
        return xr.Dataset(pairs, {axis: ["full", "reduced"], "t": begin + self.elapsed[shown]})

    def at(self, columns: np.ndarray) -> "Yardstick":
        """The same at fewer times."""
        return replace(
            self,
            elapsed=self.elapsed[columns],
            paths=self.paths[..., columns],
            is_at_a_switch=self.is_at_a_switch[columns],
        )

    def errors(self, values: Values) -> np.ndarray:
        """(outputs, candidates, conditions, times), from runs that are ordered in that way."""
        outputs, conditions, times = self.paths.shape
        runs = [values[name] for name in self.outputs]
        approximate = np.reshape(runs, (outputs, -1, conditions, times))
        exact = self.paths[:, None]
        with np.errstate(all="ignore"):
            errors = np.abs(approximate - exact) / self.sizes[:, None]

        # A run that failed is infinitely wrong.
        errors = np.where(np.isnan(errors), np.inf, errors)
        # Where the full model has no value, as for a ratio at the start, nothing is asked.
        return np.where(np.isfinite(exact), errors, 0.0)

    def check_solved(self) -> None:
        failed = np.flatnonzero(~self.is_solved)
        if len(failed):
            values = (f"{name} = {column[failed[0]]:g}" for name, column in self.conditions.items())
            place = f"at {', '.join(values)}" if failed[0] else "at its own values"
            raise SolveError(f"The full model cannot be solved {place}. Simulate it to see why.")


def fine_times(horizon: float) -> np.ndarray:
    even = np.linspace(0, horizon, _FINE_TIMES)
    early = np.geomspace(_EARLIEST * horizon, FROM_SHARE * horizon, _EARLY_TIMES, endpoint=False)
    return np.union1d(even, early)


def times_at_switches(model: Model, conditions: Design) -> np.ndarray:
    """Around each switch or pulse in t, whose effect may be over before the next even time."""
    horizon = horizon_of(model)
    spacing = horizon / (_FINE_TIMES - 1)
    parts = [np.zeros(0)]
    for run in range(count(conditions) if conditions else 1):
        own = model.with_values({name: column[run] for name, column in conditions.items()})
        stops = NumericalForm(own).switch_times(0.0, horizon, start_of(own))
        if stops is None:
            continue
        # The first and the last stop are the ends of the run.
        switches = stops[1:-1, None]
        gaps = np.diff(stops)[1:, None]
        between = gaps * _BETWEEN_SWITCHES
        soon = np.minimum(gaps, spacing) * _AFTER_A_SWITCH
        parts.append((switches + np.hstack([between, soon])).ravel())

    times = np.unique(np.concatenate(parts))
    if len(times) > _MOST_AT_SWITCHES:
        raise InputError(
            f"The search would have to measure its errors at {len(times):,} times round the "
            "switches in t. Give a shorter horizon, or fewer conditions that move them."
        )
    return times


def even_columns(elapsed: np.ndarray, count: int = EVEN_TIMES) -> np.ndarray:
    """Where so many even times are among the fine ones."""
    return np.searchsorted(elapsed, np.linspace(0, elapsed[-1], count) * _JUST_BEFORE)


def yardstick_of(
    model: Model, conditions: Design, switches: np.ndarray, rtol: float = RTOL
) -> Yardstick:
    """Solve the full model under each condition, at the fine times and at those of `switches`."""
    elapsed = np.union1d(fine_times(horizon_of(model)), switches)
    values, _ = solved(model, conditions, elapsed, rtol)
    paths = np.array([values[name] for name in model.outputs])

    magnitudes = np.where(np.isfinite(paths), np.abs(paths), 0.0)
    at_even_times = magnitudes[..., even_columns(elapsed)].max(axis=2)
    sizes = np.maximum(at_even_times, _LEAST_SIZE * magnitudes.max(axis=2))
    # An output that is 0 throughout must stay so, beside the smallest of the others.
    size_of_zero = _LEAST_SIZE * sizes[sizes > 0].min(initial=1.0)
    sizes = np.where(sizes > 0, sizes, size_of_zero)

    is_at_a_switch = np.isin(elapsed, switches)
    return Yardstick(model.outputs, conditions, elapsed, paths, sizes[..., None], is_at_a_switch)
