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

# The kinds of loss. Results hold them as text.
FOLD = "fold"
EXCHANGE = "exchange of stability"
PAIR = "complex pair crossing"
TOUCH = "zero eigenvalue"
EVENT = "event"

# A rate below this share of the largest on the path cannot be told from zero.
_ZERO = 1e-11
# One that stays below this share from _RECENTLY of the time of its loss has faded, and met no zero.
_FADED = 1e-6
_RECENTLY = 0.9
# A sampled minimum is refined if it is below this share of the rates near it.
_DIP = 0.9
# A minimum and a zero are located to these shares of the span between their samples.
_DIP_TOLERANCE = 1e-7
_CROSSING_TOLERANCE = 1e-9

# The rate is compared at two distances from a loss, as shares of the span of so many samples.
_SAMPLES = 1000
_NEAR = 1e-7
_FAR = 1e-3
# At an exchange the rate falls in proportion, to 1e-4, and at a fold as the square root, to 1e-2.
# These bounds on what is left lie a decade or so above each.
_LEFT_AT_EXCHANGE = 1e-3
_LEFT_AT_FOLD = 0.2
# Where the solver has run out of steps at a fold, less than this share of the last sample is left.
_LEFT_AT_A_STALL = 0.05
# A pair is complex if it turns at over this share of the first decay rate.
_TURNING = 1e-4

# The fast states' own block counts as singular once its determinant has fallen by this factor.
_VERTICAL = 1e-3
# It is singular at a fold too, so it is looked at up to this share of the time of a loss.
_CLEAR_OF_A_LOSS = 0.99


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

    # The least sample gives way to the true minimum beside it.
    times = validity.times.copy()
    rates = validity.rates.copy()
    if (lowest := _lowest_dip(survey)) is not None:
        sample, time, rate = lowest
        times[sample] = time
        rates[sample] = rate
    validity = replace(validity, times=times, rates=rates)

    stretches = survey.open_stretches()
    if not len(stretches):
        return validity

    # No bound can decide a stretch on which the rate touches zero.
    least = int(stretches[np.argmin(rates[stretches])])
    if rates[least + 1] < rates[least]:
        least += 1
    if rates[least] < _ZERO * rates.max() and not _has_faded(survey, times[least]):
        return replace(validity, until=float(times[least]), kind=TOUCH)

    in_a_row = stretches[stretches - stretches[0] == np.arange(len(stretches))]
    begin = float(times[in_a_row[0]])
    end = float(times[in_a_row[-1] + 1])
    return replace(validity, undecided=(begin, end))


def sampled(survey: Survey) -> Validity:
    """What the samples alone show."""
    times = survey.path.times
    rates = survey.rates
    count = survey.attracting
    validity = Validity(survey.path, times, rates)

    if count < len(times):
        # Some sample does not attract.
        if not count and times[0] > 0:
            return replace(validity, until=float(times[0]), kind=EVENT)
        if _has_faded(survey, times[count]):
            first = np.argmax(rates < _ZERO * rates[:count].max())
            return replace(validity, undecided=(float(times[first]), float(times[-1])))
        time, kind = _crossing(survey, count)
        return replace(validity, until=time, kind=kind)

    # All attract, but the solve may have stopped because the manifold ends just after them.
    failure = survey.path.failure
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
    end = _CLEAR_OF_A_LOSS * (validity.until or np.inf)
    count = int(np.searchsorted(path.times, end))
    layer = frozen_layer(stage.source)
    if layer.has_cells or not count:
        return False
    points = {name: values[:count] for name, values in (path.states | {"t": path.times}).items()}
    with np.errstate(all="ignore"):
        signs, logs = WrittenLayer(layer, stage.fast).determinants(points)
    keeps_its_size = logs > logs[0] + np.log(_VERTICAL)
    keeps_its_sign = signs == signs[0]
    return not np.all(keeps_its_size & keeps_its_sign)


def _has_faded(survey: Survey, time: float) -> bool:
    """Whether the rate has only sunk into the solver's errors, as exp(-t) does."""
    times = survey.path.times
    rates = survey.rates
    recent = rates[(times >= _RECENTLY * time) & (times < time)]
    if not len(recent):
        return False
    largest = rates[: survey.attracting].max(initial=0.0)
    never_repels = rates.min() > -_ZERO * largest
    return bool(recent.max() < _FADED * largest and never_repels)


def _lowest_dip(survey: Survey) -> tuple[int, float, float] | None:
    """The place of the least sample, with the time and the rate of the minimum beside it."""
    times = survey.path.times
    rates = survey.rates
    i = int(np.argmin(rates)) if len(rates) else 0
    if not 0 < i < len(rates) - 1:
        return None
    neighbours = rates[max(i - 2, 0) : i + 3]
    if rates[i] > _DIP * neighbours.max():
        return None
    # Most paths need no search, and this import takes as long as a small verification.
    from scipy.optimize import minimize_scalar

    # Measured from the sample, since the search has a tolerance relative to its argument.
    def rate_after(lag: float) -> float:
        return -survey.leading_at(times[i] + lag).real

    earliest = times[i - 1] - times[i]
    latest = times[i + 1] - times[i]
    options = {"xatol": _DIP_TOLERANCE * (latest - earliest)}
    minimum = minimize_scalar(rate_after, bounds=(earliest, latest), options=options)
    return (i, times[i] + minimum.x, minimum.fun) if minimum.fun < rates[i] else None


def _crossing(survey: Survey, first: int) -> tuple[float, str]:
    """The time and the kind of the loss just before the sample `first`, by Brent's method."""
    from scipy.optimize import brentq

    rates = survey.rates
    low = survey.path.times[max(first - 1, 0)]
    high = survey.path.times[first]
    typical = rates[0]

    def growth(t: float) -> float:
        """A point that has no eigenvalue counts as one that repels."""
        return float(np.nan_to_num(survey.leading_at(t).real, nan=typical))

    # A new solve may differ from the samples enough to put the zero just outside them.
    if growth(low) >= 0:
        time = low
    elif growth(high) <= 0:
        time = high
    else:
        time = brentq(growth, low, high, xtol=_CROSSING_TOLERANCE * (high - low))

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
    near = survey.leading_at(time - _NEAR * span).real
    far = survey.leading_at(time - _FAR * span).real
    with np.errstate(all="ignore"):
        return float(np.divide(near, far))


def _real_kind(left: float) -> str:
    """At a fold the rate falls like the square root of the time left, and else in proportion."""
    return EXCHANGE if left < _LEFT_AT_EXCHANGE else FOLD
