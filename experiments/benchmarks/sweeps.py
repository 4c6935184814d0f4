"""Work against precision for sweeps, beside five other solvers. Names of models may be given.

The error is the largest over the first 64 runs and the 11 saved times, relative to the largest
value of each state in its run. It is measured against SciPy's LSODA at rtol 1e-13. For the ratios,
a peer runs at rtol 1e-6 and multiscale at the loosest tolerance whose error is no larger.
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from shared.peers import PEERS, scipy_lsoda
from shared.problems import PROBLEMS, Problem
from shared.timing import fastest, seconds

import multiscale

RUNS, CHECKED = 20_000, 64
OURS, THEIRS = 10.0 ** -np.arange(3, 9.1, 0.25), (1e-4, 1e-6, 1e-8)


def compare(name: str, problem: Problem, ax: Axes) -> None:
    model, times, share = problem.model, problem.times, problem.atol_over_rtol
    design = multiscale.sample(problem.ranges, RUNS)
    parameters = np.column_stack(
        [design.get(n, np.full(RUNS, value)) for n, value in model.parameters.items()]
    )
    exact = scipy_lsoda(model, times)(parameters[:CHECKED], 1e-13, 1e-13 * share)

    def error(paths: np.ndarray) -> float:
        return float(np.max(abs(paths[:CHECKED] - exact) / abs(exact).max(axis=1, keepdims=True)))

    def ours(rtol: float, runs: int = RUNS) -> object:
        part = {n: values[:runs] for n, values in design.items()}
        return multiscale.sweep(model, part, times, rtol=rtol, atol=share * rtol)

    first = seconds(partial(ours, 1e-6, CHECKED))
    results = [ours(rtol, CHECKED) for rtol in OURS]
    errors = np.array([error(np.dstack([r[n] for n in model.states])) for r in results])
    costs = fastest([partial(ours, rtol) for rtol in OURS[::4]], 2) / RUNS
    ax.loglog(errors[::4], 1e6 * costs, "ko-", label="multiscale")
    where = "{driver} on {device}".format(**results[0].attrs)
    print(f"\n{name}, {model.size} states: {where}, first call {first:.1f} s")
    for peer, (build, runs) in PEERS.items():
        begun = time.perf_counter()
        solve = build(model, times)
        solve(parameters[:CHECKED], 1e-4, 1e-4 * share)
        first = time.perf_counter() - begun
        found = [error(solve(parameters[:CHECKED], rtol, share * rtol)) for rtol in THEIRS]
        jobs = [partial(solve, parameters[:runs], rtol, share * rtol) for rtol in THEIRS]
        i = int(np.argmax(errors <= found[1])) if errors[-1] <= found[1] else -1
        repeats = 5 if runs == RUNS else 1
        *theirs, own = (
            fastest([*jobs, partial(ours, OURS[i])], repeats) * 1e6 / [runs, runs, runs, RUNS]
        )
        ax.loglog(found, theirs, ".-", label=peer)
        print(
            f"  {peer:17}{theirs[1]:9.1f} us ({found[1]:.1e})   multiscale {own:5.1f} us "
            f"({errors[i]:.1e})   ratio {theirs[1] / own:6.1f}   first call {first:.1f} s",
            flush=True,
        )
    ax.set(title=name, xlabel="error", ylabel="microseconds a run")
    ax.grid(alpha=0.25)


def main() -> None:
    figure, path = Figure(figsize=(10, 6.6), layout="constrained"), Path("results/sweeps.png")
    for i, name in enumerate(sys.argv[1:] or PROBLEMS, 1):
        compare(name, PROBLEMS[name], ax := figure.add_subplot(2, 3, i))
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
