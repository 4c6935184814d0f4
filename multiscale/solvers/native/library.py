"""LLVM text compiled for this processor, and loaded into this process."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache as once
from importlib.resources import files
from string import Template
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from multiscale.solvers.native import cache

# LLVM's global context takes one thread at a time.
_LOCK = threading.Lock()

# Every function has the attributes #0. Without the first two, a vector that is spilled to the stack
# may straddle two lines of the cache. Without the widths LLVM halves the vectors of AVX-512.
_ATTRIBUTES = (
    'attributes #0 = { alignstack=64 "stackrealign" nounwind '
    '"prefer-vector-width"="512" "min-legal-vector-width"="512" }'
)


@once
def processor() -> tuple[str, str, str]:
    """The target triple, the processor's name and its features."""
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def has_wide_registers() -> bool:
    return "+avx512f" in processor()[2].split(",")


def template(package: str, name: str, values: dict[str, Any]) -> str:
    """A file of LLVM text in one of our packages, with each $name filled in."""
    return Template(files(package).joinpath(name).read_text("utf-8")).substitute(values)


class Library:
    """Compiled functions, which live as long as this object. ctypes frees the GIL while one runs.

    Parameters
    ----------
    text : str
        An LLVM module. It goes straight to the code generator, with no pass before it.
    level : int
        The code generator's effort, from 0 to 3.
    """

    def __init__(self, text: str, level: int = 2) -> None:
        text = f"{text}\n{_ATTRIBUTES}\n"
        triple, name, features = processor()
        compiler = f"llvmlite {llvmlite.__version__} {llvm.llvm_version_info} level {level}"
        key = cache.key_of([compiler, triple, name, features, text])
        code = cache.read(key)

        with _LOCK:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            target = llvm.Target.from_triple(triple)
            machine = target.create_target_machine(name, features, opt=level, jit=True)
            if code is None:
                code = _compile(text, machine)
                cache.write(key, code)
            # Fresh code is loaded just as stored code is, so the two cannot differ.
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _LOCK:
            return int(self._engine.get_function_address(name))

    def function(self, name: str, *types: Any, returns: Any = None) -> Callable[..., Any]:
        """A function by its name and the ctypes of its arguments."""
        return ctypes.CFUNCTYPE(returns, *types)(self.address(name))


def _compile(text: str, machine: Any) -> bytes:
    # In the global context, since the collector might free one of our own before its module.
    with llvm.parse_assembly(text) as module:
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        return bytes(machine.emit_object(module))
