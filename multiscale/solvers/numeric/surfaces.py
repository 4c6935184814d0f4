"""Switches on states, as surfaces whose side is held fixed for the whole of a step.

A comparison, `sign` or `floor` of the states jumps where some level g(t, y) is 0, and `abs`, `min`
and `max` have a kink there. Each such surface gets a further state, its mode, whose rate is 0. The
jumps in the field are read from the modes, so the field is smooth within a step.
`step/switching.py` finds the crossings, and changes the modes between steps.

Where the field on both sides points at the surface, the solution slides along it. Its rate is then
the mixture of the two fields that keeps g still (Filippov, Differential Equations with
Discontinuous Righthand Sides, 1988, section 4).
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from multiscale.solvers.arithmetic.derivatives import Slopes, differentiate
from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.numeric.equations import (
    Equations,
    downstream,
    slope_along,
    substituted,
    with_arguments,
)
from multiscale.solvers.numeric.peaks import peaks_of
from multiscale.solvers.numeric.poles import poles_of

# The values of a mode. ON is on the surface, with the value that the switch has exactly there.
BELOW, ABOVE, ON, SLIDING, UNSET = -1.0, 1.0, 2.0, 3.0, 4.0

JUMPS = ("less", "less_equal", "sign", "floor")
KINKS = ("abs", "minimum", "maximum")
_EQUALITIES = ("equal", "not_equal")

# A pivot that has lost all but this share belongs to a surface that coincides with an earlier one.
_COINCIDENT = 1e-9


@dataclass(frozen=True)
class Surface:
    """Where `level` is 0, or for a floor, where it is the whole number `anchor`.

    Attributes
    ----------
    mode, anchor : Node
        States. Only a floor has an anchor.
    level : Node
    pull, weight : Node or None
        If the solution can slide: by how much the level rises faster above the surface than below
        it, and the share of the field from above in the mixture.
    """

    mode: Node
    anchor: Node | None
    level: Node
    pull: Node | None = None
    weight: Node | None = None

    @property
    def height(self) -> Node:
        return self.level if self.anchor is None else self.level - self.anchor

    @property
    def passed(self) -> Node:
        """An input for the conditions of events: 1 just after a crossing, and else 0."""
        return self.mode.graph.input(("passed", self.mode.label))

    @property
    def tracked(self) -> Node:
        """What must stay within bounds for the mode to hold."""
        if self.weight is None:
            return self.height
        return _where(_is(self.mode, SLIDING), self.weight, self.height)


def _where(test: Node, then: Node | float, otherwise: Node | float) -> Node:
    return test.graph.apply("where", test, then, otherwise)


def _is(mode: Node, value: float) -> Node:
    return mode.graph.apply("equal", mode, value)


def switches_of(equations: Equations) -> list[Node]:
    """The jumps and kinks that depend on a state."""
    moving = downstream(equations.nodes, equations.states)
    written = (node for node in equations.nodes if node.op in JUMPS + KINKS and node.label is None)
    return [node for node in written if node in moving]


def with_modes(equations: Equations) -> tuple[Equations, list[Surface]]:
    """The equations with a state for each mode, and their surfaces, inner ones first.

    Constraints keep their switches, since an algebraic state cannot jump between two steps. In the
    condition of an event, a switch in t is a surface too, and so is an equality.
    """
    finder = _Finder(equations)
    frozen = finder.frozen(equations.nodes, set(switches_of(equations)))
    for level in (*peaks_of(equations), *poles_of(equations)):
        finder.mark(level, frozen[level])
    rates = {y: frozen[rate] for y, rate in equations.rates.items() if y not in equations.algebraic}

    order = upstream(rule.when for rule in equations.rules if rule.when is not None)
    tests = {node for node in order if node.op in JUMPS + _EQUALITIES and node.label is None}
    # A value that is compared with itself is only asked whether it is defined.
    frozen = finder.frozen(order, {node for node in tests if len(set(node.args)) == len(node.args)})
    rules = [r if r.when is None else replace(r, when=frozen[r.when]) for r in equations.rules]

    extended = finder.extended
    extended = replace(extended, rates=extended.rates | rates, rules=tuple(rules))
    return _with_sliding(extended, [surface for surface, _ in finder.surfaces.values()])


class _Finder:
    """Gathers the `surfaces`, each with the multiple of its `_direction`, and their states."""

    def __init__(self, equations: Equations) -> None:
        self.extended = equations
        self.surfaces: dict[Hashable, tuple[Surface, float]] = {}
        self._by_cell = equations.varying_by_cell()
        self._moving = {equations.time, *equations.states} - equations.held

    def frozen(self, order: Sequence[Node], wanted: set[Node]) -> dict[Node, Node]:
        """Each node, with the jumps among those `wanted` read from modes."""
        frozen: dict[Node, Node] = {}
        for node in order:
            args = [frozen[arg] for arg in node.args]
            frozen[node] = with_arguments(node, args)
            if node not in wanted:
                continue
            level = args[0] if len(args) == 1 else args[1] - args[0]
            if not self._moves(level):
                continue
            surface, is_reversed = self._surface(node, level, node.op == "floor")
            if node.op not in KINKS:
                frozen[node] = _held(node.op, surface, is_reversed)
        return frozen

    def mark(self, written: Node, level: Node) -> None:
        """A surface that changes nothing in the field, but on which a step ends."""
        if self._moves(level):
            self._surface(written, level, is_floor=False)

    def _moves(self, level: Node) -> bool:
        """A level that reads modes and held states alone is constant within a step already."""
        return not self._moving.isdisjoint(upstream([level]))

    def _surface(self, switch: Node, level: Node, is_floor: bool) -> tuple[Surface, bool]:
        graph, count = level.graph, len(self.surfaces)
        key, slope = (level, 1.0) if is_floor else _direction(level)
        if key not in self.surfaces:
            mode = graph.input(f"mode {count}")
            anchor = graph.input(f"anchor {count}") if is_floor else None
            self.surfaces[key] = Surface(mode, anchor, level), slope
            for state in [mode] if anchor is None else [mode, anchor]:
                per_cell = switch in self._by_cell
                self.extended = self.extended.with_state(state, graph.constant(0.0), per_cell)
        surface, first_slope = self.surfaces[key]
        return surface, slope * first_slope < 0


def _direction(level: Node) -> tuple[Hashable, float]:
    """A key that all multiples of a sum share, such as x - 1 and 2 - 2*x, and the multiple."""
    terms: dict[Node, float] = defaultdict(float)
    pending = [(level, 1.0)]
    while pending:
        node, factor = pending.pop()
        match node.kind, node.args:
            case "add" | "subtract", (a, b):
                pending += [(a, factor), (b, factor if node.kind == "add" else -factor)]
            case "negative", (a,):
                pending.append((a, -factor))
            case "multiply", (a, b) if a.op == "constant":
                pending.append((b, factor * a.label))
            case "divide", (a, b) if b.op == "constant" and b.label:
                pending.append((a, factor / b.label))
            case "constant", _:
                terms[node.graph.constant(1.0)] += factor * node.label
            case _:
                terms[node] += factor
    ordered = sorted((node.number, factor) for node, factor in terms.items() if factor)
    multiple = ordered[0][1] if ordered else 1.0
    return tuple((number, factor / multiple) for number, factor in ordered), multiple


def _held(op: str, surface: Surface, reversed_: bool) -> Node:
    """The value of a jump, from the mode of its surface."""
    above, below = _is(surface.mode, ABOVE), _is(surface.mode, BELOW)
    if reversed_:
        above, below = below, above
    if surface.anchor is not None:
        # The floor of the anchor is the anchor, and has no slope to put into the Jacobian.
        return above.graph.apply("floor", surface.anchor) - _where(below, 1.0, 0.0)
    if op == "sign":
        return _where(above, 1.0, _where(below, -1.0, 0.0))
    if op in _EQUALITIES:
        is_there = ~(above | below) | _is(surface.passed, 1.0)
        return is_there if op == "equal" else ~is_there
    return above if op == "less" else ~below


def _with_sliding(equations: Equations, surfaces: list[Surface]) -> tuple[Equations, list[Surface]]:
    """Mix the two fields of each surface whose own mode acts on the rate of its level."""
    graph = equations.graph
    moving = [y for y in equations.states if y not in equations.algebraic]

    def acts_on_itself(surface: Surface) -> bool:
        read = set(upstream([surface.level]))
        return surface.mode in upstream(equations.rates[y] for y in moving if y in read)

    sliders = [surface for surface in surfaces if acts_on_itself(surface)]
    if not sliders:
        return equations, surfaces
    weights = [graph.input(f"weight of {surface.mode.label}") for surface in sliders]
    rates = [equations.rates[y] for y in moving]
    for surface, weight in zip(sliders, weights, strict=True):
        rates = _mixed(rates, surface.mode, weight, surface.mode in equations.per_cell)

    velocity = dict(zip(moving, rates, strict=True)) | {equations.time: graph.constant(1.0)}
    speeds = [slope_along(surface.level, velocity) for surface in sliders]
    solved, pulls = _still(equations, sliders, speeds, weights)

    rates = substituted(rates, dict(zip(weights, solved, strict=True)))
    sliding = {
        surface: replace(surface, pull=pull, weight=weight)
        for surface, pull, weight in zip(sliders, pulls, solved, strict=True)
    }
    mixed = replace(equations, rates=equations.rates | dict(zip(moving, rates, strict=True)))
    return mixed, [sliding.get(surface, surface) for surface in surfaces]


def _mixed(rates: list[Node], mode: Node, weight: Node, per_cell: bool) -> list[Node]:
    """The rates, which while sliding are `weight` of those above and the rest of those below.

    The mixture is taken inside sums and products with other factors, where that is the same. An
    equation with many switches then does not double in length for each.
    """
    graph = mode.graph
    order = upstream(rates)
    reading = {mode}
    for node in order:
        # What other cells pass on is mixed by their own weights.
        if not (reading.isdisjoint(node.args) or (per_cell and node.op == "coupling")):
            reading.add(node)

    def passes_through(node: Node) -> bool:
        reads = [arg in reading for arg in node.args]
        return (
            node.kind in ("add", "subtract", "negative", "coupling")
            or (node.kind == "multiply" and not all(reads))
            or (node.kind == "divide" and not reads[1])
            or (node.op == "where" and not reads[0])
        )

    # Each node three times: mixed, with the mode above, and with it below.
    forms: dict[Node, Sequence[Node]] = {mode: (mode, *map(graph.constant, (ABOVE, BELOW)))}
    for node in (node for node in order if node is not mode):
        mixed, above, below = (
            with_arguments(node, [forms[arg][i] for arg in node.args]) for i in range(3)
        )
        if node not in reading:
            above = below = mixed
        elif not passes_through(node):
            mixed = _where(_is(mode, SLIDING), below + weight * (above - below), node)
        forms[node] = (mixed, above, below)
    return [forms[rate][0] for rate in rates]


def _still(
    equations: Equations, sliders: list[Surface], speeds: list[Node], weights: list[Node]
) -> tuple[list[Node], list[Node]]:
    """The weights at which the levels of the sliding surfaces do not move, and the pulls.

    This is one step of Newton's method from weights of a half. It is exact unless two sliding
    switches multiply each other, or one cell's acts at once on another's level. Then the solution
    drifts to the edge of its tolerance, is let go, and returns to the surface.
    """
    graph = equations.graph
    half, size = graph.constant(0.5), len(sliders)
    halves = dict.fromkeys(weights, half)

    # A shared weight acts through the couplings too. That of a cell acts within the cell.
    couplings = [node for node in upstream(speeds) if node.op == "coupling"]
    through = differentiate(speeds, weights)
    within = differentiate(speeds, [*weights, *couplings])
    in_cells = [surface.mode in equations.per_cell for surface in sliders]

    rows: list[Slopes] = []
    pulls = []
    for k, surface in enumerate(sliders):
        row = {j: slope for j, slope in through[k].items() if not in_cells[j]}
        row |= {j: slope for j, slope in within[k].items() if j < size and in_cells[j]}
        row.setdefault(k, graph.constant(0.0))
        row[size] = -speeds[k]
        row = dict(zip(row, substituted(list(row.values()), halves), strict=True))
        pulls += substituted([row[k]], {surface.mode: graph.constant(SLIDING)})
        # A surface that does not slide keeps its half, which nothing reads.
        sliding = _is(surface.mode, SLIDING)
        rows.append({j: _where(sliding, entry, float(j == k)) for j, entry in row.items()})

    # Gauss-Jordan elimination. The pulls are on the diagonal, and a sliding surface has one.
    diagonal = [row[k] for k, row in enumerate(rows)]
    for k, row in enumerate(rows):
        pivot = row.pop(k)
        scale = _where(abs(pivot) > _COINCIDENT * abs(diagonal[k]), 1 / pivot, 0.0)
        row |= {j: entry * scale for j, entry in row.items()}
        for other in (other for other in rows if k in other):
            factor = other.pop(k)
            other |= {j: other.get(j, 0.0) - factor * entry for j, entry in row.items()}
    return [half + row[size] for row in rows], pulls
