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
from multiscale.solvers.drivers.jit import jitted
from multiscale.solvers.numeric.system import Constants, System


def by_tangents(system: System, batch: Batch, nudge: float) -> tuple[np.ndarray, np.ndarray]:
    """The outputs of the first run, (times, outputs), and their slopes by each unknown.

    The other runs have each unknown moved up by `nudge`, and then each moved down. The solver's
    inputs (parameters, start and switch times) are differenced between those, since a start may
    come from a layer. From there on the derivative is exact.
    """
    count = len(batch) // 2
    inputs = xla.arguments(batch)[:2]
    point = mapped(lambda runs: runs[0], inputs)
    directions = mapped(
        lambda runs: (runs[1 : count + 1] - runs[count + 1 :]) / (2 * nudge), inputs
    )
    function = jitted(system, "slopes", partial(_with_slopes, system))
    return function(batch.times, batch.settings, point, directions)


def _with_slopes(system: System, times: Any, settings: Any, point: Any, directions: Any) -> Any:
    def along(direction: Any) -> Any:
        return jax.jvp(partial(_observed, system, times, settings), point, direction)

    return jax.vmap(along, out_axes=(None, -1))(directions)


def _observed(system: System, times: Any, settings: Any, given: Constants, start: State) -> Any:
    """(times, outputs), with the cells added up."""
    model = system.model
    names = ["t", *system.shared, *system.cells, *model.parameters, *system.columns]
    shapes = dict.fromkeys(cell_outputs(model), (system.size,))

    def at(t: Any, y: State) -> Any:
        values = [t, *y.shared, *y.cells, *given.parameters, *given.columns]
        evaluate = Evaluator(model, dict(zip(names, values, strict=True)), jnp)
        outputs = (jnp.broadcast_to(evaluate(symbol(n)), shapes.get(n, ())) for n in model.outputs)
        return jnp.array([jnp.sum(output) for output in outputs])

    return jax.vmap(at)(times, xla.one_run(system, given, start, times, settings).saved)
