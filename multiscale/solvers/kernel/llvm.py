"""Graph nodes as LLVM instructions on vectors, and compiling those for this processor."""

import ctypes
import struct
import threading
from collections.abc import Callable, Iterable
from typing import Any

import llvmlite.binding as llvm

from multiscale.solvers.kernel.graph import LIBRARY, Node, upstream

WIDTH = 8

_ARITHMETIC = {name: f"f{name} contract" for name in ("add", "sub", "mul", "div", "neg")}
_COMPARISONS = {name: f"fcmp o{name}" for name in ("lt", "le", "gt", "ge", "eq")}
_INSTRUCTIONS = _ARITHMETIC | _COMPARISONS | {"ne": "fcmp une"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor"}
_WIDEST = '"prefer-vector-width"="512" "min-legal-vector-width"="512"'
_LOCK = threading.Lock()


def has_wide_registers() -> bool:
    return bool(llvm.get_host_cpu_features().get("avx512f"))


class Writer:
    """The text of a function's body. `names` has the value of each node that is at hand."""

    def __init__(self, width: int = WIDTH) -> None:
        self.width, self.vector, self.mask = width, f"<{width} x double>", f"<{width} x i1>"
        self.lines: list[str] = []
        self.names: dict[Node, str] = {}

    def constant(self, value: float) -> str:
        text = f"double 0x{struct.pack('>d', value).hex()}"
        return f"<{', '.join([text] * self.width)}>"

    def line(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def value(self, item: Any) -> str:
        return self.names[item] if isinstance(item, Node) else self.constant(item)

    def address(self, base: str, vectors: int | str) -> str:
        return self.line(f"getelementptr {self.vector}, ptr {base}, i64 {vectors}")

    def load(self, address: str) -> str:
        return self.line(f"load {self.vector}, ptr {address}, align 8")

    def store(self, value: str, address: str) -> None:
        self.lines.append(f"store {self.vector} {value}, ptr {address}, align 8")

    def choose(self, test: str, then: str, otherwise: str) -> str:
        return self.line(
            f"select {self.mask} {test}, {self.vector} {then}, {self.vector} {otherwise}"
        )

    def operation(self, op: str, *args: str) -> str:
        if op in _INSTRUCTIONS:
            return self.line(f"{_INSTRUCTIONS[op]} {self.vector} {', '.join(args)}")
        if op in ("and", "or"):
            return self.line(f"{op} {self.mask} {', '.join(args)}")
        if op == "not":
            return self.line(f"icmp eq {self.mask} {args[0]}, zeroinitializer")
        if op == "select":
            return self.choose(*args)
        if op == "two_to":
            # Adding 2^52 leaves a whole number in the low bits, which then move to the exponent.
            biased = self.line(f"fadd {self.vector} {args[0]}, {self.constant(2.0**52 + 1023)}")
            return self._shifted("shl", biased)
        if op == "exponent":
            return self.operation(
                "sub", self._shifted("lshr", args[0], 2.0**52), self.constant(2.0**52 + 1023)
            )
        if op in ("max", "min"):
            # As in JAX, a NaN in either argument is passed on.
            a, b = args
            larger = self.choose(self.operation("gt" if op == "max" else "lt", a, b), a, b)
            return self.choose(self.operation("ne", a, a), a, larger)
        name = f"llvm.{_INTRINSICS[op]}.v{self.width}f64" if op in _INTRINSICS else f"each_{op}"
        return self.line(f"call {self.vector} @{name}({self.vector} {args[0]})")

    def _shifted(self, direction: str, value: str, pattern: float = 0.0) -> str:
        """The bits of `value` moved by the width of the mantissa, and joined with `pattern`."""
        whole, places = f"<{self.width} x i64>", ", ".join(["i64 52"] * self.width)
        bits, more = (
            self.line(f"bitcast {self.vector} {v} to {whole}")
            for v in (value, self.constant(pattern))
        )
        moved = self.line(f"{direction} {whole} {bits}, <{places}>")
        return self.line(
            f"bitcast {whole} {self.line(f'or {whole} {moved}, {more}')} to {self.vector}"
        )

    def compute(self, roots: Iterable[Any], base: str) -> None:
        """What `roots` need that is neither wide nor at hand. Inputs are slots from `base` on."""
        for node in upstream(roots, lambda n: n.wide or n in self.names):
            if node.op == "input":
                self.names[node] = self.load(self.address(base, node.args[0]))
            else:
                self.names[node] = self.operation(node.op, *map(self.value, node.args))

    def assign(self, results: dict[int, Any], base: str) -> None:
        """All are computed before any is stored, since a slot may also be an input."""
        self.compute(results.values(), base)
        for slot, value in results.items():
            self.store(self.value(value), self.address(base, slot))

    def function(self, name: str, parameters: str) -> str:
        body = "\n".join(self.lines)
        return f"define void @{name}({parameters}) #0 {{\nentry:\n{body}\nret void\n}}\n"


def _lane_by_lane(name: str, width: int) -> str:
    """A function of the C library, on each lane."""
    writer, result = Writer(width), "undef"
    vector = writer.vector
    for lane in range(width):
        part = writer.line(f"extractelement {vector} %x, i32 {lane}")
        value = writer.line(f"call double @{name}(double {part})")
        result = writer.line(f"insertelement {vector} {result}, double {value}, i32 {lane}")
    body = "\n".join(writer.lines)
    return (
        f"declare double @{name}(double)\n"
        f"define internal {vector} @each_{name}({vector} %x) #0 {{\n"
        f"{body}\nret {vector} {result}\n}}\n"
    )


class Library:
    """Compiled functions. ctypes releases the GIL while one runs."""

    def __init__(self, text: str, width: int = WIDTH) -> None:
        vector = Writer(width).vector
        parts = [
            text,
            *(_lane_by_lane(name, width) for name in LIBRARY if f"@each_{name}(" in text),
        ]
        parts += [f"declare {vector} @llvm.{n}.v{width}f64({vector})" for n in _INTRINSICS.values()]
        parts.append(f"attributes #0 = {{ nounwind {_WIDEST} }}")
        with _LOCK:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=2, jit=True
            )
            # In the global context, since the collector might free one of our own too early.
            module = llvm.parse_assembly("\n".join(parts))
            module.verify()
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()

    def function(self, name: str, *types: Any) -> Callable[..., None]:
        return ctypes.CFUNCTYPE(None, *types)(self._engine.get_function_address(name))
