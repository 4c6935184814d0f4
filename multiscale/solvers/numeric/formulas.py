"""The equations of a model as a graph, which is read from sympy once and replayed on any arrays."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from multiscale.model import nodes
from multiscale.model.evaluate import Evaluator, cell_map
from multiscale.model.model import Model
from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.derivatives import Slopes, differentiate
from multiscale.solvers.arithmetic.graph import Graph, Node, upstream
from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.arithmetic.recording import Recording
from multiscale.solvers.arithmetic.state import State
from multiscale.solvers.linalg.bordered import Inputs
from multiscale.solvers.linalg.unrolled import Row


class Point(NamedTuple):
    """All that the equations read. `parameters` is (parameters,) and a column is (cells,)."""

    t: Any
    y: State
    parameters: Any
    columns: Sequence[Any]


class _Reader(Evaluator):
    """Leaves each coupling between cells as a node, labelled with its place in `links`."""

    def __init__(self, model: Model, graph: Graph, names: Sequence[str]) -> None:
        super().__init__(model, {name: graph.input(name) for name in names}, Recording(graph))
        self.links: list[CellMap] = []
        self._graph = graph
        self._labels: dict[int, int] = {}
        # In this order none has to look for what it uses.
        for name, expr in model.definitions.items():
            self.known[nodes.symbol(name)] = self(expr)

    def _coupling(self, node: nodes.Coupling) -> Node:
        operand = self._graph.constant(self._value(node.operand))
        link = cell_map(self.model, node)
        if id(link) not in self._labels:
            self._labels[id(link)] = len(self.links)
            self.links.append(link)
        return self._graph.node("coupling", operand, label=self._labels[id(link)])


class Formulas:
    """The derivative or constraint of each state, with one node for all the cells.

    Parameters
    ----------
    model : Model
    shared, per_cell : sequence of str
        The states, in the order of a State.

    Attributes
    ----------
    inputs : Inputs
        What `slopes` are taken by.
    operations : int
        The length of the field.
    depends_on_time : bool
    """

    def __init__(self, model: Model, shared: Sequence[str], per_cell: Sequence[str]) -> None:
        graph = Graph()
        columns = model.strata.columns if model.strata else ()
        names = ["t", *shared, *per_cell, *model.parameters, *columns]
        read = _Reader(model, graph, names)
        equations = {**model.derivatives, **model.constraints}

        self._links = read.links
        self._given = [graph.input(name) for name in names]
        self._rates = [graph.constant(read(equations[name])) for name in (*shared, *per_cell)]
        self._field = upstream(self._rates)
        self._couplings = [node for node in self._field if node.op == "coupling"]

        links = [self._links[node.label] for node in self._couplings]
        self.inputs = Inputs(len(shared), len(per_cell), links, len(model.strata or ()))
        self.operations = sum(1 for node in self._field if node.args)
        self.depends_on_time = self._given[0] in self._field

    def field(self, xp: Arithmetic, point: Point) -> State:
        """The derivative of each differential state, and the residual of each constraint."""
        values = self._replay(xp, self._field, point)
        return self._as_state(xp, [values[node] for node in self._rates])

    def slopes(self, xp: Arithmetic, point: Point) -> tuple[list[Row], State]:
        """The slope of each row by each of `inputs` with the others fixed, and the field's by t.

        A slope is a number, or has the shape (cells,).
        """
        rows, drift, order = self._derivatives
        values = self._replay(xp, order, point)
        found = [{j: values[slope] for j, slope in sorted(row.items())} for row in rows]
        return found, self._as_state(xp, [values[node] for node in drift])

    @cached_property
    def _derivatives(self) -> tuple[list[Slopes], list[Node], list[Node]]:
        time, *others = self._given
        variables = [*others[: len(self._rates)], *self._couplings]
        operands = [node.args[0] for node in self._couplings]
        rows = differentiate([*self._rates, *operands], variables)

        zero = time.graph.constant(0.0)
        drift = [row.get(0, zero) for row in differentiate(self._rates, [time])]
        return rows, drift, upstream([*drift, *(slope for row in rows for slope in row.values())])

    def _as_state(self, xp: Arithmetic, values: list[Any]) -> State:
        shared, _, _, cells = self.inputs
        return State(xp.vector(values[:shared]), [xp.per_cell(v, cells) for v in values[shared:]])

    def _replay(self, xp: Arithmetic, order: list[Node], point: Point) -> dict[Node, Any]:
        given = [point.t, *point.y.shared, *point.y.cells, *point.parameters, *point.columns]
        values = dict(zip(self._given, given, strict=True))
        with np.errstate(all="ignore"):
            for node in order:
                if node.op == "constant":
                    values[node] = np.float64(node.label)
                elif node.op == "coupling":
                    link = self._links[node.label]
                    values[node] = xp.spread(link, xp.class_totals(link, values[node.args[0]]))
                elif node.op != "input":
                    values[node] = getattr(xp, node.op)(*[values[arg] for arg in node.args])
        return values
