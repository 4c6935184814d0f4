"""Functions compiled by XLA, with options of their own, and kept in the cache on disk."""

import os
import pickle
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from multiscale.solvers.native import cache
from multiscale.solvers.native.library import processor
from multiscale.solvers.numeric.system import System

# Operations in a field, past which a model is compiled with less optimisation.
MANY_OPERATIONS = 600
# Cells, past which the time goes into long loops and no longer into compiling.
MANY_CELLS = 100


def jitted(
    system: System, key: Hashable, function: Callable[..., Any], batched: bool = False
) -> "Jitted":
    """The compiled form of the first `function` that this System was given with this key."""
    return system.code(key, lambda: Jitted(system, function, batched))


class Jitted:
    """Like `jax.jit`, in float64, and with its results brought back as NumPy arrays.

    A function is traced for each shape of its arguments. What that gives is looked up in the
    cache, so a stored program cannot be out of date.
    """

    def __init__(self, system: System, function: Callable[..., Any], batched: bool = False) -> None:
        self._options = _options(batched or system.size > MANY_CELLS, system.formulas.operations)
        self.traced = jax.jit(function, compiler_options=self._options)
        self._compiled: dict[Hashable, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        arrays, structure = jax.tree.flatten(arguments)
        shapes = [(np.shape(array), getattr(array, "dtype", type(array))) for array in arrays]
        signature: Any = (structure, jax.default_device.value, *shapes)
        with jax.enable_x64(True):
            with self._lock:
                if signature not in self._compiled:
                    self._compiled[signature] = self._compile(arguments)
            return jax.device_get(self._compiled[signature](*arguments))

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        lowered = self.traced.lower(*arguments)
        # Stored code is tied to its devices, and only one CPU is sure to be there next time.
        if not cache.is_on() or jax.default_backend() != "cpu" or jax.device_count() > 1:
            return lowered.compile()
        compiler = f"jax {jax.__version__} {jaxlib.__version__} {self._options}"
        flags = os.environ.get("XLA_FLAGS", "")
        key = cache.key_of([compiler, flags, *processor(), lowered.as_text()])

        if (stored := cache.read(key)) is not None:
            # Whatever XLA has against a stored program, compiling is the remedy.
            with suppress(Exception):
                return serialize_executable.deserialize_and_load(
                    stored, lowered.in_tree, lowered.out_tree
                )
        compiled = lowered.compile()
        # A program that calls back into Python cannot be stored. diffrax's do, to check times.
        with suppress(ValueError, TypeError, AttributeError, RuntimeError, pickle.PicklingError):
            cache.write(key, serialize_executable.serialize(compiled)[0])
        return compiled


def _options(wide: bool, operations: int) -> dict[str, Any]:
    """Options for one compilation on a CPU. They are local to it, unlike XLA_FLAGS."""
    if jax.default_backend() != "cpu":
        return {}
    # YNNPACK's threads cost more than these short sums and products.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    if operations > MANY_OPERATIONS:
        # Above this level LLVM's scheduler takes time and memory in the square of a block's length.
        options["xla_backend_optimization_level"] = 1
    if wide:
        return options | {"xla_cpu_prefer_vector_width": 512}
    # A small model's time goes into compiling, which the older emitters halve.
    return options | {"xla_cpu_use_fusion_emitters": False}
