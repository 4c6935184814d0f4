"""Every closed form against SciPy's integration."""

import numpy as np
import pytest
from oracles import scipy_solve, slope

from tamanrasset import formulas

T = np.linspace(0, 60, 6001)


def sir(S0, I0, beta, gamma, times=T, immigration=0.0, theta=0.0):
    def field(t, y):
        S, I, R = y
        return [
            theta * R - beta * S * I,
            (beta * S - gamma) * I + immigration,
            gamma * I - theta * R,
        ]

    return scipy_solve(field, [S0, I0, 0], times)


@pytest.mark.parametrize("gamma", [0, 0.2, 0.5, 0.9])
def test_logistic_solutions_above_at_and_below_the_threshold(gamma):
    (I,) = scipy_solve(lambda t, I: (0.005 * (100 - I) - gamma) * I, [4], T)
    np.testing.assert_allclose(formulas.logistic_infected(T, 96, 4, 0.005, gamma), I, atol=1e-8)


def test_si_with_a_rate_that_varies():
    (I,) = scipy_solve(lambda t, I: 1e-3 * (1 + np.cos(t)) * (100 - I) * I, [4], T)
    np.testing.assert_allclose(
        formulas.logistic_infected(1e-3 * (T + np.sin(T)), 96, 4, 1), I, 1e-8
    )


@pytest.mark.parametrize("beta", [0.004, 0.03])
def test_peak_final_size_and_r0_from_surveys(beta):
    S, I, _ = sir(100, 2, beta, 1)
    assert formulas.peak_infected(100, 2, beta, 1) == pytest.approx(I.max(), rel=1e-4)
    assert formulas.final_susceptibles(100, 2, beta, 1) == pytest.approx(S[-1], rel=1e-9)
    assert formulas.r0_from_surveys(100, S[-1], 2) == pytest.approx(100 * beta, rel=1e-8)


@pytest.mark.parametrize(("shortfall", "grows"), [(0.01, True), (-0.01, False)])
def test_the_share_to_vaccinate_just_stops_an_epidemic(shortfall, grows):
    I = sir(100 * (1 - formulas.share_to_vaccinate(4) + shortfall), 1e-3, 0.04, 1)[1]
    assert (I.max() > 1e-3) == grows


@pytest.mark.parametrize("beta", [0.004, 0.03])
def test_endemic_states(beta):
    end = sir(99, 1, beta, 1, [3000], theta=0.1)[:2, 0]
    np.testing.assert_allclose(formulas.endemic_sirs(100, beta, 1, 0.1), end, atol=1e-7)
    end = scipy_solve(
        lambda t, y: [10 - (beta * y[1] + 0.1) * y[0], (beta * y[0] - 1.3) * y[1]], [99, 1], [3000]
    )
    np.testing.assert_allclose(
        formulas.endemic_sir_births(100, beta, 1, 0.2, 0.1), end[:, 0], atol=1e-7
    )


@pytest.mark.parametrize("immigration", [0, 0.5])
def test_the_early_approximation_is_exact_in_a_large_population(immigration):
    I = sir(1e12, 2, 1.1e-12, 1, immigration=immigration)[1]
    np.testing.assert_allclose(
        formulas.early_infected(T, 1e12, 2, 1.1e-12, 1, immigration), I, 1e-5
    )


@pytest.mark.parametrize("immigration", [0, 0.3])
def test_the_tanh_and_airy_errors_fall_as_the_square_of_the_excess(immigration):
    excesses, errors = [0.02, 0.01, 0.005], []
    for excess in excesses:
        start, times, arriving = (
            (1 + excess, excess**2 / 10),
            T / 6 / excess,
            immigration * excess**3,
        )
        R = sir(*start, 1, 1, times, arriving)[2]
        errors.append(abs(formulas.removed_near_threshold(times, *start, 1, 1, arriving) - R).max())
    assert slope(excesses, errors) == pytest.approx(2, abs=0.05)


def test_near_the_threshold_the_size_is_twice_the_excess():
    assert formulas.removed_near_threshold(1e6, 1001, 1e-9, 1e-3, 1) == pytest.approx(2, rel=2e-3)
