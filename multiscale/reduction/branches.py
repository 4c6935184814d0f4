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
    residuals = [rate for rate in problem.derivatives.values() if rate != 0]
    unknowns = [name for name, rate in problem.derivatives.items() if rate != 0]
    here = {symbol(name): float(value) for name, value in point.items()}
    count = len(fast) or len(model.states) - len(invariants)
    if count + len(invariants) == len(model.states):
        sums = [i.expression for i in invariants if len(i.weights) > 1]
        residuals += [total - total.xreplace(here) for total in sums]
    else:
        # The fast fibres are curved, so the slow states are held instead.
        unknowns = list(fast)
    largest = max(abs(value) for value in here.values()) or 1.0
    scales = {name: abs(here[symbol(name)]) for name in unknowns}
    scales = {name: size if size > 1e-7 * largest else largest for name, size in scales.items()}
    form, found = NumericalForm(problem), []
    for root in find_roots(problem, residuals, point, scales):
        at = point | root.values
        leading = leading_eigenvalue(form, unknowns[:count], at).real
        zero = 1e-7 * max(form.fastest_rate(point), form.fastest_rate(at))
        stability = (
            "attracting" if leading < -zero else "repelling" if leading > zero else "not hyperbolic"
        )
        chosen = bool(fast) and all(abs(at[n] - point[n]) < 1e-6 * scales[n] for n in scales)
        if not root.free:
            found.append(Branch({n: at[n] for n in fast or scales}, stability, chosen))
    return sorted(found, key=lambda branch: np.round(list(branch.values.values()), 9).tolist())
