"""`verify`: from hypotheses and measured errors to a verdict."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from multiscale.analysis import hypotheses
from multiscale.analysis.comparison import Comparison, shared_names
from multiscale.analysis.hypotheses import Hypothesis
from multiscale.analysis.ladder import KINDS, Bound, Ladder, automatic_eps
from multiscale.analysis.orders import Finding
from multiscale.analysis.stability import LongRun, Stability, long_run
from multiscale.analysis.verification import Verification
from multiscale.errors import InputError, ReductionError
from multiscale.model.model import Model, check_model
from multiscale.model.reading import read_number
from multiscale.reduction.reduce import derive

HOLDS, FAILS, INCONCLUSIVE = "holds", "fails", "inconclusive"
MAX_RUNGS = 100


def verify(
    model: Model,
    order: int = 0,
    *,
    eps: Iterable[float] | None = None,
    tolerance: float | None = None,
    against: Model | None = None,
    progress: Callable[[str], None] | None = None,
) -> Verification:
    """Check the theorems' hypotheses, and measure the reduction's error as eps shrinks.

    `eps` replaces the automatic ladder. With `tolerance`, the result has the largest eps at which
    the composite error is within it. `against` is a reduced model of your own, to be judged in
    place of the derived one. `progress` is called with a line of text at each step.

    A model that cannot be reduced gives a verdict, not an error.
    """
    check_model(model)
    model._horizon()
    ladder_eps = None if eps is None else _read_ladder(eps)
    if tolerance is not None and (tolerance := read_number(tolerance, "tolerance")) <= 0:
        raise InputError(f"tolerance: it must be positive, not {tolerance:g}.")
    if against is not None:
        check_model(against)
        shared_names(model, against)
    say = progress or (lambda text: None)
    unmeasured = Bound((), (), None, 1, None, "not measured")
    result = Verification(
        model=model,
        order=order,
        against=against,
        tolerance=tolerance,
        verdict=INCONCLUSIVE,
        all_time=INCONCLUSIVE,
        reason="",
        hypotheses=(),
        bounds={},
        stability=Stability("Not assessed, since the reduction does not hold."),
    )
    try:
        say("Following the layer and deriving the reduced model")
        reduced = derive(model, order)
        say("Checking the hypotheses along the path")
        found = hypotheses.on_horizon(reduced)
    except ReductionError as error:
        verdict = FAILS if error.hypotheses else INCONCLUSIVE
        return replace(
            result,
            verdict=verdict,
            all_time=verdict,
            reason=str(error),
            hypotheses=tuple(hypotheses.after_refusal(error)),
            bounds=dict.fromkeys(KINDS, replace(unmeasured, expected_order=order + 1)),
        )
    validity = reduced._validity
    result = replace(
        result, reduced=reduced, valid_until=validity.until, valid_until_kind=validity.kind
    )
    if validity.until is not None or validity.failure:
        verdict, reason = _by_hypotheses(found)
        if validity.until is not None:
            reason = f"{validity.sentence()} Try a horizon before then."
        empty = replace(unmeasured, expected_order=order + 1)
        return replace(
            result,
            verdict=verdict,
            all_time=verdict,
            reason=reason,
            hypotheses=(*found, hypotheses.for_all_time(None)),
            bounds={kind: empty if kind != "slow" or reduced.slow else None for kind in KINDS},
        )
    comparison = Comparison(reduced, against)
    small = automatic_eps(comparison)[0] * 1e-4 ** (1 / len(model.small))
    # The ladder spends its time in the drivers, which free the GIL, so this goes on beside it.
    with ThreadPoolExecutor(1) as pool:
        equilibrium = pool.submit(long_run, reduced, small)
        ladder = Ladder(comparison, ladder_eps, say)
        say("Following the reduced solution to its equilibrium")
        run = equilibrium.result()
    verdict, reason = _by_hypotheses(found)
    if verdict == HOLDS:
        verdict, reason = _by_errors(ladder, automatic=eps is None)
    own = model.parameters[model.small[0]]
    return replace(
        result,
        verdict=verdict,
        reason=reason,
        all_time=_for_all_time(verdict, run, against),
        hypotheses=(*found, hypotheses.for_all_time(run)),
        bounds={kind: ladder.bound(kind) for kind in KINDS},
        stability=run.stability,
        eps=tuple(ladder.eps),
        t_b=ladder.t_b,
        _rtol=tuple(map(ladder.rtol.get, ladder.eps)),
        error=ladder.error(own),
        relative_errors=ladder.relative_errors(own),
        largest_eps=ladder.largest_eps(tolerance) if tolerance and verdict == HOLDS else None,
        notes=_notes(ladder, own, run.stability),
    )


def _read_ladder(eps: Iterable[float]) -> list[float]:
    given = list(eps) if isinstance(eps, Iterable) and not isinstance(eps, str) else [eps]
    values = [read_number(value, "eps") for value in given]
    if not 0 < len(values) <= MAX_RUNGS or min(values) <= 0:
        raise InputError(f"eps: give 1 to {MAX_RUNGS} positive values, such as 1e-2,1e-3,1e-4.")
    return values


def _by_hypotheses(found: Sequence[Hypothesis]) -> tuple[str, str]:
    for holds, verdict in ((False, FAILS), (None, INCONCLUSIVE)):
        for hypothesis in found:
            if hypothesis.holds is holds:
                return verdict, hypothesis.detail
    return HOLDS, ""


def _by_errors(ladder: Ladder, automatic: bool) -> tuple[str, str]:
    findings = {kind: ladder.finding(kind) for kind in ladder.kinds}
    # On a ladder of the user's, a low order for a derived reduction may only mean eps is too large.
    decisive = automatic or ladder.comparison.candidate is not None
    for kind, finding in findings.items():
        if finding is Finding.MISSED and decisive:
            return FAILS, (
                f"The {kind} error does not shrink like eps^{ladder.expected}: its observed order "
                f"is {ladder.order(kind):.2f}."
            )
    if ladder.eps[-1] in ladder.failures:
        return INCONCLUSIVE, (
            f"At the smallest eps, {ladder.eps[-1]:.3g}, a solve failed. "
            "Try a ladder of larger values with --eps, or a shorter horizon."
        )
    for kind, finding in findings.items():
        if finding in (Finding.MISSED, Finding.UNCLEAR):
            advice = "Try a shorter horizon." if automatic else "Try three or more smaller eps."
            return INCONCLUSIVE, f"The order of the {kind} error has not settled. {advice}"
    if set(findings.values()) == {Finding.FLOOR}:
        return HOLDS, "The manifold attracts along the path, and the errors are at the noise floor."
    return HOLDS, (
        "The manifold attracts along the path, and the errors shrink at least like "
        f"{'eps' if ladder.expected == 1 else f'eps^{ladder.expected}'}."
    )


def _for_all_time(verdict: str, run: LongRun, against: Model | None) -> str:
    if verdict == FAILS or run.attracting is False:
        return FAILS
    # Without a stable reduced system the theorem is silent, which is not to say that it is false.
    return HOLDS if verdict == HOLDS and run.stable and against is None else INCONCLUSIVE


def _notes(ladder: Ladder, own: float, stability: Stability) -> tuple[str, ...]:
    comparison = ladder.comparison
    notes = [
        f"At eps = {e:.3g}: {ladder.failures[e]}"
        for e in dict.fromkeys([*ladder.eps, own])
        if e in ladder.failures
    ]
    if rough := [name for name, share in ladder.relative_errors(own).items() if share > 0.1]:
        notes.append(
            f"The verdict is about eps -> 0. At the model's own eps = {own:g}, the error in "
            f"{', '.join(rough[:6])} is over a tenth of its size. A higher order may do better."
        )
    if stability.eps_star and own >= stability.eps_star:
        notes.append(f"At the model's own eps = {own:g} the equilibrium is no longer stable.")
    if missing := [name for name in comparison.full.states if name not in comparison.names]:
        notes.append(f"Not compared, since the given reduction lacks them: {', '.join(missing)}.")
    if len(comparison.full.small) > 1:
        notes.append("With nested scales, the k-th small parameter is taken to be eps^k.")
    return tuple(notes)
