"""The kernel for small models, with one run in each lane."""

import ctypes
from importlib.resources import files
from string import Template
from typing import Any

import jax
import numpy as np

from multiscale.solvers.kernel.llvm import WIDTH, Library, Writer, has_wide_registers
from multiscale.solvers.kernel.program import Program, aligned
from multiscale.solvers.runs import ARRIVED, Batch, Outcome
from multiscale.solvers.system import State, System


def in_place(name: str, results: dict[int, Any], width: int = WIDTH) -> str:
    """A function of the slots that stores `results` in them."""
    writer = Writer(width)
    writer.assign(results, "%lanes")
    return writer.function(name, "ptr %lanes")


class Lanes:
    def __init__(self, system: System) -> None:
        program = Program(system)
        self.slots, self.size = program.slots, program.size
        # A few states make chains too short to keep the processor busy with one vector.
        self.width = width = WIDTH * (2 if len(system.shared) <= 5 and has_wide_registers() else 1)
        run, (low, high) = self.slots.run, self.slots.constants.switches
        self.loaded = int(run.t0)
        places = {"due": self.slots.due, "status": run.status, "kept": run.kept, "t": run.t}
        places |= {"low": low, "high": high, "shown": self.slots.shown.shared[0]}
        places |= {name: self.size + i for i, name in enumerate(("owner", "saved", "stop"))}
        driver = Template(files(__package__).joinpath("lanes.ll").read_text("utf-8")).substitute(
            {name: width * int(slot) for name, slot in places.items()},
            width=width,
            vector=Writer(width).vector,
            ones=Writer(width).constant(1.0),
            arrived=ARRIVED,
            loaded=self.loaded,
            states=len(system.shared),
        )
        functions = (
            in_place(name, getattr(program, name), width) for name in ("attempt", "observe")
        )
        self._library = Library(driver + "".join(functions), width)
        pointer, count = ctypes.c_void_p, ctypes.c_int64
        self._solve = self._library.function("solve", pointer, *[pointer, count] * 3, pointer)

    def __call__(self, batch: Batch, into: Outcome) -> State:
        """Also returns where each run stopped."""
        slots, out = self.slots, into.saved.shared
        lanes, records = aligned(self.size + 3, self.width), np.zeros((len(batch), self.loaded))
        records[:, slots.due] = batch.times[0]
        records[:, slots.constants.parameters] = batch.parameters
        records[:, slots.constants.switches] = batch.stops[:, :2]
        records[:, slots.run.t] = batch.stops[:, 0]
        records[:, slots.run.y.shared] = batch.start.shared
        lanes[: self.loaded] = records[0, :, None]
        for slot, value in zip(
            *map(jax.tree.leaves, (slots.settings, batch.settings)), strict=True
        ):
            lanes[slot] = value[..., None]
        times = np.append(batch.times, np.inf)
        stops = np.hstack([batch.stops, batch.stops[:, -1:]])
        self._solve(
            lanes.ctypes.data,
            *(records.ctypes.data, len(batch)),
            *(times.ctypes.data, len(batch.times)),
            *(stops.ctypes.data, stops.shape[1]),
            out.ctypes.data,
        )
        into.status[:], into.steps[:] = records[:, slots.run.status], records[:, slots.run.steps]
        into.reached[:] = records[:, slots.run.t]
        for run in np.flatnonzero(into.status != ARRIVED):
            out[run, batch.times >= records[run, slots.due]] = np.nan
        return State(records[:, slots.run.y.shared], [])
