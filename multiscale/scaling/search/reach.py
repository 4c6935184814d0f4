"""How far a reduction carries: its error at parameters and starts around those it was found at."""

from dataclasses import dataclass

import numpy as np

from multiscale.model.model import Model
from multiscale.model.scales import inlined_definitions, inlined_field, inlined_start
from multiscale.scaling.search.yardstick import even_columns, solved, yardstick_of
from multiscale.sweeps.designs import sample

# Every value is multiplied by its own factor, between 1/F and F, for each F here.
_FACTORS = 1.1, 2.0
_RUNS = 32
# The solver's tolerance as a share of the error that is allowed, and the limit on a run's steps.
_RTOL_SHARE, _MAX_STEPS = 1e-3, 3000


@dataclass(frozen=True)
class Reach:
    """How a reduction fares at other parameters and starts.

    Attributes
    ----------
    factor : float
        By up to which each value was multiplied or divided.
    runs : int
        The runs in which the full model could be solved.
    within : int
        Those of them that stayed within the tolerance. A reduced run that fails is not within.
    """

    factor: float
    runs: int
    within: int


def reach_of(full: Model, reduced: Model, tolerance: float) -> tuple[Reach, ...]:
    """The starts are among the parameters of both models. A value of 0 stays 0."""
    formulas = inlined_field(full) | inlined_definitions(full)
    used = {
        s.name for e in (*formulas.values(), *inlined_start(full).values()) for s in e.free_symbols
    }
    own = {n: v for n, v in full.parameters.items() if v and n in used and n in reduced.parameters}
    return tuple(_within(full, reduced, own, factor, tolerance) for factor in _FACTORS if own)


def _within(
    full: Model, reduced: Model, own: dict[str, float], factor: float, tolerance: float
) -> Reach:
    factors = sample(dict.fromkeys(own, (1 / factor, factor, "log")), _RUNS)
    design = {name: value * factors[name] for name, value in own.items()}
    rtol = _RTOL_SHARE * tolerance
    yardstick = yardstick_of(full, design, np.zeros(0), rtol)
    yardstick = yardstick.at(even_columns(yardstick.elapsed))
    values = solved(reduced, design, yardstick.elapsed, rtol, max_steps=_MAX_STEPS)[0]
    errors = yardstick.errors(values)[..., yardstick.is_late].max(axis=(0, 1, 3))
    counts = yardstick.is_solved
    return Reach(factor, int(counts.sum()), int(np.sum(counts & (errors <= tolerance))))
