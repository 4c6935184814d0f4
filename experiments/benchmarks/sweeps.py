"""Work against precision for sweeps, beside five other solvers.

The error is the largest over the first 64 runs and the 11 saved times, relative to the largest
value of each state in its run. It is measured against SciPy's LSODA at rtol 1e-13. For the ratios,
a peer runs at rtol 1e-6 and multiscale at the loosest tolerance whose error is no larger.
"""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import multiscale
from experiments import manual
from experiments.benchmarks.shared.peers import PEERS, scipy_lsoda
from experiments.benchmarks.shared.problems import PROBLEMS, Problem
from experiments.benchmarks.shared.timing import fastest, machine, seconds

RUNS, CHECKED = 20_000, 64
OURS, THEIRS = 10.0 ** -np.arange(3, 9.1, 0.25), (1e-4, 1e-6, 1e-8)


def compare(name: str, problem: Problem, ax: Axes) -> list[float]:
    """Our microseconds at the first peer's error, the ratio to each peer, and the first call."""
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
    ratios, own_times = [], []
    for peer, (build, runs) in PEERS.items():
        solve = build(model, times)
        found = [error(solve(parameters[:CHECKED], rtol, share * rtol)) for rtol in THEIRS]
        jobs = [partial(solve, parameters[:runs], rtol, share * rtol) for rtol in THEIRS]
        i = np.flatnonzero(errors <= found[1])[0]
        repeats = 5 if runs == RUNS else 1
        *theirs, own = (
            fastest([*jobs, partial(ours, OURS[i])], repeats) * 1e6 / [runs, runs, runs, RUNS]
        )
        ax.loglog(found, theirs, ".-", label=peer)
        ratios.append(theirs[1] / own)
        own_times.append(own)
        print(f"{name}: {peer} {theirs[1]:.1f} us, multiscale {own:.1f} us", flush=True)
    ax.set(title=name, xlabel="error", ylabel="microseconds a run")
    ax.grid(alpha=0.25)
    return [own_times[0], *ratios, first]


def main() -> None:
    figure, found = Figure(figsize=(10, 6.6), layout="constrained"), {}
    for (name, problem), ax in zip(PROBLEMS.items(), figure.subplots(2, 3).flat, strict=True):
        found[name] = compare(name, problem, ax)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    manual.figure("work-precision", figure)
    manual.table(
        "sweeps",
        ["Model", "States", "Microseconds a run", *PEERS, "First call, s"],
        ([n, str(PROBLEMS[n].model.size), *map(manual.rounded, row)] for n, row in found.items()),
    )
    manual.fill("sweeps-ratio", manual.span([min(row[1:-1]) for row in found.values()]))
    manual.fill("machine", machine())
