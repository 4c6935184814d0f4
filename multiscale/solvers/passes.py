"""From runs of a model to runs of a driver, made again where the default atol was too coarse.

A pass gives the driver the signs that hold for its runs, and the states that the solver adds.
Nearly all runs need one. A run whose Watch ends with an alarm gets another, with a smaller
tolerance. If even the smallest does not do, its groups are put in logarithmic form.

What happens to a run follows from that run alone, so the others in its batch change no digit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from multiscale import limits
from multiscale.solvers.arithmetic.intervals import Interval
from multiscale.solvers.arithmetic.state import State, leaves, mapped
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.legs import Solve, in_legs, saved_late
from multiscale.solvers.numeric.groups import (
    FIRST_LOGARITHM,
    SHIFT_UNIT,
    TINY_START,
    Groups,
    find_groups,
    logarithm_name,
)
from multiscale.solvers.numeric.memory import MORE_SLOTS
from multiscale.solvers.numeric.signs import ZERO
from multiscale.solvers.numeric.surfaces import UNSET
from multiscale.solvers.numeric.system import System
from multiscale.solvers.step.control import ONE_SIDED, Status
from multiscale.solvers.step.sizes import LEAST_TOLERANCE, Alarm

# The factors on the tolerances of one pass after another.
FACTORS = (1.0, 1e-12, 1e-36, LEAST_TOLERANCE)
# A state that stays too small even for the guess of this pass is left at that. In logarithmic
# form the passes end here too, far above the depth at which the field loses sight of a group.
SHALLOW = 2

# The first guess comes from another state, and may be below the rounding errors of this one. A
# first pass that still crawls after so many steps is given up for one that allows for those.
_PATIENCE = 2000
# As a refinement, this puts no bound on that allowance.
_UNBOUNDED = 1e-300

# What a user is told of an alarm that no pass could clear.
DOUBTS = {
    Alarm.UNSIZED: (
        "A state that starts at 0 stays far below the others, and could not be followed to a "
        "tolerance of its own size, so its digits may be rounding errors."
    ),
    Alarm.AMPLIFIED: (
        "A state falls below what could be followed in relative terms and can grow again, so "
        "whether and when it comes back may be wrong."
    ),
}


@dataclass(frozen=True)
class Pass:
    """How some runs of a model's `system` are made.

    Attributes
    ----------
    pattern : ndarray
        Their signs, as `Signs.patterns` gives them.
    rung : int
        Which of the factors scales the guess. If `deep`, it scales the other tolerances too.
    groups : Groups
        What is in logarithmic form.
    noisy : bool
        Whether the first guess has proved too fine.
    slots : int
        How many firings of one event can wait at a time.
    """

    system: System
    pattern: np.ndarray
    rung: int = 0
    deep: bool = False
    groups: Groups = ()
    noisy: bool = False
    slots: int = 1

    @property
    def stepped(self) -> System:
        # Terms cancel in the rate of a state that takes both signs, or slides on a surface. The
        # first guess is mostly coarse enough for their rounding errors.
        cancels = -np.inf in self._bounds().values() or bool(self.system.for_steps().surfaces)
        allows_rounding = self.noisy or (self.rung > 0 and cancels)
        return self.system.for_steps(self.groups, allows_rounding, self.slots)

    @property
    def is_first(self) -> bool:
        return not (self.rung or self.groups or self.noisy)

    def _bounds(self) -> dict[str, float]:
        system = self.system
        proved = system.signs.proved(self.pattern)
        flags = zip(system.shared + system.cells, proved.states, proved.trapped, strict=True)
        return {
            name: 0.0 if not_negative else ONE_SIDED if trapped else -np.inf
            for name, not_negative, trapped in flags
        }

    def extended(self, batch: Batch) -> Batch:
        """A batch of the model's System, as one of the `stepped` System."""
        system, stepped, runs = self.system, self.stepped, len(batch)
        proved = system.signs.proved(self.pattern)
        names = stepped.shared + stepped.cells
        lowest = stepped.by_state(dict.fromkeys(names, -np.inf) | self._bounds())

        if stepped.memories:
            batch = saved_late(batch, system.model.begin)
        factor, settings = FACTORS[self.rung], batch.settings
        share = settings.share * (factor if self.deep else 1.0)
        settings = settings._replace(
            lowest=lowest,
            blur=np.float64(stepped.blur),
            share=share,
            refinement=np.float64(_UNBOUNDED if self.noisy else factor),
            patience=np.float64(_PATIENCE if self.is_first else np.inf),
        )
        guess = None if batch.guess is None else np.maximum(factor * batch.guess, LEAST_TOLERANCE)
        if stepped is system:
            return replace(batch, settings=settings, guess=guess)

        def first(name: str) -> float:
            return FIRST_LOGARITHM if name in map(logarithm_name, self.groups) else UNSET

        def with_more(values: np.ndarray, more: list[float]) -> np.ndarray:
            return np.hstack([values, np.broadcast_to(more, (runs, len(more)))])

        shared, cells = stepped.shared[len(system.shared) :], stepped.cells[len(system.cells) :]
        start = State(
            with_more(batch.start.shared, [first(name) for name in shared]),
            batch.start.cells + [np.full((runs, system.size), first(name)) for name in cells],
        )
        for group in self.groups:
            start = _rescaled(stepped, start, group)
        # A mode has no error, so any tolerance serves.
        atol = dict.fromkeys(names, 1.0) | system.unpack(settings.atol)
        return replace(
            batch,
            parameters=with_more(batch.parameters, [0.0 if f else -np.inf for f in proved.roots]),
            start=start,
            settings=settings._replace(atol=stepped.by_state(atol)),
            guess=guess,
        )

    def restored(self, y: State, xp: Any = np) -> State:
        """The model's own states, from those of the `stepped` System with any leading axes."""
        system, stepped = self.system, self.stepped
        own = State(y.shared[..., : len(system.shared)], y.cells[: len(system.cells)])
        for group in self.groups:
            name = logarithm_name(group)
            if name in stepped.cells:
                logarithm = y.cells[stepped.cells.index(name)]
            else:
                logarithm = y.shared[..., stepped.shared.index(name), None]
            scale = xp.exp(logarithm - FIRST_LOGARITHM)

            members = np.isin(system.shared, group)
            shared = own.shared * xp.where(members, scale, 1.0) if members.any() else own.shared
            pairs = zip(system.cells, own.cells, strict=True)
            own = State(shared, [v * scale if state in group else v for state, v in pairs])
        return own

    def made(self, batch: Batch, solve: Solve) -> Outcome:
        found = in_legs(self.stepped, self.extended(batch), solve)
        last = None if found.last is None else self.restored(found.last)
        return found._replace(saved=self.restored(found.saved), last=last)

    def after(self, alarm: Alarm) -> "Pass | None":
        """The pass for runs that this one has left with an alarm, if there is one."""
        deepest = len(FACTORS) - 1 if alarm is Alarm.AMPLIFIED and not self.groups else SHALLOW
        if alarm is Alarm.UNSIZED:
            return replace(self, rung=self.rung + 1) if self.rung < deepest else None
        if self.rung < deepest:
            return replace(self, rung=self.rung + 1, deep=True)
        if self.groups:
            return None
        signs = zip(self.system.signs.coefficients, self.pattern, strict=False)
        zeros = [node for node, sign in signs if sign == ZERO]
        groups = find_groups(self.system.formulas.equations, zeros)
        return replace(self, rung=0, deep=False, groups=groups) if groups else None


