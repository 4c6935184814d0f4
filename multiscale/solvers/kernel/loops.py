"""A graph with wide nodes as loops over the cells: one for each round of totals.

A shared value fills a whole vector, so that both kinds of node take the same instructions. A wide
value is computed in the first loop that needs it, and kept in a row if a later one does too.
"""

from collections import defaultdict
from typing import Any

from multiscale.solvers.kernel.graph import REDUCTIONS, Node, upstream
from multiscale.solvers.kernel.llvm import WIDTH, Writer

VECTOR = Writer().vector
_PAIR = {"total": "add", "largest": "max"}


def _is_wide(item: Any) -> bool:
    return isinstance(item, Node) and item.wide


def _rounds(results: dict[int, Any]) -> list[list[Node]]:
    depth: dict[Node, int] = {}
    rounds = defaultdict(list)
    for node in upstream(results.values()):
        depth[node] = max((depth[a] for a in node.args if isinstance(a, Node)), default=0)
        if node.op in REDUCTIONS:
            rounds[depth[node]].append(node)
            depth[node] += 1
    return [rounds[level] for level in sorted(rounds)]


class Loops:
    """The function (ptr shared, ptr rows, i64 vectors), which needs `count` rows of `vectors`.

    `rows` gives the row of each wide slot. The rows from `first_spare` on are scratch.
    """

    def __init__(self, results: dict[int, Any], rows: dict[int, int], first_spare: int) -> None:
        self.writer, self.rows, self.count = Writer(), rows, first_spare
        self.kept: dict[Node, int] = {}
        self.spare: list[int] = []
        stores = {rows[slot]: value for slot, value in results.items() if slot in rows}
        plan = [(totals, [t.args[0] for t in totals]) for totals in _rounds(results)]
        plan.append(([], list(stores.values())))
        done: set[Node] = set()
        self.last_use: dict[Node, int] = {}
        bodies = []
        for i, (_, roots) in enumerate(plan):
            # A test is made again, which is cheaper than keeping it.
            body = upstream(roots, lambda n: not n.wide or (n in done and not n.is_test))
            done.update(body)
            used = [*roots, *(a for node in body for a in node.args)]
            self.last_use |= dict.fromkeys(filter(_is_wide, used), i)
            bodies.append((body, used))
        for i, ((totals, _), (body, used)) in enumerate(zip(plan, bodies, strict=True)):
            self.writer.compute(used, "%shared")
            self._loop(i, body, used, totals, {} if totals else stores)
        shared = {slot: value for slot, value in results.items() if slot not in rows}
        self.writer.assign(shared, "%shared")

    def text(self, name: str) -> str:
        return self.writer.function(name, "ptr %shared, ptr %rows, i64 %vectors")

    def _loop(
        self, i: int, body: list[Node], used: list[Any], totals: list[Node], stores: dict[int, Any]
    ) -> None:
        writer, lines = self.writer, self.writer.lines
        lines += [f"br label %before{i}", f"before{i}:", f"br label %loop{i}", f"loop{i}:"]
        index = writer.line(f"phi i64 [0, %before{i}], [%next{i}, %loop{i}]")
        sums = []
        for k, total in enumerate(totals):
            first = writer.constant(0.0 if total.op == "total" else float("-inf"))
            sums.append(writer.line(f"phi {VECTOR} [{first}, %before{i}], [%sum{i}.{k}, %loop{i}]"))
        here = writer.address("%rows", index)

        def address(row: int) -> str:
            return writer.address(here, writer.line(f"mul i64 %vectors, {row}"))

        def fetch(item: Any) -> str:
            if _is_wide(item) and item not in writer.names:
                row = self.rows[item.args[0]] if item.op == "input" else self.kept[item]
                writer.names[item] = writer.load(address(row))
            return writer.value(item)

        for node in (node for node in body if node.op != "input"):
            writer.names[node] = writer.operation(node.op, *map(fetch, node.args))
            if self.last_use[node] > i and not node.is_test:
                self.kept[node] = self._spare_row()
                writer.store(writer.names[node], address(self.kept[node]))
        for k, total in enumerate(totals):
            added = writer.operation(_PAIR[total.op], sums[k], fetch(total.args[0]))
            lines.append(f"%sum{i}.{k} = bitcast {VECTOR} {added} to {VECTOR}")
        for row, value in [(row, fetch(value)) for row, value in stores.items()]:
            writer.store(value, address(row))
        lines.append(f"%next{i} = add i64 {index}, 1")
        more = writer.line(f"icmp slt i64 %next{i}, %vectors")
        lines += [f"br i1 {more}, label %loop{i}, label %after{i}", f"after{i}:"]
        writer.names = {node: name for node, name in writer.names.items() if not node.wide}
        for k, total in enumerate(totals):
            writer.names[total] = self._across_lanes(_PAIR[total.op], f"%sum{i}.{k}")
        for node in [node for node in self.kept if self.last_use[node] == i]:
            self.spare.append(self.kept.pop(node))

    def _spare_row(self) -> int:
        if self.spare:
            return self.spare.pop()
        self.count += 1
        return self.count - 1

    def _across_lanes(self, op: str, value: str) -> str:
        for bit in range(WIDTH.bit_length() - 1):
            order = ", ".join(f"i32 {lane ^ (1 << bit)}" for lane in range(WIDTH))
            shuffle = f"shufflevector {VECTOR} {value}, {VECTOR} undef, <{WIDTH} x i32> <{order}>"
            value = self.writer.operation(op, value, self.writer.line(shuffle))
        return value
