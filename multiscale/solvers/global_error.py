"""Checking a long solve against one at another tolerance.

rtol bounds the error of a step. Over hundreds of cycles those errors add up to a shift in phase,
and in a chaotic solution they grow until nothing is left. The error of the whole solve is about in
proportion to rtol, so a second solve shows it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from multiscale.model.clock import shown_time
from multiscale.solvers.arithmetic.state import magnitude
from multiscale.solvers.damped import damped_from, may_be_damped
from multiscale.solvers.integrate import Path
from multiscale.solvers.numeric.form import NumericalForm

# The error that is aimed at, as a share of each state's size. Whoever gives a coarser rtol than the
# second figure has not asked for it.
AIM, _COARSEST = 2e-4, 1e-6
# So few steps cannot add up to that.
_FEW_STEPS = 300
# The first comparison is with a solve that is so many times coarser. Then each is finer by the
# second factor, down to the third figure.
_COARSER, _FINER, _FINEST = 10.0, 30.0, 1e-12
# The error falls a little more slowly than rtol does.
_SAFETY = 2.0
# Fewer saved times than this do not show the sizes, so as many even ones are added.
_PROBES = 64
# A state below this share of the integral of its terms may be their rounding errors.
_NOISE = 1e-9

# Solves at some times, to a relative tolerance.
Solve = Callable[[np.ndarray, float], Path]


class Checked(NamedTuple):
    """A path, and the `rtol` at which it was solved."""

    path: Path
    rtol: float


def checked_solve(solve: Solve, form: NumericalForm, times: np.ndarray, rtol: float) -> Checked:
    """Solve at the sorted `times`, and more finely while the error is over AIM.

    If no tolerance is fine enough, or the steps have damped an oscillation that should grow, the
    path has a doubt that says from when.
    """
    path, rtol = _refined(solve, form, times, rtol)
    if path.failure or path.doubt or not may_be_damped(form, path):
        return Checked(path, rtol)

    since = damped_from(form, solve(np.linspace(0, times[-1], _PROBES), rtol).checked())
    if since is None:
        return Checked(path, rtol)
    doubt = (
        f"From about t = {shown_time(form.model, since)} the solution rests where an oscillation "
        "should grow, as after a slow passage through a Hopf point. The true solution leaves at a "
        "time that depends on digits below the tolerance. Trust its values before then only."
    )
    return Checked(replace(path, doubt=doubt), rtol)


def _refined(solve: Solve, form: NumericalForm, times: np.ndarray, rtol: float) -> Checked:
    path = solve(times, rtol)
    if path.failure or path.doubt or path.steps < _FEW_STEPS or rtol > _COARSEST:
        return Checked(path, rtol)
    probes, steps = times, path.steps
    if len(times) < _PROBES:
        probes = np.union1d(times, np.linspace(0, times[-1], _PROBES))
        path = solve(probes, rtol)

    coarse = solve(probes, _COARSER * rtol)
    errors = (
        np.full(len(probes), np.inf) if coarse.failure else _errors(form, coarse, path, _COARSER)
    )
    while errors.max() > AIM and rtol / _FINER >= _FINEST:
        finer = solve(probes, rtol / _FINER)
        if finer.failure:
            break
        errors = _errors(form, path, finer, _FINER)
        path, rtol, steps = finer, rtol / _FINER, steps + finer.steps

    doubt = path.doubt
    if errors.max() > AIM:
        since = shown_time(form.model, probes[np.argmax(errors > AIM)])
        doubt = (
            f"From about t = {since} the solution changes with the "
            f"tolerance, even at rtol = {rtol:.1g}. It may be chaotic, or pass an unstable point. "
            "Trust its values before then only."
        )
    if probes is not times:
        places = np.searchsorted(probes, times)
        path = replace(
            path, times=times, states={n: v[..., places] for n, v in path.states.items()}
        )
    return Checked(replace(path, steps=steps, doubt=doubt), rtol)


def _errors(form: NumericalForm, coarse: Path, fine: Path, ratio: float) -> np.ndarray:
    """At each time, the largest error of `fine` over its state's size."""
    errors = np.zeros(len(fine.times))
    terms = [form.gross(fine.at(i), fine.times[i]) for i in (0, -1)]
    for name in form.model.derivatives:
        size = magnitude(fine.states[name])
        if size > _NOISE * fine.times[-1] * max(magnitude(gross[name]) for gross in terms):
            gaps = np.abs(np.atleast_2d(fine.states[name] - coarse.states[name])).max(axis=0)
            errors = np.maximum(errors, gaps / size)
    return _SAFETY * errors / ratio
