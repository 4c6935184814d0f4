"""Events between two steps: the agenda, and what its jumps do to the switches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.numeric.equations import slope_along
from multiscale.solvers.numeric.formulas import Point
from multiscale.solvers.numeric.surfaces import UNSET, Surface
from multiscale.solvers.numeric.system import System
from multiscale.solvers.step.agenda import Agenda, Given, any_of
from multiscale.solvers.step.control import Status
from multiscale.solvers.step.switching import Switching


class Fired(NamedTuple):
    """The state after a turn of the agenda, and the time `until` which a step may go from there.

    If that is not after t, another turn must come first. A `status` other than RUNNING halts it.
    """

    y: State
    until: Any
    status: Any


class Firing:
    """For a System from `for_steps` that has events."""

    def __init__(self, system: System, switching: Switching) -> None:
        assert system.memories is not None
        self._formulas, self._surfaces = system.formulas, system.surfaces
        self._equations = equations = system.formulas.equations
        self._started = system.memories.started
        self._agenda = Agenda(equations, system.memories)
        self._switching = switching
        self._equalities = [s for s in self._surfaces if s.passed in self._agenda.timing_order]
        self._halts = system.halts
        self._has_conditions = any(rule.when is not None for rule in equations.rules)

        # For each surface that conditions read: their rules, and the speed of its level.
        self._triggers: dict[Surface, tuple[list[int], Node]] = {}
        read = [set(upstream([] if r.when is None else [r.when])) for r in equations.rules]
        moving = (y for y in equations.states if y not in equations.algebraic)
        velocity = {y: equations.rates[y] for y in moving}
        velocity[equations.time] = equations.graph.constant(1.0)
        for surface in self._surfaces:
            level = set(upstream([surface.level]))
            is_explicit = surface.anchor is None and level.isdisjoint(equations.algebraic)
            owners = [i for i, nodes in enumerate(read) if surface.mode in nodes]
            if owners and is_explicit and not level.isdisjoint(set(equations.states)):
                self._triggers[surface] = owners, slope_along(surface.level, velocity)

    def fire(self, xp: Arithmetic, point: Point, tolerance: State) -> Fired:
        """Settle the switches, and make one turn."""
        formulas, equations = self._formulas, self._equations
        arrived = formulas.by_node(point.y)
        # The field is asked just after a switch at the start. Conditions begin at the start itself.
        is_first = xp.not_equal(arrived[self._started], 1.0)
        point = point._replace(t=xp.where(is_first, 0.0, point.t))
        if self._surfaces:
            point = point._replace(y=self._switching.settle(xp, point, tolerance))

        given = formulas.given(point)
        passed = {
            s.passed: self._switching.has_passed(xp, s, arrived, given) for s in self._equalities
        }
        given |= {node: xp.where(flags, 1.0, 0.0) for node, flags in passed.items()}
        turn = self._agenda.turn(xp, given)
        new, until, status = turn.given, turn.until, turn.status

        has_fired = any_of(xp, turn.fired)
        if self._surfaces:
            new |= self._new_modes(xp, given, new, turn.fired, tolerance)
        if self._surfaces or self._has_conditions:
            # An equality that has just held is false again at the next turn.
            until = xp.where(any_of(xp, [has_fired, is_first, *passed.values()]), 0.0, until)
        if self._halts:
            status = xp.where(has_fired & xp.equal(status, 0.0), float(Status.JUMPED), status)
        # The time here may be a hair after the step's own, so 0 stands for "at once".
        goes_on = xp.equal(status, 0.0) & xp.less(point.t, until)
        y = formulas.as_state(xp, [new[state] for state in equations.states])
        return Fired(y, xp.where(goes_on, until, 0.0), status)

    def _new_modes(
        self, xp: Arithmetic, before: Given, after: Given, fired: Sequence[Any], tolerance: State
    ) -> Given:
        """The side of a level that has jumped is to be read anew.

        An event may also leave the state on the surface that fired it, and turn it back, as a
        bounce does. The state is then on the side to which it moves. Else a bounce too low to be
        seen would leave the condition true, and the ball would fall through the floor.
        """
        evaluate, modes = self._equations.evaluate, {}
        for surface in self._surfaces:
            old, new = (evaluate(xp, surface.level, given) for given in (before, after))
            has_jumped = xp.less(0.0, xp.abs(new - old))
            mode = xp.where(has_jumped, UNSET, after[surface.mode])
            if surface in self._triggers:
                owners, speed = self._triggers[surface]
                is_near = self._switching.is_near(xp, surface, after, tolerance)
                stays = xp.equal(new, 0.0) | (is_near & ~has_jumped)
                side = xp.sign(evaluate(xp, speed, after))
                leaves = stays & xp.equal(xp.abs(side), 1.0)
                mode = xp.where(leaves & any_of(xp, [fired[i] for i in owners]), side, mode)
            modes[surface.mode] = mode
        return modes
