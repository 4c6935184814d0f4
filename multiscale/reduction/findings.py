"""What a reduction learns on its way, beside the reduced equations.

Verification, sweeps and reports read it through `reduce.findings_of`. Users do not see it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from multiscale.model.model import Model, horizon_of
from multiscale.reduction.course import Course
from multiscale.reduction.derivation import Chain
from multiscale.reduction.forms.powers import Scaling
from multiscale.reduction.negative_start import negative_start
from multiscale.reduction.stage import Stage, hints_of
from multiscale.reduction.validity import Validity, bounded


class Derivation(NamedTuple):
    """What the reductions of all orders of one model share.

    Attributes
    ----------
    model
        As the user gave it.
    scaling
        How the engine's small parameter, in whose whole powers it works, relates to the user's.
    states
        The argument of `reduce`.
    chain
        The reduction of order 0. If the fast terms jump in time, it has an event for each jump.
    course
        The path of that chain, or None if the model has no horizon.
    plain
        The chain without those events, where order 0 can do without them. The user is given it.
    """

    model: Model
    scaling: Scaling
    states: str
    chain: Chain
    course: Course | None
    plain: Chain | None


@dataclass(frozen=True, eq=False)
class Findings:
    """Those of the reduction of one `order`, whose equations are `chain.reduced`.

    `inner` has those of the same reduction in the engine's own small parameter. It is None if
    this is that reduction.
    """

    derivation: Derivation
    order: int
    chain: Chain
    inner: "Findings | None" = None

    @property
    def stages(self) -> tuple[Stage, ...]:
        """One for each small parameter, the fastest first."""
        return self.chain.stages

    @property
    def slowest_power(self) -> float:
        """The p for which the slowest layer has the time t/eps^p, in the user's eps."""
        last = self.stages[-1]
        return self.derivation.scaling.exponent(last.eps) * last.layer.depth

    @property
    def course(self) -> Course:
        """The path of order 0. Raises InputError if there is no horizon."""
        horizon_of(self.chain.reduced)
        assert self.derivation.course is not None
        return self.derivation.course

    @cached_property
    def validity(self) -> Validity:
        """For how long the manifold attracts along that path."""
        return self.inner.validity if self.inner else self.course.validity(bounded)

    @cached_property
    def negative_start(self) -> dict[str, float]:
        """The states that cannot be negative, and that the correction terms start below zero."""
        if not self.order:
            return {}
        return negative_start(self.chain.reduced, self.chain.sources[0], hints_of(self.stages))
