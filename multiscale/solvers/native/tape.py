"""A graph as a tape: a table of instructions that one compiled interpreter runs.

Making a tape costs a few microseconds for each operation and no compilation, which is what lets a
small job start at once. The interpreter takes about two nanoseconds for each.
"""

import ctypes
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from multiscale.model.operations import ORDINARY
from multiscale.solvers.arithmetic.graph import OPERATIONS, TRIGONOMETRIC, Node, upstream
from multiscale.solvers.native.library import Library, template
from multiscale.solvers.native.vectors import c_name

_CODES = {op: code for code, op in enumerate(("stop", "copy", *OPERATIONS))}
# The interpreter rounds each operation on its own, so its ordinary ones are exact.
_CODES |= {op: _CODES[ordinary] for op, ordinary in ORDINARY.items()}
_FROM_LIBRARY = (*TRIGONOMETRIC, "exp", "log", "log10", "log2")

# How the interpreter computes `%@` from its operands %x and %y. A test gives 1 or 0.
_TESTS = {
    "less": "%@.test = fcmp olt double %x, %y",
    "less_equal": "%@.test = fcmp ole double %x, %y",
    "equal": "%@.test = fcmp oeq double %x, %y",
    "not_equal": "%@.test = fcmp une double %x, %y",
    "isfinite": "%@.zero = fsub double %x, %x; %@.test = fcmp ord double %@.zero, 0.0",
    "logical_and": "%@.both = fmul double %x, %y; %@.test = fcmp one double %@.both, 0.0",
    "logical_or": "%@.any = fadd double %x, %y; %@.test = fcmp one double %@.any, 0.0",
    "logical_not": "%@.test = fcmp oeq double %x, 0.0",
}
_CASES = {
    "copy": "%@ = bitcast double %x to double",
    "add": "%@ = fadd double %x, %y",
    "subtract": "%@ = fsub double %x, %y",
    "multiply": "%@ = fmul double %x, %y",
    "divide": "%@ = fdiv double %x, %y",
    "negative": "%@ = fneg double %x",
    "power": "%@ = call double @pow(double %x, double %y)",
    "sqrt": "%@ = call double @llvm.sqrt.f64(double %x)",
    "abs": "%@ = call double @llvm.fabs.f64(double %x)",
    "floor": "%@ = call double @llvm.floor.f64(double %x)",
    "minimum": "%@ = call double @llvm.minimum.f64(double %x, double %y)",
    "maximum": "%@ = call double @llvm.maximum.f64(double %x, double %y)",
    "sign": (
        "%@.signed = fcmp one double %x, 0.0;"
        "%@.one = call double @llvm.copysign.f64(double 1.0, double %x);"
        "%@ = select i1 %@.signed, double %@.one, double %x"
    ),
    "where": (
        "%@.z = call double @operand(ptr %memory, ptr %instruction, i64 4);"
        "%@.test = fcmp une double %x, 0.0;"
        "%@ = select i1 %@.test, double %y, double %@.z"
    ),
    **{op: f"%@ = call double @{c_name(op)}(double %x)" for op in _FROM_LIBRARY},
    **{op: f"{test}; %@ = uitofp i1 %@.test to double" for op, test in _TESTS.items()},
}


class Interpreter:
    """The function (ptr tape, ptr memory), for Python to call and by its address."""

    def __init__(self) -> None:
        self._library = Library(template(__package__, "interpreter.ll", _interpreter_parts()), 1)
        self._run = self._library.function("run", ctypes.c_void_p, ctypes.c_void_p)
        self.address = self._library.address("run")

    def run(self, tape: np.ndarray, memory: np.ndarray) -> None:
        self._run(tape.ctypes.data, memory.ctypes.data)


@cache
def interpreter() -> Interpreter:
    """Whoever uses its address must hold on to it, since two threads may each make one."""
    return Interpreter()


def _interpreter_parts() -> dict[str, str]:
    """What interpreter.ll leaves open: a case for each operation."""
    blocks = [
        "\n".join([f"do.{op}:", *case.replace("%@", f"%{op}").split(";"), "br label %store"])
        for op, case in _CASES.items()
    ]
    return {
        "labels": " ".join(f"i32 {_CODES[op]}, label %do.{op}" for op in _CASES),
        "cases": "\n".join(blocks),
        "results": ", ".join(f"[%{op}, %do.{op}]" for op in _CASES),
        "library": "\n".join(f"declare double @{c_name(op)}(double)" for op in _FROM_LIBRARY),
    }


class Tapes:
    """Tapes that share one memory, in which each node has its own place.

    Parameters
    ----------
    varying, fixed : sequences of Node
        The inputs, which take the first places in this order. What depends on `fixed` alone goes
        on the tape `setup`, to be run once before the others.
    outputs : mapping
        For each tape, the nodes whose values it leaves side by side.

    Attributes
    ----------
    memory : ndarray, shape (places,)
        Holds the constants. Each user takes a copy.
    tapes : dict of ndarray, shape (instructions, 5)
        An instruction is an operation's code, the place of its result, and three of operands.
    results : dict of slice
        Where each tape leaves its outputs.
    """

    def __init__(
        self, varying: Sequence[Node], fixed: Sequence[Node], outputs: Mapping[str, Sequence[Node]]
    ) -> None:
        inputs = [*varying, *fixed]
        needed = {name: upstream(nodes) for name, nodes in outputs.items()}
        nodes = list(dict.fromkeys([*inputs, *(node for part in needed.values() for node in part)]))
        self._places = {node: place for place, node in enumerate(nodes)}

        # The level of a node is the length of the longest chain that leads to it.
        self._levels = dict.fromkeys(nodes, 0)
        varies = set(varying)
        for node in (node for node in nodes if node.args):
            self._levels[node] = 1 + max(map(self._levels.__getitem__, node.args))
            if not varies.isdisjoint(node.args):
                varies.add(node)

        self.tapes = {"setup": self._tape([node for node in nodes if node not in varies], [])}
        self.results: dict[str, slice] = {}
        end = len(nodes)
        for name, results in outputs.items():
            copies = [
                (_CODES["copy"], end + i, self._places[node], 0, 0)
                for i, node in enumerate(results)
            ]
            self.tapes[name] = self._tape([node for node in needed[name] if node in varies], copies)
            self.results[name] = slice(end, end + len(results))
            end += len(results)

        self.memory = np.zeros(end)
        self.memory[: len(nodes)] = [node.label if node.op == "constant" else 0 for node in nodes]

    def _tape(self, nodes: list[Node], copies: Sequence[tuple[int, ...]]) -> np.ndarray:
        # Within a level, like operations follow each other, so the processor foresees its jumps.
        ordered = sorted((n for n in nodes if n.args), key=lambda n: (self._levels[n], n.op))
        place = self._places.__getitem__
        table = [(_CODES[n.op], place(n), *map(place, n.args), 0, 0)[:5] for n in ordered]
        return np.array([*table, *copies, (_CODES["stop"], 0, 0, 0, 0)], np.int32)
