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
# One that is still undecided is cut into so many, unless it is shorter than this share of its time.
_PARTS, _SHORTEST = 8, 1e-12
# The samples are limited in number, and in the values that they hold between them.
_MOST_SAMPLES, _MOST_WITH_STRATA, _MOST_VALUES = 60_000, 2048, 2_000_000
# With more steps of the solver than this to a sample, the samples do not show the path.
_STEPS_TO_A_SAMPLE = 32
# No bound can decide the last stretches before a loss. This share of its time is left to samples.
_BEFORE_A_LOSS = 1e-3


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
        self.stages, self.end = stages, end
        form = NumericalForm(stages[-1].reduced)
        self._follower = Follower(form, end, sizes or known_sizes(stages), since)
        self._layers = layers_of(stages)
        self.stops = np.empty(0)

        self._reduced = self._follower.solve(_first_times(stages[0].source, end, self._follower))
        self.path = self._in_full(self._reduced)
        self._rates = self._rates_along(self.path)
        self._steps = self.path.steps
        self.undecided = np.ones(max(len(self.path.times) - 1, 0), bool)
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
        found = self._leading(path)[:, 0]
        return complex(found[np.argmax(np.nan_to_num(found.real, nan=np.inf))])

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
        again = self._solve(np.array([time * (1 - _SHORTEST), time * (1 + _BEFORE_A_LOSS)])).failure
        return elapsed_at(again) if again else time

    def refine(self) -> None:
        """Bound each stretch before the first loss, and cut those up that cannot be decided."""
        full = self.stages[0].source
        affordable = max(_MOST_VALUES // full.size, _MOST_WITH_STRATA)
        most = min(_MOST_WITH_STRATA if full.strata else _MOST_SAMPLES, affordable)
        while len(stretches := self._bound(self.open_stretches())):
            times = self.path.times
            begins, ends = times[stretches], times[stretches + 1]
            long_enough = ends - begins > _SHORTEST * np.maximum(ends, _SHORTEST * self.end)
            chosen = np.flatnonzero(long_enough)[: max(most - len(times), 0) // (_PARTS - 1)]
            if not len(chosen):
                return
            self._add(np.linspace(begins[chosen], ends[chosen], _PARTS + 1, axis=1))

    def open_stretches(self) -> np.ndarray:
        """Those that are undecided, and end well before any loss."""
        times, count = self.path.times, self.attracting
        loss = elapsed_at(self.path.failure) if self.path.failure else np.inf
        if count < len(times):
            loss = times[count]
        return np.flatnonzero(self.undecided & (times[1:] < (1 - _BEFORE_A_LOSS) * loss))

    def _solve(self, times: np.ndarray) -> Path:
        """The reduced solution, going on from the last sample before these times."""
        known, times = self._reduced, np.maximum(times, self._follower.begin)
        last = int(np.searchsorted(known.times, times[0])) - 1
        since = (float(known.times[last]), known.at(last)) if last > 0 else None
        return self._follower.solve(times, stops=self.stops, since=since)

    def _points(self, path: Path) -> Values:
        return path.states | path.evaluate(self._layers.sums) if self._layers.sums else path.states

    def _in_full(self, path: Path) -> Path:
        full, outputs = self.stages[0].source, path.outputs()
        return replace(path, model=full, states={name: outputs[name] for name in full.states})

    def _leading(self, path: Path) -> np.ndarray:
        """Shape (stages, times)."""
        with np.errstate(all="ignore"):
            points = self._points(path) | {"t": path.times}
            return np.array([layer.leading(points) for layer in self._layers.bounds])

    def _rates_along(self, path: Path) -> np.ndarray:
        return -self._leading(path).real

    def _bound(self, stretches: np.ndarray) -> np.ndarray:
        """Try to decide some stretches, and return the rest."""
        if not len(stretches):
            return stretches
        with np.errstate(all="ignore"):
            box = self._tube()
            rates = np.minimum(self._rates[:, :-1], self._rates[:, 1:])
            for size in _GROUPS:
                firsts = np.flatnonzero(np.diff(stretches // size, prepend=-1))
                least = np.minimum.reduceat(rates[:, stretches], firsts, axis=1)
                attracts = self._attracts(merged(box, stretches, firsts), least)
                decided = np.repeat(attracts, np.diff(firsts, append=len(stretches)))
                self.undecided[stretches[decided]] = False
                if not len(stretches := stretches[~decided]):
                    break
        return stretches

    def _tube(self) -> Box:
        """Where the manifold is a graph, its equations bound the fast states, and no sample."""
        path, count = self.path, self.attracting
        pairs = zip(self.stages, self._layers.are_graphs, strict=True)
        solved = {name for stage, is_graph in pairs if is_graph for name in stage.fast}
        padded = [name for name in path.states if name not in solved]
        states = {name: values[..., :count] for name, values in self._points(path).items()}
        box = tube(path.times[:count], states, padded)
        if self._steps > _STEPS_TO_A_SAMPLE * len(path.times):
            for name in padded:
                box[name].low[:], box[name].high[:] = -np.inf, np.inf
        return box

    def _attracts(self, box: Box, rates: np.ndarray) -> np.ndarray:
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
        old, inner = self._reduced, cuts[:, 1:-1].ravel()
        places = np.searchsorted(old.times, inner)
        times, kept = np.insert(old.times, places, inner), places[0]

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

        changed = np.flatnonzero(np.isin(self.path.times, cuts))
        states = {name: values[..., changed] for name, values in self.path.states.items()}
        self._rates = np.insert(self._rates, places, np.nan, axis=1)[:, :count]
        self._rates[:, changed] = self._rates_along(
            replace(self.path, times=times[changed], states=states)
        )


def _first_times(model: Model, end: float, follower: Follower) -> np.ndarray:
    """Even times, some that crowd to the start, and one between each two switches or pulses."""
    count = POINTS * (1 if model.strata else 4)
    begin, length = follower.begin, end - follower.begin
    parts = [begin + np.geomspace(1e-7 * length, length / 50, count // 8)]
    for form, start in ((NumericalForm(model), None), (follower.form, follower.start)):
        if (switches := form.switch_times(begin, end, start)) is not None:
            parts.append((switches[1:] + switches[:-1])[:count] / 2)
    times = np.unique(np.concatenate([*parts, np.linspace(begin, end, count - count // 8)]))
    return times[np.diff(times, append=np.inf) > _SHORTEST * times]
