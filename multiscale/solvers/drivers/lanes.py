"""The kernel for sweeps of small models, with one run in each lane of a vector."""

import ctypes

import numpy as np

from multiscale.solvers.arithmetic.state import leaves
from multiscale.solvers.drivers.batch import Batch, Outcome
from multiscale.solvers.drivers.program import Program, aligned, slots_of
from multiscale.solvers.native.library import Library, has_wide_registers, template
from multiscale.solvers.native.vectors import WIDTH, Writer, in_place
from multiscale.solvers.numeric.system import System
from multiscale.solvers.step.control import Status

# So few states make chains too short to keep the processor busy with one vector of AVX-512.
_FEW_STATES = 5
# The slots that lanes.ll keeps for itself, after those of the program.
_OWN_SLOTS = ("owner", "saved", "stop")


class Lanes:
    """lanes.ll repeats the step, and gives a lane the next run as soon as it is free.

    A run goes in and comes out as a record: the values of the slots that come before `run.t0`.
    """

    def __init__(self, system: System, watched: bool) -> None:
        program = Program.of(system, watched)
        run = program.run
        doubled = len(system.shared) <= _FEW_STATES and has_wide_registers()
        self._width = width = WIDTH * (2 if doubled else 1)
        self._slot_count = program.slots + len(_OWN_SLOTS)
        self._record_length = run.t0.label

        low, high = program.constants.switches
        named = {"due": program.due, "low": low, "high": high, "shown": program.shown.shared[0]}
        named |= {"status": run.status, "steps": run.steps, "kept": run.kept, "t": run.t}
        named["left"] = program.left
        self._slot = {name: node.label for name, node in named.items()}
        self._slot |= {name: program.slots + i for i, name in enumerate(_OWN_SLOTS)}
        self._parameters = slots_of(program.constants.parameters)
        self._states = slots_of(run.y)
        self._watch = run.watch
        self._settings = slots_of(program.settings)

        writer = Writer(width)
        values = {name: width * slot for name, slot in self._slot.items()}
        values |= {"width": width, "vector": writer.vector, "ones": writer.constant(1.0)}
        values |= {"loaded": self._record_length, "states": len(system.shared)}
        values["iterations"] = program.iterations
        text = template(__package__, "lanes.ll", values | {"arrived": float(Status.ARRIVED)})
        text += in_place("attempt", program.attempt, width)
        text += in_place("observe", program.observe, width)
        text += in_place("newton", program.newton, width)
        self._library = Library(writer.module(text))
        pointer, count = ctypes.c_void_p, ctypes.c_int64
        self._solve = self._library.function("solve", pointer, *[pointer, count] * 3, pointer)

    def __call__(self, batch: Batch, into: Outcome) -> None:
        slot, saved = self._slot, into.saved.shared
        records = np.zeros((len(batch), self._record_length))
        records[:, slot["due"]] = batch.times[0]
        records[:, self._parameters] = batch.parameters
        records[:, [slot["low"], slot["high"]]] = batch.stops[:, :2]
        records[:, slot["t"]] = batch.stops[:, 0]
        records[:, self._states] = batch.start.shared
        if self._watch is not None:
            records[:, self._watch.guess.label] = batch.guess
            records[:, slots_of(self._watch.sizes)] = np.abs(batch.start.shared)

        # A lane that never gets a run repeats the first, so that it computes with finite numbers.
        lanes = aligned(self._slot_count, self._width)
        lanes[: self._record_length] = records[0, :, None]
        lanes[self._settings] = np.hstack(leaves(batch.settings))[:, None]
        times = np.append(batch.times, np.inf)
        stops = np.hstack([batch.stops, batch.stops[:, -1:]])
        self._solve(
            lanes.ctypes.data,
            *(records.ctypes.data, len(batch)),
            *(times.ctypes.data, len(batch.times)),
            *(stops.ctypes.data, stops.shape[1]),
            saved.ctypes.data,
        )

        into.status[:] = records[:, slot["status"]]
        into.steps[:] = records[:, slot["steps"]]
        into.reached[:] = records[:, slot["t"]]
        if self._watch is not None:
            into.alarm[:] = records[:, self._watch.alarm.label]
        if into.last is not None:
            into.last.shared[:] = records[:, self._states]
        for run in np.flatnonzero(into.status != Status.ARRIVED):
            saved[run, batch.times >= records[run, slot["due"]]] = np.nan
