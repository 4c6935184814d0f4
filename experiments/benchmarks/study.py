"""`tamanrasset study` with an empty cache and with a full one, each as a whole process."""

import argparse
import tempfile
from pathlib import Path

from experiments import manual
from experiments.benchmarks.shared.timing import python

STUDY = ("-m", "tamanrasset", "study")
SCENARIOS = tuple(f"--scenario={group}=0.5@20" for group in ("PS", "HSH", "CPN"))
JOBS = {
    "`tamanrasset study`": (),
    "With its report": ("--out",),
    "`make study`: calibrated, with three scenarios": ("--calibrate", *SCENARIOS, "--out"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", type=Path, help="another checkout, to compare with")
    other = parser.parse_args().other
    if other and not (other / "tamanrasset").is_dir():
        parser.error(f"{other} is no checkout of this project.")

    rows = []
    for name, options in JOBS.items():
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
            words = (*STUDY, *options, *[folder] * ("--out" in options))
            (empty, memory), (full, _) = (python(*words, cache=cache) for _ in range(2))
            rows.append([name, *map(manual.rounded, (empty, full, memory))])
            if other and "--calibrate" not in options:
                theirs, _ = python(*words, checkout=other)
                print(
                    f"{name}: {theirs:.1f} s in {other}. Ours takes {empty / theirs:.2f} of that "
                    f"with an empty cache, and {full / theirs:.2f} with a full one."
                )
    manual.table("study", ["Job", "Empty cache, s", "Full cache, s", "GB"], rows)
    manual.fill("study-seconds", rows[-1][1])


if __name__ == "__main__":
    main()
