"""Closed forms of the classic epidemics. Infection has the rate beta*S*I and removal gamma*I.

Each function of t takes an array of times. S0 and I0 are the start.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tamanrasset.checks import positive

__all__ = [
    "early_infected",
    "endemic_sir_births",
    "endemic_sirs",
    "final_susceptibles",
    "logistic_infected",
    "peak_infected",
    "r0_from_surveys",
    "removed_near_threshold",
    "share_to_vaccinate",
]


def _positive(**values: float) -> None:
    for name, value in values.items():
        positive(name, value)


def logistic_infected(
    t: ArrayLike, S0: float, I0: float, beta: float, gamma: float = 0.0
) -> np.ndarray:
    """I(t) of SIS, and with gamma = 0 of SI.

    If beta varies in SI, give its integral as t, and 1 as beta.

    Parameters
    ----------
    t : array_like
        The times.
    S0, I0 : float
        The susceptible and the infected at t = 0.
    beta, gamma : float
        The rates of infection and of removal.

    Returns
    -------
    numpy.ndarray
        Of the shape of `t`.

    Raises
    ------
    multiscale.InputError
        If a count or a rate that must be positive is not.

    Examples
    --------
    >>> from tamanrasset import formulas
    >>> formulas.logistic_infected([0, 100], 99, 1, beta=0.01, gamma=0.5).round(6).tolist()
    [1.0, 50.0]
    """
    _positive(I0=I0, beta=beta)
    t, growth = np.asarray(t, float), beta * (S0 + I0) - gamma
    with np.errstate(over="ignore"):
        return I0 / (np.exp(-growth * t) + beta * I0 * t * special.exprel(-growth * t))


def peak_infected(S0: float, I0: float, beta: float, gamma: float) -> float:
    """The largest I of SIR. It is reached as S passes the threshold gamma/beta.

    Parameters
    ----------
    S0, I0 : float
        The susceptible and the infected at t = 0.
    beta, gamma : float
        The rates of infection and of removal.

    Returns
    -------
    float

    Raises
    ------
    multiscale.InputError
        If a count or a rate that must be positive is not.

    Examples
    --------
    >>> from tamanrasset import formulas
    >>> round(formulas.peak_infected(100, 1, beta=0.02, gamma=1), 2)  # 51 - 50 log(2)
    16.34
    """
    _positive(S0=S0, I0=I0, beta=beta, gamma=gamma)
    at_peak = min(S0, gamma / beta)
    return float(I0 + S0 - at_peak + gamma / beta * np.log(at_peak / S0))


def final_susceptibles(S0: float, I0: float, beta: float, gamma: float) -> float:
    """Those whom SIR or SEIR never infects. In SEIR, I0 includes the latent.

    Parameters
    ----------
    S0, I0 : float
        The susceptible and the infected at t = 0.
    beta, gamma : float
        The rates of infection and of removal.

    Returns
    -------
    float

    Raises
    ------
    multiscale.InputError
        If a count or a rate that must be positive is not.

    Examples
    --------
    >>> from tamanrasset import formulas
    >>> round(formulas.final_susceptibles(1, 1e-9, beta=2, gamma=1), 4)
    0.2032
    """
    _positive(S0=S0, I0=I0, beta=beta, gamma=gamma)
    threshold = gamma / beta
    return float(
        -threshold * special.lambertw(-S0 / threshold * np.exp(-(S0 + I0) / threshold)).real
    )


def r0_from_surveys(before: float, after: float, infected: float = 0.0) -> float:
    """beta*S0/gamma, from the susceptibles before and after an epidemic.

    Parameters
    ----------
    before, after : float
    infected : float, optional
        The infected at its start.

    Returns
    -------
    float

    Raises
    ------
    multiscale.InputError
        Unless 0 < after < before.

    Examples
    --------
    >>> from tamanrasset import formulas
    >>> round(formulas.r0_from_surveys(100, 50), 4)  # 2 log(2)
    1.3863
    """
    _positive(after=after, **{"before - after": before - after})
    return float(before * np.log(before / after) / (before + infected - after))


def share_to_vaccinate(r0: float) -> float:
    """The share that must be immune for the reproduction number to be at most 1.

    Parameters
    ----------
    r0 : float

    Returns
    -------
    float

    Raises
    ------
    multiscale.InputError
        If r0 is not positive.

    Examples
    --------
    >>> from tamanrasset import formulas
    >>> formulas.share_to_vaccinate(4)
    0.75
    """
    _positive(r0=r0)
    return max(0.0, 1 - 1 / r0)


def endemic_sirs(N: float, beta: float, gamma: float, theta: float) -> tuple[float, float]:
    """The stable equilibrium of SIRS.

    Parameters
    ----------
    N : float
        All the people.
    beta, gamma : float
        The rates of infection and of removal.
    theta : float
        The rate at which immunity wanes.

    Returns
    -------
    S, I : float

    Raises
    ------
    multiscale.InputError
        If a count or a rate that must be positive is not.

    Examples
    --------
    >>> from tamanrasset import formulas
    >>> formulas.endemic_sirs(100, beta=0.02, gamma=1, theta=1)
    (50.0, 25.0)
    """
    _positive(N=N, beta=beta, gamma=gamma, theta=theta)
    S = min(N, gamma / beta)
    return S, theta * (N - S) / (gamma + theta)


def endemic_sir_births(
    K: float, beta: float, gamma: float, alpha: float, mu: float
) -> tuple[float, float]:
    """The stable equilibrium of SIR with births and deaths.

    Parameters
    ----------
    K : float
        The people in the absence of the disease. Births are mu*K.
    beta, gamma : float
        The rates of infection and of removal.
    alpha, mu : float
        The rates of death from the disease, and from all else.

    Returns
    -------
    S, I : float

    Raises
    ------
    multiscale.InputError
        If a count or a rate that must be positive is not.

    Examples
    --------
    >>> from tamanrasset import formulas
    >>> formulas.endemic_sir_births(100, beta=0.02, gamma=0.5, alpha=0.25, mu=0.25)
    (50.0, 12.5)
    """
    _positive(K=K, beta=beta, mu=mu)
    S = min(K, (gamma + alpha + mu) / beta)
    return S, mu * (K - S) / (gamma + alpha + mu)


def early_infected(
    t: ArrayLike, S0: float, I0: float, beta: float, gamma: float, immigration: float = 0.0
) -> np.ndarray:
    """I(t) of SIR while S is still near S0.

    Parameters
    ----------
    t : array_like
        The times.
    S0, I0 : float
        The susceptible and the infected at t = 0.
    beta, gamma : float
        The rates of infection and of removal.
    immigration : float, optional
        The rate at which infected people arrive.

    Returns
    -------
    numpy.ndarray
        Of the shape of `t`.

    Examples
    --------
    >>> from tamanrasset import formulas
    >>> formulas.early_infected([0, 1], 100, 1, beta=0.02, gamma=1).round(3).tolist()
    [1.0, 2.718]
    """
    t, growth = np.asarray(t, float), beta * S0 - gamma
    return I0 * np.exp(growth * t) + immigration * t * special.exprel(growth * t)


def removed_near_threshold(
    t: ArrayLike, S0: float, I0: float, beta: float, gamma: float, immigration: float = 0.0
) -> np.ndarray:
    """R(t) of SIR while it is small beside the threshold: Kermack and McKendrick's tanh.

    To second order in R, R' = gamma (I0 + immigration t + b R - a R^2). With immigration that is
    solved by Airy functions, of which the tanh is the limit. Then S = S0 exp(-beta R/gamma).

    Parameters
    ----------
    t : array_like
        The times.
    S0, I0 : float
        The susceptible and the infected at t = 0.
    beta, gamma : float
        The rates of infection and of removal.
    immigration : float, optional
        The rate at which infected people arrive.

    Returns
    -------
    numpy.ndarray
        Of the shape of `t`.

    Raises
    ------
    multiscale.InputError
        If a count or a rate that must be positive is not.

    Examples
    --------
    >>> from tamanrasset import formulas
    >>> removed = formulas.removed_near_threshold(1000, 100, 0.02, beta=0.01, gamma=1)
    >>> round(float(removed), 6)  # at the threshold, sqrt(2 S0 I0)
    2.0
    """
    _positive(S0=S0, I0=I0, beta=beta, gamma=gamma)
    t, a, b = np.asarray(t, float), S0 * (beta / gamma) ** 2 / 2, S0 * beta / gamma - 1
    width = np.sqrt(b**2 + 4 * a * I0)
    if immigration <= 0:
        return (b + width * np.tanh(width * gamma * t / 2 - np.arctanh(b / width))) / (2 * a)
    rate = np.cbrt(gamma**2 * a * immigration)
    first = rate * width**2 / (4 * a * immigration)
    ai0, dai0, bi0, dbi0 = special.airye(first)
    ai, dai, bi, dbi = special.airye(first + rate * t)
    slope = -b * gamma / (2 * rate)
    fading = np.exp(-4 / 3 * ((first + rate * t) ** 1.5 - first**1.5))
    mix = fading * (dbi0 - slope * bi0) / (slope * ai0 - dai0)
    return b / (2 * a) + rate / (gamma * a) * (dbi + mix * dai) / (bi + mix * ai)
