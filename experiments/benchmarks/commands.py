"""Whole commands on a file of two states, beside the imports that they cannot do without."""

import tempfile
from pathlib import Path

import numpy as np

import multiscale
from experiments import manual
from experiments.benchmarks.shared.timing import python

IMPORTS = "import numpy, scipy.linalg, sympy, xarray"
REPEATS = 7


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "enzyme.toml"
        multiscale.save(multiscale.load("michaelis_menten"), file)
        jobs = {f"`{IMPORTS}`": ("-c", IMPORTS)}
        for name in ("simulate", "reduce", "verify"):
            jobs[f"`multiscale {name}`"] = ("-m", "multiscale", name, str(file))
        # They take turns, so that a busy moment slows all alike.
        times = np.min([[python(*job)[0] for job in jobs.values()] for _ in range(REPEATS)], axis=0)
    rows = [
        [name, manual.rounded(taken), manual.rounded(taken / times[0])]
        for name, taken in zip(jobs, times, strict=True)
    ]
    manual.table("commands", ["Process", "Seconds", "Over the imports"], rows)
