"""Check the SBML files under the folder that the variable SBML names.

Cases of the SBML Test Suite are checked against their results, at their own tolerances. Other .xml
files are checked against libroadrunner, to 1e-5 of each species' largest value.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import multiscale
from experiments import manual
from multiscale.scaling.paths import with_horizon


def suite_case(file: Path) -> float:
    """The largest error, in units of the tolerance."""
    lines = file.read_text().splitlines()
    given = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    listed = {k: given[k].replace(",", " ").split() for k in ("variables", "concentration")}
    stem = file.name.removesuffix("-settings.txt")
    source = sorted(file.parent.glob(f"{stem}-sbml-l[23]v*.xml"))[-1]
    expected = pd.read_csv(
        file.with_name(f"{stem}-results.csv"),
        skiprows=1,
        header=None,
        names=["t ", *listed["variables"]],
    )
    times = float(given["start"]) + np.linspace(
        0, float(given["duration"]), int(given["steps"]) + 1
    )
    worst = 0.0
    for view in ("amount", "concentration"):
        names = [
            n for n in listed["variables"] if (n in listed["concentration"]) == (view != "amount")
        ]
        if not names:
            continue
        model = multiscale.load(source, species=view)
        outputs = [name for name in names if name not in model.parameters]
        found = multiscale.simulate(
            model.replace(outputs=outputs), times, rtol=1e-10, atol=1e-5 * float(given["absolute"])
        )
        for name in names:
            values = found[name].to_numpy() if name in outputs else model.parameters[name]
            allowed = float(given["absolute"]) + float(given["relative"]) * expected[name].abs()
            worst = np.max([worst, *(np.abs(values - expected[name]) / allowed)])
    return worst


def against_roadrunner(file: Path) -> float:
    from roadrunner import RoadRunner

    model, runner = with_horizon(multiscale.load(file)), RoadRunner(str(file))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-12, 1e-20
    runner.integrator.maximum_num_steps = 10**6
    theirs = np.array(runner.simulate(0, model.time, 201, list(model.outputs))).T
    ours = multiscale.simulate(model, rtol=1e-11, atol=1e-20).to_dataarray().to_numpy()
    return (
        np.max(np.abs(ours - theirs) / (np.abs(theirs).max(axis=1, keepdims=True) + 1e-300)) / 1e-5
    )


def passes(check: Callable[[Path], float], file: Path) -> bool:
    try:
        error = check(file)
    except multiscale.MultiscaleError as refusal:
        print(f"{file.name}: {refusal}", flush=True)
        return False
    if not error <= 1:
        print(f"{file.name}: the error is {error:.3g} times the tolerance", flush=True)
    return bool(error <= 1)


def main() -> None:
    folder = Path(os.environ["SBML"])
    cases = sorted(folder.rglob("*-settings.txt"))
    others = sorted(f for f in folder.rglob("*.xml") if not any(f.parent.glob("*-settings.txt")))
    if not cases + others:
        raise SystemExit(f"{folder} holds no SBML file.")
    rows = [
        [name, str(len(files)), str(sum(passes(check, file) for file in files))]
        for name, check, files in (
            ("The suite's results", suite_case, cases),
            ("libroadrunner", against_roadrunner, others),
        )
    ]
    manual.table("sbml", ["Against", "Files", "Pass"], rows)
    if any(row[1] != row[2] for row in rows):
        raise SystemExit(1)
