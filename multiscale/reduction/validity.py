"""What a survey of the reduced path shows: whether, when and how the manifold stops attracting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multiscale.errors import SolveError, elapsed_at, ran_out_of_steps
from multiscale.model.clock import shown_time
from multiscale.reduction.attraction.survey import Survey
from multiscale.reduction.attraction.written import WrittenLayer
from multiscale.reduction.spectrum import frozen_layer
from multiscale.reduction.stage import Stage
from multiscale.solvers.integrate import Path

FOLD, EXCHANGE, PAIR = "fold", "exchange of stability", "complex pair crossing"
TOUCH, EVENT = "zero eigenvalue", "event"

# A rate below this share of the largest on the path cannot be told from zero.
_ZERO = 1e-11
# One that is below this share a tenth of the time before it is lost has faded, and met no zero.
_FADED = 1e-6
# A sampled minimum is refined if it is below this share of the rates near it.
_DIP = 0.9
# The rate is compared at these two distances from a loss, as shares of a thousand samples.
_NEAR, _FAR, _SAMPLES = 1e-7, 1e-3, 1000
# It keeps less than the first share at an exchange, and less than the second at a fold.
_LEFT_AT_EXCHANGE, _LEFT_AT_FOLD = 1e-3, 0.2
# Where the solver has run out of steps at a fold, less than this share of the last sample is left.
_LEFT_AT_A_STALL = 0.05
# A pair is complex if it turns at over this share of the first decay rate.
_TURNING = 1e-4
# The fast states' own block counts as singular once its determinant has fallen by this factor.
_VERTICAL = 1e-3


@dataclass(frozen=True)
class Validity:
    """The layer's decay rate along the reduced path, in fast time.

    `until` is when it stops being positive, in the way that `kind` names. `failure` is set if the
    reduced solution stopped short for another reason. If there is no loss, `undecided` has the
    ends of the first span on which bounds could not show that.
    """

    path: Path
    times: np.ndarray
    rates: np.ndarray
    until: float | None = None
    kind: str | None = None
    failure: SolveError | None = None
    undecided: tuple[float, float] | None = None

    def shown(self, elapsed: float, digits: int = 7) -> str:
        return shown_time(self.path.model, elapsed, digits)

    def sentence(self) -> str:
        if self.undecided:
            begin, end = map(self.shown, self.undecided)
            where = f"at t = {begin}" if begin == end else f"from t = {begin} to {end}"
            return (
                f"Whether the manifold attracts {where} could not be decided: the bounds on its "
                "decay rate there do not exclude zero. Try a horizon before then."
            )
        when = self.shown(self.until or 0.0)
        article = "an" if self.kind in (EXCHANGE, EVENT) else "a"
        return f"The manifold stops attracting at t = {when}, at {article} {self.kind}."


def follow(stages: Sequence[Stage], end: float) -> Validity:
    """Raises ReductionError if the path leaves the layer's equilibria, which are then too few."""
    return bounded(Survey(stages, end))


def bounded(survey: Survey) -> Validity:
    """What holds between the samples too."""
    survey.refine()
    validity = sampled(survey)
    if validity.until is not None or validity.undecided:
        return validity
    times, rates = validity.times.copy(), validity.rates.copy()
    if (lowest := _lowest_dip(survey)) is not None:
        i, times[i], rates[i] = lowest
    validity = replace(validity, times=times, rates=rates)

    stretches = survey.open_stretches()
    if not len(stretches):
        return validity
    i = int(stretches[np.argmin(rates[stretches])])
    i += int(rates[i + 1] < rates[i])
    if rates[i] < _ZERO * rates.max() and not _has_faded(survey, times[i]):
        return replace(validity, until=float(times[i]), kind=TOUCH)
    in_a_row = stretches[stretches - stretches[0] == np.arange(len(stretches))]
    return replace(validity, undecided=(float(times[in_a_row[0]]), float(times[in_a_row[-1] + 1])))