def _rescaled(stepped: System, start: State, group: tuple[str, ...]) -> State:
    """The start, with a tiny group's smallness moved into its logarithm."""
    values = dict(zip(stepped.shared, start.shared.T, strict=True))
    values |= {name: cells.T for name, cells in zip(stepped.cells, start.cells, strict=True)}
    logarithm = logarithm_name(group)
    sizes = [np.abs(values[name]) for name in group]
    if logarithm in stepped.shared:
        sizes = [np.atleast_2d(size).max(axis=0) for size in sizes]
    size = np.max(sizes, axis=0)
    depth = -np.log(np.where((size > 0) & (size < TINY_START), size, 1.0))
    shift = SHIFT_UNIT * np.round(depth / SHIFT_UNIT)
    # In two factors, since exp(shift) may overflow.
    values |= {name: values[name] * np.exp(shift / 2) * np.exp(shift / 2) for name in group}
    values[logarithm] = values[logarithm] - shift
    shared = np.reshape([values[name] for name in stepped.shared], (-1, len(start.shared))).T
    return State(np.ascontiguousarray(shared), [values[name].T.copy() for name in stepped.cells])


class Solved(NamedTuple):
    """The outcome of each run, with the steps of all its passes.

    `doubts` has an Alarm for each run: NONE, or the one that no pass could clear. `passes` lists
    those that were made, in order, each with its runs.
    """

    outcome: Outcome
    doubts: np.ndarray
    passes: list[tuple[Pass, np.ndarray]]

    def last_pass(self, run: int) -> Pass:
        return [made for made, runs in self.passes if run in runs][-1]


