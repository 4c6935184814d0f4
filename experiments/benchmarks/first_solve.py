"""Loading a BioModels file and solving it once, beside libroadrunner. Both keep their defaults.

Each time is from a process of its own, with the imports done and an empty cache. Files are drawn
at random until there are enough that both solve.
"""

import argparse
import random
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from roadrunner import RoadRunner

import multiscale
from experiments import corpus, manual
from experiments.benchmarks.shared.timing import seconds
from experiments.isolation import Failed, isolated

POINTS = 101
# The least of so many times is taken, since any one may be disturbed.
REPEATS = 2


def ours(file: Path) -> None:
    multiscale.simulate(multiscale.load(file), np.linspace(0, corpus.HORIZON, POINTS))


def peer(file: Path) -> None:
    RoadRunner(str(file)).simulate(0, corpus.HORIZON, POINTS)


def timed(solver: Callable[[Path], None], file: Path, earlier: Path | None) -> float:
    if earlier:
        solver(earlier)
    return seconds(partial(solver, file))


def compare(file: Path, earlier: Path | None) -> np.ndarray:
    """Our seconds and the peer's."""
    times = [[isolated(timed, s, file, earlier) for s in (ours, peer)] for _ in range(REPEATS)]
    return np.min(times, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", nargs="?", help=f"a folder or archive; or set {corpus.VARIABLE}")
    parser.add_argument("--files", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()

    measured, left_out = [], 0
    with corpus.sbml_files(given.source) as files, tempfile.TemporaryDirectory() as folder:
        tiny = Path(folder) / "decay.xml"
        multiscale.save(multiscale.Model({"x": "-x"}, {"x": 1}), tiny)
        random.Random(given.seed).shuffle(files)
        for file in files:
            try:
                measured.append([compare(file, earlier) for earlier in (None, tiny)])
            except Failed as failure:
                left_out += 1
                print(f"{file.stem} is left out: {failure}", flush=True)
                continue
            pairs = (f"{own:.3f} s against {other:.3f} s" for own, other in measured[-1])
            print(f"{file.stem}: {', and as a second model '.join(pairs)}", flush=True)
            if len(measured) == given.files:
                break
    if not measured:
        raise SystemExit("There is no file that both solve.")

    rows = []
    cases = ("The first model of a process", "After one other model")
    for case, times in zip(cases, np.swapaxes(measured, 0, 1), strict=True):
        ratios = times[:, 0] / times[:, 1]
        figures = (*np.median(times, axis=0), np.median(ratios), ratios.max())
        rows.append([case, *map(manual.rounded, figures)])
    header = [
        "Case",
        "multiscale, median s",
        "libroadrunner, median s",
        "Median ratio",
        "Largest ratio",
    ]
    manual.table("first-solve", header, rows)
    manual.fill("first-solve-files", f"{len(measured)} of the {len(measured) + left_out}")


if __name__ == "__main__":
    main()
