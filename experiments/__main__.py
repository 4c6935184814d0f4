"""Make every figure and number in README.md and docs/ again, or those of the experiments named.

Example: python -m experiments reductions benchmarks.sweeps
"""

import argparse
import os
import subprocess
import sys
from importlib.util import find_spec

from experiments import corpus
from experiments.isolation import empty_cache
from experiments.manual import ROOT

# Each with the optional packages that it needs.
EXPERIMENTS = {
    "reductions": (),
    "gallery": (),
    "prevalence": (),
    "orbits": (),
    "sources": (),
    "fit_coverage": (),
    "verdicts": (),
    "proofs": ("flint",),
    "sbml_suite": ("libsbml", "roadrunner"),
    "biomodels": ("libsbml", "roadrunner"),
    "searches": ("libsbml", "roadrunner"),
    "benchmarks.first_solve": ("libsbml", "roadrunner"),
    "benchmarks.commands": (),
    "benchmarks.network": (),
    "benchmarks.study": (),
    "benchmarks.sweeps": ("numbalsoda", "roadrunner", "libsbml", "sksundae"),
    "benchmarks.doses": ("libsbml", "roadrunner"),
    "benchmarks.sweep_kinds": ("numbalsoda",),
    "benchmarks.sweep_growth": (),
    "benchmarks.stratified_solve": ("sksundae",),
    "benchmarks.reduce_and_verify": (),
    "benchmarks.aggregation": (),
    "benchmarks.growth": (),
    "benchmarks.stochastic": (),
}


def obstacle(name: str) -> str | None:
    if missing := [package for package in EXPERIMENTS[name] if not find_spec(package)]:
        return f'it needs {", ".join(missing)}. Install gfortran, then pip install ".[benchmarks]".'
    if name in ("sbml_suite", "searches") and not os.environ.get("SBML"):
        return "it needs files that are not part of the project. Set SBML to their folder."
    needs_corpus = name in ("biomodels", "searches", "benchmarks.first_solve")
    if needs_corpus and not os.environ.get(corpus.VARIABLE):
        return f"it needs BioModels files. Set {corpus.VARIABLE} to their folder or archive."
    return None


def main() -> int:
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"benchmarks, or {', '.join(EXPERIMENTS)}")
    chosen = []
    for word in parser.parse_args().names or EXPERIMENTS:
        if not (named := [name for name in EXPERIMENTS if word in (name, *name.split("."))]):
            parser.error(f"there is no experiment '{word}'. See --help.")
        chosen += named
    skipped, failed = {name: why for name in chosen if (why := obstacle(name))}, []
    for name in (name for name in chosen if name not in skipped):
        print(f"\n== {name}", flush=True)
        # A process each, so that none finds code compiled or memory taken by another.
        program = f"from experiments.{name} import main; main()"
        with empty_cache():
            if subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode:
                failed.append(name)
    for name, why in (skipped | dict.fromkeys(failed, "it failed.")).items():
        print(f"Not made again: {name}, since {why}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
