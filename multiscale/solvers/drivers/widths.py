"""How many runs XLA makes at a time on a device."""

from typing import Any

from multiscale.solvers.drivers.xla import is_unrolled
from multiscale.solvers.linalg.blocks import is_local, widest_block
from multiscale.solvers.numeric.system import System

# On a CPU the runs' states are to fit the cache: so many values, or under `vmap` the second number.
_VALUES_IN_LANES, _VALUES_UNDER_VMAP = 2048, 4096
_MOST_IN_LANES, _MOST_UNDER_VMAP = 264, 128
# Doubles in a line of the cache.
_LINE = 8

# A GPU gets so many runs at most, in this share of its memory. One that does not say how much it
# has is taken to have so many bytes.
_MOST_ON_A_GPU = 2**14
_MEMORY_SHARE = 0.5
_ASSUMED_BYTES = 2**31
# A run holds so many copies of its saved states, of its states, and of the step's matrix.
_SAVED_COPIES, _STATE_COPIES, _MATRIX_COPIES = 3, 80, 5


def bytes_in_a_run(system: System, times: int, stops: int) -> int:
    """An estimate from above of the memory that one run takes, with so many `times` to save."""
    shared, per_cell, links, cells = system.formulas.inputs
    border = shared + sum(link.classes for link in links if not is_local(link))
    in_a_cell = per_cell + sum(map(is_local, links))
    in_a_block = in_a_cell * widest_block(links, cells)
    matrix = border**2 + in_a_cell * cells * (border + in_a_block)

    inputs = len(system.parameters) + len(system.columns) * cells + 2 * stops
    formulas = system.formulas.operations * max(cells, 1)
    states = system.states * (_SAVED_COPIES * times + _STATE_COPIES)
    return 8 * (2 * inputs + formulas + states + _MATRIX_COPIES * matrix)


def on_a_gpu(device: Any, system: System, times: int, stops: int) -> int:
    """The largest power of two that fits the device's memory."""
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    fitting = int(_MEMORY_SHARE * memory) // bytes_in_a_run(system, times, stops)
    return min(_power_of_two(fitting), _MOST_ON_A_GPU)


def on_a_cpu(system: System) -> int:
    states = max(system.states, 1)
    if not is_unrolled(system):
        return min(_power_of_two(_VALUES_UNDER_VMAP // states), _MOST_UNDER_VMAP)
    # With an odd number of lines in a row, the rows do not evict each other from the cache.
    lines = (_VALUES_IN_LANES // states // _LINE) | 1
    return min(_LINE * lines, _MOST_IN_LANES)


def _power_of_two(most: int) -> int:
    return 2 ** max(most.bit_length() - 1, 0)
