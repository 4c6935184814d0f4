"""One Rosenbrock step for a System, and the diffrax solver that drives it."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from multiscale.solvers import rodas5p as method
from multiscale.solvers.linear import factorise
from multiscale.solvers.system import Constants, State, System


def _combine(weights: Sequence[Any], vectors: Sequence[State]) -> State:
    return jax.tree.map(lambda *v: sum(w * x for w, x in zip(weights, v, strict=True)), *vectors)


def interpolate(s: Any, y0: State, y1: State, bends: Sequence[State]) -> State:
    def one(a: Array, b: Array, p: Array, q: Array, r: Array) -> Array:
        return (1 - s) * a + s * (b + (1 - s) * (p + s * (q + s * r)))

    return jax.tree.map(one, y0, y1, *bends)


def _tables() -> tuple[np.ndarray, ...]:
    """The coefficients as square arrays, with one more stage that measures the dense output.

    A stiffly accurate step ends on a moving manifold however long it is, so the method's own
    estimate cannot see an error between the ends. The defect of the dense output at the middle of
    the step does, and it has the form of a stage.
    """
    count = len(method.NODES)
    a, c = np.zeros((2, count + 1, count + 1))
    for i in range(count):
        a[i, :i], c[i, :i] = method.A[i], method.C[i]
    chord, bends = np.array([*method.A[-1], 1, 0]), np.pad(method.DENSE, ((0, 0), (0, 1)))
    a[count] = chord / 2 + [1 / 4, 1 / 8, 1 / 16] @ bends
    c[count] = -(chord + [0, 1 / 4, 1 / 4] @ bends)
    return a, c, np.array([*method.NODES, 0.5]), np.array([*method.D, 0.0]), chord, bends


_A, _C, _NODES, _D, _CHORD, _BENDS = _tables()


def _weighted(weights: Any, stages: State) -> State:
    # XLA would fuse a written-out sum into each of its users, and copy the stages for every one.
    return jax.tree.map(lambda k: weights @ k, stages)


def step(
    system: System, t0: Any, t1: Any, y0: State, constants: Constants, scalar: bool = False
) -> tuple[State, State, tuple[State, ...]]:
    """The state at t1, the size of its error, and the coefficients of the dense output."""
    h = t1 - t0
    solve = factorise(system, t0, y0, constants, 1 / (h * method.GAMMA), scalar)
    times = jnp.where(_NODES == 1, t1, t0 + _NODES * h)
    if system.depends_on_time:
        drift = jax.jvp(lambda t: system.field(t, y0, constants), (t0,), (jnp.ones_like(t0),))[1]
        drift = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0.0), drift)

    def stage(i: Any, stages: State) -> State:
        # The increment is summed first, so that its terms are not rounded against y0.
        y = _combine((1, 1), (y0, _weighted(jnp.asarray(_A)[i], stages)))
        memory = _weighted(jnp.asarray(_C)[i], stages)
        if system.model.constraints:
            memory = jax.tree.map(jnp.multiply, system.mass, memory)
        rhs = _combine((1, 1 / h), (system.field(times[i], y, constants), memory))
        if system.depends_on_time:
            rhs = _combine((1, h * jnp.asarray(_D)[i]), (rhs, drift))
        return jax.tree.map(lambda k, new: k.at[i].set(new), stages, solve(rhs))

    empty = jax.tree.map(lambda v: jnp.zeros((len(_NODES), *v.shape)), y0)
    stages = jax.lax.fori_loop(0, len(_NODES), stage, empty)
    y1 = _combine((1, 1), (y0, _weighted(_CHORD, stages)))
    error = jax.tree.map(lambda k: jnp.maximum(jnp.abs(k[-2]), jnp.abs(k[-1])), stages)
    return y1, error, tuple(_weighted(weights, stages) for weights in _BENDS)


def largest(y: Any) -> Array:
    """The maximum norm. A mean would let one cell hide among thousands."""
    sizes = [jnp.max(jnp.abs(v), initial=0.0) for v in jax.tree.leaves(y)]
    return jnp.max(jnp.array(sizes))


def consistent(system: System, t: Any, y: State, constants: Constants) -> State:
    """Solve the constraints for the algebraic states by Newton's method. NaN if that fails."""
    algebraic = jax.tree.map(lambda m: 1 - m, system.mass)

    def newton(carry: tuple[State, Array, int]) -> tuple[State, Array, int]:
        y, _, count = carry
        # So large a shift holds the differential states still.
        solve = factorise(system, t, y, constants, 1e60)
        residual = jax.tree.map(
            lambda a, r: jnp.where(a > 0, r, 0.0), algebraic, system.field(t, y, constants)
        )
        change = jax.tree.map(jnp.multiply, algebraic, solve(residual))
        y = _combine((1, 1), (y, change))
        floor = 1e-6 * largest(y) + 1e-300
        return y, largest(jax.tree.map(lambda d, v: d / (abs(v) + floor), change, y)), count + 1

    y, size, _ = jax.lax.while_loop(
        lambda carry: (carry[1] > 1e-12) & (carry[2] < 50), newton, (y, jnp.array(jnp.inf), 0)
    )
    return jax.tree.map(lambda a, v: jnp.where((size < 1e-7) | (a == 0), v, jnp.nan), algebraic, y)


class _DenseOutput(diffrax.AbstractLocalInterpolation):
    # diffrax declares abstract fields in a way that mypy takes for class variables.
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: State
    y1: State
    bends: tuple[State, ...]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
        if t1 is not None:
            return _combine((1, -1), (self.evaluate(t1), self.evaluate(t0)))
        span = jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        return interpolate((t0 - self.t0) / span, self.y0, self.y1, self.bends)


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Rodas5P for one System, forwards in time. The `args` of the solve are its Constants."""

    system: System = eqx.field(static=True)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _DenseOutput]] = _DenseOutput

    def order(self, terms: Any) -> int:
        return method.ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Constants) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: State, args: Constants) -> State:
        return jax.tree.map(jnp.multiply, self.system.mass, terms.vf(t0, y0, args))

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
        system = self.system
        if system.model.constraints and args.switches is not None:
            y0 = jax.lax.cond(made_jump, lambda y: consistent(system, t0, y, args), lambda y: y, y0)
        y1, error, bends = step(system, t0, t1, y0, args)
        return y1, error, {"y0": y0, "y1": y1, "bends": bends}, None, diffrax.RESULTS.successful
