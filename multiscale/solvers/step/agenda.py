"""Which event fires now, what it does, and when the next is due.

One call is one turn. It notes each condition that has turned true, and fires one of the events that
are ready. That may turn further conditions true, so a driver calls it until nothing is left, and
only then takes a step. This is the order of section 4.12.7 of the SBML Level 3 specification.

Nothing here branches on a value. A flag is an array over the cells where each fires on its own.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.numeric.equations import Equations
from multiscale.solvers.numeric.memory import Memories, Memory, Pace, Slot
from multiscale.solvers.numeric.rules import ONE_INSTANT, Rule, blur_of
from multiscale.solvers.step.control import Status

# The time of what is not to come. It is finite, so that its inverse has a derivative.
NEVER = 1e100
# In place of a time: a slot that is empty, or a rule that has not fired yet.
_NONE = -1.0

# Firings pile up once the gaps between them have shrunk by the first factor. One gap counts for the
# second at most, so that a burst after a long pause is no pile.
_PILED, _MOST_IN_ONE_GAP = 1e-6, 0.1
# A gap below this share of t is none. So many firings with no gap are a pile too.
_NO_GAP, _MOST_AT_ONCE = 1e-12, 10_000

# Ties are broken by the generator of Park and Miller (1988), whose products are exact in floats.
_MULTIPLIER, _MODULUS, _FIRST_SEED = 48271.0, 2147483647.0, 1043618065.0

Given = dict[Node, Any]


class Turn(NamedTuple):
    """What one turn has done.

    Attributes
    ----------
    given : dict
        The inputs of the graph, with the new states.
    fired : list
        For each rule, whether it did.
    until : float
        The next time at which something is due, or NEVER. It is not after t if more is ready.
    status : float
        A Status, which is RUNNING unless an event has failed.
    """

    given: Given
    fired: list[Any]
    until: Any
    status: Any


class _Due(NamedTuple):
    """Whether a rule is `ready`, and the `next` time after this instant at which it is due."""

    ready: Any
    next: Any


class _Times(NamedTuple):
    """How many times of a rule have `passed`, the `latest` of those, and the `next`."""

    passed: Any
    latest: Any
    next: Any


class Agenda:
    """The rules of some Equations, which have the states of these Memories."""

    def __init__(self, equations: Equations, memories: Memories) -> None:
        self.equations = equations
        self.memories = memories
        rules = equations.rules
        roots = [node for rule in rules for node in (*rule.timing(), *rule.recorded.values())]
        self.timing_order = upstream(roots)

    def turn(self, xp: Arithmetic, given: Given) -> Turn:
        """`given` has each input of the graph. The first turn of a run also sets the memories."""
        with np.errstate(all="ignore"):
            return _Turning(self, xp, given).result()


class _Turning:
    """The work of one turn. `new` has the states as they are changed."""

    def __init__(self, agenda: Agenda, xp: Arithmetic, given: Given) -> None:
        self.xp = xp
        self.equations, self.memories = agenda.equations, agenda.memories
        self.rules = list(zip(self.equations.rules, self.memories.of_rules, strict=True))
        self.values = self.equations.replay(xp, agenda.timing_order, given)
        self.new = dict(given)
        self.t = given[self.equations.time]
        self.blur = blur_of(self.equations.begin)
        self.now = self._with_its_instant(self.t)
        # The flags that raise each fault. Of two faults, the later one here is reported.
        faults = (Status.NO_SLOT, Status.PILED_UP, Status.BAD_EVENT)
        self.faults: dict[Status, list[Any]] = {fault: [] for fault in faults}

    def result(self) -> Turn:
        xp = self.xp
        self._start()
        for rule, memory in self.rules:
            if rule.when is not None:
                self._watch(rule, memory)

        dues = [self._due(*pair) for pair in self.rules]
        winner = self._winner(dues)
        fired = [due.ready & xp.equal(winner, float(i)) for i, due in enumerate(dues)]
        before = dict(self.new)
        for (rule, memory), fires in zip(self.rules, fired, strict=True):
            self._fire(rule, memory, fires, before)

        dues = [self._due(*pair) for pair in self.rules]
        until = self._earliest([due.next for due in dues])
        until = xp.where(any_of(xp, [due.ready for due in dues]), self.t, until)
        status: Any = np.float64(Status.RUNNING)
        for fault, flags in self.faults.items():
            if flags:
                status = xp.where(any_of(xp, flags), float(fault), status)
        return Turn(self.new, fired, until, status)

    def _with_its_instant(self, t: Any) -> Any:
        return t + (ONE_INSTANT * self.xp.abs(t) + self.blur)

    def _earliest(self, times: Sequence[Any]) -> Any:
        """The least of some positive times, over all cells."""
        xp = self.xp
        earliest = reduce(xp.minimum, times)
        return 1 / xp.largest(1 / earliest) if xp.has_cells(earliest) else earliest

    def _set(self, state: Node, where: Any, value: Any) -> None:
        self.new[state] = self.xp.where(where, value, self.new[state])

    def _start(self) -> None:
        """Set the memories, if this is the first turn. Times before the start are done."""
        is_first = self.xp.not_equal(self.new[self.memories.started], 1.0)
        self._set(self.memories.started, is_first, 1.0)
        if self.memories.seed is not None:
            self._set(self.memories.seed, is_first, _FIRST_SEED)

        for rule, memory in self.rules:
            if memory.count is not None:
                done = self._times(rule, None).passed if rule.when is None else 0.0
                self._set(memory.count, is_first, done)
            if memory.was_true is not None:
                self._set(memory.was_true, is_first, float(not rule.at_start))
            for slot in memory.slots:
                self._set(slot.due, is_first, _NONE)
            for state, value in zip(memory.pace or (), (_NONE, _NONE, 1.0), strict=False):
                self._set(state, is_first, value)

    def _times(self, rule: Rule, now: Any) -> _Times:
        """Of a timed rule, at the time `now`, or just before the start if that is None."""
        xp, each = self.xp, []
        for first in (self.values[node] for node in rule.at):
            limit = -(ONE_INSTANT * xp.abs(first) + self.blur + 1e-300) if now is None else now
            if rule.every is None:
                is_past = xp.less_equal(first, limit)
                passed, latest = xp.where(is_past, 1.0, 0.0), first
                following = xp.where(is_past, NEVER, first)
            else:
                passed, latest, following = self._repeats(rule, first, limit)
            each.append((passed, xp.where(xp.less(0.0, passed), latest, -NEVER), following))
        passed, latest, following = zip(*each, strict=True)
        return _Times(sum(passed), reduce(xp.maximum, latest), reduce(xp.minimum, following))

    def _repeats(self, rule: Rule, first: Any, now: Any) -> _Times:
        assert rule.every is not None
        xp, period = self.xp, self.values[rule.every]
        last = NEVER if rule.until is None else self._with_its_instant(self.values[rule.until])
        limit = xp.minimum(now, last)

        def time(count: Any) -> Any:
            return first + xp.exact_multiply(count, period)

        passed = xp.maximum(xp.floor((limit - first) / period) + 1, 0.0)
        # The quotient may have been rounded down.
        passed = passed + xp.where(xp.less_equal(time(passed), limit), 1.0, 0.0)
        following = xp.where(xp.less_equal(time(passed), last), time(passed), NEVER)
        return _Times(passed, time(passed - 1), following)

    def _watch(self, rule: Rule, memory: Memory) -> None:
        """Enter a firing if the condition has turned true. One that is false may cancel them."""
        xp, new = self.xp, self.new
        assert rule.when is not None and memory.was_true is not None
        test = self.values[rule.when]
        is_true = xp.not_equal(test, 0.0)
        rises = is_true & xp.equal(new[memory.was_true], 0.0)
        new[memory.was_true] = xp.where(is_true, 1.0, 0.0)
        self.faults[Status.BAD_EVENT].append(~xp.isfinite(test))

        if memory.count is not None:
            self._set(memory.count, rises, new[memory.count] + 1)
            if not rule.persistent:
                self._set(memory.count, ~is_true, 0.0)
            return

        delay = np.float64(0) if rule.delay is None else self.values[rule.delay]
        is_sound = xp.less_equal(0.0, delay) & xp.isfinite(delay)
        self.faults[Status.BAD_EVENT].append(rises & ~is_sound)
        unplaced = rises & is_sound
        for slot in memory.slots:
            takes = unplaced & xp.less(new[slot.due], 0.0)
            self._set(slot.due, takes, self.t + delay)
            for name, state in slot.recorded.items():
                value = self.values[rule.recorded[name]]
                self._set(state, takes & xp.isfinite(value), value)
                self.faults[Status.BAD_EVENT].append(takes & ~xp.isfinite(value))
            unplaced = unplaced & ~takes
            if not rule.persistent:
                self._set(slot.due, ~is_true, _NONE)
        self.faults[Status.NO_SLOT].append(unplaced)

    def _is_ready(self, slot: Slot) -> Any:
        due = self.new[slot.due]
        return self.xp.less_equal(0.0, due) & self.xp.less_equal(due, self.now)

    def _due(self, rule: Rule, memory: Memory) -> _Due:
        xp = self.xp
        if memory.count is None:
            dues = [self.new[slot.due] for slot in memory.slots]
            coming = (xp.where(xp.less(self.now, due), due, NEVER) for due in dues)
            ready = reduce(xp.logical_or, map(self._is_ready, memory.slots))
            return _Due(ready, reduce(xp.minimum, coming))
        if rule.when is not None:
            return _Due(xp.less(0.0, self.new[memory.count]), np.float64(NEVER))

        times = self._times(rule, self.now)
        return _Due(xp.less(self.new[memory.count], times.passed), times.next)

    def _winner(self, dues: Sequence[_Due]) -> Any:
        """The index of the rule to fire: by priority, and then the first in the model.

        SBML wants a fair draw among equal priorities. The draws are the same in every run.
        """
        xp, seed = self.xp, self.memories.seed
        winner, highest, luckiest = map(np.float64, (_NONE, -np.inf, 0.0))
        draw = 0.0 if seed is None else self.new[seed]
        for i, (rule, due) in enumerate(zip(self.equations.rules, dues, strict=True)):
            is_ready, is_better = any_of(xp, [due.ready]), xp.less(winner, 0.0)
            if rule.priority is not None:
                priority, draw = self.values[rule.priority], _next_draw(xp, draw)
                wins_the_tie = xp.equal(priority, highest) & xp.less(luckiest, draw)
                is_better = is_better | xp.less(highest, priority) | wins_the_tie
                highest = xp.where(is_ready & is_better, priority, highest)
                luckiest = xp.where(is_ready & is_better, draw, luckiest)
                self.faults[Status.BAD_EVENT].append(is_ready & xp.not_equal(priority, priority))
            winner = xp.where(is_ready & is_better, float(i), winner)
        if seed is not None:
            self._set(seed, xp.less_equal(0.0, winner), draw)
        return winner

    def _fire(self, rule: Rule, memory: Memory, fires: Any, before: Given) -> None:
        """Take a firing off the agenda, and set its states from those `before` this turn."""
        xp, new = self.xp, self.new
        seen = dict(before)
        if memory.count is None:
            seen |= self._take_oldest(memory, fires)
        elif rule.when is not None:
            self._set(memory.count, fires, new[memory.count] - 1)
        else:
            seen[self.equations.time] = self._take_time(rule, memory.count, fires)

        values = self.equations.replay(xp, upstream(rule.values.values()), seen)
        for state, node in rule.values.items():
            is_sound = xp.isfinite(values[node])
            self._set(state, fires & is_sound, values[node])
            self.faults[Status.BAD_EVENT].append(fires & ~is_sound)
        if memory.fired is not None:
            new[memory.fired] = xp.where(fires, 1.0, 0.0)
        if memory.pace is not None:
            self._keep_pace(memory.pace, fires)

    def _take_time(self, rule: Rule, count: Node, fires: Any) -> Any:
        """The time for which a timed rule fires. A step may end a rounding error off that."""
        xp, times = self.xp, self._times(rule, self.now)
        is_sound = xp.isfinite(sum(self.values[node] for node in rule.at) + times.passed)
        if rule.every is not None:
            is_sound = is_sound & xp.less(0.0, self.values[rule.every])
        self.faults[Status.PILED_UP].append(xp.less(_MOST_AT_ONCE, times.passed - self.new[count]))
        self.faults[Status.BAD_EVENT].append(~is_sound)
        self._set(count, fires, self.new[count] + 1)
        return xp.maximum(times.latest, 0.0)

    def _take_oldest(self, memory: Memory, fires: Any) -> Given:
        """Empty the slot that is due first, and return what it has recorded."""
        xp, new = self.xp, self.new
        dues = [xp.where(self._is_ready(slot), new[slot.due], NEVER) for slot in memory.slots]
        oldest = reduce(xp.minimum, dues)
        recorded = {name: new[state] for name, state in memory.slots[0].recorded.items()}
        wanted = fires
        for slot, due in zip(memory.slots, dues, strict=True):
            takes = wanted & xp.equal(due, oldest)
            for name, state in slot.recorded.items():
                recorded[name] = xp.where(takes, new[state], recorded[name])
            self._set(slot.due, takes, _NONE)
            wanted = wanted & ~takes
        return recorded

    def _keep_pace(self, pace: Pace, fires: Any) -> None:
        """Follow the gaps between firings, to see them shrink towards an accumulation point."""
        xp = self.xp
        last, earlier, shrunk = (self.new[state] for state in pace)
        gap = self.t - last
        has_gap = xp.less(_NO_GAP * self.t, gap) & xp.less_equal(0.0, last)

        ratio = xp.where(xp.less(0.0, earlier), xp.maximum(gap / earlier, _MOST_IN_ONE_GAP), 1.0)
        factor = xp.where(has_gap, ratio, _PILED ** (1 / _MOST_AT_ONCE))
        self._set(pace.shrunk, fires, xp.minimum(shrunk * factor, 1.0))
        self._set(pace.gap, fires & has_gap, gap)
        self._set(pace.last, fires, self.t)
        self.faults[Status.PILED_UP].append(xp.less(self.new[pace.shrunk], _PILED))


def any_of(xp: Arithmetic, flags: Sequence[Any]) -> Any:
    """Whether one of some flags holds in any cell."""
    either = reduce(xp.logical_or, flags)
    return xp.less(0.0, xp.largest(xp.where(either, 1.0, 0.0))) if xp.has_cells(either) else either


def _next_draw(xp: Arithmetic, draw: Any) -> Any:
    product = _MULTIPLIER * draw
    return product - _MODULUS * xp.floor(product / _MODULUS)
