"""The nodes of a graph as LLVM instructions on vectors of doubles."""

import struct
from collections.abc import Iterable, Mapping

from multiscale.solvers.arithmetic.graph import TRIGONOMETRIC, Node, upstream

# Doubles in a vector of a kernel: one register of AVX-512, or two of AVX2.
WIDTH = 8

_MANTISSA_BITS = 52
# Adding this to a small whole number leaves that number, with the bias of an exponent, in the
# lowest bits.
_BIASED = 2.0**_MANTISSA_BITS + 1023

# `contract` lets a product and a sum fuse into one instruction, with one rounding.
_INSTRUCTIONS = {
    "add": "fadd contract",
    "subtract": "fsub contract",
    "multiply": "fmul contract",
    "divide": "fdiv contract",
    "exact_add": "fadd",
    "exact_multiply": "fmul",
    "exact_divide": "fdiv",
    "negative": "fneg contract",
    "less": "fcmp olt",
    "less_equal": "fcmp ole",
    "equal": "fcmp oeq",
    "not_equal": "fcmp une",
}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor"}
_FROM_LIBRARY = (*TRIGONOMETRIC, "exact_exp", "exact_log", "exact_power", "log10", "log2")


def c_name(op: str) -> str:
    """What the C library calls one of NumPy's functions."""
    op = op.removeprefix("exact_")
    return {"power": "pow"}.get(op, op.replace("arc", "a"))


class Writer:
    """The text of one function. Its methods add lines, and return the name of their result.

    An input of the graph is labelled with its slot. A slot holds one vector.

    Attributes
    ----------
    vector, mask : str
        The types of a value and of a test.
    names : dict
        The name of each node that has been computed.
    """

    def __init__(self, width: int = WIDTH) -> None:
        self.width = width
        self.vector = f"<{width} x double>"
        self.mask = f"<{width} x i1>"
        self.lines: list[str] = []
        self.names: dict[Node, str] = {}

    def constant(self, value: float) -> str:
        text = f"double 0x{struct.pack('>d', value).hex()}"
        return f"<{', '.join([text] * self.width)}>"

    def line(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def address(self, base: str, vectors: int | str) -> str:
        return self.line(f"getelementptr {self.vector}, ptr {base}, i64 {vectors}")

    def load(self, address: str) -> str:
        return self.line(f"load {self.vector}, ptr {address}, align 8")

    def store(self, value: str, address: str) -> None:
        self.lines.append(f"store {self.vector} {value}, ptr {address}, align 8")

    def operation(self, op: str, *args: str) -> str:
        vector, mask = self.vector, self.mask
        if op in _INSTRUCTIONS:
            return self.line(f"{_INSTRUCTIONS[op]} {vector} {', '.join(args)}")
        if op in _INTRINSICS:
            return self.line(f"call {vector} @{self._intrinsic(op)}({vector} {args[0]})")
        match op, args:
            case "where", (test, then, otherwise):
                return self.line(f"select {mask} {test}, {vector} {then}, {vector} {otherwise}")
            case "logical_and" | "logical_or", (a, b):
                return self.line(f"{op.removeprefix('logical_')} {mask} {a}, {b}")
            case "logical_not", (test,):
                return self.line(f"icmp eq {mask} {test}, zeroinitializer")
            case "maximum" | "minimum", (a, b):
                # As in NumPy, a NaN in either argument is passed on.
                first_wins = self.operation("less", *((b, a) if op == "maximum" else (a, b)))
                winner = self.operation("where", first_wins, a, b)
                return self.operation("where", self.operation("not_equal", a, a), a, winner)
            case "two_to", (whole,):
                biased = self.line(f"fadd {vector} {whole}, {self.constant(_BIASED)}")
                return self._shifted("shl", biased, 0.0)
            case "exponent", (value,):
                biased = self._shifted("lshr", value, 2.0**_MANTISSA_BITS)
                return self.operation("subtract", biased, self.constant(_BIASED))
        arguments = ", ".join(f"{vector} {arg}" for arg in args)
        return self.line(f"call {vector} @each_{op}({arguments})")

    def _intrinsic(self, op: str) -> str:
        return f"llvm.{_INTRINSICS[op]}.v{self.width}f64"

    def _shifted(self, direction: str, value: str, pattern: float) -> str:
        """The bits of `value` moved by the width of the mantissa, and joined with `pattern`."""
        whole = f"<{self.width} x i64>"
        places = ", ".join([f"i64 {_MANTISSA_BITS}"] * self.width)
        bits = self.line(f"bitcast {self.vector} {value} to {whole}")
        more = self.line(f"bitcast {self.vector} {self.constant(pattern)} to {whole}")
        moved = self.line(f"{direction} {whole} {bits}, <{places}>")
        joined = self.line(f"or {whole} {moved}, {more}")
        return self.line(f"bitcast {whole} {joined} to {self.vector}")

    def compute(self, roots: Iterable[Node], slots: str) -> None:
        """Whatever `roots` need that is neither wide nor computed already."""
        for node in upstream(roots, lambda node: node.wide or node in self.names):
            if node.op == "constant":
                self.names[node] = self.constant(node.label)
            elif node.op == "input":
                self.names[node] = self.load(self.address(slots, node.label))
            else:
                self.names[node] = self.operation(node.op, *map(self.names.__getitem__, node.args))

    def assign(self, results: Mapping[Node, Node], slots: str) -> None:
        """Store a new value in each of some inputs, once all the old ones have been read."""
        self.compute(results.values(), slots)
        for target, value in results.items():
            self.store(self.names[value], self.address(slots, target.label))

    def function(self, name: str, parameters: str) -> str:
        body = "\n".join(self.lines)
        return f"define void @{name}({parameters}) #0 {{\nentry:\n{body}\nret void\n}}\n"

    def module(self, functions: str) -> str:
        """Functions that Writers of this width made, with what those call."""
        called = [op for op in _FROM_LIBRARY if f"@each_{op}(" in functions]
        declared = [
            f"declare {self.vector} @{self._intrinsic(op)}({self.vector})" for op in _INTRINSICS
        ]
        return "\n".join([functions, *(_lane_by_lane(op, self.width) for op in called), *declared])


def _lane_by_lane(op: str, width: int) -> str:
    """A function of the C library, applied to each lane of a vector."""
    writer = Writer(width)
    vector = writer.vector
    names = ("%x", "%y") if op == "exact_power" else ("%x",)
    result = "undef"
    for lane in range(width):
        parts = [writer.line(f"extractelement {vector} {name}, i32 {lane}") for name in names]
        arguments = ", ".join(f"double {part}" for part in parts)
        value = writer.line(f"call double @{c_name(op)}({arguments})")
        result = writer.line(f"insertelement {vector} {result}, double {value}, i32 {lane}")
    body = "\n".join(writer.lines)
    parameters = ", ".join(f"{vector} {name}" for name in names)
    return (
        f"declare double @{c_name(op)}({', '.join('double' for _ in names)})\n"
        f"define internal {vector} @each_{op}({parameters}) #0 {{\n"
        f"{body}\nret {vector} {result}\n}}\n"
    )


def in_place(name: str, results: Mapping[Node, Node], width: int = WIDTH) -> str:
    """The function (ptr slots) that stores `results`, none of them wide, in their inputs."""
    writer = Writer(width)
    writer.assign(results, "%slots")
    return writer.function(name, "ptr %slots")
