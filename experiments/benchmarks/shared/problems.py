"""The models of the sweep benchmark, each with the ranges of its design and its saved times."""

from typing import NamedTuple

import numpy as np

import multiscale
from multiscale import Model


class Problem(NamedTuple):
    model: Model
    ranges: dict[str, tuple[float, float] | tuple[float, float, str]]
    times: np.ndarray
    atol_over_rtol: float = 1e-3


def _even(end: float) -> np.ndarray:
    return np.linspace(0, end, 11)


def _cascade(levels: int) -> Model:
    """Each kinase binds the next at a fast rate and activates it, and a phosphatase undoes that."""
    flows, initial = [], {}
    for i in range(levels):
        enzyme = f"A{i - 1}" if i else "signal"
        flows += [
            {"from": f"K{i}", "to": f"C{i}", "rate": f"({enzyme}*K{i} - C{i})/eps"},
            {"from": f"C{i}", "to": f"A{i}", "rate": f"k*C{i}"},
            {"from": f"A{i}", "to": f"K{i}", "rate": f"A{i}/(0.5 + A{i})"},
        ]
        initial |= {f"K{i}": 1, f"C{i}": 0, f"A{i}": 0}
    return Model(None, initial, {"eps": 1e-3, "k": 2, "signal": 1}, flows=flows)


def with_copies(model: multiscale.Model, copies: int) -> multiscale.Model:
    """Each cell split into equal parts, which leaves the totals as they were."""
    strata = model.strata
    table = {name: np.tile(column, copies) for name, column in strata.table.items()}
    table |= {name: table[name] / copies for name in ("share", "S0", "I0")}
    table["part"] = np.repeat(np.arange(copies), len(strata))
    return model.replace(strata=multiscale.Strata(table, [*strata.axes, "part"], strata.states))


PROBLEMS = {
    "hiv7": Problem(
        multiscale.load("hiv7"),
        {"eps": (1e-6, 1e-2, "log"), "alpha_I": (5e-4, 3e-3), "alpha": (0.005, 0.02)},
        _even(40),
    ),
    "robertson": Problem(
        multiscale.load("robertson"),
        {"k1": (0.02, 0.08), "k2": (1e7, 1e8, "log"), "k3": (5e3, 2e4)},
        np.append(0, np.geomspace(1e-4, 1e5, 10)),
        1e-6,
    ),
    "michaelis_menten": Problem(
        multiscale.load("michaelis_menten"), {"eps": (1e-6, 0.1, "log"), "K": (0.6, 3)}, _even(10)
    ),
    "fast_binding": Problem(
        multiscale.load("fast_binding"), {"eps": (1e-6, 0.1, "log"), "k": (0.3, 3)}, _even(8)
    ),
    "exponentials": Problem(
        Model(
            {
                "a": "-a*exp(T/(1 + T/20))",
                "b": "a*exp(T/(1 + T/20)) - k*b*exp(T/2)",
                "T": "(a*exp(T/(1 + T/20)) + k*b*exp(T/2) - loss*T)/eps",
            },
            {"a": 1, "b": 0, "T": 0},
            {"eps": 1e-3, "k": 1, "loss": 4},
        ),
        {"eps": (1e-5, 1e-2, "log"), "k": (0.3, 1.5), "loss": (3.5, 8)},
        _even(5),
    ),
    "cascade21": Problem(
        _cascade(7), {"eps": (1e-6, 1e-2, "log"), "k": (1.5, 4), "signal": (0.5, 2)}, _even(20)
    ),
}


def reaction_network(size: int, reach: int) -> str:
    """A model file of reactions between species whose numbers are less than `reach` apart.

    Each species has a saturating step to the next, and binds reversibly to another. The rate
    constants span four decades.
    """
    draw = np.random.default_rng(0)
    lines = ["time = 10", "[initial]", *(f"x{i} = {draw.uniform(0.5, 2):.3f}" for i in range(size))]
    constants, flows = ["[parameters]"], []
    for i in range(size):
        partner, product = (i + 1 + draw.choice(reach - 1, 2, replace=False)) % size
        step, binding = 10 ** draw.uniform(-1, 3, 2)
        constants += [f"v{i} = {step:.3g}", f"on{i} = {binding:.3g}", f"off{i} = {binding:.3g}"]
        for sources, targets, rate in (
            ([i], [(i + 1) % size], f"v{i}*x{i}/(1 + x{i})"),
            ([i, partner], [product], f"on{i}*x{i}*x{partner}"),
            ([product], [i, partner], f"off{i}*x{product}"),
        ):
            ends = [[f"x{j}" for j in side] for side in (sources, targets)]
            flows.append(f'[[flows]]\nfrom = {ends[0]}\nto = {ends[1]}\nrate = "{rate}"')
    return "\n".join([*lines, *constants, *flows])
