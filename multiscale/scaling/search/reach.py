"""How far a reduction carries: its error at parameters and starts around those it was found at."""

from dataclasses import dataclass

import numpy as np

from multiscale.model.model import Model
from multiscale.model.scales import inlined_definitions, inlined_field, inlined_start
from multiscale.scaling.search.yardstick import even_columns, solved, yardstick_of
from multiscale.sweeps.designs import sample

# Every value is multiplied by its own factor, between 1/F and F, for each F here.
_FACTORS = 1.1, 2.0
# A power of 2, as a Sobol sample should be.
_RUNS = 32
# The solver's tolerance, as a share of the error that is allowed.
_RTOL_SHARE = 1e-3
# A reduced run that needs more steps counts as one that failed.
_MAX_STEPS = 3000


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
    formulas = [
        *inlined_field(full).values(),
        *inlined_definitions(full).values(),
        *inlined_start(full).values(),
    ]
    used = {s.name for formula in formulas for s in formula.free_symbols}
    varied = {
        name: value
        for name, value in full.parameters.items()
        if value and name in used and name in reduced.parameters
    }
    if not varied:
        return ()
    return tuple(_within(full, reduced, varied, factor, tolerance) for factor in _FACTORS)


def _within(
    full: Model, reduced: Model, own: dict[str, float], factor: float, tolerance: float
) -> Reach:
    factors = sample(dict.fromkeys(own, (1 / factor, factor, "log")), _RUNS)
    design = {name: value * factors[name] for name, value in own.items()}
    rtol = _RTOL_SHARE * tolerance
    yardstick = yardstick_of(full, design, np.zeros(0), rtol)
    yardstick = yardstick.at(even_columns(yardstick.elapsed))

    values, _ = solved(reduced, design, yardstick.elapsed, rtol, max_steps=_MAX_STEPS)
    errors = yardstick.errors(values)[..., yardstick.is_late].max(axis=(0, 1, 3))
    is_within = yardstick.is_solved & (errors <= tolerance)
    return Reach(factor, runs=int(yardstick.is_solved.sum()), within=int(is_within.sum()))
