"""Answers that owe nothing to the code under test: fields written by hand, solved by SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

INFLOW, MU = np.array([20.0, 2.0, 40.0]), np.array([0.125, 0.1, 0.08])


def scipy_solve(field, start, times, rtol=1e-12):
    """Shape (states, times), from t = 0."""
    solution = solve_ivp(
        field, (0, times[-1]), start, "LSODA", t_eval=times, rtol=rtol, atol=1e-2 * rtol
    )
    assert solution.success, solution.message
    return solution.y


def slope(eps, errors):
    return np.polyfit(np.log(eps), np.log(errors), 1)[0]


def stacked(result, names):
    """Shape (states, times), with one row for each cell of a per-cell state."""
    return np.vstack([result[name].values.T for name in names])


def michaelis_menten(t, y, eps):
    s, c = y
    return [-s + (s + 0.5) * c, (s - (s + 1) * c) / eps]


def fast_binding(t, y, eps):
    S, E, C, _ = y
    v = (S * E - C) / eps
    return [-v, C - v, v - C, C]


def forced(t, y, eps):
    x, z = y
    return [z, (np.sin(t) - x - z) / eps]


def implicit_manifold(t, y, eps):
    x, z = y
    return [1 - x - z, (x - z - z**5) / eps]


def hiv7(t, y, eps):
    S, I, R = y[:3], y[3:6], y[6]
    infections = (0.001 * I.sum() / eps + 0.01) * S
    recovered = I.sum() / eps - 0.5 * R + 1
    return [*(INFLOW - MU * S - infections), *(infections - (MU + 1 / eps) * I), recovered]


STARTS = {
    michaelis_menten: [1, 0],
    fast_binding: [2, 1, 0, 0],
    forced: [1, 1],
    implicit_manifold: [2, 0],
    hiv7: [159, 9, 433, 2, 1, 0, 0],
}


def full_solution(field, eps, times):
    return scipy_solve(lambda t, y: field(t, y, eps), STARTS[field], times)


def final_size(susceptible, infected, ratio):
    """The share of susceptibles that a Kermack-McKendrick epidemic spares."""
    share = 1.0
    for _ in range(2000):
        share = np.exp(-ratio * (infected + susceptible * (1 - share)))
    return share
