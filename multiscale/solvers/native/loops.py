"""A graph with wide nodes as loops over rows of memory.

Some nodes need a whole row before they have a value: a total, a maximum, or a call that is handed
the row. These barriers split the graph into rounds, and each round is one fused loop. A wide value
is computed in the first loop that needs it, and is kept in a row only if a later loop does too.

A value that is not wide fills a whole vector, so both kinds of node take the same instructions.

A recurrence along chains of cells needs no barrier. A node "passed" stores its value one level
further on in a row, where the node "received" with its label will load it. "closed" is its first
argument, and only ties the others into the same loop.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from multiscale.solvers.arithmetic.graph import TESTS, Node, upstream
from multiscale.solvers.native.vectors import Writer

# For each reduction: the operation that joins two values, and the value to begin with.
_REDUCTIONS = {"total": ("add", 0.0), "largest": ("maximum", float("-inf"))}
_DOUBLES_IN_A_LINE = 8


def call(function: str, row: Node, *numbers: Node, after: Node | None = None) -> Node:
    """The row as it is left by a function (ptr context, ptr row, double numbers...).

    If the function reads what another call leaves in the context, that call is given as `after`.
    """
    earlier = () if after is None else (after,)
    label = (function, len(numbers))
    return row.graph.node("call", row, *numbers, *earlier, label=label, wide=True)


def _arguments(barrier: Node) -> tuple[Node, ...]:
    """The row of a barrier, and then the numbers of a call."""
    return barrier.args[: 1 + barrier.label[1]] if barrier.op == "call" else barrier.args


def _operands(node: Node) -> tuple[Node, ...]:
    """The arguments whose values a node reads. The others only put it in its place."""
    return {"received": (), "closed": node.args[:1]}.get(node.op, node.args)


class Extent(NamedTuple):
    """Rows whose length is known when compiling: so many `vectors`, and so many in a `level`."""

    vectors: int
    level: int


def stride_of(vectors: int, width: int) -> int:
    """Vectors from row to row: an odd number of the cache's lines, so no row evicts another."""
    in_a_line = _DOUBLES_IN_A_LINE // width
    return (-(-vectors // in_a_line) | 1) * in_a_line


class _Round(NamedTuple):
    """A loop computes `body` from what it has `used`. After it, `barriers` get their values."""

    body: list[Node]
    used: list[Node]
    barriers: list[Node]


def _barriers_by_round(results: Iterable[Node]) -> list[list[Node]]:
    """Each barrier stands in the first round that follows all the barriers that it needs."""
    depth: dict[Node, int] = {}
    rounds = defaultdict(list)
    for node in upstream(results):
        depth[node] = max((depth[arg] for arg in node.args), default=0)
        if node.op in _REDUCTIONS or node.op == "call":
            rounds[depth[node]].append(node)
            depth[node] += 1
    return [rounds[level] for level in sorted(rounds)]


def _plan(results: Mapping[Node, Node]) -> list[_Round]:
    """The last round has no barrier, and stores the wide results."""
    computed: set[Node] = set()

    def at_hand(node: Node) -> bool:
        # A test is made again, which is cheaper than keeping it.
        return not node.wide or (node in computed and node.op not in TESTS)

    stored = [value for target, value in results.items() if target.wide]
    rounds = []
    for barriers in [*_barriers_by_round(results.values()), []]:
        roots = [arg for barrier in barriers for arg in _arguments(barrier)] or stored
        body = upstream(roots, at_hand)
        computed.update(body, barriers)
        used = [*roots, *(arg for node in body for arg in _operands(node))]
        rounds.append(_Round(body, used, barriers))
    return rounds


class Loops:
    """The function (ptr slots, ptr rows, i64 vectors, ptr context) that computes some results.

    Parameters
    ----------
    results : mapping
        The new value of each of some inputs. A wide input is labelled ("row", its number), and any
        other with its slot.
    first_spare : int
        The rows from this one on are scratch.
    width : int
        Doubles in a vector.
    extent : Extent, optional
        Without it, a row is as many vectors long as the argument `vectors` says.

    Attributes
    ----------
    rows : int
        How many rows the function needs in all.
    """

    def __init__(
        self,
        results: Mapping[Node, Node],
        first_spare: int,
        width: int,
        extent: Extent | None = None,
    ) -> None:
        self.rows = first_spare
        self._extent = extent
        self._channels: list[int] = []
        self._writer = Writer(width)
        self._kept: dict[Node, int] = {}
        self._spare: list[int] = []

        rounds = _plan(results)
        self._last_use = {node: i for i, part in enumerate(rounds) for node in part.used}
        wide = {target.label[1]: value for target, value in results.items() if target.wide}
        for i, part in enumerate(rounds):
            self._writer.compute(part.used, "%slots")
            self._round(i, part, {} if part.barriers else wide)
        narrow = {target: value for target, value in results.items() if not target.wide}
        self._writer.assign(narrow, "%slots")

    def text(self, name: str) -> str:
        return self._writer.function(name, "ptr %slots, ptr %rows, i64 %vectors, ptr %context")

    def _round(self, i: int, part: _Round, stores: dict[int, Node]) -> None:
        writer = self._writer
        reductions = [node for node in part.barriers if node.op in _REDUCTIONS]
        calls = [node for node in part.barriers if node.op == "call"]
        # A call works in place, so its argument is stored in the row that is to hold its result.
        for node in calls:
            self._kept[node] = self._spare_row()
            stores = stores | {self._kept[node]: node.args[0]}

        self._loop(i, part.body, reductions, stores)

        writer.names = {node: name for node, name in writer.names.items() if not node.wide}
        for k, node in enumerate(reductions):
            writer.names[node] = self._across_lanes(_REDUCTIONS[node.op][0], f"%sum{i}.{k}")
        for node in calls:
            self._call(node)
        for node in [node for node in self._kept if self._last_use.get(node, i) <= i]:
            self._spare.append(self._kept.pop(node))

    def _loop(
        self, i: int, body: list[Node], reductions: list[Node], stores: dict[int, Node]
    ) -> None:
        writer, lines, vector = self._writer, self._writer.lines, self._writer.vector
        lines += [f"br label %before{i}", f"before{i}:", f"br label %loop{i}", f"loop{i}:"]
        index = writer.line(f"phi i64 [0, %before{i}], [%next{i}, %loop{i}]")
        sums = []
        for k, node in enumerate(reductions):
            first = writer.constant(_REDUCTIONS[node.op][1])
            sums.append(writer.line(f"phi {vector} [{first}, %before{i}], [%sum{i}.{k}, %loop{i}]"))
        here = writer.address("%rows", index)

        def fetch(node: Node) -> str:
            if node not in writer.names:
                row = node.label[1] if node.op == "input" else self._kept[node]
                writer.names[node] = writer.load(self._address(here, row))
            return writer.names[node]

        labels = [node.label for node in body if node.op == "received"]
        channels = {label: self._channel(k) for k, label in enumerate(labels)}

        def computed(node: Node) -> str:
            if node.op == "received":
                return writer.load(self._address(here, channels[node.label]))
            if node.op == "passed":
                assert self._extent is not None
                own = self._address(here, channels[node.label])
                writer.store(fetch(node.args[0]), writer.address(own, self._extent.level))
            if node.op in ("passed", "closed"):
                return fetch(node.args[0])
            return writer.operation(node.op, *map(fetch, node.args))

        for node in (node for node in body if node.op != "input"):
            writer.names[node] = computed(node)
            if self._last_use.get(node, i) > i and node.op not in TESTS:
                self._kept[node] = self._spare_row()
                writer.store(writer.names[node], self._address(here, self._kept[node]))
        for k, node in enumerate(reductions):
            joined = writer.operation(_REDUCTIONS[node.op][0], sums[k], fetch(node.args[0]))
            lines.append(f"%sum{i}.{k} = bitcast {vector} {joined} to {vector}")
        # All are fetched before any is stored, since a row may also be an input.
        for row, name in [(row, fetch(value)) for row, value in stores.items()]:
            writer.store(name, self._address(here, row))

        lines.append(f"%next{i} = add i64 {index}, 1")
        length = self._extent.vectors if self._extent else "%vectors"
        more = writer.line(f"icmp slt i64 %next{i}, {length}")
        lines += [f"br i1 {more}, label %loop{i}, label %after{i}", f"after{i}:"]

    def _address(self, base: str, row: int) -> str:
        if self._extent:
            return self._writer.address(
                base, row * stride_of(self._extent.vectors, self._writer.width)
            )
        return self._writer.address(base, self._writer.line(f"mul i64 %vectors, {row}"))

    def _call(self, node: Node) -> None:
        writer = self._writer
        arguments = ["ptr %context", f"ptr {self._address('%rows', self._kept[node])}"]
        for number in _arguments(node)[1:]:
            lane = writer.line(f"extractelement {writer.vector} {writer.names[number]}, i32 0")
            arguments.append(f"double {lane}")
        writer.lines.append(f"call void @{node.label[0]}({', '.join(arguments)})")

    def _channel(self, number: int) -> int:
        """A row for a recurrence. Its first level stays 0, and its last runs into a second row."""
        if number == len(self._channels):
            self._channels.append(self.rows)
            self.rows += 2
        return self._channels[number]

    def _spare_row(self) -> int:
        if self._spare:
            return self._spare.pop()
        self.rows += 1
        return self.rows - 1

    def _across_lanes(self, op: str, value: str) -> str:
        """Join the lanes of a vector pair by pair, which leaves the result in every lane."""
        writer, vector, width = self._writer, self._writer.vector, self._writer.width
        for bit in range(width.bit_length() - 1):
            order = ", ".join(f"i32 {lane ^ (1 << bit)}" for lane in range(width))
            shuffle = f"shufflevector {vector} {value}, {vector} undef, <{width} x i32> <{order}>"
            value = writer.operation(op, value, writer.line(shuffle))
        return value
