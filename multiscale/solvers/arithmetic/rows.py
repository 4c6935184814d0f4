"""The namespace that records with one wide node for all the cells, however many there are."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.graph import Graph, Node
from multiscale.solvers.arithmetic.recording import Recording
from multiscale.solvers.arithmetic.state import leaves
from multiscale.solvers.arithmetic.totals import Totals


class ClassRows(NamedTuple):
    """Wide inputs with a CellMap's `source` and `target`. In the padding they name no class."""

    link: CellMap
    source: Node
    target: Node


class RecordingRows(Recording):
    """It takes totals over all cells or over a few classes, and one coupling along chains.

    Parameters
    ----------
    graph : Graph
    real : Node, optional
        A wide node that is 1 in a cell and 0 in the padding, if the padding must not count.
    classes : sequence of ClassRows
        For each coupling by classes.
    chain : CellMap, optional
        The coupling that the rows are laid out for.
    """

    follows_chains = True

    def __init__(
        self,
        graph: Graph,
        real: Node | None = None,
        classes: Sequence[ClassRows] = (),
        chain: CellMap | None = None,
    ) -> None:
        super().__init__(graph)
        self._is_real = graph.constant(1.0) if real is None else real > 0
        self._classes = {id(rows.link): rows for rows in classes}
        self._chain = chain
        self._totals = Totals()
        self._recurrences = 0

    def per_cell(self, value: Any, cells: int) -> Node:
        return self.graph.constant(value)

    def largest(self, tree: Any) -> Node:
        return self._joined(self.maximum, [abs(node) for node in self._nodes(tree)])

    def highest(self, tree: Any) -> Node:
        return self._joined(lambda a, b: self.where(a < b, b, a), self._nodes(tree))

    def _nodes(self, tree: Any) -> list[Node]:
        return [self.graph.constant(x) for values in leaves(tree) for x in np.ravel(values)]

    def _joined(self, larger: Callable[[Node, Node], Node], nodes: list[Node]) -> Node:
        sizes = [node for node in nodes if not node.wide]
        if wide := [node for node in nodes if node.wide]:
            in_cells = self.where(self._is_real, reduce(larger, wide), 0.0)
            sizes.append(self.graph.node("largest", in_cells, wide=False))
        return reduce(larger, sizes) if sizes else self.graph.constant(0.0)

    def class_totals(self, link: CellMap, values: Any) -> Any:
        value = self.graph.constant(values)
        if link is self._chain:
            # Each cell is a class of its own.
            return value

        rows = self._classes.get(id(link))
        counts = np.bincount(link.source, minlength=link.classes)
        totals = []
        for number, count in enumerate(counts):
            is_member = self._is_real if rows is None else self.equal(rows.source, number)
            totals.append(self._totals.of(value, is_member, count))
        return self.vector(totals) if link.mixing is None else link.mixing @ self.vector(totals)

    def spread(self, link: CellMap, totals: Any) -> Any:
        if link is self._chain:
            (before,) = self.along_chain(lambda received: (received, [totals]), 1, [totals])
            return before
        if (rows := self._classes.get(id(link))) is None:
            return totals[0]

        value = self.graph.constant(0.0)
        for number, total in enumerate(map(self.graph.constant, totals)):
            if not total.is_constant(0):
                value = self.where(self.equal(rows.target, number), total, value)
        return value

    def along_chain(
        self,
        in_a_cell: Callable[[list[Node]], tuple[Sequence[Any], Sequence[Any]]],
        count: int,
        needs: Sequence[Any],
    ) -> list[Node]:
        """The results of a recurrence from each cell to the next. `native/loops.py` runs it.

        `in_a_cell` takes `count` values that a cell receives, which are 0 at the head of a chain.
        It gives the cell's results, and the values that it passes on. What it `needs` besides is
        computed no later than that.
        """
        graph = self.graph
        self._recurrences += 1
        labels = [(self._recurrences, i) for i in range(count)]
        needed = [graph.constant(value) for value in needs]

        received = [graph.node("received", *needed, label=label, wide=True) for label in labels]
        results, onward = in_a_cell(received)
        passed = [
            graph.node("passed", graph.constant(value), label=label, wide=True)
            for label, value in zip(labels, onward, strict=True)
        ]
        # Whatever loop uses one result thereby runs the whole recurrence.
        return [
            graph.node("closed", graph.constant(value), *passed, *received) for value in results
        ]
