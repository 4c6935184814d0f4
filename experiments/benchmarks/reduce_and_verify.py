"""How long `reduce`, `verify` and a fit take from cold, and how algebra grows with cells.

Each figure comes from a new process. That of `reduce` leaves out the imports, and the others are
whole commands.
"""

import os
import time
from contextlib import suppress

import multiscale
import tamanrasset
from experiments import manual
from experiments.benchmarks.shared.problems import with_copies
from experiments.benchmarks.shared.timing import command, in_new_process
from multiscale.formats.bundled import EXAMPLES
from multiscale.reduction.stage import first_stage


def reduce_seconds(name: str, order: int) -> float:
    model, reduce = multiscale.load(name), multiscale.reduce
    begun = time.perf_counter()
    with suppress(multiscale.ReductionError):
        reduce(model, order)
    return time.perf_counter() - begun


def algebra_seconds(copies: int) -> float:
    """Deriving the equations at order 1, once the layer has been followed."""
    stage = first_stage(with_copies(tamanrasset.model("marginal"), copies))
    begun = time.perf_counter()
    stage.at_order(1)
    return time.perf_counter() - begun


def main() -> None:
    os.environ["PYTHONWARNINGS"] = "ignore"
    fit = command("tamanrasset", "classic", "boarding-school")
    small = {
        path.stem: len(multiscale.load(path).small) for path in sorted(EXAMPLES.glob("*.toml"))
    }
    spans = {
        "`reduce` on a bundled test case, order 0": [
            in_new_process(reduce_seconds, name, 0) for name in small if small[name]
        ],
        "The same at order 2": [
            in_new_process(reduce_seconds, name, 2) for name in small if small[name] == 1
        ],
        "`multiscale verify` on a bundled test case": [
            command("multiscale", "verify", name)[0] for name in small if small[name]
        ],
        "The algebra of order 1 and its checks on numbers, from 69 to 69,000 cells": [
            in_new_process(algebra_seconds, copies) for copies in (1, 10, 100, 1000)
        ],
        "`tamanrasset classic boarding-school`, a fit": [fit[0]],
    }
    rows = [[name, f"{manual.span(seconds)} s"] for name, seconds in spans.items()]
    manual.table("cold", ["Job", "Time"], rows)
