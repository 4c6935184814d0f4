"""The Jacobian's modes along the path, by computational singular perturbation (CSP).

The method is Lam and Goussis's (Int. J. Chem. Kinet. 26, 1994), with the eigenvectors as its basis.
With l and r the left and right eigenvectors of a mode, the pointer l_i r_i is the share of the
state i in it. The time-scale index l J_p r is what a process p adds to its eigenvalue. Neither
depends on the units of the states.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import chain
from typing import Any

import numpy as np
import sympy as sp

from multiscale.analysis.rest import conservation_laws
from multiscale.errors import InputError
from multiscale.formats.provenance import record
from multiscale.formats.results import plain
from multiscale.model.calculus import along
from multiscale.model.flows import flow_terms
from multiscale.model.model import Model, check_model, horizon_of
from multiscale.model.printer import to_text
from multiscale.model.scales import inlined_definitions
from multiscale.scaling.paths import EVEN_FROM, RTOL, path_of, with_horizon
from multiscale.solvers.integrate import Path

# Each sample takes a dense eigenvalue problem.
MAX_STATES = 200
# A reduction's error is about the inverse of the gap, so one below this leaves over 5 %.
USEFUL_GAP = 20.0
# The eigenvectors of a defective Jacobian are dependent, and are inverted to this share.
_RCOND = 1e-15
# Keeps the shares finite in a mode to which nothing contributes.
_TINY = 1e-300

# An entry of a Jacobian: its row, its column, and its values along the path.
Entry = tuple[int, int, np.ndarray]


@dataclass(frozen=True)
class Mode:
    """The k-th fastest mode of the Jacobian along a path.

    Attributes
    ----------
    time : float
        Its median time scale.
    gap : float or None
        The median ratio of the next mode's time scale to this one's decay time. The last has none.
    states, flows : mapping of str to float
        Their mean shares in it, the largest first.
    """

    time: float
    gap: float | None
    states: Mapping[str, float]
    flows: Mapping[str, float]


@dataclass(frozen=True, repr=False)
class Modes:
    """The fields of `shown.timescales.Timescales`, which describes them."""

    model: Model
    times: np.ndarray
    scales: np.ndarray
    modes: tuple[Mode, ...]
    conserved: tuple[str, ...]
    fast: tuple[str, ...]
    advice: str

    def to_dict(self) -> dict[str, Any]:
        """The result as values for JSON.

        Returns
        -------
        dict
            Every field, with a record of the model and the settings.

        Examples
        --------
        >>> import multiscale
        >>> model = multiscale.Model({"x": "-x", "z": "100*(x - z)"}, {"x": 1, "z": 0}, time=3)
        >>> multiscale.timescales(model).to_dict()["fast"]
        ['z']
        """
        document = {
            "model": self.model.name,
            "time": self.model.time,
            "modes": list(map(asdict, self.modes)),
            "fast": self.fast,
            "conserved": self.conserved,
            "advice": self.advice,
            "times": self.times,
            "scales": self.scales,
        }
        return plain(document | record(self.model, rtol=RTOL))


def ranked(modes: tuple[Mode, ...], count: int, kind: str) -> dict[str, float]:
    """The states or flows by their summed shares in the fastest modes."""
    shares = [getattr(mode, kind) for mode in modes[:count]]
    totals = {name: sum(share[name] for share in shares) for name in shares[0]}
    return _largest_first(totals)


def _largest_first(shares: Mapping[str, float]) -> dict[str, float]:
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def flow_names(model: Model) -> list[str]:
    """The name of each flow, or flow1, flow2 and so on for one that has none."""
    return [flow.name or f"flow{number}" for number, flow in enumerate(model.flows, 1)]


def _processes(model: Model) -> dict[str, dict[str, sp.Expr]]:
    """What each flow, and each term of an equation, adds to the states."""
    flows = zip(flow_names(model), model.flows, strict=True)
    processes = {name: flow_terms([flow], ()) for name, flow in flows}
    for state, rate in model.equations.items():
        if rate == 0:
            continue
        for term in sp.Add.make_args(rate):
            # Terms that differ by a number are one process, which goes by its text.
            _, formula = term.as_coeff_Mul()
            name = f"{to_text(formula):.40}"
            processes.setdefault(name, {})[state] = term
    return processes


def _jacobians(model: Model, path: Path) -> dict[str, list[Entry]]:
    """Of each process, the entries that are not zero. An infinite slope counts as 0."""
    written = inlined_definitions(model)
    index = {name: i for i, name in enumerate(model.states)}
    jacobians: dict[str, list[Entry]] = {}
    for process, terms in _processes(model).items():
        entries = jacobians[process] = []
        for state, term in terms.items():
            term = term.xreplace(written)
            read = (s for s in sp.ordered(term.free_symbols) if s.name in index)
            slopes = path.evaluate({s.name: along(term, {s: 1}) for s in read})
            for other, values in slopes.items():
                finite = np.nan_to_num(values, posinf=0, neginf=0)
                entries.append((index[state], index[other], finite))
    return jacobians


def _eigensystems(jacobians: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `count` fastest modes of each of (times, states, states), the fastest first.

    Returns the eigenvalues (times, modes), the left eigenvectors (times, modes, states) and the
    right ones (times, states, modes).
    """
    eigenvalues, right = np.linalg.eig(jacobians)
    left = np.linalg.pinv(right, rcond=_RCOND)
    order = np.argsort(-np.abs(eigenvalues))[:, :count]
    return (
        np.take_along_axis(eigenvalues, order, 1),
        np.take_along_axis(left, order[:, :, None], 1),
        np.take_along_axis(right, order[:, None], 2),
    )


