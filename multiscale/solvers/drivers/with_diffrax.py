"""Single solves through diffrax: with our step or with one of its solvers, under our rule."""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from multiscale.solvers.arithmetic.state import State, each, leaves
from multiscale.solvers.arithmetic.with_jax import JAX
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.jit import Jitted, jitted
from multiscale.solvers.numeric.system import Constants, System
from multiscale.solvers.step import rodas5p
from multiscale.solvers.step.attempt import (
    Examined,
    Prepared,
    examine,
    kept_exact,
    on_time,
    prepared,
    rates_of,
)
from multiscale.solvers.step.constraints import consistent
from multiscale.solvers.step.control import (
    Settings,
    Status,
    Trial,
    decide,
    first_size,
    lifted,
    tolerance,
)
from multiscale.solvers.step.dynamics import FormulaDynamics
from multiscale.solvers.step.rosenbrock import Step, interpolate, step
from multiscale.solvers.step.sizes import Watch

_RESULTS = diffrax.RESULTS


class _DenseOutput(diffrax.AbstractLocalInterpolation):
    # diffrax declares abstract fields in a way that mypy takes for class variables.
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: State
    y1: State
    bends: tuple[State, ...]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
        if t1 is not None:
            return each(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        span = jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        return interpolate((t0 - self.t0) / span, self.y0, self.y1, self.bends)


class _SavedLate(diffrax.AbstractLocalInterpolation):
    """The dense output of a model with events, as `state_at` reads it."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    inner: Any
    ends: tuple[State, State]
    settings: Settings

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
        y = self.inner.evaluate(on_time(JAX, t0, self.t0, self.t1, self.settings))
        return kept_exact(JAX, y, *self.ends)


def _interpolation(inner: Any, system: System, settings: Settings) -> Any:
    def saved_late(*, t0: Any, t1: Any, **dense: Any) -> _SavedLate:
        return _SavedLate(
            t0, t1, inner(t0=t0, t1=t1, **dense), (dense["y0"], dense["y1"]), settings
        )

    return saved_late if system.memories else inner


class _Kept(NamedTuple):
    """What our solvers keep: the Watch, the Status with which an event halts, and their `own`."""

    watch: Watch | None
    halt: Any
    own: Any


def _after_events(
    dynamics: FormulaDynamics, t: Any, y: State, watch: Watch | None, settings: Settings
) -> Prepared:
    """diffrax keeps no step of length 0, so all events of one time fire before the next step."""
    ready = prepared(dynamics, t, y, watch, settings)
    if not dynamics.has_events:
        return ready
    return jax.lax.while_loop(
        lambda ready: (ready.until <= t) & (ready.halt == 0),
        lambda ready: prepared(dynamics, t, ready.y, ready.watch, settings),
        ready,
    )


def _reported(t0: Any, t1: Any, ready: Prepared, found: Examined, own: Any) -> tuple[Any, ...]:
    """The end of a step, what the Controller needs in place of an error, and the solver's state.

    The length of the step was chosen before the events fired, so it may pass the next of them.
    """
    if ready.until is None:
        return found.y1, (found.findings, 0.0), _Kept(found.watch, jnp.zeros(()), own)
    excess = jnp.maximum((t1 - t0) / (ready.until - t0), 1.0)
    if found.findings.excess is not None:
        excess = jnp.maximum(excess, found.findings.excess)
    y1 = each(partial(jnp.where, ready.halt > 0), ready.y, found.y1)
    findings = found.findings._replace(excess=excess)
    return y1, (findings, ready.halt), _Kept(found.watch, ready.halt, own)


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Our step as a diffrax solver, forwards in time. The `args` of the solve are Constants.

    In place of an error it hands the Findings to the Controller.
    """

    system: System = eqx.field(static=True)
    settings: Settings
    watch: Watch | None

    term_structure: ClassVar = diffrax.ODETerm

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return _interpolation(_DenseOutput, self.system, self.settings)

    def order(self, terms: Any) -> int:
        return rodas5p.ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Constants) -> _Kept:
        return _Kept(self.watch, jnp.zeros(()), None)

    def func(self, terms: Any, t0: Any, y0: State, args: Constants) -> State:
        return rates_of(FormulaDynamics(JAX, self.system, args), t0, y0)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: State,
        args: Constants,
        solver_state: _Kept,
        made_jump: Any,
    ) -> tuple[State, Any, dict[str, Any], Any, Any]:
        dynamics, settings = FormulaDynamics(JAX, self.system, args), self.settings
        if self.system.model.constraints and self.system.time_switches:
            y0 = jax.lax.cond(made_jump, partial(consistent, dynamics, t0), lambda y: y, y0)
        ready = _after_events(dynamics, t0, y0, solver_state.watch, settings)
        y0, watch, atol = ready[:3]
        taken = step(dynamics, t0, t1, y0, tolerance(JAX, y0, atol, settings))
        found = examine(dynamics, t0, t1, y0, taken, atol, watch, settings)
        y1, findings, kept = _reported(t0, t1, ready, found, None)
        return y1, findings, {"y0": y0, "y1": y1, "bends": found.bends}, kept, _RESULTS.successful


