"""Theorem 2: the equilibrium that the reduced solution reaches, and its stability as eps grows."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiscale.analysis import lyapunov_cells
from multiscale.analysis.lyapunov import Matrix, certificate
from multiscale.analysis.rest import (
    newton,
    rightmost_eigenvalue,
    totals,
    without_conservation_laws,
)
from multiscale.errors import ReductionError
from multiscale.model.model import Model, horizon_of
from multiscale.reduction.forms.powers import Scaling
from multiscale.reduction.reduce import ReducedModel, findings_of
from multiscale.reduction.stage import hints_of, known_sizes
from multiscale.reduction.validity import follow
from multiscale.solvers.follower import Follower
from multiscale.solvers.layer import Escapes, come_to_rest
from multiscale.solvers.linalg.lowrank import LowRank
from multiscale.solvers.numeric.form import NumericalForm, Values

Test = Callable[[NumericalForm, Values], bool]

# The precision of an eps, and of one whose test is costly.
_PRECISE = 1e-8
_COARSE = 0.02
# Continuation takes at least so many steps to a decade of eps. With strata each costs far more.
_STEPS_A_DECADE = 24
_STEPS_A_DECADE_WITH_STRATA = 3
# A solution has moved if it ends over this share of a state's size from its start.
_MOVED = 1e-9
# A decay that brought it to rest has had at least so many time constants to do so.
_TIME_CONSTANTS = 3
# One that started at rest tells nothing, and the rate need only be clear of zero.
_TIME_CONSTANTS_AT_REST = 1e-6
# A solution that comes to no rest is surveyed for so many horizons.
_HORIZONS = 16


@dataclass(frozen=True)
class Stability:
    """All of it is local: it says nothing of starts far from the equilibrium.

    The full model's equilibrium is stable for eps below `eps_star`, which is None if it stays so
    up to `searched_up_to`. `equilibrium` is at the model's own eps, with totals over cells.
    """

    detail: str
    eps_star: float | None = None
    eps_star_lyapunov: float | None = None
    searched_up_to: float | None = None
    equilibrium: dict[str, float] | None = None


@dataclass(frozen=True)
class LongRun:
    """`stable` is about the reduced system. `attracting` is about the manifold, for all t."""

    stable: bool | None
    detail: str
    attracting: bool | None = None
    stability: Stability = Stability("Not assessed: it needs a stable reduced system.")


def long_run(reduced: ReducedModel, small: float) -> LongRun:
    """`small` is a value of eps well inside the asymptotic range."""
    full = reduced.full
    stages = findings_of(reduced).stages
    if full.events:
        return LongRun(None, "The model has events, so it has no equilibrium to assess.")
    if NumericalForm(full).system.depends_on_time:
        return LongRun(None, "The model depends on t, so it has no equilibrium to assess.")

    # Follow the reduced solution to its rest.
    limit = stages[-1].reduced
    duration = horizon = horizon_of(full)
    scales: dict[str, float] = {}
    moves = False
    if limit.derivatives:
        follower = Follower(NumericalForm(limit), horizon, known_sizes(stages))
        start = follower.start
        try:
            rest = come_to_rest(follower.form, start, follower.scales, horizon / 8)
        except ReductionError as error:
            return _restless(reduced, isinstance(error, Escapes))
        tails, scales, duration, _ = rest
        moves = any(np.abs(tails[n] - start[n]).max() > _MOVED * scales[n] for n in tails)

    # The manifold must attract all the way there.
    try:
        validity = follow(stages, max(duration, horizon))
    except ReductionError as error:
        return LongRun(None, f"Past the horizon: {error}")
    if validity.until is not None or validity.failure or validity.undecided:
        cause = validity.failure or validity.sentence()
        return LongRun(None, f"Past the horizon: {cause}", False if validity.kind else None)

    branch = _Branch(
        without_conservation_laws(full),
        findings_of(reduced).derivation.scaling,
        hints_of(stages) | scales,
        validity.path.at(-1),
    )
    rate_nearby = branch.decay_rate(10 * small)
    rate = branch.decay_rate(small)
    # An exponential decay has a rate with a limit as eps shrinks, and it ended the run in time.
    timely = rate * duration > (_TIME_CONSTANTS if moves else _TIME_CONSTANTS_AT_REST)
    steady = not limit.derivatives or (timely and 0.5 < rate_nearby / rate < 2)
    if not (rate > 0 and steady):
        return LongRun(
            False,
            "The reduced solution tends to an equilibrium that is not exponentially stable: it "
            "repels, lies in a continuum, or is neared more slowly than any exponential.",
            True,
        )
    pace = f", at the rate {rate:.4g}" if limit.derivatives else ""
    detail = f"The reduced solution tends to an equilibrium that is locally stable{pace}."
    return LongRun(True, detail, True, _stability(reduced, branch, small))


def _restless(reduced: ReducedModel, escapes: bool) -> LongRun:
    """A solution that comes to no rest may have left the attracting part of the manifold."""
    with suppress(ReductionError):
        validity = follow(findings_of(reduced).stages, _HORIZONS * horizon_of(reduced.full))
        if validity.until is not None:
            return LongRun(None, f"Past the horizon: {validity.sentence()}", False)
    if escapes:
        return LongRun(False, "Past the horizon, the reduced solution grows without bound.")
    return LongRun(None, "Followed far past the horizon, the reduced solution comes to no rest.")


class _Branch:
    """The full model's equilibrium, continued in eps from its limit."""

    def __init__(
        self, model: Model, scaling: Scaling, scales: dict[str, float], limit: Values
    ) -> None:
        self.model = model
        self.scaling = scaling
        self.scales = scales
        self.limit = limit

    def at(self, eps: float, guess: Values | None = None) -> tuple[NumericalForm, Values | None]:
        form = NumericalForm(self.scaling.at(self.model, eps))
        return form, newton(form, guess or self.limit, self.scales)

    def decay_rate(self, eps: float) -> float:
        form, point = self.at(eps)
        return np.nan if point is None else -rightmost_eigenvalue(form, point).real

    def first_failure(
        self, test: Test, low: float, high: float, precision: float = _PRECISE
    ) -> tuple[float, Values | None]:
        """The largest eps up to `high` for which the equilibrium persists and passes `test`.

        It is natural-parameter continuation in log eps. A failure halves the step, so that the end
        is found as by bisection, and each success from the third in a row doubles it again.
        """
        steps_a_decade = _STEPS_A_DECADE_WITH_STRATA if self.model.strata else _STEPS_A_DECADE
        longest = ratio = 10 ** (1 / steps_a_decade)
        eps = low
        _, point = self.at(low)
        successes = 0

        while eps < high and ratio > 1 + precision:
            trial = min(eps * ratio, high)
            form, moved = self.at(trial, point)
            if moved is not None and test(form, moved):
                eps = trial
                point = moved
                successes += 1
                if successes > 2:
                    ratio = min(ratio**2, longest)
            else:
                ratio = ratio**0.5
                successes = 0
        return eps, point


