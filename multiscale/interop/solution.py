"""`solution_function`: a model's solution as a pure JAX function of its values.

A loop of adaptive steps can only be differentiated forwards. So the rule for derivatives makes the
Jacobian, by one forward solve for each number that varies, and multiplies by it. JAX can transpose
that product, which gives `grad`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from multiscale.errors import InputError
from multiscale.interop.inputs import read_values
from multiscale.interop.runs import Tolerances, Traced, traced_paths
from multiscale.interop.starts import traced_start, with_moving
from multiscale.model.evaluate import Evaluator, cell_outputs
from multiscale.model.model import Model, check_model
from multiscale.model.nodes import symbol
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.numeric.system import system_of
from multiscale.solvers.options import check_tolerances, read_times
from multiscale.solvers.start import start_of

DEFAULT_POINTS = 101
# With switches in time or events, a slope is taken this share of its value further on. Two that
# fall together at round values then come apart, and each shows its own effect.
_ASIDE = 1e-11


def solution_function(
    model: Model,
    times: ArrayLike | None = None,
    *,
    rtol: float = 1e-6,
    atol: float | None = None,
    max_steps: int = 100_000,
) -> Callable[..., dict[str, Any]]:
    """The solution of a model as a pure JAX function, for `jit`, `vmap` and `grad`.

    It solves in float64, and its results have the precision that JAX is set to. Derivatives keep
    the tolerance too. They pass through switches, events, and the layer that gives a reduced model
    its start. Each number that is differentiated by costs one more solve. `jax.hessian`
    works where JAX is set to float64.

    Parameters
    ----------
    model : Model
        A full or a reduced one.
    times : array_like, optional
        The times to save, in any order. By default, 101 even ones on the model's horizon.
    rtol, atol : float, optional
        The tolerances of a step. By default `atol` follows the size of each state.
    max_steps : int, optional
        The limit on the steps of a run.

    Returns
    -------
    callable
        Takes a dictionary with new values of some parameters, starts or columns. Gives one with
        each output, of the shape (times,) or (times, cells). Traced code cannot raise an error, so
        a run that fails is NaN. `simulate` with the same values says why.

    Raises
    ------
    InputError
        If an argument is wrong, or the model has events and is reduced or has algebraic states.

    Examples
    --------
    >>> import jax, multiscale
    >>> decay = multiscale.Model({"x": "-k*x"}, {"x": 1}, {"k": 1})
    >>> solve = multiscale.solution_function(decay, [1.0])
    >>> slope = jax.grad(lambda k: solve({"k": k})["x"][0])(2.0)
    >>> round(float(slope), 4)
    -0.1353
    """
    check_model(model)
    check_tolerances(rtol, atol, max_steps)
    elapsed = read_times(model, times, DEFAULT_POINTS) - model.begin
    if system_of(model).halts:
        raise InputError(
            f"After each event of '{model.name}' a layer or its algebraic states must be solved "
            "for, which cannot be traced. Use the full model, or multiscale.sweep."
        )

    tolerances = Tolerances(float(rtol), atol, int(max_steps))
    outputs = partial(_outputs, model, start_of(model), elapsed, tolerances)
    aside = _ASIDE if model.events or system_of(model).time_switches else 0.0
    solve = _differentiable(outputs, aside)

    def solution(values: Mapping[str, Any] | None = None) -> dict[str, Any]:
        with jax.enable_x64(True):
            given = read_values(model, values, jnp, with_starts=True)
        found = solve(given, jax.dtypes.canonicalize_dtype(np.float64))
        return {name: found[name] for name in model.outputs}

    return solution


def _outputs(
    model: Model,
    own_start: Values,
    elapsed: np.ndarray,
    tolerances: Tolerances,
    values: Values,
    relative: Any,
) -> Values:
    """`relative` is that of `slopes.Inputs`."""
    ordered, position = np.unique(elapsed, return_inverse=True)
    moving = {name: value for name, value in values.items() if name not in model.states}
    start = traced_start(model, values, relative, tolerances)
    states = traced_paths(model, own_start, Traced(moving, start, relative), ordered, tolerances)

    given = with_moving(model, moving)
    shapes = dict.fromkeys(cell_outputs(model), (len(model.strata or ()),))
    has_start = jnp.array([jnp.isfinite(value).all() for value in start.values()], bool).all()

    def at(t: Any, y: Values) -> Values:
        evaluate = Evaluator(model, given | y | {"t": t}, jnp)
        shown = {name: evaluate(symbol(name)) for name in model.outputs}
        # A test or a constant would show a number where the states have none.
        is_reached = has_start & jnp.array([jnp.isfinite(v).all() for v in y.values()], bool).all()
        return {
            name: jnp.broadcast_to(jnp.where(is_reached, value, jnp.nan), shapes.get(name, ()))
            for name, value in shown.items()
        }

    return {name: path[position] for name, path in jax.vmap(at)(ordered, states).items()}


def _differentiable(
    outputs: Callable[[Values, Any], Values], aside: float
) -> Callable[[Values, Any], Values]:
    """The compiled function, with a rule for derivatives that is linear in the direction.

    Its second argument is the caller's precision. The product with the direction has that, since
    JAX transposes it later, where float64 may be off.
    """
    plain = jax.jit(lambda values: outputs(values, jnp.zeros(())))
    jacobian = jax.jit(partial(_jacobian, outputs, aside))

    @partial(jax.custom_jvp, nondiff_argnums=(1,))
    def solve(values: Values, precision: Any) -> Values:
        return _in_float64(plain, precision, values)

    def with_slopes(precision: Any, point: Any, direction: Any) -> tuple[Values, Values]:
        (values,), (changes,) = point, direction
        changes = {name: c for name, c in changes.items() if not isinstance(c, SymbolicZero)}
        slopes = _in_float64(jacobian, precision, values, {name: values[name] for name in changes})
        change = ravel_pytree(changes)[0].astype(precision)
        products = {name: jnp.tensordot(change, rows, 1) for name, rows in slopes.items()}
        return solve(values, precision), products

    solve.defjvp(with_slopes, symbolic_zeros=True)
    return solve


def _in_float64(function: Callable[..., Values], precision: Any, *arguments: Values) -> Values:
    if precision != np.float64:
        function = _without_derivative(_mapped_in_float64(function))
    with jax.enable_x64(True):
        found = function(*jax.tree.map(lambda values: values.astype(np.float64), arguments))
        return {name: values.astype(precision) for name, values in found.items()}


def _without_derivative(function: Callable[..., Values]) -> Callable[..., Values]:
    """Only a second derivative reaches the inside of the rule for the first."""
    guarded = jax.custom_jvp(lambda *arguments: function(*arguments))

    @guarded.defjvp
    def refuse(point: Any, direction: Any) -> Any:
        raise InputError(
            "Second derivatives of a solution need JAX in double precision. Begin the program "
            'with jax.config.update("jax_enable_x64", True).'
        )

    return guarded


def _mapped_in_float64(function: Callable[..., Values]) -> Callable[..., Values]:
    """`vmap` of a compiled caller traces the function again, and would round its constants."""
    guarded = jax.custom_batching.custom_vmap(function)

    @guarded.def_vmap
    def mapped(size: int, is_mapped: Any, *arguments: Values) -> tuple[Values, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_mapped))
        with jax.enable_x64(True):
            found = _mapped_in_float64(jax.vmap(function, axes))(*arguments)
        return found, dict.fromkeys(found, True)

    return guarded


def _jacobian(
    outputs: Callable[[Values, Any], Values], aside: float, values: Values, varied: Values
) -> Values:
    """Each output's slope by each of the `varied` numbers, which is the first axis."""
    point, unflattened = ravel_pytree(varied)

    def of_numbers(numbers: Any, relative: Any) -> Values:
        return outputs(values | unflattened(numbers), relative)

    def along(unit: Any) -> Values:
        size = jax.lax.stop_gradient(jnp.abs(point @ unit))
        moved = point + aside * size * unit
        relative = jnp.where(size > 0, 1 / size, 0.0)
        found, slopes = jax.jvp(of_numbers, (moved, jnp.zeros(())), (unit, relative))
        return {name: jnp.where(jnp.isnan(found[name]), jnp.nan, slopes[name]) for name in found}

    return jax.lax.map(along, jnp.eye(len(point)))
