"""Which driver a job gets.

The choice follows from the size and the form of the job alone. No clock and no cache has a say in
it, so one command always gives the same digits.
"""

from collections.abc import Callable
from functools import cache
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any

from multiscale.errors import InputError
from multiscale.solvers.drivers import layout
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.cells import Cells
from multiscale.solvers.drivers.denormals import sparing_denormals
from multiscale.solvers.drivers.direct import Direct
from multiscale.solvers.drivers.lanes import Lanes
from multiscale.solvers.linalg.blocks import MAX_UNROLLED, is_local, widest_block
from multiscale.solvers.numeric.system import System

Driver = Callable[[Batch, Outcome], None]

DRIVERS = ("direct", "kernel", "xla", "diffrax")

# Past this the kernel for sweeps takes longer to compile than it is likely to save.
MAX_KERNEL_STATES = 64
# So does the kernel for strata, whose code grows with the cube of its shared states and totals.
MAX_KERNEL_BORDER = 12
# It pads every chain of cells to the longest, but not to more than so many times the cells.
MOST_PADDING = 4
# XLA factorises a written-out model as dense, and compiles each of its terms. Past this a sweep on
# a CPU goes to the direct driver, whose cost follows the non-zeros.
MAX_XLA_STATES = 100

# Written out, the cells of a model share a dense Jacobian. That is cheap beside compiling a kernel
# with plain totals up to the first number of states, and beside other compiling up to the second.
FEW_STATES_FOR_KERNEL, FEW_STATES_FOR_XLA = 32, 150
# Operations in the field of all cells, past which writing them out takes as long as compiling.
FEW_OPERATIONS = 20_000
# Even on request, a stratified model is not written out past this many.
MOST_OPERATIONS = 1_000_000
# A dense block of more cells than this costs more than writing them out.
LONG_CHAIN = 40


def kernel_obstacle(system: System) -> str | None:
    """What keeps a model from the kernels."""
    shared, per_cell, _, cells = system.formulas.inputs
    if system.model.constraints:
        return "algebraic states"
    if not (per_cell if cells else shared):
        return "no states to integrate"
    if not cells:
        return f"over {MAX_KERNEL_STATES} states" if shared > MAX_KERNEL_STATES else None
    return system.code("obstacle in cells", lambda: _obstacle_in_cells(system))


def _obstacle_in_cells(system: System) -> str | None:
    if reason := _obstacle_in_decisions(system):
        return reason

    simpler = layout.folded(system).system
    local = [link for link in layout.links_in_steps(simpler) if is_local(link)]
    if len(local) > 1 or not all(map(layout.is_chain, local)):
        return "couplings between neighbours other than one way along one axis"
    if local and layout.padded_share(system.size, local[0]) > MOST_PADDING:
        return "chains of cells whose lengths are very uneven"

    shared, per_cell, links, _ = simpler.formulas.inputs
    if per_cell > MAX_UNROLLED:
        return f"over {MAX_UNROLLED} states in a cell"
    if shared + sum(link.classes for link in links if not is_local(link)) > MAX_KERNEL_BORDER:
        return f"over {MAX_KERNEL_BORDER} shared states and totals, with one for each class"
    return None


def _obstacle_in_decisions(system: System) -> str | None:
    """Only a System from `for_steps` has its switches on states."""
    if all(map(layout.is_total, layout.links_in_decisions(system))):
        return None
    return "couplings other than sum() in a switch or an event"


def check_driver(system: System, driver: str, name: str) -> None:
    """Refuse a driver that was asked for, if it cannot take the model called `name`."""
    if driver == "kernel":
        reason = kernel_obstacle(system) or _obstacle_in_decisions(system.for_steps())
        if reason:
            raise InputError(f"No kernel takes '{name}', which has {reason}. Use xla.")
    if driver == "direct" and system.size * system.formulas.operations > MOST_OPERATIONS:
        raise InputError(
            f"The direct driver writes every cell out, and '{name}' has too many for that. "
            "Leave the driver on auto."
        )


@cache
def may_have_gpu() -> bool:
    """JAX finds a GPU through a plugin, so without one it need not be imported to ask."""
    return bool(find_spec("jax_plugins") or entry_points(group="jax_plugins"))


def _on_gpu() -> bool:
    if not may_have_gpu():
        return False
    import jax

    return jax.default_backend() != "cpu"


def _has_long_chains(system: System) -> bool:
    """Whether many cells act on their neighbours both ways, as in diffusion.

    XLA would invert each chain as a dense block, where the direct driver sees a band.
    """
    inputs = system.formulas.inputs
    return system.code("long chains", lambda: widest_block(inputs.links, inputs.cells) > LONG_CHAIN)


def for_one_solve(system: System) -> str:
    """The direct driver, unless there are many cells."""
    if not system.size:
        return "direct"
    system = system.for_steps()
    obstacle = kernel_obstacle(system)
    compiles_quickly = not obstacle and all(map(layout.is_total, system.formulas.inputs.links))
    few_states = FEW_STATES_FOR_KERNEL if compiles_quickly else FEW_STATES_FOR_XLA
    operations = system.size * system.formulas.operations
    if system.states <= few_states and operations <= FEW_OPERATIONS:
        return "direct"
    if obstacle and _has_long_chains(system) and operations <= MOST_OPERATIONS:
        return "direct"
    # diffrax is no quicker than our own loop under XLA, and the cache cannot keep its code.
    return "xla" if obstacle or _on_gpu() else "kernel"


def for_sweep_on_cpu(system: System) -> str:
    """A kernel if one takes the model. The number of runs has no say, as chunks must not."""
    system = system.for_steps()
    if not kernel_obstacle(system):
        return "kernel"
    if system.size:
        return for_one_solve(system) if _has_long_chains(system) else "xla"
    return "direct" if len(system.shared) > MAX_XLA_STATES else "xla"


def able(system: System, name: str) -> str:
    """The driver that was chosen, unless the solver's own states have made too many for it."""
    return "xla" if name == "kernel" and kernel_obstacle(system) else name


def driver_of(system: System, name: str, watched: bool, solver: Any = None) -> Driver:
    """One of DRIVERS, for a System from `for_steps`.

    It is `watched` for batches with the default atol. `solver` is one of diffrax's, for diffrax.
    """
    if name == "direct":
        return system.code((name, watched), lambda: Direct(system, watched))
    if name == "kernel":
        kernel = Cells if system.size else Lanes
        return system.code((name, watched), lambda: kernel(system, watched))
    # Importing jax takes longer than most small jobs do.
    if name == "xla":
        from multiscale.solvers.drivers.xla import Xla

        return sparing_denormals(system, Xla(system))
    from multiscale.solvers.drivers.with_diffrax import Diffrax

    return sparing_denormals(system, Diffrax(system, solver))
