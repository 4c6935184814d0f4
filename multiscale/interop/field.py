"""`vector_field`: the right-hand side of a Model, for other people's solvers."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from multiscale.errors import InputError
from multiscale.interop.inputs import read_values
from multiscale.model.model import Model, check_model
from multiscale.solvers.arithmetic.namespace import NUMPY, Arithmetic
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.numeric.formulas import Point
from multiscale.solvers.start import start_of


class VectorField:
    """The function f(t, y, values=None) of the equations y' = f.

    Attributes
    ----------
    states : tuple of str
        The name of each entry of y. A per-cell state has one for each cell, such as "S[north]".
    start : ndarray, shape (len(states),)
        y at the model's start. That of a reduced model is at the end of the layer.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._form = NumericalForm(model)

        names: list[str] = []
        self._places: dict[str, int | slice] = {}
        for state in model.states:
            first = len(names)
            names += _entries_of(model, state)
            is_per_cell = state in self._form.system.cells
            self._places[state] = slice(first, len(names)) if is_per_cell else first

        self.states = tuple(names)
        self.start = self._joined(NUMPY, start_of(model))

    def __repr__(self) -> str:
        return f"<vector field of '{self._model.name}': {len(self.states):,} states>"

    def __call__(self, t: Any, y: Any, values: Mapping[str, Any] | None = None) -> Any:
        xp = _arithmetic_for(t, y, values)
        y = xp.asarray(y, float)
        if y.shape[:1] != (len(self.states),) or y.ndim > 2:
            raise InputError(
                f"y must have the shape ({len(self.states)},), in the order of f.states, and has "
                f"{y.shape}. The arguments are (t, y), so odeint needs tfirst=True."
            )

        given = read_values(self._model, values, xp.module, with_starts=False)
        if y.ndim == 1:
            return self._rates(xp, t, y, given)
        # This is how solve_ivp calls a function that is `vectorized`.
        return xp.stack([self._rates(xp, t, column, given) for column in y.T], axis=1)

    def _rates(self, xp: Arithmetic, t: Any, y: Any, given: Values) -> Any:
        system, own = self._form.system, self._form.constants
        named_parameters = zip(system.parameters, own.parameters, strict=True)
        named_columns = zip(system.columns, own.columns, strict=True)
        parameters = [given.get(name, value) for name, value in named_parameters]
        columns = [xp.per_cell(given.get(name, own), system.size) for name, own in named_columns]
        shared = [y[self._places[name]] for name in system.shared]
        cells = [y[self._places[name]] for name in system.cells]

        elapsed = xp.asarray(t, float) - self._model.begin
        rates = system.formulas.field(xp, Point(elapsed, State(shared, cells), parameters, columns))
        names = system.shared + system.cells
        return self._joined(xp, dict(zip(names, [*rates.shared, *rates.cells], strict=True)))

    def _joined(self, xp: Arithmetic, values: Values) -> Any:
        """Values by name, as one vector in the order of `states`."""
        parts = [xp.atleast_1d(values[name]) for name in self._model.states]
        return xp.concatenate([np.empty(0), *parts])


def _entries_of(model: Model, state: str) -> list[str]:
    strata = model.strata
    if strata is None or state not in strata.states:
        return [state]
    cells = zip(*(strata.table[axis] for axis in strata.axes), strict=True)
    return [f"{state}[{', '.join(labels)}]" for labels in cells]


def _arithmetic_for(*arguments: Any) -> Arithmetic:
    """That of JAX if an argument is JAX's. Whoever has such an argument has imported jax."""
    jax = sys.modules.get("jax")
    if jax and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments)):
        from multiscale.solvers.arithmetic.with_jax import JAX

        return JAX
    return NUMPY


def vector_field(model: Model) -> VectorField:
    """The right-hand side of a model, for `scipy.integrate.solve_ivp` or diffrax.

    Another solver does not know where the equations switch or have a narrow pulse, and may step
    over it. Give it a `max_step`, or use `simulate` or `solution_function`.

    Parameters
    ----------
    model : Model
        A full or a reduced one, with or without strata.

    Returns
    -------
    callable
        ``f(t, y, values=None)`` gives y', as a JAX array if an argument is one, and else as a NumPy
        array. `values` has new parameters or columns by name. ``f.states`` names the entries of y,
        and ``f.start`` is y at the model's start, for the model's own values.

    Raises
    ------
    InputError
        If the model has events or algebraic states, which a right-hand side cannot hold.

    Examples
    --------
    >>> import multiscale
    >>> from scipy.integrate import solve_ivp
    >>> f = multiscale.vector_field(multiscale.Model({"x": "-k*x"}, {"x": 1}, {"k": 2}))
    >>> f.states, f(0, f.start), f(0, f.start, {"k": 3})
    (('x',), array([-2.]), array([-3.]))
    >>> solve_ivp(f, (0, 1), f.start, rtol=1e-8).y[:, -1].round(4)
    array([0.1353])
    """
    check_model(model)
    advice = "Use multiscale.simulate, or in JAX multiscale.solution_function."
    if model.events:
        raise InputError(f"'{model.name}' has events, which its vector field would lose. {advice}")
    if model.constraints:
        names = ", ".join(model.constraints)
        raise InputError(f"'{model.name}' has algebraic states with no rate: {names}. {advice}")
    return VectorField(model)
