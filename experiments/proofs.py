"""Prove the bound for the bundled models and for generated ones, and test it against SciPy.

The exit status is 1 if a false model is proved, or if a bound is ever exceeded.

Example: python -m experiments.proofs --only 17 204
"""

import argparse
import re
import sys
import textwrap
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import count
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import multiscale
import tamanrasset
from experiments import manual
from experiments.known_truth import KINDS, case
from multiscale.analysis.verdict import errors_at_own_eps
from multiscale.model.nodes import TIME, symbol
from multiscale.model.scales import fast_time_field, inlined_field, inlined_start
from multiscale.proof.attempt import equations_of
from multiscale.proof.core.balls import working_precision
from multiscale.proof.search.limit import limit_certificate
from multiscale.proof.search.stepping import Work
from multiscale.report.figures import proved_constants

BUNDLED = (
    "michaelis_menten",
    "davis_skodje",
    "fast_binding",
    "forced",
    "implicit_manifold",
    "hiv7",
)
CASES = 32
# A bound is tested at these shares of eps_max.
SHARES = (1.0, 0.3, 0.01)
# The two solutions are solved to the first tolerance, and trusted to the second, of a state's size.
RTOL, NOISE = 1e-12, 1e-8
_TIMES_IN_A_PART, _MOST_EVALUATIONS = 10, 10_000
COLUMNS = ("True", "Proved", "False", "Proved", "Own eps enclosed", "Bounds exceeded")


class Tested(NamedTuple):
    """`closest` is the largest share of a bound that an error reached.

    It is 0 if there is no bound, and NaN, which counts against the proof, if SciPy failed.
    """

    kind: str
    is_true: bool
    proved: bool
    enclosed: bool
    closest: float
    detail: str


class _TooSlow(Exception):
    """SciPy has used the evaluations that one part may take."""


def _part(
    rates: Callable[..., Any], start: np.ndarray, times: np.ndarray, sizes: np.ndarray, **more: Any
) -> np.ndarray:
    """At `times` after the first. Rounding in the fast terms can put RTOL out of reach."""
    settings = {"max_step": np.diff(times).max(), **more}
    for method, rtol in (("LSODA", RTOL), ("Radau", 100 * RTOL), ("Radau", NOISE / 10)):
        calls = count()

        def counted(t: float, w: np.ndarray, calls: Iterator[int] = calls) -> Any:
            if next(calls) > _MOST_EVALUATIONS:
                raise _TooSlow
            return rates(t, w)

        with suppress(_TooSlow), warnings.catch_warnings(action="ignore"):
            tolerances = {"rtol": rtol, "atol": rtol * sizes}
            span = times[[0, -1]]
            solved = solve_ivp(counted, span, start, method, times[1:], **tolerances, **settings)
            if solved.success:
                return solved.y.T
    raise _TooSlow


def _solved(
    rates: Callable[..., Any], start: np.ndarray, times: np.ndarray, sizes: np.ndarray, **more: Any
) -> np.ndarray:
    """Of shape (states, times). No step is longer than the gaps between the times near it."""
    solution = [start]
    for first in range(0, len(times) - 1, _TIMES_IN_A_PART):
        part = times[first : first + _TIMES_IN_A_PART + 1]
        solution.extend(_part(rates, solution[-1], part, sizes, **more))
    return np.array(solution).T


