"""Sampling the reduced path ever more finely, until bounds decide each stretch between samples."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from multiscale.errors import elapsed_at
from multiscale.model.model import Model
from multiscale.reduction.attraction.coordinates import layers_of
from multiscale.reduction.attraction.tube import Box, merged, tube
from multiscale.reduction.persistence import check_on_manifold
from multiscale.reduction.stage import Stage, known_sizes
from multiscale.solvers.follower import Follower
from multiscale.solvers.integrate import POINTS, Path
from multiscale.solvers.numeric.form import NumericalForm, Values

# Stretches are tried in groups of these sizes, since most paths need no finer look.
_GROUPS = (256, 32, 4, 1)
# A stretch that is still undecided is cut into so many.
_PARTS = 8
# One that is shorter than this share of its time is not cut, since rounding would blur the cuts.
_SHORTEST = 1e-12
# The limits on the samples. With strata each is bounded on its own, which costs far more.
_MOST_SAMPLES = 60_000
_MOST_WITH_STRATA = 2048
# The limit on the values that the samples hold between them, for the sake of memory.
_MOST_VALUES = 2_000_000
# With more steps of the solver than this to a sample, the samples do not show the path.
_STEPS_TO_A_SAMPLE = 32
# No bound can decide the last stretches before a loss. This share of its time is left to samples.
_BEFORE_A_LOSS = 1e-3
# An eighth of the first samples crowd to the start, where a path often moves fastest. They are
# spread geometrically, from this share of the span to a fiftieth of it.
_EARLIEST = 1e-7


class Survey:
    """The reduced solution of some stages, with the layers' leading eigenvalues along it.

    The reduced model has no events. It is solved from its start, or `since` a time and a state.
    Making one raises ReductionError if the path leaves the layer's equilibria.

    Attributes
    ----------
    path : Path
        Of the full model's states, at distinct times. It has the failure of the reduced solve.
    rates : ndarray, shape (times,)
        The least decay rate across the manifold, in fast time. NaN where there is none.
    undecided : ndarray of bool, shape (times - 1,)
        The stretches on which no bound has shown that the manifold attracts.
    stops : ndarray
        Where the samples were made finer. No step of the solver crosses one.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        end: float,
        since: tuple[float, Values] | None = None,
        sizes: Mapping[str, float] | None = None,
    ) -> None:
        self.stages = stages
        self.end = end
        form = NumericalForm(stages[-1].reduced)
        self._follower = Follower(form, end, sizes or known_sizes(stages), since)
        self._layers = layers_of(stages)
        self.stops = np.empty(0)

        times = _first_times(stages[0].source, end, self._follower)
        self._reduced = self._follower.solve(times)
        self.path = self._in_full(self._reduced)
        self._rates = self._rates_along(self.path)
        self._steps = self.path.steps

        stretches = max(len(self.path.times) - 1, 0)
        self.undecided = np.ones(stretches, bool)
        for stage in stages:
            check_on_manifold(stage.source, stage.layer, self.path, self.attracting)

    @property
    def rates(self) -> np.ndarray:
        return self._rates.min(axis=0)

    @property
    def first_rate(self) -> float:
        """That of the slowest layer where it ends."""
        return float(self._rates[-1, 0])

    @property
    def attracting(self) -> int:
        """The number of samples before the first at which the manifold does not attract."""
        return int(np.argmin(np.append(self.rates > 0, False)))

    def leading_at(self, t: float) -> complex:
        """The eigenvalue across the manifold that is furthest right. NaN past a failure."""
        path = self._in_full(self._solve(np.array([t])))
        if path.failure:
            return complex(np.nan)
        by_stage = self._leading(path)[:, 0]
        growth = np.nan_to_num(by_stage.real, nan=np.inf)
        return complex(by_stage[np.argmax(growth)])

    def last_rate(self) -> float:
        """The decay rate at the point where the solution stopped short."""
        known = self._reduced
        assert known.failure is not None
        states = {name: np.asarray(value)[..., None] for name, value in known.last.items()}
        end = replace(known, times=np.array([elapsed_at(known.failure)]), states=states)
        return float(self._rates_along(self._in_full(end)).min())

    def failure_time(self) -> float:
        """When the solution stops that `leading_at` follows. It differs in the last digits."""
        assert self.path.failure is not None
        time = elapsed_at(self.path.failure)
        around = np.array([time * (1 - _SHORTEST), time * (1 + _BEFORE_A_LOSS)])
        again = self._solve(around).failure
        return elapsed_at(again) if again else time

    def refine(self) -> None:
        """Bound each stretch before the first loss, and cut those up that cannot be decided.

        It ends when all are decided, when those left are too short, or at the limit on samples.
        """
        full = self.stages[0].source
        fit_in_memory = max(_MOST_VALUES // full.size, _MOST_WITH_STRATA)
        most = min(_MOST_WITH_STRATA if full.strata else _MOST_SAMPLES, fit_in_memory)

        while len(stretches := self._bound(self.open_stretches())):
            times = self.path.times
            begins = times[stretches]
            ends = times[stretches + 1]
            shortest = _SHORTEST * np.maximum(ends, _SHORTEST * self.end)
            affordable = max(most - len(times), 0) // (_PARTS - 1)
            chosen = np.flatnonzero(ends - begins > shortest)[:affordable]
            if not len(chosen):
                return
            self._add(np.linspace(begins[chosen], ends[chosen], _PARTS + 1, axis=1))

    def open_stretches(self) -> np.ndarray:
        """Those that are undecided, and end well before any loss."""
        times = self.path.times
        loss = elapsed_at(self.path.failure) if self.path.failure else np.inf
        if self.attracting < len(times):
            loss = times[self.attracting]
        is_before_the_loss = times[1:] < (1 - _BEFORE_A_LOSS) * loss
        return np.flatnonzero(self.undecided & is_before_the_loss)

    def _solve(self, times: np.ndarray) -> Path:
        """The reduced solution, going on from the last sample before these times."""
        known = self._reduced
        times = np.maximum(times, self._follower.begin)
        last = int(np.searchsorted(known.times, times[0])) - 1
        since = (float(known.times[last]), known.at(last)) if last > 0 else None
        return self._follower.solve(times, stops=self.stops, since=since)

    def _points(self, path: Path) -> Values:
        """The states of a path, in the coordinates of the layers."""
        if not self._layers.sums:
            return path.states
        return path.states | path.evaluate(self._layers.sums)

    def _in_full(self, path: Path) -> Path:
        """A reduced path as one of the full model, with its fast states on the manifold."""
        full = self.stages[0].source
        outputs = path.outputs()
        states = {name: outputs[name] for name in full.states}
        return replace(path, model=full, states=states)

    def _leading(self, path: Path) -> np.ndarray:
        """Shape (stages, times)."""
        with np.errstate(all="ignore"):
            points = self._points(path) | {"t": path.times}
            return np.array([layer.leading(points) for layer in self._layers.bounds])

    def _rates_along(self, path: Path) -> np.ndarray:
        return -self._leading(path).real

    def _bound(self, stretches: np.ndarray) -> np.ndarray:
        """Try to decide some stretches, in ever smaller groups, and return the rest."""
        if not len(stretches):
            return stretches
        with np.errstate(all="ignore"):
            box = self._tube()
            rates = np.minimum(self._rates[:, :-1], self._rates[:, 1:])
            for size in _GROUPS:
                group = stretches // size
                firsts = np.flatnonzero(np.diff(group, prepend=-1))
                least_rates = np.minimum.reduceat(rates[:, stretches], firsts, axis=1)
                attracts = self._attracts(merged(box, stretches, firsts), least_rates)

                members = np.diff(firsts, append=len(stretches))
                decided = np.repeat(attracts, members)
                self.undecided[stretches[decided]] = False
                stretches = stretches[~decided]
                if not len(stretches):
                    break
        return stretches

    def _tube(self) -> Box:
        """Where the manifold is a graph, its equations bound the fast states, and no sample."""
        path = self.path
        pairs = zip(self.stages, self._layers.are_graphs, strict=True)
        solved = {name for stage, is_graph in pairs if is_graph for name in stage.fast}
        padded = [name for name in path.states if name not in solved]

        count = self.attracting
        states = {name: values[..., :count] for name, values in self._points(path).items()}
        box = tube(path.times[:count], states, padded)
        if self._steps > _STEPS_TO_A_SAMPLE * len(path.times):
            for name in padded:
                box[name].low[:] = -np.inf
                box[name].high[:] = np.inf
        return box

    def _attracts(self, box: Box, rates: np.ndarray) -> np.ndarray:
        """For each box, whether every layer attracts. `rates` has shape (stages, boxes)."""
        attracts = np.ones(rates.shape[1], bool)
        # The states of a slower layer are constants of a faster one.
        for i, layer in reversed(list(enumerate(self._layers.bounds))):
            if self._layers.are_graphs[i]:
                box = layer.with_roots(box)
            attracts &= layer.attracts(box, rates[i])
        return attracts

    def _add(self, cuts: np.ndarray) -> None:
        """Sample inside some stretches, each of which is a row of times.

        The solver stops at those too, since it may have stepped over what the bounds have seen.
        """
        self.stops = np.union1d(self.stops, cuts)
        old = self._reduced
        inner = cuts[:, 1:-1].ravel()
        places = np.searchsorted(old.times, inner)
        times = np.insert(old.times, places, inner)
        kept = places[0]

        # All that follows is solved again, so that the samples stay on one solution.
        new = self._solve(times[kept:])
        count = kept + len(new.times)
        states = {
            name: np.concatenate([values[..., :kept], new.states[name]], axis=-1)
            for name, values in old.states.items()
        }
        ended = new if new.failure else old
        self._reduced = replace(ended, times=times[:count], states=states)
        self.path = self._in_full(self._reduced)
        self.undecided = np.insert(self.undecided, places, True)[: count - 1]

        # Eigenvalues are dear, so they are taken again on the stretches that were cut, and no more.
        changed = np.flatnonzero(np.isin(self.path.times, cuts))
        states = {name: values[..., changed] for name, values in self.path.states.items()}
        self._rates = np.insert(self._rates, places, np.nan, axis=1)[:, :count]
        self._rates[:, changed] = self._rates_along(
            replace(self.path, times=times[changed], states=states)
        )


def _first_times(model: Model, end: float, follower: Follower) -> np.ndarray:
    """Even times, some that crowd to the start, and one between each two switches or pulses."""
    count = POINTS * (1 if model.strata else 4)
    crowded = count // 8
    begin = follower.begin
    length = end - begin
    parts = [begin + np.geomspace(_EARLIEST * length, length / 50, crowded)]

    for form, start in ((NumericalForm(model), None), (follower.form, follower.start)):
        switches = form.switch_times(begin, end, start)
        if switches is not None:
            middles = (switches[1:] + switches[:-1]) / 2
            parts.append(middles[:count])

    parts.append(np.linspace(begin, end, count - crowded))
    times = np.unique(np.concatenate(parts))
    is_distinct = np.diff(times, append=np.inf) > _SHORTEST * times
    return times[is_distinct]
