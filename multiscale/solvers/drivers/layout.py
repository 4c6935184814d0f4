"""Where the kernel for strata keeps each cell in a row, and which couplings it can take.

Totals over a few classes need no order. A coupling that runs one way along chains of cells, as
ageing does, is laid out by levels: the heads of all chains, then all second cells, and so on. Each
cell then finds the one before it a fixed distance back, where the same loop has just been.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.linalg.blocks import is_local
from multiscale.solvers.numeric.equations import Equations, downstream, substituted
from multiscale.solvers.numeric.system import System


class Layout(NamedTuple):
    """A row has `levels` parts of equal length, each of whole vectors.

    `places` has the place of each cell. `cells` has the cell at each place, and in the padding
    that of the nearest place before, so that the padding computes with sensible numbers.
    """

    places: np.ndarray
    cells: np.ndarray
    levels: int

    @property
    def is_real(self) -> np.ndarray:
        return self.places[self.cells] == np.arange(len(self.cells))

    @property
    def is_in_order(self) -> bool:
        return np.array_equal(self.places, np.arange(len(self.places)))


def layout_of(cells: int, chain: CellMap | None, width: int) -> Layout:
    level, head = (np.zeros(cells, int), np.arange(cells)) if chain is None else _levels(chain)
    heads, number = np.unique(head, return_inverse=True)
    length = -(-len(heads) // width) * width
    places = level * length + number

    levels = int(level.max()) + 1
    cell_at = np.zeros(levels * length, int)
    cell_at[places] = np.arange(cells)
    nearest = np.zeros(levels * length, int)
    nearest[places] = places
    return Layout(places, cell_at[np.maximum.accumulate(nearest)], levels)


def padded_share(cells: int, chain: CellMap) -> float:
    """The places over the cells, if every chain is as long as the longest."""
    return len(layout_of(cells, chain, width=1).cells) / cells


def _levels(chain: CellMap) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, how many come before it in its chain, and the first of those."""
    cells = len(chain.source)
    level, head = np.zeros(cells, int), np.arange(cells)
    while (has_more := chain.target[head] < cells).any():
        head = np.where(has_more, chain.target[head], head)
        level += has_more
    return level, head


def is_chain(link: CellMap) -> bool:
    """Whether it is previous() or following(): each cell reads another, and some read none."""
    is_by_cell = np.array_equal(link.source, np.arange(link.classes))
    return is_local(link) and is_by_cell and bool((link.target == link.classes).any())


class Folded(NamedTuple):
    """A System in whose rates each of `nodes` has become one more column."""

    system: System
    nodes: list[Node]


def folded(system: System) -> Folded:
    """What differs between cells but not in time is computed once for a run, outside the kernel.

    That saves work in every step, and such a part may hold any coupling.
    """
    return system.code("folded", lambda: _folded(system))


def _folded(system: System) -> Folded:
    equations = system.formulas.equations
    moving = downstream(equations.nodes, [equations.time, *equations.states])
    used = [arg for node in equations.nodes if node in moving for arg in node.args]
    by_cell = equations.varying_by_cell()
    largest = dict.fromkeys([*used, *equations.rates.values()])
    nodes = [node for node in largest if node.args and node in by_cell and node not in moving]
    if not nodes:
        return Folded(system, [])

    columns = {node: equations.graph.input(("folded", node.number)) for node in nodes}
    rates = substituted(list(equations.rates.values()), columns)
    simpler = replace(
        equations,
        rates=dict(zip(equations.rates, rates, strict=True)),
        columns=(*equations.columns, *columns.values()),
    )
    rest = system.surfaces, system.allows_rounding, system.memories
    return Folded(System(system.model, simpler, *rest), nodes)


def links_in_steps(system: System) -> list[CellMap]:
    """The distinct couplings in the rates and the events."""
    equations = system.formulas.equations
    return _links(equations, [*equations.nodes, *equations.rule_nodes])


def links_in_decisions(system: System) -> list[CellMap]:
    """Those in the events and in the switches on states."""
    equations = system.formulas.equations
    levels = upstream(surface.level for surface in system.surfaces)
    return _links(equations, [*equations.rule_nodes, *levels])


def _links(equations: Equations, nodes: Iterable[Node]) -> list[CellMap]:
    labels = dict.fromkeys(node.label for node in nodes if node.op == "coupling")
    return [equations.links[label] for label in labels]


def is_total(link: CellMap) -> bool:
    """Whether it is sum(), which is one number for all cells."""
    return link.classes == 1 and not link.target.any() and link.mixing is None


def chain_of(links: Sequence[CellMap]) -> CellMap | None:
    return next(filter(is_chain, links), None)
