"""How often the 95 % intervals of `fit` hold the true values, on seeded synthetic epidemics.

The true paths are SciPy's. Each fit starts from a guess that is wrong by a factor of two.
"""

import numpy as np
from scipy.integrate import solve_ivp

import multiscale
from experiments import manual

TRIALS = 500
TRUE = {"beta": 0.0022, "gamma": 0.44}
TIMES = np.arange(1.0, 15)


def main() -> None:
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
