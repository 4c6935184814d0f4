"""Solve BioModels files at our defaults, beside libroadrunner at tight tolerances.

A file agrees if each species is within 1e-3 of its largest value at 201 even times. Every other
file gets a line, as does every warning. libroadrunner solves at two tolerances: if it differs from
itself, the model is chaotic or starts on an unstable state, and neither solution can be trusted.

Example: python -m experiments.biomodels biomodels.tar.xz --only 10 206
"""

import argparse
import re
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from enum import Enum
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import multiscale
from experiments import corpus, manual
from experiments.isolation import Failed, isolated

AGREEMENT = 1e-3
POINTS = 201
FAST_FACTOR = 1e7
# Pairs of rtol and atol. The reference is the first that libroadrunner gets through with.
PEER_TOLERANCES = ((1e-12, 1e-22), (1e-10, 1e-18), (1e-8, 1e-14), (1e-7, 1e-12))


class Finding(Enum):
    AGREES = "Agrees"
    DIFFERS = "Differs"
    SENSITIVE = "Differs, where libroadrunner also differs from itself"
    STOPS = "Our solve stops with an error"
    BREAKS = "We crash or give no answer in time"
    NO_REFERENCE = "libroadrunner gives no reference"
    REFUSED = "Refused on loading"


class Ours(NamedTuple):
    """`paths` is None after an error, and `names` is None too if that came on loading."""

    names: list[str] | None
    paths: np.ndarray | None
    error: str
    warnings: list[str]


def solve(file: Path, horizon: float) -> Ours:
    names, paths, message = None, None, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = multiscale.load(file)
            names = list(model.outputs)
            result = multiscale.simulate(model, np.linspace(0, horizon, POINTS))
            paths = np.array([result[name].to_numpy() for name in names])
        except multiscale.MultiscaleError as error:
            message = str(error).removeprefix(f"{file}: ")
    return Ours(names, paths, message, list(dict.fromkeys(str(w.message) for w in caught)))


def _for_the_peer(file: Path) -> tuple[str, bool]:
    """The SBML, and whether it had fast reactions.

    libroadrunner refuses a fast reaction, so that becomes an ordinary, quick one. It sees a trigger
    `time == 5` only if it happens to stop there, so that becomes `time >= 5`.
    """
    import libsbml

    document = libsbml.readSBMLFromFile(str(file))
    fast = [reaction for reaction in document.getModel().getListOfReactions() if reaction.getFast()]
    for reaction in fast:
        law = reaction.getKineticLaw()
        formula = f"{FAST_FACTOR} * ({libsbml.formulaToL3String(law.getMath())})"
        law.setMath(libsbml.parseL3FormulaWithModel(formula, document.getModel()))
        reaction.setFast(False)
    triggers = (event.getTrigger().getMath() for event in document.getModel().getListOfEvents())
    instants = [tree for tree in triggers if tree.getType() == libsbml.AST_RELATIONAL_EQ]
    instants = [tree for tree in instants if tree.getChild(0).getType() == libsbml.AST_NAME_TIME]
    for tree in instants:
        tree.setType(libsbml.AST_RELATIONAL_GEQ)
    return libsbml.writeSBMLToString(document) if fast or instants else str(file), bool(fast)


def references(file: Path, names: list[str], horizon: float) -> list[np.ndarray]:
    """libroadrunner's paths, (outputs, times), at the two tightest tolerances that it can meet."""
    from roadrunner import RoadRunner

    source, has_fast_reactions = _for_the_peer(file)
    runner, solutions = RoadRunner(source), []
    # An id that is reserved in our models has gained an underscore.
    known = set(runner.model.getAllTimeCourseComponentIds())
    ids = [name if name in known else name.removesuffix("_") for name in names]
    for rtol, atol in PEER_TOLERANCES:
        runner.resetAll()
        integrator = runner.integrator
        integrator.relative_tolerance, integrator.absolute_tolerance = rtol, atol
        integrator.maximum_num_steps = 10**5
        try:
            paths = np.array(runner.simulate(0, horizon, POINTS, ids)).T
        except RuntimeError:
            continue
        if has_fast_reactions:
            # Ours starts where those have come to rest, so t = 0 is left out.
            paths = paths[:, 1:]
        if np.isfinite(paths).all():
            solutions.append(paths)
        if len(solutions) == 2:
            break
    if not solutions:
        raise RuntimeError("it fails at every tolerance")
    return solutions