def _stability(reduced: ReducedModel, branch: _Branch, small: float) -> Stability:
    own = branch.scaling.own
    highest = max(10.0, 100 * own)

    def stable(form: NumericalForm, point: Values) -> bool:
        return rightmost_eigenvalue(form, point).real < 0

    edge = branch.first_failure(stable, small, highest)[0]
    eps_star = edge if edge < highest else None
    reach = f"for eps < {edge:.6g}" if eps_star else f"at every eps tried, up to {highest:g}"
    detail = f"The full model's equilibrium is locally stable {reach}."
    if estimate := _lyapunov_estimate(branch, reduced.fast, small, edge):
        detail += f" A composite Lyapunov function shows it for eps < {estimate:.4g}."
    else:
        detail += " No composite Lyapunov function was found."
    reached, point = branch.first_failure(lambda *_: True, min(small, own), own)
    equilibrium = None
    if reached == own and point is not None:
        model = branch.scaling.at(branch.model, own)
        equilibrium = totals(model, point, findings_of(reduced).derivation.model.states)
    return Stability(detail, eps_star, estimate, highest, equilibrium)


def _lyapunov_estimate(
    branch: _Branch, fast: tuple[str, ...], small: float, edge: float
) -> float | None:
    """The eps, at most `edge`, up to which the Lyapunov function of the limit shows stability."""

    def matrix(form: NumericalForm, point: Values | None) -> Matrix:
        assert point is not None
        return form.jacobian(point)

    form, point = branch.at(small)
    limit = matrix(form, point)
    precision = _PRECISE
    test: Callable[[Any], bool] | None = certificate(limit, matrix(*branch.at(10 * small)))
    try:
        if isinstance(limit, LowRank) and (test is None or not test(limit)):
            # The cells do not lump into few.
            test = lyapunov_cells.certificate(limit, form.positions(fast))
            precision = _COARSE
        if test is None or not test(limit):
            return None
        return branch.first_failure(lambda *at: test(matrix(*at)), small, edge, precision)[0]
    except np.linalg.LinAlgError:
        return None
