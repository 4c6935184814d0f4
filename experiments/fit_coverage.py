"""How often the 95 % intervals of `fit` hold the true values, on seeded synthetic data.

The true paths are SciPy's, or closed forms. Each fit starts from a guess that is wrong by a factor
of two.
"""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import multiscale
from experiments import manual

TRIALS = 500
TRUE = {"beta": 0.0022, "gamma": 0.44}
TIMES = np.arange(1.0, 15)
EPIDEMIC = multiscale.Model(
    initial={"S": 9990, "I": 10},
    parameters={"beta": 1.0, "gamma": 0.5},
    definitions={"ever": "9990 - S"},
    flows=[
        {"name": "cases", "from": "S", "to": "I", "rate": "beta*S*I/1e4"},
        {"from": "I", "rate": "gamma*I"},
    ],
)


def prevalence() -> None:
    beta, gamma = TRUE.values()
    S, I = solve_ivp(
        lambda t, y: [-beta * y[0] * y[1], (beta * y[0] - gamma) * y[1]],
        (0, TIMES[-1]),
        [762, 1],
        t_eval=TIMES,
        rtol=1e-10,
        atol=1e-10,
    ).y
    model = multiscale.load("boarding_school").with_values({"beta": 2 * beta, "gamma": gamma / 2})
    draw = np.random.default_rng(0)
    designs = {
        "I with normal noise": ("squares", lambda: {"I": draw.normal(I, 15)}),
        "S and I, unequal noise": (
            "squares",
            lambda: {"S": draw.normal(S, 30), "I": draw.normal(I, 5)},
        ),
        "I as Poisson counts": ("poisson", lambda: {"I": draw.poisson(I)}),
    }
    rows = []
    for name, (loss, observe) in designs.items():
        covered = np.zeros(len(TRUE))
        for _ in range(TRIALS):
            found = multiscale.fit(model, {"t": TIMES} | observe(), list(TRUE), loss=loss, starts=1)
            covered += [v.lower <= TRUE[n] <= v.upper for n, v in found.parameters.items()]
        rows.append([name, *(f"{count / TRIALS:.3f}" for count in covered)])
    manual.table("coverage", ["Observed", "Intervals that cover beta", "And gamma"], rows)


def weekly_cases(draw: np.random.Generator) -> tuple[multiscale.Model, dict[str, Any]]:
    def field(t: float, y: np.ndarray) -> list[float]:
        return [-0.5 * y[0] * y[1] / 1e4, (0.5 * y[0] / 1e4 - 0.25) * y[1]]

    weeks = np.arange(0.0, 85, 7)
    left = solve_ivp(field, (0, 84), [9990, 10], t_eval=weeks, rtol=1e-10, atol=1e-10).y[0]
    return EPIDEMIC, {"t": weeks[1:], "cases": draw.poisson(-np.diff(left))}


def cumulative_cases(draw: np.random.Generator) -> tuple[multiscale.Model, dict[str, Any]]:
    model, data = weekly_cases(draw)
    return model, {"t": data["t"], "ever": np.cumsum(data["cases"])}


def censored_load(draw: np.random.Generator) -> tuple[multiscale.Model, dict[str, Any]]:
    """A third of the loads are below the limit of detection."""
    times = np.linspace(0.5, 15, 30)
    load = 1e6 * np.exp(-times + draw.normal(0, 0.5, len(times)))
    model = multiscale.Model({"V": "-d*V"}, {"V": 2e6}, {"d": 0.5})
    return model, {"t": times, "V": ["<50" if value < 50 else repr(float(value)) for value in load]}


def threshold(draw: np.random.Generator) -> tuple[multiscale.Model, dict[str, Any]]:
    times = np.arange(1.0, 11)
    exact = np.minimum(times, 4.4 + 0.2 * (times - 4.4))
    model = multiscale.Model({"x": "where(x < c, 1, k)"}, {"x": 0}, {"c": 2.2, "k": 0.4})
    return model, {"t": times, "x": draw.normal(exact, 0.02)}


def other_data() -> None:
    rates = {"beta": 0.5, "gamma": 0.25}
    designs: list[tuple[str, Any, dict[str, float], dict[str, Any]]] = [
        ("Weekly new cases", weekly_cases, rates, {"loss": "poisson"}),
        (
            "Cumulative cases, differenced",
            cumulative_cases,
            rates,
            {"loss": "poisson", "differences": "ever"},
        ),
        ("A load with a limit of detection", censored_load, {"V": 1e6, "d": 1.0}, {"loss": "log"}),
        ("A threshold on the state", threshold, {"c": 4.4, "k": 0.2}, {}),
    ]
    rows = []
    for seed, (name, observe, truth, options) in enumerate(designs, 1):
        draw, covered = np.random.default_rng(seed), np.zeros(len(truth))
        for _ in range(TRIALS):
            found = multiscale.fit(*observe(draw), list(truth), starts=1, **options)
            covered += [v.lower <= truth[n] <= v.upper for n, v in found.parameters.items()]
        shares = (f"{n}: {count / TRIALS:.3f}" for n, count in zip(truth, covered, strict=True))
        rows.append([name, ", ".join(shares)])
    manual.table("coverage-other", ["Data", "Intervals that cover the truth"], rows)


def main() -> None:
    prevalence()
    other_data()
