"""`auto_reduce` on published models, with each error confirmed by libroadrunner.

SBML names a folder with `reduction_targets.csv`, whose columns are `biomodel`, `horizon` and
`output`, and with the files of BioModels 447 and 103. BIOMODELS has the files of that table.
"""

import csv
import os
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import multiscale
from experiments import corpus, manual
from experiments.biomodels import references

TOLERANCE = 0.05
# libroadrunner's error may exceed the one that we report by this share of the tolerance.
SLACK = 0.01
# For each: the output, the horizon, and the states and final error of CLUE's approximate lumping.
# species_6 is TGFb1.
PUBLISHED = {447: ("species_6", 500, 6, 0.007), 103: ("C3", 5000, 14, 0.01)}


class Row(NamedTuple):
    """`confirmed` is libroadrunner's error of our model, and `saved` that of its SBML file."""

    before: int
    left: int
    algebraic: int
    seconds: float
    reported: float
    confirmed: float
    saved: float
    at_the_end: float


def _is(file: Path, number: int) -> bool:
    return file.name.startswith(f"BIOMD{number:010d}")


def searched(file: Path, horizon: float, keep: str | None, tolerance: float = TOLERANCE) -> Row:
    model = multiscale.load(file).with_values(time=horizon)
    begun = time.perf_counter()
    try:
        found = multiscale.auto_reduce(model, tolerance, keep=keep)
    except multiscale.ReductionError as refusal:
        print(file.name, refusal, flush=True)
        size = len(model.states)
        return Row(size, size, 0, time.perf_counter() - begun, np.nan, np.nan, np.nan, 0.0)
    seconds, reduced = time.perf_counter() - begun, found.reduced

    names = list(reduced.outputs)
    exact = references(file, names, horizon)[0]
    times = np.linspace(0, horizon, exact.shape[1])
    sizes = np.abs(exact).max(axis=1, keepdims=True)

    def error(paths: np.ndarray) -> float:
        shares = np.abs(paths - exact) / np.where(sizes > 0, sizes, 1.0)
        return float(shares[:, times >= found.interval[0]].max())

    ours = multiscale.simulate(reduced, times).to_dataarray().values
    with tempfile.TemporaryDirectory() as folder:
        multiscale.save(reduced, saved := Path(folder) / "reduced.xml")
        theirs = references(saved, names, horizon)[0]
    at_the_end = float(abs(ours[0, -1] / exact[0, -1] - 1)) if keep else np.nan
    counts = len(model.states), len(reduced.derivatives), len(reduced.constraints)
    row = Row(*counts, seconds, found.error, error(ours), error(theirs), at_the_end)
    print(file.name, keep or "all", *(f"{n} {v:.3g}" for n, v in row._asdict().items()), flush=True)
    return row


def _summary(title: str, rows: list[Row], prototype: int) -> list[str]:
    agree = sum(max(r.confirmed, r.saved) <= r.reported + SLACK * TOLERANCE for r in rows)
    reduced = sum(row.left < row.before for row in rows)
    before, left, algebraic, seconds = np.sum([row[:4] for row in rows], axis=0)
    counts = (f"{int(count)}" for count in (before, left, algebraic, prototype))
    return [title, *counts, manual.rounded(seconds / len(rows)), f"{agree} of {reduced}"]


def main() -> None:
    folder = Path(os.environ["SBML"])
    with (folder / "reduction_targets.csv").open(encoding="utf-8") as table:
        targets = list(csv.DictReader(table))
    every, one = [], []
    with corpus.sbml_files(None) as files:
        for target in targets:
            file = next(file for file in files if _is(file, int(target["biomodel"])))
            every.append(searched(file, float(target["horizon"]), None))
            one.append(searched(file, float(target["horizon"]), target["output"]))
    plain = [sum(int(target[key]) for target in targets) for key in ("left_all", "left_one")]
    header = ["Kept", "States", "Left", "Algebraic", "Left by a plain search", "Seconds a model"]
    rows = [_summary("Every output", every, plain[0]), _summary("One output", one, plain[1])]
    manual.table("searches", [*header, "Confirmed"], rows)

    rows = []
    for number, (output, horizon, states, error) in PUBLISHED.items():
        file = next(file for file in folder.rglob("*.xml") if _is(file, number))
        row = searched(file, horizon, output, error)
        ours = f"{row.left} and {row.algebraic} algebraic, at {100 * row.at_the_end:.2g} %"
        title = f"{number}: {output} at t = {horizon}"
        rows.append([title, str(row.before), f"{states}, at {100 * error:g} %", ours])
    manual.table("lumping", ["BioModel", "States", "CLUE", "Ours"], rows)
