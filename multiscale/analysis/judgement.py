"""From hypotheses and measured errors to a verdict, with its reason.

"Holds" needs errors that go to zero. "Fails" needs a cause: a false hypothesis, a given reduction
that is not the limit, or errors that stay however small eps is, with nothing to amplify them.
"""

from collections.abc import Sequence
from typing import NamedTuple

from multiscale.analysis import candidate, causes
from multiscale.analysis.hypotheses import Hypothesis
from multiscale.analysis.ladder import Ladder
from multiscale.analysis.orders import Finding
from multiscale.errors import ReductionError, SolveError

HOLDS, FAILS, INCONCLUSIVE = "holds", "fails", "inconclusive"

# The limit counts as reached once every error is below this share of its state's size.
_REACHED = 0.1


class Judgement(NamedTuple):
    verdict: str
    reason: str
    cautions: tuple[str, ...] = ()


def by_hypotheses(found: Sequence[Hypothesis]) -> Judgement:
    for holds, verdict in ((False, FAILS), (None, INCONCLUSIVE)):
        for hypothesis in found:
            if hypothesis.holds is holds:
                return Judgement(verdict, hypothesis.detail)
    return Judgement(HOLDS, "")


def by_errors(ladder: Ladder) -> Judgement:
    """For a model whose hypotheses hold. An automatic ladder may be taken further down."""
    if ladder.comparison.candidate and ladder.sizes and (objection := _to_the_candidate(ladder)):
        return objection
    growth = None
    if not ladder.is_as_expected() or _reached_at(ladder):
        growth = causes.amplification(ladder.comparison.reduced)
    if ladder.is_automatic and not (growth and growth.is_hopeless):
        ladder.deepen()
    if not ladder.is_as_expected():
        return _unexpected(ladder, growth)

    if (stalled := ladder.stalls()) is not None:
        return Judgement(
            INCONCLUSIVE,
            f"The errors shrink on the ladder, but not on to zero: at eps = {stalled:.3g} one is "
            f"still {ladder.relative_error(stalled):.2g} of its state's size. "
            "Try a ladder down to there.",
        )
    cautions = []
    if reached := _reached_at(ladder):
        late = f"The limit is reached only for eps below about {reached:.1g}."
        cautions.append(f"{late} {growth.sentence()}" if growth else late)
    if all(ladder.finding(kind) is Finding.FLOOR for kind in ladder.kinds):
        errors = "are at the noise floor"
    else:
        errors = "shrink at least like eps" + (
            f"^{ladder.expected:.3g}" if ladder.expected != 1 else ""
        )
    reason = f"The manifold attracts along the path, and the errors {errors}."
    return Judgement(HOLDS, reason, tuple(cautions))


def _reached_at(ladder: Ladder) -> float | None:
    """The last rung that is far from the limit, if the top two both are."""
    far = [eps for eps in ladder.eps if (ladder.relative_error(eps) or 0.0) > _REACHED]
    return far[-1] if len(far) > 1 else None


def _to_the_candidate(ladder: Ladder) -> Judgement | None:
    try:
        found = candidate.differences(ladder.comparison, ladder.eps[0], ladder.sizes)
    except (SolveError, ReductionError) as error:
        return Judgement(INCONCLUSIVE, f"The two reductions could not be compared. {error}")

    # Where it is the derived reduction that the full model leaves, the given one is not to blame.
    measured = ladder.relative_errors(ladder.eps[-1])
    found = [d for d in found if not measured.get(d.name, 1e300) < d.series.errors[-1] / 10]
    for difference in found:
        if difference.finding is Finding.MISSED:
            series, order = difference.series, difference.series.order() or 0.0
            eps, share = series.eps[series.measured][-1], series.errors[series.measured][-1]
            if order < 0.1:
                how = f"by {share:.2g} of its size, however small eps is"
            else:
                how = f"like eps^{order:.2g}, and by {share:.2g} of its size at eps = {eps:.1g}"
            return Judgement(
                FAILS,
                f"The error does not shrink like eps^{ladder.expected:.3g}: {difference.name} "
                f"differs from that of the derived reduction {how}.",
            )
    if not found:
        return None
    series = found[0].series
    return Judgement(
        INCONCLUSIVE,
        f"{found[0].name} differs from that of the derived reduction by up to "
        f"{max(series.errors[-1], series.floors[-1]):.1g} of its size, which cannot be told from "
        "the solver's errors. Give each coefficient in full, or try a shorter horizon.",
    )


def _unexpected(ladder: Ladder, growth: causes.Amplification | None) -> Judgement:
    findings = {kind: ladder.finding(kind) for kind in ladder.kinds}
    lowest = ladder.eps[-1]
    if growth and ladder.is_automatic:
        return Judgement(
            INCONCLUSIVE,
            f"The hypotheses hold, but the limit is not reached by eps = {lowest:.3g}. "
            f"{growth.sentence()} Try {_remedy(ladder, growth)}.",
        )
    # On a ladder of the user's, a low order may only mean that eps is too large.
    missed = [kind for kind, finding in findings.items() if finding is Finding.MISSED]
    if missed and ladder.is_automatic:
        cause = causes.switch_on_path(ladder.comparison.reduced)
        if cause or ladder.is_measured_to_the_end(missed[0]):
            return Judgement(
                FAILS,
                f"The {missed[0]} error does not shrink like eps^{ladder.expected:.3g}: down to "
                f"eps = {lowest:.3g} its observed order is {ladder.order(missed[0]):.2f}. "
                + (cause or "Nothing amplifies it, so the equations are not smooth enough."),
            )
    if lowest in ladder.failures:
        return Judgement(
            INCONCLUSIVE,
            f"At the smallest eps, {lowest:.3g}, a solve failed. "
            "Try a ladder of larger values with --eps, or a shorter horizon.",
        )
    kind = next(k for k, finding in findings.items() if finding not in (Finding.MET, Finding.FLOOR))
    advice = "Try a shorter horizon." if ladder.is_automatic else "Try three or more smaller eps."
    cautions = (growth.sentence(),) if growth else ()
    return Judgement(
        INCONCLUSIVE, f"The order of the {kind} error has not settled. {advice}", cautions
    )


def _remedy(ladder: Ladder, growth: causes.Amplification) -> str:
    if growth.in_layer:
        return "a start further from that threshold"
    higher = (
        "" if ladder.comparison.reduced.order else ", or order 1, whose start has the terms in eps"
    )
    return f"a shorter horizon{higher}"
