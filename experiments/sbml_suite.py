"""Check SBML files: python experiments/sbml_suite.py FOLDER

A folder of SBML Test Suite cases is checked against their results, at their own tolerances. Other
.xml files in the folder are checked against libroadrunner, to 1e-5 of each species' largest value.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import multiscale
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


def main(folder: Path) -> int:
    cases = [(suite_case, file) for file in sorted(folder.rglob("*-settings.txt"))]
    cases = cases or [(against_roadrunner, file) for file in sorted(folder.glob("*.xml"))]
    passed = 0
    for check, file in cases:
        try:
            error = check(file)
        except multiscale.MultiscaleError as refusal:
            print(f"{file.name}: {refusal}", flush=True)
            continue
        passed += bool(error <= 1)
        if not error <= 1:
            print(f"{file.name}: the error is {error:.3g} times the tolerance", flush=True)
    print(f"{passed} of {len(cases)} pass")
    return int(passed < len(cases) or not cases)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])) if len(sys.argv) == 2 else __doc__)
