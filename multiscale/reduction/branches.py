"""The quasi-equilibria that share the start's slow variables, and their stability."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.scales import layer_problem
from multiscale.reduction.invariants import Invariant
from multiscale.reduction.roots import MAX_UNKNOWNS, find_roots
from multiscale.reduction.spectrum import leading_eigenvalue
from multiscale.solvers.numeric.form import NumericalForm, Values

# A state below this share of the largest is taken for zero, and gets the largest as its scale.
_NEGLIGIBLE = 1e-7
# An eigenvalue below this share of the fastest rate is zero, at the accuracy of a root.
_ZERO_RATE = 1e-7
# A root is the layer's end if it is within this share of each scale.
_SAME_POINT = 1e-6
# Branches are sorted by their values to so many places, so that rounding does not order them.
_PLACES = 9


@dataclass(frozen=True)
class Branch:
    """A quasi-equilibrium at the start: a point at which the fast states could rest.

    Attributes
    ----------
    values : dict of str to float
        The states there.
    stability : str
        "attracting", "repelling" or "not hyperbolic".
    chosen : bool
        Whether the layer ends there.
    """

    values: dict[str, float]
    stability: str
    chosen: bool

    def __str__(self) -> str:
        point = ", ".join(f"{name} = {value:.6g}" for name, value in self.values.items())
        return f"{point} ({self.stability})"


def branches(
    model: Model, point: Values, invariants: Sequence[Invariant], fast: Sequence[str] = ()
) -> list[Branch]:
    """The isolated roots beside `point`, which is one of them if the `fast` states are known."""
    if model.strata or len(model.states) > MAX_UNKNOWNS:
        return []
    problem = layer_problem(model)
    moving = {name: rate for name, rate in problem.derivatives.items() if rate != 0}
    residuals = list(moving.values())
    here = {symbol(name): float(value) for name, value in point.items()}

    rank = len(fast) or len(model.states) - len(invariants)
    if rank + len(invariants) == len(model.states):
        # The fast fibres are straight, and the roots are sought on the one through the point.
        unknowns = list(moving)
        sums = [invariant.expression for invariant in invariants if len(invariant.weights) > 1]
        residuals += [total - total.xreplace(here) for total in sums]
    else:
        # The fast fibres are curved, so the slow states are held instead.
        unknowns = list(fast)

    largest = max(abs(value) for value in here.values()) or 1.0
    scales = {}
    for name in unknowns:
        size = abs(here[symbol(name)])
        scales[name] = size if size > _NEGLIGIBLE * largest else largest

    form = NumericalForm(problem)
    isolated = []
    for root in find_roots(problem, residuals, point, scales):
        if root.free:
            continue
        at = point | root.values
        growth = leading_eigenvalue(form, unknowns[:rank], at).real
        zero = _ZERO_RATE * max(form.fastest_rate(point), form.fastest_rate(at))
        is_here = all(abs(at[n] - point[n]) < _SAME_POINT * scales[n] for n in scales)
        values = {name: at[name] for name in fast or scales}
        isolated.append(Branch(values, _stability(growth, zero), bool(fast) and is_here))
    return sorted(isolated, key=_rounded_values)


def _stability(growth: float, zero: float) -> str:
    if growth < -zero:
        return "attracting"
    return "repelling" if growth > zero else "not hyperbolic"


def _rounded_values(branch: Branch) -> list[float]:
    return np.round(list(branch.values.values()), _PLACES).tolist()
