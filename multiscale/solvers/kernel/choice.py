"""Which kernel, if any, can take a model."""

import threading

from multiscale.model.nodes import Total
from multiscale.solvers.blocks import MAX_UNROLLED
from multiscale.solvers.kernel.cells import Cells
from multiscale.solvers.kernel.lanes import Lanes
from multiscale.solvers.system import System

MAX_STATES = 64

_LOCK = threading.Lock()


def obstacle(system: System) -> str | None:
    """What keeps a model from the kernels."""
    if system.model.constraints:
        return "algebraic states"
    if not all(isinstance(node, Total) for node in system.couplings):
        return "couplings other than sum()"
    if not (system.cells if system.size else system.shared):
        return "no states to integrate"
    if not system.size:
        return f"over {MAX_STATES} states" if len(system.shared) > MAX_STATES else None
    if max(len(system.cells), len(system.shared) + len(system.couplings)) > MAX_UNROLLED:
        return f"over {MAX_UNROLLED} states in a cell, or as many shared states and totals"
    return None


def kernel_of(system: System) -> Lanes | Cells:
    with _LOCK:
        if "kernel" not in system.compiled:
            system.compiled["kernel"] = Cells(system) if system.size else Lanes(system)
    return system.compiled["kernel"]
