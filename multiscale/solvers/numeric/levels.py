"""What is 0 where a model has a smooth peak or a switch in its states, evaluated along a path."""

from typing import Any

import numpy as np

from multiscale.model.evaluate import beside_times, class_totals, constants
from multiscale.model.model import Model
from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.numeric.equations import Equations, read_equations
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.numeric.peaks import peaks_of
from multiscale.solvers.numeric.surfaces import switches_of
from multiscale.solvers.numeric.system import system_of


class _AlongTimes(Arithmetic):
    """NumPy on values of the shape (times,) or (cells, times)."""

    def class_totals(self, link: CellMap, values: Any) -> Any:
        shape = np.broadcast_shapes(np.shape(values), (len(link.source), 1))
        return class_totals(link, np.broadcast_to(values, shape), np)

    def spread(self, link: CellMap, totals: Any) -> Any:
        if link.classes == 1 and not link.target.any():
            return totals[0]
        return np.concatenate([totals, np.zeros_like(totals[:1])])[link.target]


def has_levels(model: Model) -> bool:
    equations = system_of(model).formulas.equations
    return bool(peaks_of(equations) or _two_sided(equations))


def levels_along(model: Model, times: np.ndarray, states: Values) -> np.ndarray:
    """Shape (levels, times), with a row for each cell. The model must have some."""
    equations, levels = system_of(model).code("levels", lambda: _read(model))
    named = beside_times(constants(model)) | states | {"t": times}
    inputs = (equations.time, *equations.states, *equations.parameters, *equations.columns)
    values = equations.replay(_AlongTimes(), upstream(levels), {x: named[x.label] for x in inputs})
    return np.vstack([values[level] + np.zeros_like(times) for level in levels])


def _two_sided(equations: Equations) -> list[Node]:
    """A floor has a surface at each whole number, which no one level describes."""
    return [switch for switch in switches_of(equations) if switch.op != "floor"]


def _read(model: Model) -> tuple[Equations, list[Node]]:
    """In a graph of its own, since other threads may be adding to the System's."""
    equations = read_equations(model)
    sides = (switch.args for switch in _two_sided(equations))
    levels = [args[0] if len(args) == 1 else args[1] - args[0] for args in sides]
    return equations, list(dict.fromkeys([*peaks_of(equations), *levels]))
