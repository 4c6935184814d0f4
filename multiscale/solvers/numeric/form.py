"""A Model as numbers. Get it once, and pass it to whatever solves or linearises the model."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from multiscale.model.model import Model
from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.arithmetic.state import State, each, leaves
from multiscale.solvers.linalg.bordered import Bordered
from multiscale.solvers.linalg.chain import chained
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.linalg.unrolled import Row
from multiscale.solvers.numeric.formulas import Point
from multiscale.solvers.numeric.switches import switch_times
from multiscale.solvers.numeric.system import Constants, system_of
from multiscale.solvers.numeric.written_out import written_out

# By name: a number for a shared state, and shape (cells,) for a per-cell one.
Values = dict[str, Any]

# The power iteration takes so many steps, and ignores the growth in the first few.
_POWER_STEPS, _POWER_TRANSIENT = 30, 10


class NumericalForm:
    """The System of a model, with the model's own numbers.

    Attributes
    ----------
    model : Model
    system : System
    constants : Constants
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.system = system = system_of(model)
        parameters = np.array([model.parameters[name] for name in system.model.parameters], float)
        columns = model.strata.columns if model.strata else {}
        self.constants = Constants(parameters, tuple(columns[name] for name in system.columns))

    def switch_times(
        self, begin: float, end: float, start: Values | None = None
    ) -> NDArray[np.float64] | None:
        """`begin`, the stops for the switches and pulses in t, and `end`. None if it has neither.

        A pulse that is timed by a state needs the `start`.
        """
        switches = self.system.time_switches
        clocks = None if start is None else {name: start[name] for name in self.system.clocks}
        return switch_times(self.model, switches, begin, end, clocks) if switches else None

    def positions(self, names: Iterable[str]) -> np.ndarray:
        """The rows of the Jacobian that belong to these states. Shared states come first."""
        system, wanted = self.system, set(names)
        chosen = [name in wanted for name in system.shared + system.cells]
        widths = [1] * len(system.shared) + [system.size] * len(system.cells)
        return np.flatnonzero(np.repeat(np.array(chosen, bool), np.array(widths, int)))

    def slopes(self, values: Values, t: float = 0.0) -> list[Row]:
        """The slopes within one cell, with the couplings held fixed. `Inputs` has the order."""
        return self.system.formulas.slopes(NUMPY, self._point(values, t))[0]

    def is_differentiable(self, values: Values, t: float = 0.0) -> bool:
        """Whether every slope of the equations is finite at a point."""
        if not self.has_cells:
            return bool(np.isfinite(self._entries(values, t)).all())
        rows = self.slopes(values, t)
        return all(np.isfinite(slope).all() for row in rows for slope in row.values())

    def jacobian(self, values: Values, t: float = 0.0) -> np.ndarray | LowRank:
        """The Jacobian at a point: dense without strata, and a LowRank with them."""
        if not self.has_cells:
            return self.written_jacobian(values, t)
        with np.errstate(all="ignore"):
            return chained(self.system.formulas.inputs, self.slopes(values, t))

    def written_jacobian(self, values: Values, t: float = 0.0) -> np.ndarray:
        """The dense Jacobian, with any cells written out in an order of their own."""
        return written_out(self.system).jacobian(self._entries(values, t))

    def rates(self, values: Values, t: float = 0.0) -> Values:
        return self.system.unpack(self.system.formulas.field(NUMPY, self._point(values, t)))

    def gross(self, values: Values, t: float = 0.0) -> Values:
        """Each rate with all its terms counted as positive, which bounds its rounding errors."""
        return self.system.unpack(self.system.formulas.gross(NUMPY, self._point(values, t)))

    def newton_step(self, values: Values) -> Values | None:
        """Jacobian^-1 field, at t = 0. None if that is not finite."""
        system = self.system
        field = system.formulas.field(NUMPY, self._point(values, 0.0))
        if not any(rates.any() for rates in leaves(field)):
            return system.unpack(field)
        try:
            with np.errstate(all="ignore"):
                if self.has_cells:
                    no_shift = each(np.zeros_like, system.mass)
                    matrix = Bordered(NUMPY, system.formulas.inputs, self.slopes(values), no_shift)
                    step = each(np.negative, matrix.solve(field))
                else:
                    jacobian = np.asarray(self.jacobian(values))
                    step = State(np.linalg.solve(jacobian, field.shared), [])
        except np.linalg.LinAlgError:
            return None
        return system.unpack(step) if all(np.isfinite(v).all() for v in leaves(step)) else None

    def fastest_rate(self, values: Values) -> float:
        """The Jacobian's spectral radius, roughly, by power iteration. 0 if it is not finite."""
        matrix = self.jacobian(values)
        vector = np.cos(np.arange(matrix.shape[0]))
        growth = []
        with np.errstate(all="ignore"):
            for _ in range(_POWER_STEPS):
                vector = matrix.apply(vector) if isinstance(matrix, LowRank) else matrix @ vector
                growth.append(np.linalg.norm(vector))
                vector /= growth[-1]
            rate = float(np.exp(np.mean(np.log(growth[_POWER_TRANSIENT:]))))
        return rate if np.isfinite(rate) else 0.0

    def _point(self, values: Values, t: float) -> Point:
        parameters, columns, _ = self.constants
        return Point(np.float64(t), self.system.pack(values), parameters, columns)

    @cached_property
    def has_cells(self) -> bool:
        return bool(self.system.cells or self.system.formulas.inputs.links)

    def _entries(self, values: Values, t: float) -> np.ndarray:
        written = written_out(self.system)
        return written.entries(self._memory.copy(), t, self.system.pack(values))

    @cached_property
    def _memory(self) -> np.ndarray:
        return written_out(self.system).memory(self.constants)