def sampled(survey: Survey) -> Validity:
    """What the samples alone show."""
    path, rates, count = survey.path, survey.rates, survey.attracting
    times, failure = path.times, path.failure
    validity = Validity(path, times, rates)
    if count < len(times):
        if not count and times[0] > 0:
            return replace(validity, until=float(times[0]), kind=EVENT)
        if _has_faded(survey, times[count]):
            first = np.argmax(rates < _ZERO * rates[:count].max())
            return replace(validity, undecided=(float(times[first]), float(times[-1])))
        time, kind = _crossing(survey, count)
        return replace(validity, until=time, kind=kind)
    if failure and count and ran_out_of_steps(failure):
        # Algebraic states may rattle at a fold, with steps that never quite vanish.
        has_constraints = bool(survey.stages[-1].reduced.constraints)
        if has_constraints and survey.last_rate() < _LEFT_AT_A_STALL * rates[-1]:
            return replace(validity, until=elapsed_at(failure), kind=FOLD)
    elif failure and count:
        left = _left(survey, survey.failure_time(), count - 1)
        if left < _LEFT_AT_FOLD:
            return replace(validity, until=elapsed_at(failure), kind=_real_kind(left))
    return replace(validity, failure=failure)


def turns_vertical(stage: Stage, validity: Validity) -> bool:
    """Whether the fast states' own block of the Jacobian becomes singular along the path.

    The reduced solution may stall there without failing.
    """
    path = validity.path
    count = int(np.searchsorted(path.times, 0.99 * (validity.until or np.inf)))
    layer = frozen_layer(stage.source)
    if layer.has_cells or not count:
        return False
    points = {name: values[:count] for name, values in (path.states | {"t": path.times}).items()}
    with np.errstate(all="ignore"):
        signs, logs = WrittenLayer(layer, stage.fast).determinants(points)
    return not np.all((logs > logs[0] + np.log(_VERTICAL)) & (signs == signs[0]))


def _has_faded(survey: Survey, time: float) -> bool:
    """Whether the rate has only sunk into the solver's errors, as exp(-t) does."""
    times, rates = survey.path.times, survey.rates
    largest = rates[: survey.attracting].max(initial=0.0)
    recent = rates[(times >= 0.9 * time) & (times < time)]
    return bool(len(recent) and recent.max() < _FADED * largest and rates.min() > -_ZERO * largest)


def _lowest_dip(survey: Survey) -> tuple[int, float, float] | None:
    """The place of the least sample, with the time and the rate of the minimum beside it."""
    times, rates = survey.path.times, survey.rates
    i = int(np.argmin(rates)) if len(rates) else 0
    if not 0 < i < len(rates) - 1 or rates[i] > _DIP * rates[max(i - 2, 0) : i + 3].max():
        return None
    # Most paths need no search, and this import takes as long as a small verification.
    from scipy.optimize import minimize_scalar

    # Measured from the sample, since the search has a tolerance relative to its argument.
    span = times[i - 1] - times[i], times[i + 1] - times[i]
    options = {"xatol": 1e-7 * (span[1] - span[0])}
    low = minimize_scalar(
        lambda lag: -survey.leading_at(times[i] + lag).real, bounds=span, options=options
    )
    return (i, times[i] + low.x, low.fun) if low.fun < rates[i] else None


def _crossing(survey: Survey, first: int) -> tuple[float, str]:
    """The time and the kind of the loss just before the sample `first`."""
    from scipy.optimize import brentq

    times, rates = survey.path.times, survey.rates
    low, high, typical = times[max(first - 1, 0)], times[first], rates[0]

    def growth(t: float) -> float:
        return float(np.nan_to_num(survey.leading_at(t).real, nan=typical))

    if growth(low) >= 0 or growth(high) <= 0:
        time = low if growth(low) >= 0 else high
    else:
        time = brentq(growth, low, high, xtol=1e-9 * (high - low))
    if abs(survey.leading_at(time).imag) > _TURNING * typical:
        return float(time), PAIR
    if rates[-1] > 0 and rates.min() > -_ZERO * rates.max():
        return float(time), TOUCH
    return float(time), _real_kind(_left(survey, time, first))


def _left(survey: Survey, time: float, sample: int) -> float:
    """What is left of the decay rate on coming much nearer to `time`, which is near a sample."""
    times = survey.path.times
    spacing = times[sample] - times[max(sample - 1, 0)]
    span = min(time, _SAMPLES * spacing)
    near, far = (np.float64(survey.leading_at(time - gap * span).real) for gap in (_NEAR, _FAR))
    with np.errstate(all="ignore"):
        return float(near / far)


def _real_kind(left: float) -> str:
    """At a fold the rate falls like the square root of the time left, and else in proportion."""
    return EXCHANGE if left < _LEFT_AT_EXCHANGE else FOLD
