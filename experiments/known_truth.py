"""Seeded slow-fast models whose reduction is true or false by construction.

Each is built in plain coordinates, in which the slow state x runs from 0 to past 1. It is then
disguised: its states are mixed, and each state and time get a unit of their own.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from multiscale import Model, Strata

HORIZON = 2.0
# At least 1/2, whatever z does.
SLOW_RATE = "1 + z/(2*(1 + z^2))"
# z - z^3 + A loses its lower root at this A.
FOLD = 2 / 27**0.5
# Each is 1 at u = 0 and falls away on both sides.
SHAPES = ("exp(-u^2)", "1/(1 + u^2)", "1/(1 + u^4)", "(1 + u^2)^(-3)")


@dataclass(frozen=True)
class Sketch:
    """Equations as text. `manifold` has the fast states of a reduction by hand."""

    equations: Mapping[str, str]
    initial: Mapping[str, float | str]
    manifold: Mapping[str, str] = field(default_factory=dict)
    cells: Mapping[str, Any] | None = None
    by_hand: "Sketch | None" = None
    ladder: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Case:
    """`is_true` says whether the reduction, or `against` if there is one, is the limit."""

    kind: str
    is_true: bool
    model: Model
    against: Model | None
    ladder: tuple[float, ...] | None


def _between(draw: Generator, low: float, high: float) -> float:
    """Evenly in the logarithm, to three digits."""
    return float(f"{np.exp(draw.uniform(np.log(low), np.log(high))):.3g}")


def _bump(draw: Generator, variable: str | None = None, narrowest: float = 1e-5) -> str:
    place, width = round(draw.uniform(0.1, 0.9), 4), _between(draw, narrowest, 0.05)
    u = f"(({variable or draw.choice(['x', 't'])} - {place})/{width})"
    return "(" + str(draw.choice(SHAPES)).replace("u", u) + ")"


def _depth(draw: Generator, is_true: bool) -> float:
    """The share of a decay rate that a dip takes away."""
    return _between(draw, 0.3, 0.95) if is_true else _between(draw, 1.05, 3)


def dip(draw: Generator, is_true: bool) -> Sketch:
    """The rate of z dips, and but for an instant y is the slower mode."""
    rate = f"{_between(draw, 1, 100)}*(1 - {_depth(draw, is_true)}*{_bump(draw)})"
    equations = {"x": SLOW_RATE, "y": "0.1*(x - y)/eps", "z": f"{rate}*(x + y - z)/eps"}
    return Sketch(equations, {"x": 0, "y": 1, "z": 0.5})


def spiral(draw: Generator, is_true: bool) -> Sketch:
    """The damping of a fast rotation dips."""
    rate, turn = f"(1 - {_depth(draw, is_true)}*{_bump(draw)})", _between(draw, 0.3, 5)
    equations = {
        "x": SLOW_RATE,
        "y": f"({rate}*(x - y) - {turn}*z)/eps",
        "z": f"({turn}*(y - x) - {rate}*z)/eps",
    }
    return Sketch(equations, {"x": 0, "y": 1, "z": 0.5})


def pulse(draw: Generator, is_true: bool) -> Sketch:
    """A pulse pushes the lower branch of a bistable state towards its fold, or over it."""
    height = FOLD * (_between(draw, 0.2, 0.9) if is_true else _between(draw, 1.1, 5))
    equations = {"x": SLOW_RATE, "z": f"(z - z^3 + {height:.3g}*{_bump(draw)})/eps"}
    return Sketch(equations, {"x": 0, "z": -_between(draw, 0.5, 2)})


def coefficient(draw: Generator, is_true: bool) -> Sketch:
    """Michaelis-Menten, reduced by hand with one number off by 1e-6 to a half."""
    k, rate = _between(draw, 0.5, 3), _between(draw, 0.1, 0.45)
    factors = np.ones(3)
    if not is_true:
        factors[draw.integers(3)] += draw.choice([-1, 1]) * _between(draw, 1e-6, 0.5)
    speed, start, bound = map(repr, factors.tolist())
    by_hand = Sketch(
        {"x": f"-{speed}*{rate}*x/(x + {k})"}, {"x": start}, {"z": f"{bound}*x/(x + {k})"}
    )
    equations = {"x": f"-x + (x + {k} - {rate})*z", "z": f"(x - (x + {k})*z)/eps"}
    ladder = (0.01, 0.003, 0.001) if draw.random() < 0.4 else None
    return Sketch(equations, {"x": 1, "z": draw.choice([0, 0.9])}, by_hand=by_hand, ladder=ladder)


def branch(draw: Generator, is_true: bool) -> Sketch:
    """A bistable layer, reduced by hand on one of its two branches."""
    start = draw.choice([-1, 1]) * _between(draw, 1e-3, 2)
    chosen = int(np.sign(start)) * (1 if is_true else -1)
    by_hand = Sketch({"x": f"{chosen} - x"}, {"x": 0}, {"z": f"{chosen}"})
    return Sketch({"x": "z - x", "z": "(z - z^3)/eps"}, {"x": 0, "z": start}, by_hand=by_hand)


def seed(draw: Generator, is_true: bool) -> Sketch:
    """A tiny seed grows in the layer. With none at all, the layer stays on a root that repels."""
    start = _between(draw, 1e-100, 1e-6) if is_true else 0
    return Sketch({"x": SLOW_RATE, "z": "z*(1 + x - z)/eps"}, {"x": 0, "z": start})


def far_rates(draw: Generator, is_true: bool) -> Sketch:
    """Two fast rates that are 1e6 to 1e11 apart, of which the slower may change its sign."""
    rate = f"(1 - {_depth(draw, is_true)}*{_bump(draw, narrowest=1e-2)})"
    fastest = _between(draw, 1e6, 1e11)
    equations = {"x": SLOW_RATE, "y": f"{fastest}*(z - y)/eps", "z": f"{rate}*(x - z)/eps"}
    return Sketch(equations, {"x": 0, "y": 1, "z": 0.5})


def one_cell(draw: Generator, is_true: bool) -> Sketch:
    """Many cells with a dip each, one of them deeper than the rest. Their total holds them back.

    That feedback is of rank one, so with two cells past zero it cannot save both.
    """
    count = int(draw.integers(20, 120))
    depths = draw.uniform(0, 0.5, count)
    depths[draw.choice(count, 2, replace=False)] = _depth(draw, is_true)
    cells = {"cell": range(count), "depth": depths, "k": draw.uniform(1, 3, count)}
    feedback = f"{_between(draw, 0.1, 5) / count:.3g}*sum(z - k*x)"
    rate = f"k*(1 - depth*{_bump(draw, 'x', 1e-4)})"
    equations = {"x": f"1 + sum(z)/{10 * count}", "z": f"({rate}*(k*x - z) - {feedback})/eps"}
    return Sketch(equations, {"x": 0, "z": 1}, cells=cells)


Build = Callable[[Generator, bool], Sketch]
KINDS: dict[str, Build] = {
    "A dip behind a slower mode": dip,
    "A dip in a fast rotation": spiral,
    "A pulse towards a fold": pulse,
    "A coefficient by hand": coefficient,
    "A branch by hand": branch,
    "A tiny seed": seed,
    "Rates far apart": far_rates,
    "Bad cells among many": one_cell,
}
# A seed or a far slower rate would be lost in the rounding of a sum.
_MIXABLE = (dip, spiral, pulse)


def _substituted(text: str, new: Mapping[str, str]) -> str:
    return re.sub(rf"\b({'|'.join(new)})\b", lambda name: f"({new[name[0]]})", text)


def mixed(sketch: Sketch, draw: Generator) -> Sketch:
    """In the coordinates M w, for a whole matrix M whose inverse is whole too."""
    names = list(sketch.equations)
    matrix = np.eye(len(names), dtype=int)
    for _ in names:
        into, source = draw.choice(len(names), 2, replace=False)
        matrix[into] += draw.choice([-1, 1, 2]) * matrix[source]
    inverse = np.rint(np.linalg.inv(matrix)).astype(int)

    def combined(rows: np.ndarray, parts: list[Any]) -> dict[str, str]:
        sums = (" + ".join(f"{c}*({x})" for c, x in zip(r, parts, strict=True) if c) for r in rows)
        return dict(zip(names, sums, strict=True))

    old = combined(inverse, names)
    rates = [_substituted(sketch.equations[name], old) for name in names]
    starts = [sketch.initial[name] for name in names]
    return replace(sketch, equations=combined(matrix, rates), initial=combined(matrix, starts))


def in_units(sketch: Sketch, units: Mapping[str, float]) -> Model:
    """Each state, and t, multiplied by its unit."""
    old = {name: f"{name}/{unit}" for name, unit in units.items()}

    def scaled(texts: Mapping[str, Any], per: float = 1.0) -> dict[str, str]:
        return {n: f"{units[n]}*({_substituted(str(e), old)})/{per}" for n, e in texts.items()}

    return Model(
        scaled(sketch.equations, units["t"]),
        scaled(sketch.initial),
        {"eps": 0.01},
        definitions=scaled(sketch.manifold),
        strata=Strata(sketch.cells, ["cell"], ["z"]) if sketch.cells else None,
        small=() if sketch.manifold else "eps",
        time=HORIZON * units["t"],
    )


def case(number: int) -> Case:
    """The kinds take turns, and each is true and false in turn."""
    draw = np.random.default_rng([15, number])
    turn, index = divmod(number, len(KINDS))
    kind, build = list(KINDS.items())[index]
    is_true = turn % 2 == 0
    sketch = build(draw, is_true)
    if build in _MIXABLE and draw.random() < 0.5:
        sketch = mixed(sketch, draw)
    units = {name: float(f"1e{draw.integers(-9, 10)}") for name in (*sketch.equations, "t")}
    against = sketch.by_hand and in_units(sketch.by_hand, units)
    return Case(kind, is_true, in_units(sketch, units), against, sketch.ladder)
