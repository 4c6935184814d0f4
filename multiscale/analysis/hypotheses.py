"""The hypotheses of Khalil's theorems, each with its number and a plain sentence."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import sympy as sp

from multiscale.analysis.stability import LongRun
from multiscale.errors import ReductionError, ran_out_of_steps
from multiscale.model import nodes
from multiscale.model.model import Model
from multiscale.model.printer import to_text
from multiscale.model.scales import inlined_field, layer_field
from multiscale.reduction.forms.jumps import fast_jumps
from multiscale.reduction.reduce import ReducedModel, findings_of
from multiscale.reduction.spectrum import describe
from multiscale.reduction.validity import EVENT, PAIR
from multiscale.solvers.arithmetic.state import magnitude
from multiscale.solvers.integrate import Path
from multiscale.solvers.numeric.form import NumericalForm

# A state that ends so many times beyond all its samples has blown up.
_BLOWN_UP = 10.0

# By the key that a ReductionError carries.
NAMES = {
    "smooth": "smooth and bounded",
    "isolated": "isolated root",
    "attracting": "layer exponentially stable",
    "basin": "start inside the basin",
    "stable": "reduced system exponentially stable",
}


@dataclass(frozen=True)
class Hypothesis:
    """`holds` is None if it was not decided. `value` is the figure that `detail` gives.

    The second and the third are bounded along the path, and the others are sampled. None is
    proved. The fifth is needed for all t only.
    """

    number: int
    name: str
    holds: bool | None
    detail: str
    value: float | None = None


def _hypothesis(
    key: str, holds: bool | None, detail: str, value: float | None = None
) -> Hypothesis:
    return Hypothesis(list(NAMES).index(key) + 1, NAMES[key], holds, detail, value)


def after_refusal(error: ReductionError) -> list[Hypothesis]:
    return [
        _hypothesis(key, False, str(error))
        if key in error.hypotheses
        else _hypothesis(key, None, "Not checked, since there is no reduced solution to follow.")
        for key in NAMES
    ]


def on_horizon(reduced: ReducedModel) -> list[Hypothesis]:
    """The four hypotheses that the bounds on [0, T] need."""
    validity = findings_of(reduced).validity
    bounded = f"Bounded on each of {len(validity.times) - 1:,} stretches"
    if validity.until is not None:
        attracting = _hypothesis("attracting", False, validity.sentence(), 0.0)
    elif validity.undecided:
        attracting = _hypothesis("attracting", None, validity.sentence())
    elif not len(validity.times):
        attracting = _hypothesis("attracting", None, "Not checked, since the reduced solve failed.")
    else:
        i = int(np.argmin(validity.rates))
        unit = "eps" if (power := findings_of(reduced).slowest_power) == 1 else f"eps^{power:.3g}"
        rate, holds = float(validity.rates[i]), None if validity.failure else True
        detail = (
            f"{bounded}: every fast mode decays. The smallest rate that was met is "
            f"{rate:.4g}/{unit}, at t = {validity.shown(validity.times[i], 4)}."
        )
        attracting = _hypothesis("attracting", holds, detail, rate)
    if validity.undecided:
        isolated = _hypothesis("isolated", None, validity.sentence())
    elif validity.kind in (None, PAIR, EVENT):
        detail = f"{bounded}: the layer's Jacobian has no zero eigenvalue across the manifold."
        isolated = _hypothesis("isolated", True if validity.kind else attracting.holds, detail)
    else:
        when = validity.shown(validity.until or 0.0)
        detail = f"The layer's Jacobian is singular across the manifold at t = {when}."
        isolated = _hypothesis("isolated", False, detail)
    ends = (describe(stage.layer.end(), stage.layer) for stage in findings_of(reduced).stages)
    end = "; the next, slower one at ".join(ends)
    detail = f"Integrated from the start, the layer ends at {end}."
    if count := len(findings_of(reduced).course.jumps):
        detail += f" Each layer that events start, {count:,} in all, ends on the manifold too."
    basin = _hypothesis("basin", True, detail)
    return [_hypothesis("smooth", *_smoothness(reduced)), isolated, attracting, basin]


def for_all_time(run: LongRun | None) -> Hypothesis:
    if run is None:
        return _hypothesis("stable", None, "Not checked, since the reduction fails before then.")
    return _hypothesis("stable", run.stable, run.detail)


def _crossed(path: Path, expressions: Iterable[sp.Expr], jumps_only: bool) -> list[sp.Expr]:
    """The switches in `expressions` that flip along the path."""
    found = []
    for switch in sp.ordered({s for e in expressions for s in e.atoms(nodes.Switch)}):
        kink = isinstance(switch, nodes.Absolute | nodes.Minimum | nodes.Maximum)
        side = switch.fdiff(1) if kink else switch
        values = path.evaluate({"side": side})["side"][..., 1:-1]
        if np.any(np.diff(values)) and not (kink and jumps_only):
            found.append(switch)
    return found


def _smoothness(reduced: ReducedModel) -> tuple[bool | None, str]:
    validity, full = findings_of(reduced).validity, reduced.full
    if validity.failure:
        return None if _may_be_the_solver(reduced) else False, str(validity.failure)
    path, states = validity.path, [nodes.symbol(name) for name in full.states]
    for stage in findings_of(reduced).stages:
        if jumps := fast_jumps(stage):
            return False, (
                f"A fast term jumps at t = {validity.shown(jumps[0])}. The reduced model misses "
                "the new layer that starts there. Verify each stretch between the jumps on its own."
            )
        flips = _crossed(path, layer_field(stage.source).values(), jumps_only=True)
        if on_state := [switch for switch in flips if switch.has(*states)]:
            return None, (
                f"The test {to_text(on_state[0])} in a fast term flips along the path, which may "
                "start a new layer. Replace it by a smooth step, or stop before it flips."
            )
    if (time := _first_singular(full, path, validity.until)) is not None:
        when = validity.shown(time, 4)
        return None, f"The equations have no finite derivative on the path at t = {when}."
    detail = "Sampled: the equations and their derivatives are finite along the path"
    if not (flips := _crossed(path, inlined_field(full).values(), jumps_only=False)):
        return True, f"{detail}."
    if reduced.order:
        return None, (
            f"{to_text(flips[0])} switches along the path, and correction terms need smooth "
            "equations. Use order 0."
        )
    return True, f"{detail}, and smooth between the switches of {to_text(flips[0])}."


def _may_be_the_solver(reduced: ReducedModel) -> bool:
    """Whether the reduced solve may have stopped for no fault of the model.

    Algebraic states can stop it at a bounded point at which the manifold still attracts.
    """
    validity = findings_of(reduced).validity
    assert validity.failure is not None
    sizes = {name: magnitude(values) for name, values in validity.path.states.items()}
    last = {name: magnitude(value) for name, value in validity.path.last.items() if name in sizes}
    is_bounded = all(size <= _BLOWN_UP * sizes[name] for name, size in last.items())
    has_constraints = bool(findings_of(reduced).stages[-1].reduced.constraints)
    return ran_out_of_steps(validity.failure) or (has_constraints and is_bounded)


def _first_singular(model: Model, path: Path, until: float | None) -> float | None:
    count = int(np.searchsorted(path.times, np.inf if until is None else until))
    form = NumericalForm(model)
    for i in range(0, count, max(1, count // 64)):
        if not form.is_differentiable(path.at(i), path.times[i]):
            return float(path.times[i])
    return None
