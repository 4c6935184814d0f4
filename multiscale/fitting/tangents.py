"""The slopes of a model with many cells, by JAX's forward differentiation of the whole solve."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from multiscale.model.evaluate import Evaluator, cell_outputs
from multiscale.model.nodes import symbol
from multiscale.solvers.arithmetic.state import State, mapped
from multiscale.solvers.drivers import xla
from multiscale.solvers.drivers.batch import Batch
from multiscale.solvers.drivers.denormals import denormals_of
from multiscale.solvers.drivers.jit import jitted
from multiscale.solvers.numeric.system import Constants
from multiscale.solvers.passes import Pass


def by_tangents(made: Pass, batch: Batch, nudge: float) -> tuple[np.ndarray, np.ndarray]:
    """The outputs of the first run, (times, outputs), and their slopes by each unknown.

    The other runs have each unknown moved up by `nudge`, and then each moved down. The solver's
    inputs (parameters, start and switch times) are differenced between those, since a start may
    come from a layer. From there on the derivative is exact. All are `made` as the first was.
    """
    count = len(batch) // 2
    batch = made.extended(batch)
    denormals_of(made.stepped).refuse(batch)
    inputs = xla.arguments(batch)[:2]
    point = mapped(lambda runs: runs[0], inputs)

    def differenced(runs: np.ndarray) -> np.ndarray:
        above = runs[1 : count + 1]
        below = runs[count + 1 :]
        # An input may be infinite in every run.
        moves = np.subtract(above, below, out=np.zeros(above.shape), where=above != below)
        return moves / (2 * nudge)

    function = jitted(made.stepped, "slopes", partial(_with_slopes, made))
    fixed = batch.guess_of(0), batch.times, batch.settings
    return function(fixed, point, mapped(differenced, inputs))


def _with_slopes(made: Pass, fixed: Any, point: Any, directions: Any) -> Any:
    """One solve, with a Jacobian-vector product for each direction, which becomes the last axis."""

    def along(direction: Any) -> Any:
        return jax.jvp(partial(_observed, made, fixed), point, direction)

    return jax.vmap(along, out_axes=(None, -1))(directions)


def _observed(made: Pass, fixed: Any, given: Constants, start: State) -> Any:
    """(times, outputs), with the cells added up."""
    system = made.system
    model = system.model
    parameters = given.parameters[: len(system.parameters)]
    names = ["t", *system.shared, *system.cells, *system.parameters, *system.columns]
    shapes = dict.fromkeys(cell_outputs(model), (system.size,))

    def at(t: Any, y: State) -> Any:
        values = [t, *y.shared, *y.cells, *parameters, *given.columns]
        evaluate = Evaluator(model, dict(zip(names, values, strict=True)), jnp)
        totals = []
        for name in model.outputs:
            # An output of the cells counts once for each, even if it is the same in all.
            output = jnp.broadcast_to(evaluate(symbol(name)), shapes.get(name, ()))
            totals.append(jnp.sum(output))
        return jnp.array(totals)

    guess, times, settings = fixed
    saved = xla.one_run(made.stepped, given, start, guess, times, settings).saved
    return jax.vmap(at)(times, made.restored(saved, jnp))
