"""A sweep of the bundled drug model with 20 doses, beside libroadrunner at equal error.

The error is the largest over the first 32 runs and the saved times, relative to the largest value
of each state in its run. It is measured against SciPy's LSODA at rtol 1e-12, dose by dose.
libroadrunner runs at rtol 1e-6, and multiscale at the loosest tolerance whose error is no larger.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.integrate import odeint

import multiscale
from experiments import manual
from experiments.benchmarks.shared.peers import CORES
from experiments.benchmarks.shared.timing import fastest

DOSES, PERIOD = 20, 7.0
RUNS, PEER_RUNS, CHECKED = 4000, 400, 32
RANGES = {"dose": (2, 20), "k_el": (0.1, 0.4), "k_int": (0.3, 1.2)}
# The middle of each interval between doses.
TIMES = PERIOD * (np.arange(DOSES) + 1.5)
ATOL_OVER_RTOL = 1e-3
SAME_PROBLEM = 1e-3


def drug_model() -> multiscale.Model:
    """No dose is at the start, which libroadrunner would give before it has a run's values."""
    event = {"at": PERIOD, "every": PERIOD, "set": {"L": "L + dose"}}
    return multiscale.load("tmdd").replace(events=[event])


def reference(p: dict[str, float]) -> np.ndarray:
    """(times, states)."""

    def field(y: np.ndarray, t: float) -> list[float]:
        drug, target, bound = y
        binding = (drug * target - p["K"] * bound) / p["eps"]
        return [
            -binding - p["k_el"] * drug,
            -binding + p["k_syn"] - p["k_deg"] * target,
            binding - p["k_int"] * bound,
        ]

    state, rows = np.array([0, p["k_syn"] / p["k_deg"], 0]), []
    for _ in range(DOSES):
        start = state + np.array([p["dose"], 0, 0])
        times = [0, PERIOD / 2, PERIOD]
        _, middle, state = odeint(field, start, times, rtol=1e-12, atol=1e-14, mxstep=10**5)
        rows.append(middle)
    return np.array(rows)


class Peer:
    """One libroadrunner for each core, on the model as we write it in SBML."""

    def __init__(self, model: multiscale.Model) -> None:
        from roadrunner import RoadRunner

        with TemporaryDirectory() as folder:
            multiscale.save(model, path := f"{folder}/model.xml")
            self.runners = [RoadRunner(path) for _ in range(CORES)]
        for runner in self.runners:
            runner.timeCourseSelections = list(model.states)
            runner.integrator.relative_tolerance = 1e-6
            runner.integrator.absolute_tolerance = 1e-6 * ATOL_OVER_RTOL
        known = self.runners[0].model.getGlobalParameterIds()
        self.places = np.array([known.index(name) for name in RANGES], np.int32)

    def _share(self, runner: Any, rows: np.ndarray) -> list[np.ndarray]:
        paths = []
        for row in rows:
            runner.resetAll()
            runner.model.setGlobalParameterValues(self.places, row)
            paths.append(np.array(runner.simulate(times=np.append(0, TIMES)))[1:])
        return paths

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        with ThreadPoolExecutor(CORES) as pool:
            shares = pool.map(self._share, self.runners, np.array_split(rows, CORES))
            return np.concatenate(list(shares))


def main() -> None:
    model, design = drug_model(), multiscale.sample(RANGES, RUNS)
    rows = np.column_stack([design[name] for name in RANGES])
    values = ({**model.parameters, **dict(zip(RANGES, row, strict=True))} for row in rows[:CHECKED])
    exact = np.array(list(map(reference, values)))

    def error(paths: np.ndarray) -> float:
        return float(np.max(abs(paths - exact) / abs(exact).max(axis=1, keepdims=True)))

    def ours(rtol: float, runs: int, is_default: bool) -> np.ndarray:
        part = {name: column[:runs] for name, column in design.items()}
        atol = None if is_default else ATOL_OVER_RTOL * rtol
        result = multiscale.sweep(model, part, TIMES, rtol=rtol, atol=atol)
        return np.dstack([result[name] for name in model.states])

    peer, table = Peer(model), []
    allowed = error(peer(rows[:CHECKED]))
    if not allowed < SAME_PROBLEM:
        raise SystemExit(f"libroadrunner is off by {allowed:.2g}, so it solves another problem.")
    for label, is_default in (("Given", False), ("Default", True)):
        tolerances = 10.0 ** -np.arange(3, 9, 0.25)
        rtol = next(r for r in tolerances if error(ours(r, CHECKED, is_default)) <= allowed)
        jobs = [partial(ours, rtol, RUNS, is_default), partial(peer, rows[:PEER_RUNS])]
        own, theirs = fastest(jobs, 5) * 1e6 / [RUNS, PEER_RUNS]
        table.append([label, f"{allowed:.1e}", *map(manual.rounded, (own, theirs, theirs / own))])
    header = ["Our atol", "Error at most", "Microseconds a run", "libroadrunner", "Ratio"]
    manual.table("doses", header, table)
