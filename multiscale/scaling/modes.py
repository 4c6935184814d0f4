"""The Jacobian's modes along the path, by computational singular perturbation."""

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
from multiscale.scaling.paths import RTOL, path_of, with_horizon
from multiscale.solvers.integrate import Path

MAX_STATES = 200
USEFUL_GAP = 20.0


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
        simple = {n: getattr(self, n) for n in ("fast", "conserved", "advice", "times", "scales")}
        head = {"model": self.model.name, "time": self.model.time}
        modes = {"modes": list(map(asdict, self.modes))}
        return plain(head | modes | simple | record(self.model, rtol=RTOL))


def ranked(modes: tuple[Mode, ...], count: int, kind: str) -> dict[str, float]:
    """The states or flows by their summed shares in the fastest modes."""
    shares = [getattr(mode, kind) for mode in modes[:count]]
    totals = {name: sum(share[name] for share in shares) for name in shares[0]}
    return dict(sorted(totals.items(), key=lambda item: -item[1]))


def flow_names(model: Model) -> list[str]:
    return [flow.name or f"flow{number}" for number, flow in enumerate(model.flows, 1)]


def _processes(model: Model) -> dict[str, dict[str, sp.Expr]]:
    """What each flow, and each term of an equation, adds to the states."""
    found = {
        n: flow_terms([flow], ()) for n, flow in zip(flow_names(model), model.flows, strict=True)
    }
    for state, rate in model.equations.items():
        for term in sp.Add.make_args(rate) if rate != 0 else ():
            found.setdefault(f"{to_text(term.as_coeff_Mul()[1]):.40}", {})[state] = term
    return found


def _jacobians(model: Model, path: Path) -> dict[str, list[tuple[int, int, np.ndarray]]]:
    """Of each process, the entries that are not zero: row, column and values along the path."""
    written, index = inlined_definitions(model), {n: i for i, n in enumerate(model.states)}
    found: dict[str, list[tuple[int, int, np.ndarray]]] = {}
    for name, terms in _processes(model).items():
        found[name] = []
        for state, term in ((state, term.xreplace(written)) for state, term in terms.items()):
            used = (s for s in sp.ordered(term.free_symbols) if s.name in index)
            for by, values in path.evaluate({s.name: along(term, {s: 1}) for s in used}).items():
                finite = np.nan_to_num(values, posinf=0, neginf=0)
                found[name].append((index[state], index[by], finite))
    return found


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
    model, laws = with_horizon(model), conservation_laws(model)
    path, count = path_of(model), model.size - len(laws)
    parts = _jacobians(model, path)
    whole = np.zeros((len(path.times), model.size, model.size))
    for i, j, values in chain(*parts.values()):
        whole[:, i, j] += values
    rates, right = np.linalg.eig(whole)
    order = np.argsort(-np.abs(rates))[:, :count]
    left = np.take_along_axis(np.linalg.pinv(right, rcond=1e-15), order[:, :, None], 1)
    rates, right = np.take_along_axis(rates, order, 1), np.take_along_axis(right, order[:, None], 2)
    # Both kinds of share are free of the states' units: the pointer, and the time-scale index.
    pointers = dict(zip(model.states, np.einsum("tki,tik->itk", left, right), strict=True))
    indices = {
        name: sum((left[:, :, i] * v[:, None] * right[:, j] for i, j, v in entries), 0 * rates)
        for name, entries in parts.items()
    }
    even = path.times >= horizon_of(model) / 200
    with np.errstate(all="ignore"):
        scales = 1 / np.abs(rates)
        slower = np.minimum(scales[:, 1:], horizon_of(model))
        gaps = [*np.median((-rates.real[:, :-1] * slower)[even], axis=0).tolist(), None]
    modes = tuple(
        Mode(
            float(np.median(scales[even, k])),
            gaps[k],
            _shares(pointers, even, k),
            _shares(indices, even, k),
        )
        for k in range(count)
    )
    return Modes(model, model.begin + path.times, scales, modes, tuple(laws), *_advice(modes))


def _shares(parts: Mapping[str, np.ndarray], times: np.ndarray, k: int) -> dict[str, float]:
    sizes = np.abs([values[times, k] for values in parts.values()])
    means = (sizes / (sizes.sum(axis=0) + 1e-300)).mean(axis=1).tolist()
    return dict(sorted(zip(parts, means, strict=True), key=lambda item: -item[1]))


def _advice(modes: tuple[Mode, ...]) -> tuple[tuple[str, ...], str]:
    gaps = [mode.gap or 0.0 for mode in modes] or [0.0]
    if (gap := max(gaps)) < USEFUL_GAP:
        widest = f": the widest gap is a factor of {gap:.2g}" if gap > 0 else ""
        return (), f"There is no useful separation of time scales{widest}."
    count = gaps.index(gap) + 1
    fast = tuple(ranked(modes, count, "states"))[:count]
    return fast, (
        f"{', '.join(fast)} {'is' if count == 1 else 'are'} about {float(f'{gap:.2g}'):g} times "
        f"faster than the rest: try reduce --fast {','.join(fast)}, or reduce --auto."
    )
