"""Tight solves for analysis, with absolute tolerances in the units of each state."""

from collections.abc import Mapping

import numpy as np

from multiscale.model.model import Model
from multiscale.solvers.integrate import Path
from multiscale.solvers.layer import POINTS, in_batches
from multiscale.solvers.start import start_of


class Follower:
    """`hints` has rough sizes for the states. A loose solve to `end` improves them."""

    def __init__(self, model: Model, end: float, hints: Mapping[str, float]) -> None:
        self.model, self.start = model, start_of(model)
        largest = max(hints.values(), default=1.0)
        self.scales = {name: hints.get(name, largest) for name in model.states}
        for name, values in self.solve(np.linspace(0, end, POINTS), 1e-6).states.items():
            # The median, since a solution that blows up must not loosen the rest of its path.
            typical = np.median(np.abs(np.atleast_2d(values)).max(axis=0)) if values.size else 0.0
            self.scales[name] = max(float(typical), hints.get(name, 1e-3 * largest))

    def solve(self, times: np.ndarray, rtol: float = 1e-10, max_steps: int = 200_000) -> Path:
        atol = {name: 1e-2 * rtol * size for name, size in self.scales.items()}
        steps = max_steps // (5 if self.model.size > 1000 else 1)
        return in_batches(self.model, self.start, times, rtol=rtol, atol=atol, max_steps=steps)
