"""Reduced and error sweeps, threads, and the XLA driver, each beside what it is to be judged by."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import multiscale
from experiments import manual
from experiments.benchmarks.shared.peers import numbalsoda, scipy_lsoda
from experiments.benchmarks.shared.problems import PROBLEMS
from experiments.benchmarks.shared.timing import fastest

RUNS, CHECKED = 20_000, 64
TOLERANCES = 10.0 ** -np.arange(3, 9.1, 0.25)


def plain_loop(_: object) -> float:
    """A tenth of a second of arithmetic on values that stay in the cache."""
    values = np.linspace(0, 1, 2000)
    for _ in range(20_000):
        values = np.sqrt(values + 1.0)
    return float(values[0])


def kinds() -> dict[str, float]:
    model, ranges, times, _ = PROBLEMS["hiv7"]
    sweep = partial(multiscale.sweep, model, multiscale.sample(ranges, RUNS), times)
    full, reduced, error = fastest([partial(sweep, kind=k) for k in ("full", "reduced", "error")])

    implicit = multiscale.load("implicit_manifold")
    design = multiscale.sample({"eps": (1e-6, 1e-2, "log"), "x": (0.5, 2)}, RUNS)
    sweep = partial(multiscale.sweep, implicit, design, np.linspace(0, implicit.time, 11))
    differential, algebraic = fastest([sweep, partial(sweep, kind="reduced")])
    return {
        "Time of a reduced sweep over that of the full one": reduced / full,
        "The same for an error sweep": error / full,
        "The same for `implicit_manifold`, reduced with an algebraic state": algebraic
        / differential,
    }


def threads() -> dict[str, float]:
    model, ranges, times, _ = PROBLEMS["hiv7"]
    sweep = partial(multiscale.sweep, model, multiscale.sample(ranges, RUNS), times)
    small, ranges, times, _ = PROBLEMS["exponentials"]
    short = partial(multiscale.sweep, small, multiscale.sample(ranges, RUNS), times)
    jobs = [partial(job, workers=workers) for job in (sweep, short) for workers in (1, 2)]

    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        jobs += [lambda count=count: list(pool.map(plain_loop, range(count))) for count in (1, 2)]
        one, two, one_short, two_short, alone, together = fastest(jobs, 15)
    return {
        "Speed of two threads over that of one": one / two,
        "The same for `exponentials`": one_short / two_short,
        "The same for two processes of a plain loop": 2 * alone / together,
    }


def under_xla() -> dict[str, float]:
    """At the error of numbalsoda, as in `sweeps.py`."""
    model, ranges, times, share = PROBLEMS["hiv7"]
    design = multiscale.sample(ranges, RUNS)
    columns = [design.get(name, np.full(RUNS, value)) for name, value in model.parameters.items()]
    parameters = np.column_stack(columns)
    exact = scipy_lsoda(model, times)(parameters[:CHECKED], 1e-13, 1e-13 * share)

    def error(paths: np.ndarray) -> float:
        return float(np.max(abs(paths - exact) / abs(exact).max(axis=1, keepdims=True)))

    def ours(rtol: float, runs: int = RUNS) -> np.ndarray:
        part = {name: values[:runs] for name, values in design.items()}
        result = multiscale.sweep(model, part, times, rtol=rtol, atol=share * rtol, driver="xla")
        return np.dstack([result[name] for name in model.states])

    peer = numbalsoda(model, times)
    limit = error(peer(parameters[:CHECKED], 1e-6, 1e-6 * share))
    rtol = next(rtol for rtol in TOLERANCES if error(ours(rtol, CHECKED)) <= limit)
    theirs, own = fastest([partial(peer, parameters, 1e-6, 1e-6 * share), partial(ours, rtol)], 3)
    return {"Speed of the XLA driver on the CPU over numbalsoda's": theirs / own}


def main() -> None:
    rows = kinds() | threads() | under_xla()
    manual.table("sweep-kinds", ["Measure", "Ratio"], [(n, f"{r:.2f}") for n, r in rows.items()])