class Examining(diffrax.AbstractAdaptiveSolver):
    """One of diffrax's solvers, whose steps are examined as ours are."""

    solver: Any
    system: System = eqx.field(static=True)
    settings: Settings
    watch: Watch | None

    term_structure: ClassVar = diffrax.ODETerm

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return _interpolation(self.solver.interpolation_cls, self.system, self.settings)

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Constants) -> _Kept:
        return _Kept(self.watch, jnp.zeros(()), self.solver.init(terms, t0, t1, y0, args))

    def func(self, terms: Any, t0: Any, y0: State, args: Constants) -> State:
        return self.solver.func(terms, t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: State,
        args: Constants,
        solver_state: _Kept,
        made_jump: Any,
    ) -> tuple[State, Any, dict[str, Any], Any, Any]:
        dynamics, settings = FormulaDynamics(JAX, self.system, args), self.settings
        ready = _after_events(dynamics, t0, y0, solver_state.watch, settings)
        (y0, watch, atol), own = ready[:3], solver_state.own
        # After an event or a change of mode, the last stage of a step is not the first of the next.
        jumped = made_jump | dynamics.has_surfaces | dynamics.has_events
        y1, estimate, dense, own, result = self.solver.step(terms, t0, t1, y0, args, own, jumped)

        def relax(change: State) -> State:
            shift = 1 / ((t1 - t0) * rodas5p.GAMMA)
            solve, _ = dynamics.linearise(t0, y0, shift, tolerance(JAX, y0, atol, settings))
            return solve(each(lambda values: shift * values, change))

        bends = _bends(self.solver.interpolation_cls(t0=t0, t1=t1, **dense), y0, y1)
        taken = Step(y1, each(jnp.abs, estimate), bends, relax)
        found = examine(dynamics, t0, t1, y0, taken, atol, watch, settings)
        y1, findings, kept = _reported(t0, t1, ready, found, own)
        return y1, findings, dense, kept, result


