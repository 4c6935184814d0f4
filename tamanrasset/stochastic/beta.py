"""An escape probability that is drawn once for each household."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from tamanrasset.checks import positive


@dataclass(frozen=True, kw_only=True)
class Beta:
    """An escape probability a with a beta distribution, of mean escape/(infection + escape).

    Parameters
    ----------
    infection, escape : float
        The density goes as a^(escape - 1) (1 - a)^(infection - 1).

    Raises
    ------
    multiscale.InputError
        If either is not positive.

    Examples
    --------
    >>> from tamanrasset.stochastic import Beta, Household
    >>> household = Household("greenwood", 1, 1, Beta(infection=1, escape=3))
    >>> household.final_size.round(6).tolist()
    [0.75, 0.25]
    """

    infection: float
    escape: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            positive(f"The Beta parameter of {name}", value)

    def _rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's nodes and weights, which average polynomials of this degree exactly.

        They come from the moments' continued fraction, since SciPy's overflow for a narrow Beta.
        """
        p, q, k = self.escape, self.infection, np.arange(1.0, degree // 2 + 1)
        s = 2 * k + p + q
        odd = np.append(p / (p + q), (k + p) * (k + p + q - 1) / ((s - 1) * s))
        even = k * (k + q - 1) / ((s - 2) * (s - 1))
        nodes, vectors = eigh_tridiagonal(odd + np.append(0, even), np.sqrt(odd[:-1] * even))
        return np.clip(nodes, 0, 1), vectors[0] ** 2
