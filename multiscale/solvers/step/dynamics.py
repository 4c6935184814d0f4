"""What the step asks of a model, and the answer that a System's formulas give on any arrays."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.arithmetic.state import State, each
from multiscale.solvers.linalg.bordered import Bordered
from multiscale.solvers.linalg.unrolled import Row, constrained_lu, dense_solver, diagonal_lu
from multiscale.solvers.numeric.formulas import Point
from multiscale.solvers.numeric.system import Constants, System
from multiscale.solvers.step.firing import Fired, Firing
from multiscale.solvers.step.switching import Span, Switching

Solve = Callable[[State], State]

# A switch is located with NumPy's rounding, and compiled code may round its test otherwise. So
# the field is never asked nearer to one than this, relative to t, or than _TINY_TIME to t = 0.
_SWITCH_MARGIN = 4e-15
_TINY_TIME = 1e-100


class Dynamics(Protocol):
    """The equations mass * y' = field(t, y), on the arrays of `xp`.

    `mass` is 1 for a differential state and 0 for an algebraic one. None stands for all ones.
    """

    xp: Arithmetic
    mass: State | None
    has_surfaces: bool
    has_events: bool
    allows_rounding: bool

    def field(self, t: Any, y: State) -> State: ...

    def gross(self, t: Any, y: State) -> State:
        """The size of the terms of each rate, if the Dynamics `allows_rounding`."""

    def linearise(
        self, t: Any, y: State, shift: Any, scales: State | None
    ) -> tuple[Solve, State | None]:
        """The solver for shift * mass - Jacobian, and the field's slope by t if it has one.

        Pivots are chosen as if each state were measured in units of its scale.
        """

    def settle(self, t: Any, y: State, tolerance: State) -> State:
        """`Switching.settle`, if the model `has_surfaces`."""

    def fire(self, t: Any, y: State, tolerance: State) -> Fired:
        """`Firing.fire`, in place of `settle` if the model `has_events`."""

    def review(self, span: Span) -> tuple[State, Any]:
        """`Switching.review`, if the model `has_surfaces`."""


def switching_of(system: System) -> Switching:
    return system.code("switching", lambda: Switching(system.formulas, system.surfaces))


def firing_of(system: System) -> Firing:
    return system.code("firing", lambda: Firing(system, switching_of(system)))


def finite_or_zero(xp: Arithmetic, slope: Any) -> Any:
    """A slope that is infinite at one point, as that of sqrt(x) at 0, must not stop the solve."""
    return xp.where(xp.isfinite(slope), slope, 0.0)


def stretch(xp: Arithmetic, t: Any, switches: Any) -> tuple[Any, Any]:
    """The two switches between which t lies."""
    if len(switches) == 2:
        return switches[0], switches[1]
    after = xp.clip(xp.sum(switches <= t, axis=0), 1, len(switches) - 1)
    low, high = xp.take_along_axis(switches, xp.stack([after - 1, after]), axis=0)
    return low, high


def off_the_switches(xp: Arithmetic, t: Any, switches: Any) -> Any:
    """Move t a few units in the last place away from a switch, on the side where it already is."""
    low, high = stretch(xp, t, switches)
    inside = xp.maximum(t, low * (1 + _SWITCH_MARGIN) + _TINY_TIME)
    return xp.moved_to(t, xp.minimum(inside, high * (1 - _SWITCH_MARGIN)))


class FormulaDynamics:
    """Dynamics that replays the formulas of a System, for JAX to trace or a kernel to record.

    With `unrolled` the linear algebra is plain arithmetic, with no call to LAPACK. Without strata
    it then pivots among the algebraic states alone.
    """

    def __init__(
        self, xp: Arithmetic, system: System, constants: Constants, unrolled: bool = False
    ) -> None:
        self.xp = xp
        self.mass = each(xp.in_each_run, system.mass) if system.model.constraints else None
        self.has_surfaces = bool(system.surfaces)
        self.has_events = system.memories is not None
        self.allows_rounding = system.allows_rounding
        self._system = system
        self._constants = constants
        self._unrolled = unrolled

    def _point(self, t: Any, y: State) -> Point:
        parameters, columns, switches = self._constants
        if self._system.time_switches and switches is not None:
            t = off_the_switches(self.xp, t, switches)
        return Point(t, y, parameters, columns)

    def field(self, t: Any, y: State) -> State:
        return self._system.formulas.field(self.xp, self._point(t, y))

    def gross(self, t: Any, y: State) -> State:
        return self._system.formulas.gross(self.xp, self._point(t, y))

    def settle(self, t: Any, y: State, tolerance: State) -> State:
        return switching_of(self._system).settle(self.xp, self._point(t, y), tolerance)

    def fire(self, t: Any, y: State, tolerance: State) -> Fired:
        return firing_of(self._system).fire(self.xp, self._point(t, y), tolerance)

    def review(self, span: Span) -> tuple[State, Any]:
        t0, t1 = (self._point(t, span.y0).t for t in (span.t0, span.t1))
        inside = span._replace(t0=t0, t1=t1)
        return switching_of(self._system).review(self.xp, inside, self._constants[:2])

    def linearise(
        self, t: Any, y: State, shift: Any, scales: State | None = None
    ) -> tuple[Solve, State | None]:
        xp, system, inputs = self.xp, self._system, self._system.formulas.inputs
        rows, drift = system.formulas.slopes(xp, self._point(t, y))
        slopes = [{j: finite_or_zero(xp, slope) for j, slope in row.items()} for row in rows]
        diagonal = each(lambda mass: shift * xp.in_each_run(mass), system.mass)

        solve: Solve
        if inputs.per_cell or inputs.links:
            solve = Bordered(xp, inputs, slopes, diagonal, self._unrolled).solve
        else:
            solve = self._shared_solver(slopes, diagonal.shared, shift, scales and scales.shared)
        if not system.depends_on_time:
            return solve, None
        return solve, each(lambda slope: finite_or_zero(xp, slope), drift)

    def _shared_solver(self, slopes: list[Row], diagonal: Any, shift: Any, scales: Any) -> Solve:
        xp = self.xp
        rows = [{j: -slope for j, slope in row.items()} for row in slopes]
        for i, row in enumerate(rows):
            row[i] = row.get(i, 0.0) + diagonal[i]
        if self._unrolled or not rows:
            if algebraic := np.flatnonzero(self._system.mass.shared == 0).tolist():
                factors = constrained_lu(xp, rows, algebraic, shift, scales)
            else:
                factors = diagonal_lu(xp, rows, shift)
            return lambda rhs: State(xp.vector(factors(rhs.shared)), [])

        # The matrix is gathered from its entries, after a zero that fills the other places.
        entries = [0.0]
        places = np.zeros((len(rows), len(rows)), int)
        for i, row in enumerate(rows):
            places[i, list(row)] = len(entries) + np.arange(len(row))
            entries += row.values()
        solve = dense_solver(xp, xp.vector(entries)[places], unrolled=False, scales=scales)
        return lambda rhs: State(solve(rhs.shared), [])
