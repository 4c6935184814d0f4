"""The course of a verification: hypotheses, errors over a ladder of eps, and the long run."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from multiscale.analysis import hypotheses
from multiscale.analysis.comparison import Comparison, shared_names
from multiscale.analysis.hypotheses import Hypothesis
from multiscale.analysis.judgement import FAILS, HOLDS, INCONCLUSIVE, by_errors, by_hypotheses
from multiscale.analysis.ladder import KINDS, Bound, Ladder, Progress, automatic_eps
from multiscale.analysis.own_eps import at_own_eps
from multiscale.analysis.stability import LongRun, Stability, long_run
from multiscale.analysis.verdict import Verdict
from multiscale.errors import InputError, ReductionError
from multiscale.model.model import Model, check_model, horizon_of
from multiscale.model.reading import read_number
from multiscale.model.remarks import notes_in
from multiscale.reduction import negative_start
from multiscale.reduction.reduce import ReducedModel, derive, findings_of, inner_reduction

MAX_RUNGS = 100
# This share of the top rung is well inside the asymptotic range.
_WELL_INSIDE = 1e-4


def find_verdict(
    model: Model,
    order: int,
    eps: Iterable[float] | None,
    tolerance: float | None,
    against: Model | None,
    say: Progress,
) -> Verdict:
    """`multiscale.verify` describes the arguments."""
    check_model(model)
    horizon_of(model)
    ladder_eps = None if eps is None else _read_ladder(eps)
    if tolerance is not None and (tolerance := read_number(tolerance, "tolerance")) <= 0:
        raise InputError(f"tolerance: it must be positive, not {tolerance:g}.")
    if against is not None:
        check_model(against)
        shared_names(model, against, model.states)
        if against.begin != model.begin:
            raise InputError(
                f"'{against.name}' begins at t = {against.begin:g}, and '{model.name}' at "
                f"{model.begin:g}. Give both one `begin`."
            )

    result = Verdict(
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
        found = hypotheses.on_horizon(inner_reduction(reduced))
    except ReductionError as error:
        return _refused(result, error)

    validity = findings_of(reduced).validity
    result = replace(
        result, reduced=reduced, valid_until=reduced.valid_until, valid_until_kind=validity.kind
    )
    if validity.until is not None or validity.failure:
        return _cut_short(result, reduced, found)
    return _measured(result, Comparison(reduced, against), found, ladder_eps, say)


def _read_ladder(eps: Iterable[float]) -> list[float]:
    given = list(eps) if isinstance(eps, Iterable) and not isinstance(eps, str) else [eps]
    values = [read_number(value, "eps") for value in given]
    if not 0 < len(values) <= MAX_RUNGS or min(values) <= 0:
        raise InputError(f"eps: give 1 to {MAX_RUNGS} positive values, such as 1e-2,1e-3,1e-4.")
    return values


def _unmeasured(order: int) -> Bound:
    return Bound((), (), None, order + 1, None, "not measured")


def _refused(result: Verdict, error: ReductionError) -> Verdict:
    """There is no reduced model."""
    verdict = FAILS if error.hypotheses else INCONCLUSIVE
    return replace(
        result,
        verdict=verdict,
        all_time=verdict,
        reason=str(error),
        hypotheses=tuple(hypotheses.after_refusal(error)),
        bounds=dict.fromkeys(KINDS, _unmeasured(result.order)),
    )


def _cut_short(result: Verdict, reduced: ReducedModel, found: list[Hypothesis]) -> Verdict:
    """The reduced solution does not hold, or does not exist, up to the horizon."""
    verdict, reason, _ = by_hypotheses(found)
    if result.valid_until is not None:
        reason = f"{findings_of(reduced).validity.sentence()} Try a horizon before then."
    empty = _unmeasured(result.order)
    return replace(
        result,
        verdict=verdict,
        all_time=verdict,
        reason=reason,
        hypotheses=(*found, hypotheses.for_all_time(None)),
        bounds={kind: empty if kind != "slow" or reduced.slow else None for kind in KINDS},
    )


def _measured(
    result: Verdict,
    comparison: Comparison,
    found: list[Hypothesis],
    rungs: list[float] | None,
    say: Progress,
) -> Verdict:
    model, tolerance = result.model, result.tolerance
    small = automatic_eps(comparison)[0] * _WELL_INSIDE ** (1 / comparison.scales)
    # The ladder spends its time in the drivers, which free the GIL, so this goes on beside it.
    with ThreadPoolExecutor(1) as pool:
        equilibrium = pool.submit(long_run, comparison.reduced, small)
        ladder = Ladder(comparison, rungs, say)
        say("Following the reduced solution to its equilibrium")
        run = equilibrium.result()

    verdict, reason, cautions = by_hypotheses(found)
    if verdict == HOLDS:
        verdict, reason, cautions = by_errors(ladder)
    if verdict != HOLDS:
        tolerance = None
    own = model.parameters[model.small[0]]
    return replace(
        result,
        verdict=verdict,
        reason=reason,
        all_time=_for_all_time(verdict, run, result.against),
        hypotheses=(*found, hypotheses.for_all_time(run)),
        bounds={kind: ladder.bound(kind) for kind in KINDS},
        stability=run.stability,
        eps=tuple(ladder.eps),
        t_b=model.begin + ladder.t_b,
        _rtol=tuple(map(ladder.rtol.get, ladder.eps)),
        error=ladder.error(own),
        relative_errors=ladder.relative_errors(own),
        _errors_at_own_eps=ladder.errors(own),
        own_eps=at_own_eps(ladder, tolerance),
        largest_eps=ladder.largest_eps(tolerance) if tolerance else None,
        notes=(*cautions, *_notes(ladder, own, run.stability)),
    )


def _for_all_time(verdict: str, run: LongRun, against: Model | None) -> str:
    if verdict == FAILS or run.attracting is False:
        return FAILS
    # Without a stable reduced system the theorem is silent, which is not to say that it is false.
    return HOLDS if verdict == HOLDS and run.stable and against is None else INCONCLUSIVE


def _notes(ladder: Ladder, own: float, stability: Stability) -> list[str]:
    comparison, reduced = ladder.comparison, ladder.comparison.reduced
    notes = notes_in(reduced.description)
    notes += [
        f"At eps = {e:.3g}: {ladder.failures[e]}"
        for e in dict.fromkeys([*ladder.eps, own])
        if e in ladder.failures
    ]
    if comparison.candidate is None and (negative := findings_of(reduced).negative_start):
        notes.append(negative_start.sentence(negative, reduced.order))
    if stability.eps_star and own >= stability.eps_star:
        notes.append(f"At the model's own eps = {own:g} the equilibrium is no longer stable.")
    if missing := [
        name
        for name in findings_of(reduced).derivation.model.states
        if name not in comparison.names
    ]:
        notes.append(f"Not compared, since the given reduction lacks them: {', '.join(missing)}.")
    if comparison.times_move:
        notes.append(
            "The two models fire their events at slightly different times, and in between they "
            "differ by a whole jump. The errors on the ladder leave out a window of "
            f"{ladder.t_b:.3g} on each side of an event, and the reduced model's own does not."
        )
    if len(comparison.full.small) > 1:
        notes.append("With nested scales, the k-th small parameter is taken to be eps^k.")
    return notes
