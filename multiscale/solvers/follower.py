"""Tight solves for analysis, with absolute tolerances in the units of each state."""

from collections.abc import Mapping

import numpy as np

from multiscale.solvers.integrate import POINTS, Path, sampled
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.start import start_of

# A state is followed in relative terms down to this share of its size.
_ATOL_SHARE = 1e-2
# The tolerance of the solve that finds the sizes.
_LOOSE = 1e-6
# A state with no hint is taken to be at least this share of the largest hint.
_LEAST_SHARE = 1e-3
# A model of more states than this gets a fifth of the steps, since each costs so much.
_LARGE = 1000


class Follower:
    """Solves a model from its own start. `scales` has a size for each state.

    `hints` has rough sizes for some states. A loose solve to `end` improves them.
    """

    def __init__(self, form: NumericalForm, end: float, hints: Mapping[str, float]) -> None:
        self.form = form
        self.start = start_of(form.model)
        largest = max(hints.values(), default=1.0)
        self.scales = {name: hints.get(name, largest) for name in form.model.states}

        for name, values in self.solve(np.linspace(0, end, POINTS), _LOOSE).states.items():
            # The median, since a solution that blows up must not loosen the rest of its path.
            typical = np.median(np.abs(np.atleast_2d(values)).max(axis=0)) if values.size else 0.0
            self.scales[name] = max(float(typical), hints.get(name, _LEAST_SHARE * largest))

    def solve(self, times: np.ndarray, rtol: float = 1e-10, max_steps: int = 200_000) -> Path:
        atol = {name: _ATOL_SHARE * rtol * size for name, size in self.scales.items()}
        steps = max_steps // (5 if self.form.model.size > _LARGE else 1)
        return sampled(self.form, self.start, times, rtol=rtol, atol=atol, max_steps=steps)