def solved(system: System, batch: Batch, solve: Solve) -> Solved:
    """Make the runs of a batch of a model's own System."""
    firsts = list(_by_signs(system, batch))
    if len(firsts) == 1:
        outcome = firsts[0][0].made(batch, solve)
    else:
        outcome = Outcome.empty(batch)
        for first, runs in firsts:
            _put(outcome, runs, first.made(batch.take(runs), solve))

    result = Solved(outcome, np.zeros(len(batch), int), firsts.copy())
    for first, runs in firsts:
        _again(first, runs, batch, solve, result)
    return result


def _by_signs(system: System, batch: Batch) -> Iterator[tuple[Pass, np.ndarray]]:
    span = Interval(batch.stops[0, 0], batch.stops[0, -1])
    patterns = system.signs.patterns(batch.parameters, batch.columns, batch.start, span)
    if (patterns == patterns[:, :1]).all():
        yield Pass(system, patterns[:, 0]), np.arange(len(batch))
        return
    distinct, index = np.unique(patterns, axis=1, return_inverse=True)
    for i, pattern in enumerate(distinct.T):
        yield Pass(system, pattern), np.flatnonzero(index == i)


def _again(last: Pass, runs: np.ndarray, batch: Batch, solve: Solve, result: Solved) -> None:
    """Further passes for those of `runs` that the `last` has left with an alarm."""
    outcome = result.outcome
    is_cramped = outcome.status[runs] == Status.NO_SLOT
    if is_cramped.any() and last.slots < limits.WAITING_EVENTS:
        _redo(replace(last, slots=MORE_SLOTS * last.slots), runs[is_cramped], batch, solve, result)
    runs = runs[~is_cramped]

    alarms = outcome.alarm[runs]
    has_steps_left = outcome.steps[runs] < batch.settings.max_steps
    crawled = has_steps_left & (outcome.status[runs] == Status.OUT_OF_STEPS)
    if last.is_first and crawled.any():
        _redo(replace(last, noisy=True), runs[crawled], batch, solve, result)
        runs, alarms = runs[~crawled], alarms[~crawled]

    for alarm in (Alarm.UNSIZED, Alarm.AMPLIFIED):
        # A run that has used up its steps would need more still.
        wanting = runs[(alarms == alarm) & (outcome.status[runs] != Status.OUT_OF_STEPS)]
        if not len(wanting):
            continue
        following = last.after(alarm)
        if following is None:
            result.doubts[wanting] = alarm if alarm is Alarm.AMPLIFIED else Alarm.NONE
            continue

        found = following.made(batch.take(wanting), solve)
        found.steps[:] += outcome.steps[wanting]
        outcome.steps[wanting] = found.steps
        # A finer pass that gets less far leaves the last one standing, in doubt.
        too_hard = (found.status != Status.ARRIVED) & (found.reached <= outcome.reached[wanting])
        result.doubts[wanting[too_hard]] = alarm
        better = wanting[~too_hard]
        _put(outcome, better, mapped(itemgetter(~too_hard), found))
        result.passes.append((following, better))
        _again(following, better, batch, solve, result)


def _redo(other: Pass, runs: np.ndarray, batch: Batch, solve: Solve, result: Solved) -> None:
    """Replace runs that have stopped short by those of another pass."""
    outcome = result.outcome
    spent = outcome.steps[runs]
    _put(outcome, runs, other.made(batch.take(runs), solve))
    outcome.steps[runs] += spent
    result.passes.append((other, runs))
    _again(other, runs, batch, solve, result)


def _put(outcome: Outcome, runs: np.ndarray, found: Outcome) -> None:
    # `outcome` may lack the last states, which come last.
    for target, values in zip(leaves(outcome), leaves(found), strict=False):
        target[runs] = values
