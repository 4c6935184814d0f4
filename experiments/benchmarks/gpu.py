"""Sweeps on this machine's GPU beside the same on its CPU. It prints a table, and changes no page.

Both take the same steps at the same tolerance. The difference shows that they agree, relative to
the largest value of each state.
"""

import argparse
import sys
from functools import partial

import multiscale
import tamanrasset
from experiments import manual
from experiments.benchmarks.shared.problems import PROBLEMS, Problem
from experiments.benchmarks.shared.timing import fastest, machine, seconds

# A run of the stratified model has this many times the work of the others.
HEAVIER = 1000


def row_of(name: str, problem: Problem, runs: int, device: str) -> list[str]:
    model = problem.model
    design = multiscale.sample(problem.ranges, runs)
    on_cpu = partial(multiscale.sweep, model, design, problem.times, totals=True, device="cpu")
    on_device = partial(on_cpu, device=device, driver="xla")

    first = seconds(on_device)
    expected, found = on_cpu(), on_device()
    gaps = [abs(found[n] - expected[n]).max() / abs(expected[n]).max() for n in model.states]
    cpu, own = fastest([on_cpu, on_device], 2)
    figures = (1e6 * cpu / runs, 1e6 * own / runs, cpu / own, first)
    return [name, f"{runs:,}", *map(manual.rounded, figures), f"{float(max(gaps)):.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.gpu", description=__doc__)
    parser.add_argument("--runs", type=int, default=2**17, help="in each small sweep")
    parser.add_argument("--device", default="gpu", help="cpu tries the command without a GPU")
    options = parser.parse_args()

    flagship = Problem(tamanrasset.model(), {"alpha": (0.001, 0.004)}, PROBLEMS["hiv7"].times)
    jobs = [(name, problem, options.runs) for name, problem in PROBLEMS.items()]
    jobs.append(("8,065 states", flagship, max(options.runs // HEAVIER, 2)))

    print(machine())
    print("| Model | Runs | CPU, us a run | Device, us | Ratio | First call, s | Difference |")
    print("|---" * 7 + "|")
    try:
        for job in jobs:
            print(f"| {' | '.join(row_of(*job, options.device))} |", flush=True)
    except multiscale.MultiscaleError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
