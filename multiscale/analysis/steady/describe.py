"""From a root to an Equilibrium: its counters, its negative counts and its type."""

from functools import cached_property

import numpy as np

from multiscale.analysis.rest import totals
from multiscale.analysis.steady.counts import find_counts
from multiscale.analysis.steady.problem import Problem, cleaned
from multiscale.analysis.steady.result import Equilibrium
from multiscale.analysis.steady.roots import Root
from multiscale.analysis.steady.spectrum import Spectrum, spectrum_at

# A difference below this share of its parts is the error of the root.
_DIFFERENCE = 1e-12
# A state varies along a continuum if a push along it moves the state by this share of its scale.
_VARIES = 1e-7
# A counter stands still if its rate is within so many times its rounding, since the root errs too.
_COUNTER_EASE = 100


class Describer:
    """For the roots of a problem whose unknowns are all the states but the counters.

    `stays_positive` marks the unknowns that the solution from the start did not take below zero.
    If `brief`, an equilibrium has its leading eigenvalue only, and a type to match.
    """

    def __init__(self, problem: Problem, stays_positive: np.ndarray, brief: bool) -> None:
        self.problem = problem
        self.flat = flat = problem.flat
        self.brief = brief
        self.start = problem.whole(problem.start)
        self._stays_positive = flat.is_counter.copy()
        self._stays_positive[problem.unknowns] = stays_positive

        # A counter is fixed if it is the only counter in its law.
        self.counter_laws = [law for law in flat.laws if flat.is_counter[list(law)[-1]]]
        self.is_loose = flat.is_counter.copy()
        for law in self.counter_laws:
            states = list(law)
            self.is_loose[states[-1]] = flat.is_counter[states].sum() > 1

    @cached_property
    def is_count(self) -> np.ndarray:
        return find_counts(self.flat, self.start, self._stays_positive)

    def completed(self, point: np.ndarray) -> np.ndarray:
        """With the counters, at values that keep the conservation laws."""
        whole = self.problem.whole(point)
        for law in self.counter_laws:
            states = list(law)
            weights = np.array(list(law.values()))
            counter = states[-1]
            # The counter has the weight 1, and makes up what the others have lost.
            value = whole[counter] + weights @ (self.start - whole)[states]
            gross = np.abs(weights) @ (np.abs(self.start) + np.abs(whole))[states]
            whole[counter] = value if abs(value) > _DIFFERENCE * gross else 0.0
        return whole

    def negative(self, point: np.ndarray) -> tuple[str, ...]:
        """The counts that are below zero. Finding the counts is dear, so it waits for a need."""
        below = (self.completed(point) < 0) & ~self.is_loose
        return self.flat.names(below & self.is_count) if below.any() else ()

    def varying(self, root: Root) -> np.ndarray:
        """Which of all the states vary along the root's continuum."""
        if root.neighbour is None:
            return np.zeros(len(self.start), bool)
        scales = np.zeros(len(self.start))
        scales[self.problem.unknowns] = root.scales
        for law in self.counter_laws:
            states = list(law)
            scales[states[-1]] = np.abs(list(law.values())) @ scales[states]
        change = self.completed(root.neighbour) - self.completed(root.point)
        return (np.abs(change) > _VARIES * scales) & ~self.is_loose

    def equilibrium(self, root: Root) -> Equilibrium:
        flat = self.flat
        model = flat.model
        point = self.completed(root.point)
        rates = self._counter_rates(point)
        point[rates != 0] = np.nan
        names = model.outputs if self.brief else dict.fromkeys([*model.outputs, *model.states])
        values = totals(model, flat.values(point), names)
        counters = totals(model, flat.values(rates), flat.names(self.is_loose))

        spectrum = spectrum_at(self.problem, root, self.is_count[self.problem.unknowns])
        eigenvalues: tuple[complex, ...] = ()
        if spectrum is None:
            kind, stable = "not differentiable", None
        else:
            kind, stable = _type(spectrum, root.dimension, self.brief)
            eigenvalues = _listed(spectrum, self.brief)
        return Equilibrium(
            values=values,
            eigenvalues=eigenvalues,
            type=kind,
            stable=stable,
            dimension=root.dimension,
            free=flat.names(self.varying(root)),
            negative=self.negative(root.point),
            counters=counters,
        )

    def _counter_rates(self, point: np.ndarray) -> np.ndarray:
        """Zero for any other state, and NaN for a counter of a counter that changes."""
        (rates,) = cleaned(self.flat.evaluated(point), self.flat.terms.rates, _COUNTER_EASE)
        rates[~self.is_loose] = 0
        while True:
            reads_a_change = self.flat.uses @ (rates != 0)
            newly = reads_a_change & ~np.isnan(rates)
            if not newly.any():
                return rates
            rates[newly] = np.nan


def _listed(spectrum: Spectrum, brief: bool) -> tuple[complex, ...]:
    """By falling real part, and with 0 for a part that is in doubt."""
    real, imaginary = (
        np.where(np.abs(part) > spectrum.doubts, part, 0.0)
        for part in (spectrum.values.real, spectrum.values.imag)
    )
    values = (real + 1j * imaginary)[np.lexsort((-imaginary, -real))]
    return tuple(values[: 1 if brief else None].tolist())


def _type(spectrum: Spectrum, dimension: int, brief: bool) -> tuple[str, bool | None]:
    """In a continuum, the eigenvalues across it decide."""
    values, doubts = (part[dimension:] for part in spectrum)
    growing = values.real > doubts
    decaying = values.real < -doubts
    turning = np.abs(values.imag) > doubts
    neutral = ~growing & ~decaying

    stable = None
    if growing.any():
        stable = False
    elif len(values) and decaying.all():
        stable = True
    if dimension:
        kind = {True: "attracting", False: "repelling", None: "neutral"}[stable] + " continuum"
    elif brief or not len(values):
        kind = {True: "stable", False: "unstable", None: "not hyperbolic"}[stable]
    elif neutral.any():
        kind = "centre" if neutral.all() and turning.all() else "not hyperbolic"
    elif growing.any() and decaying.any():
        kind = "saddle"
    else:
        shape = "focus" if turning.any() else "node"
        kind = f"stable {shape}" if stable else f"unstable {shape}"
    return kind, stable
