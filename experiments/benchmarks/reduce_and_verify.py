"""How long `reduce`, `verify` and the study take from cold, and how algebra grows with cells.

Each figure comes from a new process. That of `reduce` leaves out the imports, and the others are
whole commands.
"""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context

from shared.timing import command
from stratified_solve import with_copies

import multiscale
import tamanrasset
from multiscale.formats.bundled import EXAMPLES
from multiscale.reduction.stage import first_stage, reduced_model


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
    reduced_model(stage.source, stage.layer, stage.fast, 1)
    return time.perf_counter() - begun


def main() -> None:
    print(
        "tamanrasset study: {:.1f} s, {:.2f} GB".format(*command("tamanrasset", "study", "--json"))
    )
    seconds = command("tamanrasset", "classic", "boarding-school")[0]
    print(f"the boarding-school fit: {seconds:.1f} s")
    os.environ["PYTHONWARNINGS"] = "ignore"
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        print("model               order 0  order 2   verify")
        for name in sorted(path.stem for path in EXAMPLES.glob("*.toml")):
            if small := multiscale.load(name).small:
                orders = (0, 2) if len(small) == 1 else (0,)
                cells = [f"{fresh.submit(reduce_seconds, name, k).result():6.1f} s" for k in orders]
                seconds = command("multiscale", "verify", name)[0]
                print(f"{name:18} {' '.join(cells):17} {seconds:6.1f} s", flush=True)
        for copies in (1, 10, 100, 1000):
            seconds = fresh.submit(algebra_seconds, copies).result()
            print(f"algebra with {69 * copies:,} cells: {seconds:.2f} s")


if __name__ == "__main__":
    main()
