"""Why the errors may not shrink, though the hypotheses were found to hold.

The theorem bounds the error by K eps and says nothing of K. Wherever a solution runs near
something that repels, a disturbance of the order of eps grows like the exponential of the integral
of the leading eigenvalue. That may be in the layer or on the manifold.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import sympy as sp

from multiscale.analysis.rest import rightmost_eigenvalue
from multiscale.model import nodes
from multiscale.model.clock import shown_time
from multiscale.model.model import horizon_of
from multiscale.model.printer import to_text
from multiscale.model.scales import inlined_field
from multiscale.reduction.reduce import ReducedModel, findings_of
from multiscale.reduction.stage import hints_of, known_sizes
from multiscale.solvers.arithmetic.state import magnitude
from multiscale.solvers.follower import Follower
from multiscale.solvers.integrate import Path
from multiscale.solvers.layer import with_seeds
from multiscale.solvers.numeric.form import NumericalForm

# The eigenvalue is integrated over so many samples.
_SAMPLES = 128
# Growth by less than the first factor explains nothing. Past the second, no eps that float64 can
# hold apart from 1 is small enough.
_NOTABLE, _HOPELESS = 1e3, 1e12
# The path lies on a switch if the level of that stays below this share of its states' sizes.
_ON_THE_SWITCH = 1e-9


@dataclass(frozen=True)
class Amplification:
    """A disturbance grows by about exp(`exponent`), in the layer or from `begin` to `end`."""

    exponent: float
    in_layer: bool
    begin: str
    end: str

    @property
    def is_hopeless(self) -> bool:
        return self.exponent > np.log(_HOPELESS)

    def sentence(self) -> str:
        factor = f"about 1e{self.exponent / np.log(10):.0f}"
        if self.in_layer:
            return (
                "The layer starts at or passes near a threshold, an unstable quasi-equilibrium, "
                f"where a disturbance of the order of eps grows by a factor of {factor}."
            )
        return (
            f"The reduced solution is unstable from t = {self.begin} to {self.end}, as at "
            f"an equilibrium that repels. A disturbance grows by a factor of {factor} "
            f"(e^{self.exponent:.0f}) there, and the constant of the bound is as large."
        )


def amplification(reduced: ReducedModel) -> Amplification | None:
    """The largest in a layer or on the manifold, if any is notable."""
    stages, found = findings_of(reduced).stages, []
    for layer in (stage.layer for stage in stages):
        sizes = with_seeds(layer.scales, layer.start)
        found.append(_growth(Follower(layer.form, layer.duration, sizes), layer.duration, True))
    if stages[-1].reduced.derivatives:
        end = horizon_of(reduced.full)
        follower = Follower(NumericalForm(stages[-1].reduced), end, known_sizes(stages))
        found.append(_growth(follower, end, False))
    largest = max(found, key=lambda growth: growth.exponent)
    return largest if largest.exponent > np.log(_NOTABLE) else None


def _growth(follower: Follower, end: float, in_layer: bool) -> Amplification:
    """The largest integral of the leading eigenvalue between two times."""
    path = follower.solve(np.linspace(0, end, _SAMPLES))
    rates = np.zeros(len(path.times))
    for i, t in enumerate(path.times):
        with suppress(np.linalg.LinAlgError, ValueError):
            rates[i] = rightmost_eigenvalue(follower.form, path.at(i), t).real
    integral = np.cumsum([0.0, *(np.diff(path.times) * (rates[1:] + rates[:-1]) / 2)])
    last = int(np.argmax(integral - np.minimum.accumulate(integral)))
    first = int(np.argmin(integral[: last + 1]))
    ends = path.times[[first, last]] if len(path.times) else (0.0, 0.0)
    since, until = (shown_time(path.model, time) for time in ends)
    return Amplification(float(integral[last] - integral[first]), in_layer, since, until)


def switch_on_path(reduced: ReducedModel) -> str | None:
    """A sentence on a jump of the equations that the reduced path stays on, if there is one."""
    path: Path = findings_of(reduced).validity.path
    hints = hints_of(findings_of(reduced).stages)
    jumps = (e.atoms(nodes.Comparison, nodes.Sign) for e in inlined_field(reduced.full).values())
    for jump in sp.ordered(set().union(*jumps)):
        level = jump.args[0] - sum(jump.args[1:])
        size = max((hints.get(s.name, 0.0) for s in level.free_symbols), default=0.0)
        if magnitude(path.evaluate({"level": level})["level"][..., -1]) < _ON_THE_SWITCH * size:
            return (
                f"The reduced path lies on the jump of {to_text(jump)}, and the full solution "
                "beside it, so the equations are not smooth there."
            )
    return None
