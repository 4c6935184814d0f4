"""The field of a model and its slopes, on any arrays."""

from collections.abc import Sequence, Set
from functools import cached_property
from typing import Any, NamedTuple

from multiscale.solvers.arithmetic.derivatives import Slopes, differentiate
from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.linalg.bordered import Inputs
from multiscale.solvers.linalg.unrolled import Row
from multiscale.solvers.numeric.equations import Equations
from multiscale.solvers.numeric.rounding import gross_rates


class Point(NamedTuple):
    """All that the equations read. `parameters` is (parameters,) and a column is (cells,)."""

    t: Any
    y: State
    parameters: Any
    columns: Sequence[Any]


class Formulas:
    """Replays the graph of some Equations, and that of their derivatives.

    Parameters
    ----------
    equations : Equations
    cells : int
        Their number, which is 0 without strata.
    still : set of Node
        The states by which no slope is taken.

    Attributes
    ----------
    inputs : Inputs
        What `slopes` are taken by.
    operations : int
        The length of the field.
    depends_on_time : bool
    """

    def __init__(self, equations: Equations, cells: int, still: Set[Node] = frozenset()) -> None:
        self.equations = equations
        self.still = still
        self._rates = [equations.rates[state] for state in equations.states]
        self._couplings = [node for node in equations.nodes if node.op == "coupling"]

        links = [equations.links[node.label] for node in self._couplings]
        self.inputs = Inputs(len(equations.shared), len(equations.per_cell), links, cells)
        self.operations = sum(1 for node in equations.nodes if node.args)
        self.depends_on_time = equations.time in equations.nodes

    def field(self, xp: Arithmetic, point: Point) -> State:
        """The derivative of each differential state, and the residual of each constraint."""
        values = self.equations.replay(xp, self.equations.nodes, self.given(point))
        return self.as_state(xp, [values[node] for node in self._rates])

    def slopes(self, xp: Arithmetic, point: Point) -> tuple[list[Row], State]:
        """The slope of each row by each of `inputs` with the others fixed, and the field's by t.

        A slope is a number, or has the shape (cells,).
        """
        rows, drift, order = self._derivatives
        values = self.equations.replay(xp, order, self.given(point))
        found = [{j: values[slope] for j, slope in sorted(row.items())} for row in rows]
        return found, self.as_state(xp, [values[node] for node in drift])

    def gross(self, xp: Arithmetic, point: Point) -> State:
        """The `gross_rates`."""
        rates, order = self._gross
        values = self.equations.replay(xp, order, self.given(point))
        return self.as_state(xp, [values[node] for node in rates])

    def given(self, point: Point) -> dict[Node, Any]:
        """The value of each input of the graph."""
        equations = self.equations
        inputs = [equations.time, *equations.parameters, *equations.columns]
        values = [point.t, *point.parameters, *point.columns]
        return dict(zip(inputs, values, strict=True)) | self.by_node(point.y)

    def by_node(self, y: State) -> dict[Node, Any]:
        return dict(zip(self.equations.states, [*y.shared, *y.cells], strict=True))

    def as_state(self, xp: Arithmetic, values: list[Any]) -> State:
        shared, _, _, cells = self.inputs
        return State(xp.vector(values[:shared]), [xp.per_cell(v, cells) for v in values[shared:]])

    @cached_property
    def _gross(self) -> tuple[list[Node], list[Node]]:
        rates = gross_rates(self.equations)
        return rates, upstream(rates)

    @cached_property
    def _derivatives(self) -> tuple[list[Slopes], list[Node], list[Node]]:
        equations = self.equations
        operands = [node.args[0] for node in self._couplings]
        # A step never moves a held state. With no column, no rounding error can reach it either.
        unread = {y: equations.graph.input(("unread", y.label)) for y in self.still}
        states = [unread.get(y, y) for y in equations.states]
        rows = differentiate([*self._rates, *operands], [*states, *self._couplings])

        zero = equations.graph.constant(0.0)
        drift = [row.get(0, zero) for row in differentiate(self._rates, [equations.time])]
        return rows, drift, upstream([*drift, *(slope for row in rows for slope in row.values())])
