"""Finding a solution that rests where an oscillation should grow.

After a slow passage through a Hopf point the oscillation is far below the tolerance. An implicit
step that spans many of its periods damps it, so the computed solution stays on the repelling branch
for ever, at every tolerance. The true one leaves, at a time that its tiny remainder decides
(Neishtadt, Differential Equations 23, 1987).
"""

from collections.abc import Iterable

import numpy as np

from multiscale.solvers.integrate import Path
from multiscale.solvers.numeric.form import NumericalForm

# Past so many states, the eigenvalues would cost more than the solve.
_MOST_STATES = 60
# A path is first looked at in so many points, and in full only if one is suspect.
_GLANCES = 4
# A state rests if it moves by less than this share of its size in the oscillation's time scale.
_RESTING = 0.1
# To follow an oscillation at the default tolerance takes more than so many steps for each radian.
_STEPS_IN_A_RADIAN = 2
# Growth by so many factors of e takes an error of a millionth to the size of the states.
_GROWTH = 14.0


def may_be_damped(form: NumericalForm, path: Path) -> bool:
    """A quick look, which needs no more points than the path has."""
    if form.has_cells or form.model.constraints or not 1 < form.system.states <= _MOST_STATES:
        return False
    last = len(path.times) - 1
    points = np.unique(np.linspace(last, 0, _GLANCES, endpoint=False).astype(int))
    return bool(
        _growing_modes(form, path, points, has_sizes=path.times[0] == 0 and last >= _GLANCES).any()
    )


def damped_from(form: NumericalForm, path: Path) -> float | None:
    """The time from which an oscillation should have shown, if the steps were too few for it."""
    modes = _growing_modes(form, path, range(len(path.times)))
    spans = np.diff(path.times)
    growth = np.cumsum(spans * np.minimum(modes.real[:-1], modes.real[1:]))
    radians = np.sum(spans * np.minimum(abs(modes[:-1]), abs(modes[1:])))
    if path.steps >= _STEPS_IN_A_RADIAN * radians or growth[-1] <= _GROWTH:
        return None
    return float(path.times[np.argmax(growth > _GROWTH)])


def _growing_modes(
    form: NumericalForm, path: Path, points: Iterable[int], has_sizes: bool = True
) -> np.ndarray:
    """At each point, the complex eigenvalue that grows fastest while the states rest, or 0.

    A state that never moves at all is left out, since it may be on its equilibrium exactly. Unless
    the path has points enough to show the sizes of the states, all are taken to move and to rest.
    """
    names = form.system.shared
    values = np.array([path.states[name] for name in names])
    moving = np.flatnonzero((values != values[:, :1]).any(axis=1) | (not has_sizes))
    sizes = np.abs(values[moving]).max(axis=1)

    modes = []
    for i in points:
        point, t = path.at(i), path.times[i]
        jacobian = form.written_jacobian(point, t)[np.ix_(moving, moving)]
        spectrum = np.linalg.eigvals(jacobian) if np.isfinite(jacobian).all() else np.empty(0)
        mode = max(spectrum[(spectrum.real > 0) & (spectrum.imag > 0)], key=np.real, default=0j)
        if mode and has_sizes:
            rates = form.rates(point, t)
            speeds = np.abs([rates[names[k]] for k in moving])
            mode = mode if np.all(speeds <= _RESTING * abs(mode) * sizes) else 0j
        modes.append(mode)
    return np.array(modes, complex)
