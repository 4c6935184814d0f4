"""Single solves through diffrax: with our step or with one of its solvers, under our rule."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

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
from multiscale.solvers.step.attempt import rates_of
from multiscale.solvers.step.constraints import consistent
from multiscale.solvers.step.control import Settings, Status, Trial, decide, first_size
from multiscale.solvers.step.dynamics import FormulaDynamics
from multiscale.solvers.step.rosenbrock import interpolate, step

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


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Our step as a diffrax solver, forwards in time. The `args` of the solve are Constants."""

    system: System = eqx.field(static=True)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _DenseOutput]] = _DenseOutput

    def order(self, terms: Any) -> int:
        return rodas5p.ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Constants) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: State, args: Constants) -> State:
        return rates_of(FormulaDynamics(JAX, self.system, args), t0, y0)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: State,
        args: Constants,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[State, State, dict[str, Any], None, Any]:
        dynamics = FormulaDynamics(JAX, self.system, args)
        if self.system.model.constraints and self.system.time_switches:
            y0 = jax.lax.cond(made_jump, partial(consistent, dynamics, t0), lambda y: y, y0)
        y1, estimate, bends = step(dynamics, t0, t1, y0)
        return y1, estimate, {"y0": y0, "y1": y1, "bends": bends}, None, _RESULTS.successful


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Our rule for steps as a diffrax controller, for a solve that ends at `end`."""

    settings: Settings
    end: Any
    # diffrax's implicit solvers take the tolerance of their Newton iteration from these three.
    rtol: Any
    atol: Any
    norm: Any

    def __init__(self, settings: Settings, end: Any) -> None:
        self.settings = settings
        self.end = end
        self.rtol = settings.rtol
        self.atol = jnp.min(jnp.hstack(leaves(settings.atol)), initial=1.0)
        self.norm = lambda tree: JAX.largest(jax.tree.leaves(tree))

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: State, dt0: Any, args: Any, func: Any, order: Any
    ) -> tuple[Any, Any]:
        size = first_size(JAX, t0, y0, func(terms, t0, y0, args), self.settings)
        return t0 + size, (size, jnp.array(0), jnp.array(True))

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
        trial = Trial(t0, t1, y0, y1_candidate, y_error, proposed, steps + 1, may_grow)
        keep, t, size, status = decide(JAX, trial, self.end, self.settings, error_order)

        result = _RESULTS.successful
        result = _RESULTS.where(status == int(Status.SINGULAR), _RESULTS.dt_min_reached, result)
        spent = status == int(Status.OUT_OF_STEPS)
        result = _RESULTS.where(spent, _RESULTS.max_steps_reached, result)
        return keep, t, t + size, False, (size, trial.steps, keep), result


def _solve(
    system: System,
    solver: diffrax.AbstractSolver,
    given: Constants,
    y0: State,
    times: Any,
    settings: Settings,
) -> Outcome:
    begin, end = given.switches[0], given.switches[-1]
    controller: Any = Controller(settings, end)
    if len(given.switches) > 2:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=given.switches[1:-1])

    # Without diffrax's own jit, whose cache would keep every model and its code for ever.
    solution = inspect.unwrap(diffrax.diffeqsolve)(
        diffrax.ODETerm(lambda t, y, args: FormulaDynamics(JAX, system, args).field(t, y)),
        solver,
        begin,
        end,
        None,
        consistent(FormulaDynamics(JAX, system, given), begin, y0),
        given,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )

    assert solution.ts is not None and solution.ys is not None
    saved, last = solution.ys
    spent = solution.result == _RESULTS.max_steps_reached
    status = jnp.where(spent, int(Status.OUT_OF_STEPS), int(Status.SINGULAR))
    status = jnp.where(solution.result == _RESULTS.successful, int(Status.ARRIVED), status)
    steps, reached = solution.stats["num_steps"], solution.ts[1][0]
    return Outcome(saved, status, steps, reached, each(lambda values: values[0], last))


class Diffrax:
    """Makes the runs of a batch one after another. `solver` is one of diffrax's, or None."""

    def __init__(self, system: System, solver: diffrax.AbstractSolver | None = None) -> None:
        if solver is None:
            self._function = jitted(system, "diffrax", partial(_solve, system, Rosenbrock(system)))
            return
        # A solver may hold arrays, so it is no key. The last one that was used is kept.
        kept: list[tuple[Any, Jitted]] = system.code("other solver", list)
        found = [pair for pair in kept if eqx.tree_equal(pair[0], solver)]
        kept[:] = found = found or [(solver, Jitted(system, partial(_solve, system, solver)))]
        self._function = found[0][1]

    def __call__(self, batch: Batch, into: Outcome) -> None:
        for run in range(len(batch)):
            given, start = batch.one(run)
            found = self._function(given, start, batch.times, batch.settings)
            each(np.copyto, into.saved_of(run), found.saved)
            passed = int(np.searchsorted(batch.times, found.reached))
            saved = len(batch.times) if found.status == Status.ARRIVED else passed
            into.finish(run, saved, found.status, found.steps, found.reached, found.last)
