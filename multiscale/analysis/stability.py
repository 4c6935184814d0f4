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
_PRECISE, _COARSE = 1e-8, 0.02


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
    full, stages = reduced.full, findings_of(reduced).stages
    if full.events:
        return LongRun(None, "The model has events, so it has no equilibrium to assess.")
    if NumericalForm(full).system.depends_on_time:
        return LongRun(None, "The model depends on t, so it has no equilibrium to assess.")
    limit, hints = stages[-1].reduced, hints_of(stages)
    scales, duration, moves = dict[str, float](), horizon_of(full), False
    if limit.derivatives:
        follower = Follower(NumericalForm(limit), horizon_of(full), known_sizes(stages))
        try:
            tails, scales, duration, _ = come_to_rest(
                follower.form, follower.start, follower.scales, horizon_of(full) / 8
            )
        except ReductionError as error:
            return _restless(reduced, isinstance(error, Escapes))
        moves = any(np.abs(tails[n] - follower.start[n]).max() > 1e-9 * scales[n] for n in tails)
    try:
        validity = follow(stages, max(duration, horizon_of(full)))
    except ReductionError as error:
        return LongRun(None, f"Past the horizon: {error}")
    if validity.until is not None or validity.failure or validity.undecided:
        cause = validity.failure or validity.sentence()
        return LongRun(None, f"Past the horizon: {cause}", False if validity.kind else None)
    branch = _Branch(
        without_conservation_laws(full),
        findings_of(reduced).derivation.scaling,
        hints | scales,
        validity.path.at(-1),
    )
    rates = [branch.decay_rate(eps) for eps in (10 * small, small)]
    # An exponential decay has a rate with a limit as eps shrinks, and it ended the run in time.
    timely = rates[1] * duration > (3 if moves else 1e-6)
    steady = not limit.derivatives or (timely and 0.5 < rates[0] / rates[1] < 2)
    if not (rates[1] > 0 and steady):
        return LongRun(
            False,
            "The reduced solution tends to an equilibrium that is not exponentially stable: it "
            "repels, lies in a continuum, or is neared more slowly than any exponential.",
            True,
        )
    rate = f", at the rate {rates[1]:.4g}" if limit.derivatives else ""
    detail = f"The reduced solution tends to an equilibrium that is locally stable{rate}."
    return LongRun(True, detail, True, _stability(reduced, branch, small))


def _restless(reduced: ReducedModel, escapes: bool) -> LongRun:
    """A solution that comes to no rest may have left the attracting part of the manifold."""
    with suppress(ReductionError):
        validity = follow(findings_of(reduced).stages, 16 * horizon_of(reduced.full))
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
        self.model, self.scaling, self.scales, self.limit = model, scaling, scales, limit

    def at(self, eps: float, guess: Values | None = None) -> tuple[NumericalForm, Values | None]:
        form = NumericalForm(self.scaling.at(self.model, eps))
        return form, newton(form, guess or self.limit, self.scales)

    def decay_rate(self, eps: float) -> float:
        form, point = self.at(eps)
        return np.nan if point is None else -rightmost_eigenvalue(form, point).real

    def first_failure(
        self, test: Test, low: float, high: float, precision: float = _PRECISE
    ) -> tuple[float, Values | None]:
        """The largest eps up to `high` for which the equilibrium persists and passes `test`."""
        eps, point, wins = low, self.at(low)[1], 0
        longest = ratio = 10 ** (1 / (3 if self.model.strata else 24))
        while eps < high and ratio > 1 + precision:
            trial = min(eps * ratio, high)
            form, found = self.at(trial, point)
            if found is not None and test(form, found):
                eps, point, wins = trial, found, wins + 1
                ratio = min(ratio**2, longest) if wins > 2 else ratio
            else:
                ratio, wins = ratio**0.5, 0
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
    def matrix(form: NumericalForm, point: Values | None) -> Matrix:
        assert point is not None
        return form.jacobian(point)

    form, point = branch.at(small)
    limit, precision = matrix(form, point), _PRECISE
    test: Callable[[Any], bool] | None = certificate(limit, matrix(*branch.at(10 * small)))
    try:
        if isinstance(limit, LowRank) and (test is None or not test(limit)):
            test, precision = lyapunov_cells.certificate(limit, form.positions(fast)), _COARSE
        if test is None or not test(limit):
            return None
        return branch.first_failure(lambda *at: test(matrix(*at)), small, edge, precision)[0]
    except np.linalg.LinAlgError:
        return None
