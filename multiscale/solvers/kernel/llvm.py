"""Graph nodes as LLVM instructions on vectors, and compiling those for this processor."""

import ctypes
import struct
import threading
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm

from multiscale.solvers.kernel.graph import LIBRARY, Node

WIDTH = 8
VECTOR, MASK = f"<{WIDTH} x double>", f"<{WIDTH} x i1>"

_ARITHMETIC = {name: f"f{name} contract" for name in ("add", "sub", "mul", "div", "neg")}
_COMPARISONS = {name: f"fcmp o{name}" for name in ("lt", "le", "gt", "ge", "eq")}
_INSTRUCTIONS = _ARITHMETIC | _COMPARISONS | {"ne": "fcmp une"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor"}
_WIDEST = '"prefer-vector-width"="512" "min-legal-vector-width"="512"'
_LOCK = threading.Lock()


def constant(value: float) -> str:
    text = f"double 0x{struct.pack('>d', value).hex()}"
    return f"<{', '.join([text] * WIDTH)}>"


class Writer:
    """The text of a function's body. `names` has the value of each node that is at hand."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.names: dict[Node, str] = {}

    def line(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def value(self, item: Any) -> str:
        return self.names[item] if isinstance(item, Node) else constant(item)

    def address(self, base: str, vectors: int | str) -> str:
        return self.line(f"getelementptr {VECTOR}, ptr {base}, i64 {vectors}")

    def load(self, address: str) -> str:
        return self.line(f"load {VECTOR}, ptr {address}, align 8")

    def store(self, value: str, address: str) -> None:
        self.lines.append(f"store {VECTOR} {value}, ptr {address}, align 8")

    def choose(self, test: str, then: str, otherwise: str) -> str:
        return self.line(f"select {MASK} {test}, {VECTOR} {then}, {VECTOR} {otherwise}")

    def operation(self, op: str, *args: str) -> str:
        if op in _INSTRUCTIONS:
            return self.line(f"{_INSTRUCTIONS[op]} {VECTOR} {', '.join(args)}")
        if op in ("and", "or"):
            return self.line(f"{op} {MASK} {', '.join(args)}")
        if op == "not":
            return self.line(f"icmp eq {MASK} {args[0]}, zeroinitializer")
        if op == "select":
            return self.choose(*args)
        if op in ("max", "min"):
            # As in JAX, a NaN in either argument is passed on.
            a, b = args
            larger = self.choose(self.operation("gt" if op == "max" else "lt", a, b), a, b)
            return self.choose(self.operation("ne", a, a), a, larger)
        name = f"llvm.{_INTRINSICS[op]}.v{WIDTH}f64" if op in _INTRINSICS else f"each_{op}"
        return self.line(f"call {VECTOR} @{name}({', '.join(f'{VECTOR} {a}' for a in args)})")

    def compute(self, node: Node) -> None:
        self.names[node] = self.operation(node.op, *map(self.value, node.args))

    def function(self, name: str, parameters: str) -> str:
        body = "\n".join(self.lines)
        return f"define void @{name}({parameters}) #0 {{\nentry:\n{body}\nret void\n}}\n"


def _lane_by_lane(name: str) -> str:
    """A function of the C library, on each lane."""
    arguments, writer, result = "ab" if name == "pow" else "a", Writer(), "undef"
    for lane in range(WIDTH):
        parts = (writer.line(f"extractelement {VECTOR} %{a}, i32 {lane}") for a in arguments)
        value = writer.line(f"call double @{name}({', '.join(f'double {p}' for p in parts)})")
        result = writer.line(f"insertelement {VECTOR} {result}, double {value}, i32 {lane}")
    body, parameters = "\n".join(writer.lines), ", ".join(f"{VECTOR} %{a}" for a in arguments)
    return (
        f"declare double @{name}({', '.join(['double'] * len(arguments))})\n"
        f"define internal {VECTOR} @each_{name}({parameters}) #0 {{\n"
        f"{body}\nret {VECTOR} {result}\n}}\n"
    )


class Library:
    """Compiled functions. ctypes releases the GIL while one runs."""

    def __init__(self, text: str) -> None:
        parts = [text, *(_lane_by_lane(name) for name in LIBRARY if f"@each_{name}(" in text)]
        parts += [f"declare {VECTOR} @llvm.{n}.v{WIDTH}f64({VECTOR})" for n in _INTRINSICS.values()]
        parts.append(f"attributes #0 = {{ nounwind {_WIDEST} }}")
        with _LOCK:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=2, jit=True
            )
            module = llvm.parse_assembly("\n".join(parts), llvm.create_context())
            module.verify()
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()

    def function(self, name: str, *types: Any) -> Callable[..., None]:
        return ctypes.CFUNCTYPE(None, *types)(self._engine.get_function_address(name))