def check_plain(model: Model) -> None:
    check_model(model)
    if model.strata or model.constraints or not 0 < model.size <= MAX_STATES:
        raise InputError(
            f"Time scales are found for up to {MAX_STATES} differential states, without strata. "
            "Try the model of one cell."
        )


def find_modes(model: Model) -> Modes:
    """`multiscale.timescales` describes this."""
    check_plain(model)
    model = with_horizon(model)
    horizon = horizon_of(model)
    laws = conservation_laws(model)
    path = path_of(model)

    by_process = _jacobians(model, path)
    jacobians = np.zeros((len(path.times), model.size, model.size))
    for row, column, values in chain(*by_process.values()):
        jacobians[:, row, column] += values
    # Each conservation law has an eigenvalue 0, which is no time scale.
    count = model.size - len(laws)
    eigenvalues, left, right = _eigensystems(jacobians, count)

    # Each share has the shape (times, modes).
    pointers = dict(zip(model.states, np.einsum("tki,tik->itk", left, right), strict=True))
    indices = {}
    for process, entries in by_process.items():
        terms = (left[:, :, i] * values[:, None] * right[:, j] for i, j, values in entries)
        indices[process] = sum(terms, np.zeros_like(eigenvalues))

    # Medians are over the even times, so that the crowded ones do not weigh more.
    even = path.times >= horizon / EVEN_FROM
    with np.errstate(all="ignore"):
        scales = 1 / np.abs(eigenvalues)
        # A mode must decay before the next one acts, or before the run ends.
        following = np.minimum(scales[:, 1:], horizon)
        ratios = -eigenvalues.real[:, :-1] * following
        gaps = [*np.median(ratios[even], axis=0).tolist(), None]

    modes = tuple(
        Mode(
            time=float(np.median(scales[even, k])),
            gap=gaps[k],
            states=_shares(pointers, even, k),
            flows=_shares(indices, even, k),
        )
        for k in range(count)
    )
    fast, advice = _advice(modes)
    return Modes(model, model.begin + path.times, scales, modes, tuple(laws), fast, advice)


def _shares(parts: Mapping[str, np.ndarray], times: np.ndarray, mode: int) -> dict[str, float]:
    """The mean share of each part in a mode, by magnitude."""
    magnitudes = np.abs([values[times, mode] for values in parts.values()])
    shares = magnitudes / (magnitudes.sum(axis=0) + _TINY)
    means = shares.mean(axis=1).tolist()
    return _largest_first(dict(zip(parts, means, strict=True)))


def _advice(modes: tuple[Mode, ...]) -> tuple[tuple[str, ...], str]:
    """The states that make up the modes above the widest gap, and a sentence on them."""
    gaps = [mode.gap or 0.0 for mode in modes] or [0.0]
    gap = max(gaps)
    if gap < USEFUL_GAP:
        widest = f": the widest gap is a factor of {gap:.2g}" if gap > 0 else ""
        return (), f"There is no useful separation of time scales{widest}."

    count = gaps.index(gap) + 1
    fast = tuple(ranked(modes, count, "states"))[:count]
    verb = "is" if count == 1 else "are"
    factor = float(f"{gap:.2g}")
    return fast, (
        f"{', '.join(fast)} {verb} about {factor:g} times faster than the rest: "
        f"try reduce --fast {','.join(fast)}, or reduce --auto."
    )
