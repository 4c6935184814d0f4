"""The namespace that records: run on nodes, code leaves a graph of all that it would compute."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.graph import OPERATIONS, Graph, Node
from multiscale.solvers.arithmetic.namespace import Arithmetic
from multiscale.solvers.arithmetic.state import leaves


class Recording(Arithmetic):
    """Arrays are NumPy arrays of nodes, so loops are unrolled and each cell has its own nodes."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def __getattr__(self, name: str) -> Any:
        return partial(self._elementwise, name) if name in OPERATIONS else getattr(np, name)

    def _elementwise(self, op: str, *args: Any) -> Any:
        if np.ndarray in map(type, args):
            return np.frompyfunc(partial(self.graph.apply, op), len(args), 1)(*args)
        return self.graph.apply(op, *args)

    def vector(self, values: Sequence[Any]) -> np.ndarray:
        return np.array([self.graph.constant(value) for value in values], object)

    def per_cell(self, value: Any, cells: int) -> Any:
        return self.vector(list(np.broadcast_to(value, cells)))

    def class_totals(self, link: CellMap, values: Any) -> Any:
        totals = self.vector([0.0] * link.classes)
        np.add.at(totals, link.source, self.per_cell(values, len(link.source)))
        return totals if link.mixing is None else link.mixing @ totals

    def largest(self, tree: Any) -> Node:
        nodes = [self.graph.constant(x) for values in leaves(tree) for x in np.ravel(values)]
        return reduce(self.maximum, map(abs, nodes)) if nodes else self.graph.constant(0.0)

    def blank_rows(self, count: int, like: Any) -> np.ndarray:
        return np.full((count, *np.shape(like)), self.graph.constant(0.0), object)
