"""A user's own reduction, against the derived one.

Beside the full model, a small mistake hides under the error of the reduction itself until eps is
tiny. Two reductions of order k must agree to eps^(k + 1), and neither has a layer. So they are
compared with each other, at any eps, to the solver's accuracy.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from multiscale.analysis.comparison import Comparison
from multiscale.analysis.orders import MARGIN, Finding, Series
from multiscale.model.calculus import NoExpansion, leading_power
from multiscale.model.checks import names_in
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.scales import inlined_definitions
from multiscale.reduction.outputs import poles
from multiscale.solvers.numeric.form import Values

_RTOL = 1e-11
# A solve that only gives sizes can be coarser.
_RTOL_OF_SIZES = 1e-8
# The end of the layer, where the derived reduction starts, is known to this share of each size.
_START_ERROR = 1e-10
# Each rung divides the expected difference by ten. An order needs three, and double precision
# leaves room for sixteen.
_FEWEST_RUNGS = 3
_MOST_RUNGS = 16


@dataclass(frozen=True)
class Difference:
    """Between the two reductions, in the state or definition `name`, over its size."""

    name: str
    series: Series
    finding: Finding


def differences(
    comparison: Comparison, highest: float, sizes: Mapping[str, float]
) -> list[Difference]:
    """Those that do not shrink as they should, the largest first. Raises SolveError.

    `highest` is the first eps, and `sizes` has those of the states.
    """
    assert comparison.candidate is not None
    full = comparison.full
    expected = comparison.expected
    names = [*comparison.names, *shared_definitions(full, comparison.candidate, comparison.names)]
    names += _shared_limits(comparison)
    sizes = _sizes_of_definitions(comparison, highest, names) | dict(sizes)
    # If neither reduction reads eps, one rung serves for all.
    is_fixed = not comparison.reduced.order and not _reads_eps(comparison.candidate, full.small)

    ladder = highest / 10 ** (np.arange(_MOST_RUNGS) / expected)
    rungs: list[np.ndarray] = []
    for eps in ladder:
        rungs.append(rungs[0] if rungs and is_fixed else _rung(comparison, eps, names, sizes))
        gaps, floors = rungs[-1].T
        if len(rungs) >= _FEWEST_RUNGS and (is_fixed or (gaps <= floors).all()):
            break

    wrong = []
    for name, rows in zip(names, np.stack(rungs, axis=1), strict=True):
        gaps, floors = rows.T
        series = Series(ladder[: len(rungs)], gaps, floors)
        finding = series.judge(expected)
        if finding in (Finding.MISSED, Finding.UNCLEAR):
            wrong.append(Difference(name, series, finding))
    return sorted(wrong, key=lambda difference: -difference.series.errors[-1])


def shared_definitions(full: Model, candidate: Model, compared: tuple[str, ...]) -> list[str]:
    """The further names that both models have. One such as I/eps has no value on the manifold."""
    theirs = {*candidate.definitions, *candidate.states} - set(compared)
    return [name for name in full.definitions if name in theirs and _is_regular(full, name, full)]


def _shared_limits(comparison: Comparison) -> list[str]:
    """The outputs that divide by eps, for which both reductions give a finite limit."""
    full = comparison.full
    candidate = comparison.candidate
    assert candidate is not None
    ours = (name for name in poles(full) if name in comparison.reduced.outputs)
    theirs = {*candidate.definitions, *candidate.states}
    return [name for name in ours if name in theirs and _is_regular(candidate, name, full)]


def _is_regular(model: Model, name: str, full: Model) -> bool:
    """Whether a state or definition of a model divides by no small parameter of the full one."""
    try:
        written = inlined_definitions(model).get(symbol(name), symbol(name))
        return all(leading_power(written, symbol(eps))[0] >= 0 for eps in full.small)
    except NoExpansion:
        return False


def _reads_eps(model: Model, small: tuple[str, ...]) -> bool:
    sections = model.derivatives, model.constraints, model.definitions, model.initial
    used = {name for section in sections for e in section.values() for name in names_in(e)}
    return model.origin is not None or not used.isdisjoint(small)


def _finite_size(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))


def _sizes_of_definitions(comparison: Comparison, eps: float, names: list[str]) -> dict[str, float]:
    """On the full solution, since a net flow is zero on the manifold."""
    wanted = {name: symbol(name) for name in names if name not in comparison.names}
    if not wanted:
        return {}
    path = comparison.solve(comparison.full, eps, comparison.times(eps), _RTOL_OF_SIZES)
    with np.errstate(all="ignore"):
        values = path.evaluate(wanted)
    # The median, since a ratio may be huge at an instant.
    sizes = {}
    for name, by_cell in values.items():
        by_time = np.abs(np.atleast_2d(by_cell)).max(axis=0)
        sizes[name] = float(np.nan_to_num(np.nanmedian(by_time)))
    return sizes


def _rung(
    comparison: Comparison, eps: float, names: list[str], sizes: Mapping[str, float]
) -> np.ndarray:
    """For each name, the difference and its noise floor, both over its size."""
    ours, theirs = _both(comparison, eps, names, _RTOL)
    loose_ours, loose_theirs = _both(comparison, eps, names, 10 * _RTOL)
    rows = []
    for name in names:
        size = max(sizes[name], _finite_size(ours[name])) or 1.0
        defined = np.isfinite(ours[name])
        with np.errstate(all="ignore"):
            # A value that only the derived reduction has is as wrong as can be.
            gap = np.nan_to_num(theirs[name] - ours[name], nan=size, posinf=size, neginf=size)
            changes = ours[name] - loose_ours[name], theirs[name] - loose_theirs[name]
        noise = sum(map(_finite_size, changes)) / size + _START_ERROR
        rows.append((_finite_size(gap * defined) / size, MARGIN * noise))
    return np.array(rows)


def _both(
    comparison: Comparison, eps: float, names: list[str], rtol: float
) -> tuple[Values, Values]:
    """The derived reduction, seen through the full model's definitions, and the user's own."""
    assert comparison.candidate is not None
    times = comparison.times(eps)
    wanted = {name: symbol(name) for name in names}
    derived = comparison.solve(comparison.reduced, eps, times, rtol)
    outputs = derived.outputs()
    states = {name: outputs[name] for name in comparison.full.states}
    on_manifold = replace(derived, model=comparison.at(comparison.full, eps), states=states)
    with np.errstate(all="ignore"):
        theirs = comparison.solve(comparison.candidate, eps, times, rtol).evaluate(wanted)
        limits = {name: outputs[name] for name in poles(comparison.full) if name in wanted}
        return on_manifold.evaluate(wanted) | limits, theirs
