"""Tight solves for analysis, with absolute tolerances in the units of each state."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from multiscale.solvers.integrate import POINTS, Path, sampled
from multiscale.solvers.landing import through_events
from multiscale.solvers.layer import beyond_rounding, with_seeds
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.start import start_of

# A state is followed in relative terms down to this share of its size.
_ATOL_SHARE = 1e-2
# The tolerance of the solve that finds the sizes.
_LOOSE = 1e-6
# A state with no hint, and no size beyond rounding, gets this share of the largest hint.
_LEAST_SHARE = 1e-3
# A model of more states than the first figure gets fewer steps by the last, since each costs so
# much. One of at most the second gets as many times more.
_LARGE, _SMALL, _FEWER = 1000, 10, 5


class Follower:
    """Solves a model from its own start, or `since` a time and a state.

    `hints` has rough sizes for some states. A loose solve to `end` improves them into `scales`.
    """

    def __init__(
        self,
        form: NumericalForm,
        end: float,
        hints: Mapping[str, float],
        since: tuple[float, Values] | None = None,
    ) -> None:
        self.form = form
        self.begin, self.start = since or (0.0, start_of(form.model))
        largest = max(hints.values(), default=1.0)
        self.scales = {name: hints.get(name, largest) for name in form.model.states}

        path = self.solve(np.linspace(self.begin, end, POINTS), _LOOSE)
        if not len(path.times):
            return
        sizes = {name: np.abs(np.atleast_2d(v)).max(axis=0) for name, v in path.states.items()}
        least = _LEAST_SHARE * largest
        small = {n: v.max() for n, v in sizes.items() if n not in hints and v.max() < least}
        floors = beyond_rounding(form, small, [path.at(0), path.at(-1)], end) | dict(hints)
        for name, values in sizes.items():
            # The median, since a solution that blows up must not loosen the rest of its path.
            self.scales[name] = float(max(np.median(values), floors.get(name, least)))

    def solve(
        self,
        times: np.ndarray,
        rtol: float = 1e-10,
        max_steps: int = 200_000,
        stops: ArrayLike = (),
        since: tuple[float, Values] | None = None,
    ) -> Path:
        """`max_steps` is for a middling model. `since` is a time and a state to go on from."""
        sizes, model = with_seeds(self.scales, self.start), self.form.model
        atol = {name: _ATOL_SHARE * rtol * size for name, size in sizes.items()}
        if model.size > _LARGE:
            max_steps //= _FEWER
        elif model.size <= _SMALL:
            max_steps *= _FEWER
        settings = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "stops": stops}
        begin, start = since or (self.begin, self.start)
        return through_events(sampled, self.form, start, times, begin=begin, **settings)
