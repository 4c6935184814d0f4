"""One model whose parameters switch every move on or off, so that a round of trials is one sweep.

It is x' = f + K D f_z, with the rows of frozen states and the neglected terms of f set to 0. For a
large K its solution is that of the reduction, and it needs no algebra.
"""

from collections.abc import Sequence
from itertools import count

import numpy as np
import sympy as sp

from multiscale.model import scales
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.reading import derived
from multiscale.scaling.search.moves import Choice, moves_of
from multiscale.scaling.search.network import Network
from multiscale.scaling.search.yardstick import Yardstick, even_columns, solved
from multiscale.solvers.numeric.form import NumericalForm, Values

# The gain K of the fast moves.
_GAIN = 1e6
# The solver's relative tolerance is this share of the error that is allowed, and its absolute one
# is the second share of that, in units of each state's size.
_RTOL_SHARE, _ATOL_SHARE = 4e-3, 1e-3
# A trial may take so many steps, and so many times those of the full model.
_STEPS, _TIMES_THE_STEPS = 400, 4
# A mode attracts if it decays by at least this share over the horizon.
_LEAST_DECAY = 1e-2
# Trials are compared at so many even times.
_TIMES = 201
# Attraction is screened at the start, and at one in so many of those.
_EVERY = 10
# It is also screened at one in so many of the times that crowd towards the start.
_EVERY_EARLY = 3


class Screen:
    """Estimates the error of any Choice. `runs` counts the trials."""

    def __init__(
        self, network: Network, yardstick: Yardstick, sizes: dict[str, float], tolerance: float
    ) -> None:
        self.network, self.runs = network, 0
        fine = yardstick.elapsed
        even = even_columns(fine, _TIMES)
        early = np.arange(1, even[1], _EVERY_EARLY)
        columns = np.union1d(np.union1d(even, early), np.flatnonzero(yardstick.is_at_a_switch))
        self.yardstick = yardstick.at(columns)
        self._sampled = np.searchsorted(columns, np.union1d(early, even[1::_EVERY]))
        self._pairs = _pairs(network)
        self._model, self._knobs = _with_knobs(network, self._pairs, sizes)

        self._rtol = _RTOL_SHARE * tolerance
        self._atol: float | None = _ATOL_SHARE * self._rtol
        self._max_steps, nothing = 100_000, [Choice(network)]
        if self.errors(nothing)[0] > tolerance / 10:
            # A state falls very low and comes back, or the model is sensitive.
            self._rtol, self._atol = self._rtol / 100, None
        self._max_steps = _STEPS + _TIMES_THE_STEPS * int(self._solved(nothing)[1].max())

    def errors(self, choices: Sequence[Choice]) -> np.ndarray:
        """The largest of each choice, over outputs, conditions and late times."""
        if not choices:
            return np.zeros(0)
        self.runs += len(choices)
        errors = self.yardstick.errors(self._solved(choices)[0])
        return errors[..., self.yardstick.is_late].max(axis=(0, 2, 3))

    def attracts(self, choice: Choice) -> bool:
        """Whether the fast states decay, at the start and at samples of the choice's own path."""
        if not choice.fast:
            return True
        values, states = self._solved([choice])[0], self.network.states
        elapsed, conditions = self.yardstick.elapsed, self.yardstick.conditions
        for run, path in enumerate(np.stack([values[name] for name in states], axis=2)):
            model = self.network.model.with_values({n: v[run] for n, v in conditions.items()})
            form = NumericalForm(model)
            landed = path[0] + choice.shifts @ (path[1] - path[0])[choice.fast]
            points = [(0.0, landed), *zip(elapsed[self._sampled], path[self._sampled], strict=True)]
            with np.errstate(all="ignore"):
                slopes = [form.jacobian(dict(zip(states, x, strict=True)), t) for t, x in points]
                blocks = np.array(slopes)[:, choice.fast] @ choice.shifts
            if not np.isfinite(blocks).all():
                return False
            if np.linalg.eigvals(blocks).real.max() * elapsed[-1] > -_LEAST_DECAY:
                return False
        return True

    def _solved(self, choices: Sequence[Choice]) -> tuple[Values, np.ndarray]:
        conditions, repeats = self.yardstick.conditions, self.yardstick.paths.shape[1]
        settings = np.repeat([self._settings(choice) for choice in choices], repeats, axis=0)
        design = dict(zip(self._knobs, settings.T, strict=True))
        design |= {name: np.tile(column, len(choices)) for name, column in conditions.items()}
        elapsed = self.yardstick.elapsed
        return solved(self._model, design, elapsed, self._rtol, self._atol, self._max_steps)

    def _settings(self, choice: Choice) -> np.ndarray:
        gains = np.eye(len(self.network.states))
        gains[choice.frozen] = 0
        gains[:, choice.fast] += _GAIN * choice.directions
        weights = np.ones(len(self.network.terms))
        weights[choice.neglected] = 0
        return np.concatenate([gains[self._pairs], weights])


def _pairs(network: Network) -> tuple[np.ndarray, ...]:
    """The states (j, i) such that some move adds the rate of i to that of j."""
    pattern = np.eye(len(network.states), dtype=bool)
    for move in moves_of(network):
        if move.is_fast:
            pattern[:, move.state] |= Choice(network, (move,)).directions[:, 0] != 0
    return np.nonzero(pattern)


def _with_knobs(
    network: Network, pairs: tuple[np.ndarray, ...], sizes: dict[str, float]
) -> tuple[Model, list[str]]:
    """Its states are in units of their sizes. The knobs are the gains, then the terms' weights."""
    model, taken = network.model, scales.names_of(network.model)
    free = (name for name in map("search_{}".format, count()) if name not in taken)
    states = network.states
    gains, weights, rates, shares = (
        [symbol(next(free)) for _ in items] for items in (pairs[0], network.terms, states, states)
    )
    units = [sp.Rational(f"{sizes[name]:.1e}") for name in states]

    definitions = {**model.definitions}
    for name, rate, share, unit in zip(states, rates, shares, units, strict=True):
        terms = zip(weights, network.terms, strict=True)
        definitions[rate.name] = sp.Add(*(t.shares.get(name, 0) * w * t.rate for w, t in terms))
        definitions[name] = unit * share
    equations = dict.fromkeys(shares, sp.S.Zero)
    for gain, j, i in zip(gains, *pairs, strict=True):
        equations[shares[j]] += gain * rates[i] / units[j]

    start, knobs = scales.inlined_start(model), [knob.name for knob in (*gains, *weights)]
    starts = (start[symbol(name)] / unit for name, unit in zip(states, units, strict=True))
    screened = model.replace(
        equations=derived(equations),
        definitions=derived(definitions),
        initial=derived(dict(zip(shares, starts, strict=True))),
        parameters={**model.parameters, **dict.fromkeys(knobs, 1.0)},
        outputs=tuple(dict.fromkeys([*model.outputs, *states])),
    )
    return screened, knobs
