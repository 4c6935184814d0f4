"""One solve of a Model from given values: through diffrax, or a kernel."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from multiscale.errors import InputError, SolveError
from multiscale.model.evaluate import Evaluator, beside_times, constants
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.solvers.controller import Controller
from multiscale.solvers.diagnosis import diagnose
from multiscale.solvers.kernel.choice import kernel_of, obstacle
from multiscale.solvers.rosenbrock import Rosenbrock, consistent
from multiscale.solvers.runs import ARRIVED, Batch, Outcome, Settings, settings_for
from multiscale.solvers.switches import switch_times
from multiscale.solvers.system import Constants, State, System, system_of

MAX_STEPS = 1_000_000
# Up to here the kernel for small models compiles several times as fast as diffrax does.
FEW_STATES = 12

# By name: a number for a shared state, and shape (cells,) for a per-cell one.
Values = dict[str, Any]


@dataclass(frozen=True)
class Path:
    """A solution. Each of `states` has the times as its last axis.

    After a failure, it holds the times that were reached, and `last` is where it stopped.
    """

    model: Model
    times: NDArray[np.float64]
    states: Values
    last: Values
    steps: int
    failure: SolveError | None

    def checked(self) -> "Path":
        if self.failure:
            raise self.failure
        return self

    def at(self, index: int) -> Values:
        return {name: values[..., index] for name, values in self.states.items()}

    def evaluate(self, expressions: Mapping[str, sp.Expr]) -> Values:
        """Expressions along the path, each of shape (times,) or (cells, times)."""
        given = beside_times(constants(self.model))
        evaluate = Evaluator(self.model, given | self.states | {"t": self.times})
        values = {name: evaluate(expr) for name, expr in expressions.items()}
        return {
            name: np.broadcast_to(value, np.broadcast_shapes(np.shape(value), self.times.shape))
            for name, value in values.items()
        }

    def outputs(self) -> Values:
        """The model's outputs. A state that a reduction eliminated keeps its shape."""
        values = self.evaluate({name: symbol(name) for name in self.model.outputs})
        shape = (len(self.model.strata or ()), len(self.times))
        return values | {n: np.broadcast_to(values[n], shape) for n in cell_outputs(self.model)}


def cell_outputs(model: Model) -> list[str]:
    """The outputs that have a value for each cell, here or before the model was reduced."""
    source = model
    while source.origin:
        source = source.origin.model
    return [name for name in model.outputs if symbol(name) in model._per_cell | source._per_cell]


def _solve(
    system: System,
    solver: diffrax.AbstractSolver,
    y0: State,
    given: Constants,
    times: Any,
    settings: Any,
    atol: State,
) -> tuple[State, State, Any]:
    begin, rtol, max_steps = settings
    end = times[-1]
    if system.model.constraints:
        y0 = consistent(system, begin, y0, given)
    controller: Any = Controller(rtol, atol, system.longest_step(end - begin), max_steps)
    if given.switches is not None and len(given.switches) > 2:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=given.switches[1:-1])
    # Without diffrax's own jit, whose cache would keep every model and its code for ever.
    solution = inspect.unwrap(diffrax.diffeqsolve)(
        diffrax.ODETerm(system.field),
        solver,
        begin,
        end,
        None,
        y0,
        given,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    saved, last = solution.ys
    success = solution.result == diffrax.RESULTS.successful
    report = jnp.array([solution.ts[1][0], solution.stats["num_steps"], success], float)
    return saved, jax.tree.map(lambda v: v[0], last), report


def _compiled(system: System, solver: diffrax.AbstractSolver | None) -> Any:
    if solver is None:
        return system.jitted("solve", partial(_solve, system, Rosenbrock(system)))
    if system.model.constraints:
        raise InputError(
            "diffrax's solvers cannot take algebraic states. Use the default solver for this model."
        )
    last, solve = system.compiled.get("other solver", (None, None))
    if not eqx.tree_equal(last, solver):
        solve = system.jit(partial(_solve, system, solver))
        system.compiled["other solver"] = solver, solve
    return solve


def _in_kernel(
    system: System, y0: State, given: Constants, begin: float, times: np.ndarray, settings: Settings
) -> tuple[State, State, Any]:
    stops = np.array([begin, times[-1]]) if given.switches is None else given.switches
    one = jax.tree.map(lambda v: v[None], (given.parameters, given.columns, y0, stops))
    batch = Batch(one[0], one[1], one[2], one[3], times, settings)
    outcome = Outcome.empty(batch)
    ends = kernel_of(system)(batch, outcome)
    last, (saved, status, steps, reached) = jax.tree.map(lambda v: v[0], (ends, outcome))
    return saved, last, (reached, steps, status == ARRIVED)


def switches_of(model: Model, begin: float, end: float) -> NDArray[np.float64] | None:
    switches = system_of(model).time_switches
    return switch_times(model, switches, begin, end) if switches else None


def integrate(
    model: Model,
    start: Values,
    times: ArrayLike,
    *,
    rtol: float,
    atol: float | Mapping[str, float],
    begin: float = 0.0,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: int = MAX_STEPS,
    quick: bool = False,
) -> Path:
    """Integrate from `start` at `begin` through the sorted `times`. A failure is not raised.

    `quick` tries the kernel on a small model too. That one does not pivot, so only diffrax may
    report that such a model fails.
    """
    system, times = system_of(model), np.asarray(times, float)
    tolerances = system.tolerances(atol)
    given = system.constants(model, switches_of(model, begin, float(times[-1])))
    y0 = system.pack(start)
    suits = system.size or (quick and model.size <= FEW_STATES and times[-1] > begin)
    settled = False
    if solver is None and suits and jax.default_backend() == "cpu" and not obstacle(system):
        settings = settings_for(system, times[-1] - begin, rtol, tolerances, max_steps)
        saved, last, report = _in_kernel(system, y0, given, begin, times, settings)
        settled = bool(system.size or report[-1])
    if not settled:
        arguments = y0, given, times, np.array([begin, rtol, max_steps], float), tolerances
        with jax.enable_x64(True):
            saved, last, report = jax.device_get(_compiled(system, solver)(*arguments))
    reached, steps, success = report
    end = system.unpack(last)
    failure, count = None, len(times)
    if not success or not all(np.isfinite(v).all() for v in end.values()):
        reason = diagnose(model, start, end, reached, reached - begin, steps >= max_steps)
        failure = SolveError(
            f"The solve of '{model.name}' stopped at t = {reached:.7g}: {reason}",
            float(reached),
            bool(steps >= max_steps),
        )
        count = int(np.searchsorted(times, reached))
    states = {name: values[..., :count] for name, values in system.unpack(saved).items()}
    return Path(model, times[:count], states, end, int(steps), failure)
