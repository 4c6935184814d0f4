"""`equilibria`: where a model can rest, and the type of each such point."""

from dataclasses import dataclass

import numpy as np

from multiscale.analysis import rest
from multiscale.errors import InputError, ReductionError, SolveError
from multiscale.model.model import Model, check_model
from multiscale.reduction.roots import MAX_UNKNOWNS, Root, find_roots
from multiscale.solvers.follower import Follower
from multiscale.solvers.layer import come_to_rest
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.start import start_of


@dataclass(frozen=True)
class Equilibrium:
    """A point of rest. Conserved sums keep their starting values, and have no eigenvalue here.

    In a continuum, `dimension` is positive, `free` names the states that vary along it, and the
    point is one of it. A large model has its totals over cells and its leading eigenvalue only.
    """

    values: dict[str, float]
    eigenvalues: tuple[complex, ...]
    type: str
    stable: bool | None
    dimension: int = 0
    free: tuple[str, ...] = ()


def equilibria(model: Model) -> list[Equilibrium]:
    """The equilibria found by Newton's method from many starts. The search is not exhaustive.

    With strata, or over 40 states, it is the one equilibrium that the start leads to.
    """
    check_model(model)
    if NumericalForm(model).system.depends_on_time:
        raise InputError(
            f"'{model.name}' depends on t, so it has no equilibria. Replace t by a parameter."
        )
    core = rest.without_conservation_laws(model)
    form, start = NumericalForm(core), start_of(core)
    sizes = {name: float(np.abs(value).max()) for name, value in start.items()}
    largest = max((float(np.abs(v).max()) for v in start_of(model).values()), default=0.0) or 1.0
    sizes = {name: size or largest for name, size in sizes.items()}
    if model.strata or len(core.states) > MAX_UNKNOWNS:
        return [_reached(model, form, sizes)]
    residuals = [*core.derivatives.values(), *core.constraints.values()]
    found: dict[object, Equilibrium] = {}
    for root in find_roots(core, residuals, start, sizes):
        point = _classified(model, form, root)
        # One point stands for each part of a continuum that has one type.
        fixed = tuple(f"{v:.5g}" for name, v in root.values.items() if name not in root.free)
        found.setdefault((fixed, root.free, point.stable) if root.free else len(found), point)
    return sorted(
        found.values(), key=lambda e: (min(e.values.values()) < 0, list(e.values.values()))
    )


def _reached(model: Model, form: NumericalForm, sizes: dict[str, float]) -> Equilibrium:
    core = form.model
    span = core.time or 1 / (form.fastest_rate(start_of(core)) or 1.0)
    follower = Follower(form, span, sizes)
    try:
        tails, scales, duration = come_to_rest(form, follower.start, follower.scales, span / 8)
    except ReductionError:
        raise SolveError(
            "The solution comes to no rest, and a model this large is searched only along its "
            "solution. Try another start, or the model without strata."
        ) from None
    point = {name: tail[0] for name, tail in tails.items()}
    point = rest.newton(form, point, scales) or point
    if core.constraints and core.size > 2000:
        return Equilibrium(rest.totals(core, point, model.outputs), (), "not classified", None)
    leading = rest.rightmost_eigenvalue(form, point)
    stable = None if abs(leading.real) * duration < 1e-3 else leading.real < 0
    kind = {True: "stable", False: "unstable", None: "not hyperbolic"}[stable]
    return Equilibrium(rest.totals(core, point, model.outputs), (leading,), kind, stable)


def _classified(model: Model, form: NumericalForm, root: Root) -> Equilibrium:
    point, dimension, free = root.values, root.dimension, root.free
    values = rest.totals(form.model, point, dict.fromkeys([*model.outputs, *model.states]))
    # A state that a conservation law gives is a difference, and so is not exactly zero.
    rounding = 1e-14 * max(map(abs, values.values()))
    values |= {n: 0.0 for n in model.states if n not in point and abs(values[n]) < rounding}
    try:
        spectrum = np.linalg.eigvals(rest.dense_jacobian(form, point))
    except np.linalg.LinAlgError:
        return Equilibrium(values, (), "not differentiable", None, dimension, free)
    spectrum = spectrum[np.argsort(np.abs(spectrum))].astype(complex)
    spectrum[: root.corank] = 0
    across = spectrum[dimension:]
    largest = np.abs(spectrum).max(initial=0.0)
    zero = 1e-13 * largest + 1e-9 * np.abs(across)
    neutral = np.abs(across.real) <= zero
    growing, decaying = (across.real > zero).any(), (across.real < -zero).any()
    stable = False if growing else None if neutral.any() or not len(across) else True
    shape = "focus" if across.imag.any() else "node"
    if dimension:
        kind = {True: "attracting", False: "repelling", None: "neutral"}[stable] + " continuum"
    elif neutral.any():
        kind = "centre" if neutral.all() and across.imag.all() else "not hyperbolic"
    else:
        kind = "saddle" if growing and decaying else f"{'stable' if stable else 'unstable'} {shape}"
    ordered = sorted(spectrum.tolist(), key=lambda value: (-value.real, -value.imag))
    return Equilibrium(values, tuple(ordered), kind, stable, dimension, free)
