"""How a sweep's time and memory grow with its runs, its cells and the number of calls."""

import resource
import tempfile
from functools import partial

import numpy as np

import multiscale
import tamanrasset
from experiments import manual
from experiments.benchmarks.shared.problems import PROBLEMS, with_copies
from experiments.benchmarks.shared.timing import command, fastest


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main() -> None:
    # A child starts with the peak of its parent, so these come first.
    rows = {
        "`multiscale --help`": f"{min(command('multiscale', '--help')[0] for _ in range(5)):.2f} s"
    }
    with tempfile.TemporaryDirectory() as folder:
        words = "multiscale sweep hiv7 --sample eps=1e-6:1e-2:log --runs 1000000 --points 11 --out"
        cost = command(*words.split(), f"{folder}/sweep.nc")
    rows["A million runs to disk, from cold"] = "{} s, in {} GB".format(*map(manual.rounded, cost))
    model, ranges, times, _ = PROBLEMS["hiv7"]
    design, cells, peaks = multiscale.sample(ranges, 64), multiscale.load("hiv_cells"), []
    for call in range(1100):
        values = {"delta": 1 + call / 1e4}
        multiscale.sweep(model.with_values(values), design, times)
        multiscale.simulate(model.with_values(values), times)
        multiscale.simulate(cells.with_values(values), times)
        peaks.append(peak_megabytes())
    rows["Memory over a thousand calls with new values"] = f"{peaks[-1] - peaks[99]:+.1f} MB"
    designs = [multiscale.sample(ranges, runs) for runs in (20_000, 200_000)]
    jobs = [partial(multiscale.sweep, model, design, times) for design in designs]
    few, many = fastest(jobs, 3)
    rows["Ten times the runs, from 20,000"] = f"{manual.rounded(many / few)} times as long"
    full, rates = tamanrasset.model(), {"alpha": np.linspace(0.001, 0.004, 32)}
    jobs = [
        partial(multiscale.sweep, m, rates, 2.5 * times, atol=atol, totals=True)
        for m, atol in ((full, 1e-9), (with_copies(full, 10), 1e-10))
    ]
    few, many = fastest(jobs, 3)
    rows["Ten times the cells, from 8,065 states"] = f"{manual.rounded(many / few)} times as long"
    manual.table("sweep-growth", ["Measure", "Result"], rows.items())