def full_by_scipy(
    model: multiscale.Model, eps: float, times: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    values = {symbol(name): x for name, x in (model.parameters | {model.small[0]: eps}).items()}
    states = [symbol(name) for name in model.states]
    field = sp.Matrix([inlined_field(model)[w].xreplace(values) for w in states])
    rates = sp.lambdify([TIME, states], list(field), cse=True)
    jacobian = sp.lambdify([TIME, states], field.jacobian(states), cse=True)
    start = np.array([float(sp.S(inlined_start(model)[w]).subs(values)) for w in states])
    # A seed needs a small relative error.
    sizes = np.where(start != 0, np.minimum(np.abs(start), sizes), sizes)
    return _solved(rates, start, times, sizes, jac=jacobian)


def reduced_by_scipy(
    reduced: multiscale.ReducedModel,
    sums: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """The slow sums move at their own rates, and the fast states so that their terms stay 0."""
    model = reduced.full
    eps, states = symbol(model.small[0]), [symbol(name) for name in model.states]
    values = {symbol(name): x for name, x in model.parameters.items()} | {eps: 0}
    field = fast_time_field(model)
    drift = sp.Matrix([field[w].diff(eps).xreplace(values) for w in states])
    fast = sp.Matrix([field[symbol(name)].xreplace(values) for name in reduced.fast])
    parts = sp.lambdify([TIME, states], [drift, fast.jacobian(states), fast.diff(TIME)], cse=True)

    def rates(t: float, w: np.ndarray) -> np.ndarray:
        slow, by_state, by_time = (np.array(part, float) for part in parts(t, w))
        matrix = np.vstack([sums, by_state]) * sizes
        rows = np.abs(matrix).max(axis=1, keepdims=True)
        return (
            sizes * np.linalg.solve(matrix / rows, np.vstack([sums @ slow, -by_time]) / rows)[:, 0]
        )

    return _solved(rates, start, times, sizes)


def _crowded_times(reduced: multiscale.ReducedModel) -> np.ndarray:
    """The ends and middles of the proof's pieces, which crowd round a narrow peak."""
    with working_precision(), np.errstate(all="ignore"):
        pieces = limit_certificate(equations_of(reduced), Work(sys.maxsize)).reduced
    ends = np.minimum([piece.end for piece in pieces], reduced.time)
    return np.concatenate([ends, (ends[1:] + ends[:-1]) / 2])


def study_totals() -> multiscale.Model:
    """The seven equations that the group totals of the study's default model obey."""
    study = tamanrasset.model("none")
    rates = {
        re.sub("PS|HSH|CPN", lambda g: g[0].lower(), n): x for n, x in study.parameters.items()
    }
    assert rates.pop("alpha_S") == 0
    return multiscale.load("hiv7").with_values(rates, time=study.time)


def closest_approach(result: multiscale.Verification) -> float:
    """The largest error over its bound, at several eps. Above 1, a theorem is false."""
    model, proof, reduced = result.model, result.proof, result.reduced
    if proof.t_b is None:
        return 0.0
    spread = model.time * np.concatenate([np.geomspace(1e-9, 1, 200), np.linspace(0, 1, 400)])
    times = np.unique([*_crowded_times(reduced), *spread, proof.t_b])
    times = times[np.diff(times, prepend=-np.inf) > 1e-12 * model.time]
    solved = multiscale.simulate(reduced, times=times, rtol=RTOL)
    limit = np.array([solved[name].values for name in model.states])
    starts = multiscale.simulate(model, times=times[:1])
    sizes = np.maximum(np.abs(limit).max(axis=1), [abs(starts[n].item()) for n in model.states])
    sizes[sizes == 0] = sizes.max()

    known = {symbol(name): value for name, value in model.parameters.items()}
    weights = [[s.diff(symbol(n)).subs(known) for n in model.states] for s in reduced.slow]
    sums = np.array(weights, float).reshape(-1, len(sizes))
    if len(sums) + len(reduced.fast) == len(sizes):
        limit = reduced_by_scipy(reduced, sums, limit[:, 0], times, sizes)
    views = {"slow": (sums, times >= 0), "outer": (np.eye(len(sizes)), times >= proof.t_b)}

    claims = [(model.parameters[model.small[0]], {"outer": proof.error_at_most})]
    for eps in (share * proof.eps_max for share in SHARES if proof.proved):
        claims.append(
            (eps, {"slow": proof.slow_constant * eps, "outer": proof.outer_constant * eps})
        )

    closest = 0.0
    for eps, bounds in (claim for claim in claims if claim[1]["outer"] is not None):
        errors = full_by_scipy(model, eps, times, sizes) - limit
        for kind, bound in bounds.items():
            view, when = views[kind]
            largest = np.abs(view @ errors[:, when]).max(axis=1)
            allowed = bound + NOISE * np.abs(view) @ sizes
            closest = max(closest, (largest / allowed).max(initial=0.0))
    return float(closest)


def tested(number: int) -> Tested:
    """A true reduction by hand is the derived one, so that is proved in its place."""
    drawn = case(number)
    against = None if drawn.is_true else drawn.against
    result = multiscale.verify(drawn.model, against=against, prove=True)
    proof = result.proof
    enclosed = proof.error_at_most is not None
    try:
        closest = closest_approach(result)
    except _TooSlow:
        closest = np.nan
    return Tested(drawn.kind, drawn.is_true, proof.proved, enclosed, closest, proof.detail)


def example() -> None:
    lines = str(multiscale.verify(multiscale.load(BUNDLED[0]), prove=True)).split("\n\n")[-1]
    manual.fill("proved-example", f"\n\n{textwrap.indent(lines, '    ')}\n\n")


def bundled() -> bool:
    """Fill the table of constants and draw the figure. Returns whether every bound held."""
    rows, held = [], True
    models = {f"`{name}`": multiscale.load(name) for name in BUNDLED}
    for name, model in (models | {"`hiv7` at the study's rates": study_totals()}).items():
        began = time.process_time()
        result = multiscale.verify(model, prove=True)
        seconds, proof = time.process_time() - began, result.proof
        held &= proof.proved and closest_approach(result) <= 1

        row = [name, f"{proof.eps_max:g}"]
        for kind, proved in (("slow", proof.slow_constant), ("outer", proof.outer_constant)):
            measured = result.bounds[kind].constant
            row.append(f"{proved:g} ({f'{measured:.3g}' if measured else 'noise'})")
        own = f"{proof.error_at_most:g} ({errors_at_own_eps(result)['outer']:.3g})"
        rows.append([*row, own, manual.rounded(seconds)])
        if name == "`hiv7`":
            manual.figure("proof", proved_constants(result, proof))
    header = ["Model", "`eps_max`", "`slow_constant`", "`outer_constant`", "`error_at_most`"]
    manual.table("proved-constants", [*header, "CPU seconds"], rows)
    return held


def generated(numbers: Sequence[int], workers: int, is_all: bool) -> bool:
    """Returns whether every bound held, and no false model was proved."""
    counts: Counter[tuple[str, int]] = Counter()
    is_sound = True
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        for number, found in zip(numbers, pool.map(tested, numbers), strict=True):
            kind, is_true, proved, enclosed, closest, detail = found
            is_false, exceeded = not is_true, not closest <= 1
            marks = is_true, is_true and proved, is_false, is_false and proved, enclosed, exceeded
            counts.update((k, i) for i, mark in enumerate(marks) if mark for k in (kind, "All"))
            is_sound &= not (exceeded or (is_false and proved))
            print(f"{number}, {kind}, {is_true}: error/bound {closest:.4g}. {detail}", flush=True)
    if is_all:
        columns = range(len(COLUMNS))
        rows = ([kind, *(str(counts[kind, i]) for i in columns)] for kind in (*KINDS, "All"))
        manual.table("proved-generated", ["Kind", *COLUMNS], rows)
    return is_sound


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", type=int, metavar="N", help="the numbers of cases")
    parser.add_argument("--workers", type=int, default=2, help="cases at a time")
    given = parser.parse_args()

    held = True
    if not given.only:
        example()
        held = bundled()
    if not (generated(given.only or range(CASES), given.workers, not given.only) and held):
        sys.exit(1)


if __name__ == "__main__":
    main()
