"""What a model predicts for the data, and its derivatives, taken through the solver's steps."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from multiscale.fitting.unknowns import Unknowns
from multiscale.model.evaluate import Evaluator
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.solvers import xla
from multiscale.solvers.integrate import cell_outputs
from multiscale.solvers.start import start_of
from multiscale.solvers.system import System, system_of
from multiscale.sweeps.batches import batch_of
from multiscale.sweeps.designs import Design
from multiscale.sweeps.engine import Engine
from multiscale.sweeps.job import Job
from multiscale.sweeps.starts import starts

RTOL, MAX_STEPS = 1e-8, 20_000
_NUDGE = 1e-5


def _observed(system: System, times: Any, settings: Any, given: Any, start: Any) -> Any:
    """(times, outputs), with the cells added up."""
    model = system.model

    def at(t: Any, y: Any) -> Any:
        evaluate = Evaluator(model, system.values(t, y, given._replace(switches=None)), jnp)
        shapes = dict.fromkeys(cell_outputs(model), (system.size,))
        values = (jnp.broadcast_to(evaluate(symbol(n)), shapes.get(n, ())) for n in model.outputs)
        return jnp.array([jnp.sum(value) for value in values])

    return jax.vmap(at)(times, xla.one_run(system, given, start, times, settings).saved)


def _with_slopes(system: System, times: Any, settings: Any, point: Any, directions: Any) -> Any:
    def along(direction: Any) -> Any:
        return jax.jvp(partial(_observed, system, times, settings), point, direction)

    return jax.vmap(along, out_axes=(None, -1))(directions)


class Prediction:
    """`model` has the observed names as its outputs. `names` are those of the unknowns in it."""

    def __init__(self, model: Model, unknowns: Unknowns, names: list[str]) -> None:
        self.model, self.unknowns, self.names = model, unknowns, names
        self.engine = Engine(device="cpu")
        sizes = [size for v in start_of(model).values() if (size := float(np.abs(v).max()))]
        self.atol = 1e-2 * RTOL * min(sizes, default=1.0)

    def _design(self, points: np.ndarray) -> Design:
        return dict(zip(self.names, self.unknowns.values(points).T, strict=True))

    def paths(self, points: np.ndarray, times: np.ndarray, rtol: float) -> np.ndarray:
        """(points, times, outputs), and NaN where a run fails."""
        job = Job((self.model,), {}, "full", times, rtol, self.atol, MAX_STEPS, True, self.engine)
        return np.stack(list(job.run(self._design(points))["values"].values()), axis=-1)

    def with_slopes(self, point: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(times, outputs) and (times, outputs, unknowns).

        The solver's inputs (parameters, start and switch times) are differenced, since a start may
        come from a layer. From there the derivative is exact, by forward differentiation.
        """
        model, system, count = self.model, system_of(self.model), len(point)
        design = self._design(
            point + _NUDGE * np.vstack([0 * point, np.eye(count), -np.eye(count)])
        )
        ordered, position = np.unique(times, return_inverse=True)
        start = starts(model, design, self.engine, RTOL)[0]
        batch = batch_of(model, design, start, ordered, RTOL, self.atol, MAX_STEPS)
        inputs = xla.arguments(batch)[:2]
        here = jax.tree.map(lambda v: v[0], inputs)
        moves = jax.tree.map(lambda v: (v[1 : count + 1] - v[count + 1 :]) / (2 * _NUDGE), inputs)
        slopes = system.jitted("slopes", partial(_with_slopes, system))
        with jax.enable_x64(True):
            found = jax.device_get(slopes(ordered, batch.settings, here, moves))
        return found[0][position], found[1][position]
