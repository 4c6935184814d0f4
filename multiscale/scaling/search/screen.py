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

# The gain K of the fast moves. It leaves an error far below any tolerance of use.
_GAIN = 1e6
# The solver's relative tolerance is this share of the error that is allowed.
_RTOL_SHARE = 4e-3
# Its absolute one is this share of that, in units of each state's size.
_ATOL_SHARE = 1e-3
# If the screen errs by over a tenth of the tolerance with no move at all, it is so much finer.
_FINER = 100
# The full model may take so many steps.
_STEPS_IN_FULL = 100_000
# A trial may take so many, and so many times those that the full model took.
_STEPS = 400
_TIMES_THE_STEPS = 4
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
        self.network = network
        self.runs = 0
        self._pairs = _pairs(network)
        self._model, self._knobs = _with_knobs(network, self._pairs, sizes)

        # Trials are compared at fewer times than the yardstick has, and attraction at fewer still.
        even = even_columns(yardstick.elapsed, _TIMES)
        early = np.arange(1, even[1], _EVERY_EARLY)
        at_switches = np.flatnonzero(yardstick.is_at_a_switch)
        columns = np.union1d(np.union1d(even, early), at_switches)
        self.yardstick = yardstick.at(columns)
        self._sampled = np.searchsorted(columns, np.union1d(early, even[1::_EVERY]))

        # The full model, which is the choice of no move, sets the tolerances and the steps.
        self._rtol = _RTOL_SHARE * tolerance
        self._atol: float | None = _ATOL_SHARE * self._rtol
        self._max_steps = _STEPS_IN_FULL
        no_move = [Choice(network)]
        if self.errors(no_move)[0] > tolerance / 10:
            # A state falls very low and comes back, or the model is sensitive.
            self._rtol /= _FINER
            self._atol = None
        _, steps = self._solved(no_move)
        self._max_steps = _STEPS + _TIMES_THE_STEPS * int(steps.max())

    def errors(self, choices: Sequence[Choice]) -> np.ndarray:
        """The largest of each choice, over outputs, conditions and late times."""
        if not choices:
            return np.zeros(0)
        self.runs += len(choices)
        values, _ = self._solved(choices)
        errors = self.yardstick.errors(values)
        return errors[..., self.yardstick.is_late].max(axis=(0, 2, 3))

    def attracts(self, choice: Choice) -> bool:
        """Whether the fast states decay, at the start and at samples of the choice's own path.

        An implicit solver may follow a manifold that repels, so a small error does not show it.
        """
        if not choice.fast:
            return True
        values, _ = self._solved([choice])
        paths = np.stack([values[name] for name in self.network.states], axis=2)
        horizon = self.yardstick.elapsed[-1]

        for run, path in enumerate(paths):
            jacobians = self._layer_jacobians(choice, run, path)
            if not np.isfinite(jacobians).all():
                return False
            growth = np.linalg.eigvals(jacobians).real.max()
            if growth * horizon > -_LEAST_DECAY:
                return False
        return True

    def _layer_jacobians(self, choice: Choice, run: int, path: np.ndarray) -> np.ndarray:
        """From the path of one condition, (times, states), to (samples, fast, fast)."""
        states = self.network.states
        condition = {name: column[run] for name, column in self.yardstick.conditions.items()}
        form = NumericalForm(self.network.model.with_values(condition))

        # At t = 0 the layer has ended: the fast states have their next values, and the slow
        # totals their first.
        landed = path[0] + choice.shifts @ (path[1] - path[0])[choice.fast]
        times = [0.0, *self.yardstick.elapsed[self._sampled]]
        points = [landed, *path[self._sampled]]
        with np.errstate(all="ignore"):
            jacobians = [
                form.jacobian(dict(zip(states, point, strict=True)), t)
                for t, point in zip(times, points, strict=True)
            ]
            return np.array(jacobians)[:, choice.fast] @ choice.shifts

    def _solved(self, choices: Sequence[Choice]) -> tuple[Values, np.ndarray]:
        """One sweep, with a run for each choice under each condition."""
        conditions = self.yardstick.paths.shape[1]
        settings = [self._settings(choice) for choice in choices]
        by_knob = np.repeat(settings, conditions, axis=0).T
        design = dict(zip(self._knobs, by_knob, strict=True))
        for name, column in self.yardstick.conditions.items():
            design[name] = np.tile(column, len(choices))

        elapsed = self.yardstick.elapsed
        return solved(self._model, design, elapsed, self._rtol, self._atol, self._max_steps)

    def _settings(self, choice: Choice) -> np.ndarray:
        """The value of each knob: the entries of I + K D, and then the weights of the terms."""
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
    """The screen's model, and its knobs: a gain for each pair, then a weight for each term.

    Its states are in units of their sizes, so that one absolute tolerance suits them all.
    """
    model = network.model
    states = network.states
    taken = scales.names_of(model)
    free = (name for name in map("search_{}".format, count()) if name not in taken)

    def new_symbols(how_many: int) -> list[sp.Symbol]:
        return [symbol(next(free)) for _ in range(how_many)]

    gains = new_symbols(len(pairs[0]))
    weights = new_symbols(len(network.terms))
    rates = new_symbols(len(states))
    scaled = new_symbols(len(states))
    units = [sp.Rational(f"{sizes[name]:.1e}") for name in states]

    start = scales.inlined_start(model)
    definitions = dict(model.definitions)
    initial = {}
    for j, name in enumerate(states):
        weighted = zip(weights, network.terms, strict=True)
        terms = (term.shares.get(name, 0) * weight * term.rate for weight, term in weighted)
        definitions[rates[j].name] = sp.Add(*terms)
        definitions[name] = units[j] * scaled[j]
        initial[scaled[j]] = start[symbol(name)] / units[j]

    equations = dict.fromkeys(scaled, sp.S.Zero)
    for gain, j, i in zip(gains, *pairs, strict=True):
        equations[scaled[j]] += gain * rates[i] / units[j]

    knobs = [knob.name for knob in (*gains, *weights)]
    screened = model.replace(
        equations=derived(equations),
        definitions=derived(definitions),
        initial=derived(initial),
        parameters={**model.parameters, **dict.fromkeys(knobs, 1.0)},
        outputs=tuple(dict.fromkeys([*model.outputs, *states])),
    )
    return screened, knobs