def errors(paths: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The largest for each species, over its size. A value that is not finite counts as inf."""
    paths = paths[:, -reference.shape[1] :]
    sizes = np.maximum(np.abs(reference).max(axis=1), np.finfo(float).tiny)
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.abs(paths - reference).max(axis=1) / sizes, nan=np.inf)


def judge(file: Path, horizon: float, patience: float) -> tuple[Finding, str, list[str]]:
    """What became of a file, the details, and our warnings."""
    try:
        ours = isolated(solve, file, horizon, patience=patience)
    except Failed as failure:
        return Finding.BREAKS, str(failure), []
    if ours.names is None:
        return Finding.REFUSED, ours.error, ours.warnings
    try:
        reference, *looser = isolated(references, file, ours.names, horizon, patience=patience)
    except Failed as failure:
        return Finding.NO_REFERENCE, f"{failure}. {ours.error or 'We solve it.'}", ours.warnings
    if ours.paths is None:
        return Finding.STOPS, ours.error, ours.warnings

    own = errors(ours.paths, reference)
    worst = int(np.argmax(own))
    size = np.abs(reference[worst]).max()
    detail = f"{ours.names[worst]}, of size {size:.2g}, is off by {own[worst]:.2g} of that"
    if own[worst] <= AGREEMENT:
        return Finding.AGREES, detail, ours.warnings
    if not looser:
        return Finding.DIFFERS, f"{detail}; libroadrunner meets one tolerance only", ours.warnings

    # The peer's doubt about one species is no excuse for our error in another.
    spread = errors(looser[0], reference)
    excused = (spread[own > AGREEMENT] > AGREEMENT).all()
    detail += f"; there libroadrunner differs from itself by {spread[worst]:.2g}"
    return Finding.SENSITIVE if excused else Finding.DIFFERS, detail, ours.warnings


def _is_named(file: Path, words: list[str]) -> bool:
    return bool({file.name, file.stem, re.sub(r"^\D*0*", "", file.stem)} & set(words))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", nargs="?", help=f"a folder or archive; or set {corpus.VARIABLE}")
    parser.add_argument("--only", nargs="+", metavar="FILE", help="names or numbers of files")
    parser.add_argument("--time", type=float, default=corpus.HORIZON, help="the horizon")
    parser.add_argument("--patience", type=float, default=60, help="seconds for each solver")
    parser.add_argument("--workers", type=int, default=2, help="files at a time")
    given = parser.parse_args()

    counts: Counter[Finding] = Counter()
    with corpus.sbml_files(given.source) as files, ThreadPoolExecutor(given.workers) as pool:
        if given.only and not (files := [file for file in files if _is_named(file, given.only)]):
            parser.error("--only names none of the files.")
        judged = pool.map(partial(judge, horizon=given.time, patience=given.patience), files)
        for file, (finding, detail, warned) in zip(files, judged, strict=True):
            counts[finding] += 1
            if finding is not Finding.AGREES or warned or given.only:
                print(f"{file.stem}: {finding.value}: {detail}", flush=True)
            for warning in warned:
                print(f"{file.stem}: warning: {warning}", flush=True)

    if loaded := counts.total() - counts[Finding.REFUSED]:
        agreeing = counts[Finding.AGREES]
        print(f"{agreeing} of the {loaded} files that load agree: {agreeing / loaded:.1%}.")
    if not given.only and given.time == corpus.HORIZON:
        rows = [[finding.value, str(counts[finding])] for finding in Finding]
        manual.table("biomodels", ["Finding", "Files"], rows)


if __name__ == "__main__":
    main()
