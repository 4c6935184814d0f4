"""An error that peaks within a narrow pulse, against SciPy on a fine grid."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from multiscale import Model, Strata, verify

CENTRE, WIDTH = 0.6137, 1e-4


def lag_and_height(eps):
    """The largest |z - bell| and z of eps z' = bell - z, with the time in widths."""
    u = np.linspace(-8, 8, 8001)

    def rate(u, z):
        return (np.exp(-(u**2)) - z) * WIDTH / eps

    z = solve_ivp(rate, (-8, 8), [0], "LSODA", u, rtol=1e-10, atol=1e-13, max_step=0.1).y[0]
    return np.abs(z - np.exp(-(u**2))).max(), z.max()


def pulsed(pulse, **settings):
    """x = exp(t), so that no state is a clock."""
    equations = {"x": "x", "z": f"(1 + {pulse} - z)/eps"}
    values = {"eps": 1e-3, "c": CENTRE, "w": WIDTH}
    return Model(equations, {"x": 1, "z": 1}, values, small="eps", time=1, **settings)


@pytest.mark.parametrize(
    "model",
    [
        pulsed("exp(-((log(x) - c)/w)^2)"),
        pulsed("exp(-((t - c)/w)^2)"),
        pulsed("exp(-((log(sum(x)/2) - c)/w)^2)", strata=Strata({"g": [0, 1]}, ["g"], ["x", "z"])),
    ],
    ids=["in a state", "in time", "in a sum over cells"],
)
def test_the_error_within_a_narrow_pulse_is_measured(model):
    ladder = [1e-3, 1e-5, 1e-6]
    result = verify(model, eps=ladder)
    lags, heights = zip(*map(lag_and_height, ladder), strict=True)
    assert result.bounds["outer"].errors == pytest.approx(lags, rel=0.01)
    assert result.own_eps.error == pytest.approx(lags[0] / (1 + heights[0]), rel=0.01)
