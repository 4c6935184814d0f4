"""How a sweep's time and memory grow with its runs, its cells and the number of calls."""

import resource
import tempfile
from functools import partial

import numpy as np
from shared.problems import PROBLEMS
from shared.timing import command, fastest
from stratified_solve import with_copies

import multiscale
import tamanrasset


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main() -> None:
    # A child starts with the peak of its parent, so these come first.
    print(f"multiscale --help: {min(command('multiscale', '--help')[0] for _ in range(5)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        words = "multiscale sweep hiv7 --sample eps=1e-6:1e-2:log --runs 1000000 --points 11 --out"
        cost = command(*words.split(), f"{folder}/sweep.nc")
    print("A million runs to disk, from cold: {:.1f} s, {:.2f} GB".format(*cost))
    model, ranges, times, _ = PROBLEMS["hiv7"]
    design, cells, peaks = multiscale.sample(ranges, 64), multiscale.load("hiv_cells"), []
    for call in range(1100):
        values = {"delta": 1 + call / 1e4}
        multiscale.sweep(model.with_values(values), design, times)
        multiscale.simulate(model.with_values(values), times)
        multiscale.simulate(cells.with_values(values), times)
        peaks.append(peak_megabytes())
    print(f"Memory over a thousand calls with new values: {peaks[-1] - peaks[99]:+.1f} MB")
    designs = [multiscale.sample(ranges, runs) for runs in (20_000, 200_000)]
    few, many = fastest([partial(multiscale.sweep, model, d, times) for d in designs], 3)
    print(f"20,000 runs: {few:.3f} s. Ten times as many: {many / few:.1f} times as long")
    by_driver = [partial(multiscale.sweep, model, designs[0], times, driver="xla")]
    print(f"The same 20,000 under XLA: {fastest(by_driver, 2)[0]:.2f} s")
    full, rates = tamanrasset.model(), {"alpha": np.linspace(0.001, 0.004, 32)}
    jobs = [
        partial(multiscale.sweep, m, rates, 2.5 * times, atol=atol, totals=True)
        for m, atol in ((full, 1e-9), (with_copies(full, 10), 1e-10))
    ]
    few, many = fastest(jobs, 3)
    print(
        f"32 runs of 8,065 states: {few:.2f} s. Ten times the cells: {many / few:.1f} times as long"
    )


if __name__ == "__main__":
    main()