def _bends(dense: Any, y0: State, y1: State) -> tuple[State, ...]:
    """Those of the quartic that meets another solver's dense output at three inner points."""
    shares = np.array([0.25, 0.5, 0.75])
    fit = np.linalg.inv((shares * (1 - shares))[:, None] * np.vander(shares, increasing=True))

    def off_the_chord(s: float) -> State:
        inner = dense.evaluate(dense.t0 + s * (dense.t1 - dense.t0))
        return each(lambda value, start, end: value - start - s * (end - start), inner, y0, y1)

    offsets = [off_the_chord(s) for s in shares]
    return tuple(each(lambda *at, row=row: row @ jnp.stack(at), *offsets) for row in fit)


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Our rule for steps as a diffrax controller, for a solve that ends at `end`.

    `opening` is the length of the first step.
    """

    settings: Settings
    opening: Any
    end: Any
    # diffrax's implicit solvers take the tolerance of their Newton iteration from these three.
    rtol: Any
    atol: Any
    norm: Any

    def __init__(self, settings: Settings, atol: State, opening: Any, end: Any) -> None:
        self.settings = settings
        self.opening = opening
        self.end = end
        self.rtol = settings.rtol
        self.atol = jnp.min(jnp.hstack(leaves(atol)), initial=1.0)
        self.norm = lambda tree: JAX.largest(jax.tree.leaves(tree))

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: State, dt0: Any, args: Any, func: Any, order: Any
    ) -> tuple[Any, Any]:
        return t0 + self.opening, (self.opening, jnp.array(0), jnp.array(True))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: State,
        y1_candidate: State,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> tuple[Any, Any, Any, bool, Any, diffrax.RESULTS]:
        proposed, steps, may_grow = controller_state
        findings, halt = y_error
        trial = Trial(t0, t1, findings, proposed, steps + 1, may_grow)
        keep, t, size, reach, status = decide(JAX, trial, self.end, self.settings, error_order)
        length = jnp.where(reach > 0, jnp.minimum(reach, size), size)
        # A halt is kept as a step that goes nowhere, so that the state after the event comes out.
        keep, t = keep | (halt > 0), jnp.where(halt > 0, t0, t)
        status = jnp.where(halt > 0, int(Status.SINGULAR), status)

        result = _RESULTS.successful
        result = _RESULTS.where(status == int(Status.SINGULAR), _RESULTS.dt_min_reached, result)
        spent = status == int(Status.OUT_OF_STEPS)
        result = _RESULTS.where(spent, _RESULTS.max_steps_reached, result)
        return keep, t, t + length, False, (size, trial.steps, keep), result


def _with_tolerances(solver: Any, controller: Controller) -> Any:
    """Give an implicit solver the tolerances that it leaves open, as diffrax does unwrapped."""
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    left_open = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().rtol
    for name in ("rtol", "atol", "norm"):
        if getattr(solver.root_finder, name) is left_open:
            finder = replace(solver.root_finder, **{name: getattr(controller, name)})
            solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    return solver


def _solve(
    system: System,
    solver: diffrax.AbstractSolver | None,
    given: Constants,
    y0: State,
    guess: Any,
    times: Any,
    settings: Settings,
) -> Outcome:
    begin, end = given.switches[0], given.switches[-1]
    dynamics = FormulaDynamics(JAX, system, given)
    y0 = consistent(dynamics, begin, y0)
    watch = None if guess is None else Watch.at_start(y0, guess)
    first, _, atol = prepared(dynamics, begin, y0, watch, settings)[:3]
    opening = first_size(JAX, begin, first, rates_of(dynamics, begin, first), atol, settings)
    y0 = y0 if dynamics.has_events else first

    controller: Any = Controller(settings, atol, opening, end)
    if solver is None:
        solver = Rosenbrock(system, settings, watch)
    else:
        solver = Examining(_with_tolerances(solver, controller), system, settings, watch)
    if len(given.switches) > 2:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=given.switches[1:-1])

    # Without diffrax's own jit, whose cache would keep every model and its code for ever.
    saved_at = [diffrax.SubSaveAt(ts=jnp.maximum(times, begin)), diffrax.SubSaveAt(t1=True)]
    solution = inspect.unwrap(diffrax.diffeqsolve)(
        diffrax.ODETerm(lambda t, y, args: FormulaDynamics(JAX, system, args).field(t, y)),
        solver,
        begin,
        end,
        None,
        y0,
        given,
        saveat=diffrax.SaveAt(subs=saved_at, solver_state=True),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )

    assert solution.ts is not None and solution.ys is not None
    assert solution.solver_state is not None
    saved, last = solution.ys
    spent = solution.result == _RESULTS.max_steps_reached
    status = jnp.where(spent, int(Status.OUT_OF_STEPS), int(Status.SINGULAR))
    status = jnp.where(solution.result == _RESULTS.successful, int(Status.ARRIVED), status)
    steps, reached = solution.stats["num_steps"], solution.ts[1][0]
    kept: Any = solution.solver_state
    status = jnp.where(kept.halt > 0, kept.halt, status)
    alarm = 0.0 if watch is None else kept.watch.alarm
    saved = lifted(JAX, saved, settings.lowest)
    return Outcome(saved, status, steps, reached, alarm, each(lambda values: values[0], last))


class Diffrax:
    """Makes the runs of a batch one after another. `solver` is one of diffrax's, or None."""

    def __init__(self, system: System, solver: diffrax.AbstractSolver | None = None) -> None:
        if solver is None:
            self._function = jitted(system, "diffrax", partial(_solve, system, None))
            return
        # A solver may hold arrays, so it is no key. The last one that was used is kept.
        kept: list[tuple[Any, Jitted]] = system.code("other solver", list)
        found = [pair for pair in kept if eqx.tree_equal(pair[0], solver)]
        kept[:] = found = found or [(solver, Jitted(system, partial(_solve, system, solver)))]
        self._function = found[0][1]

    def __call__(self, batch: Batch, into: Outcome) -> None:
        for run in range(len(batch)):
            given, start = batch.one(run)
            found = self._function(given, start, batch.guess_of(run), batch.times, batch.settings)
            each(np.copyto, into.saved_of(run), found.saved)
            side: Any = "right" if found.status == Status.JUMPED else "left"
            passed = int(np.searchsorted(batch.times, found.reached, side))
            saved = len(batch.times) if found.status == Status.ARRIVED else passed
            into.finish(run, saved, *found[1:])
