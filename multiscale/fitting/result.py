"""What a fit finds, as plain values."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import xarray as xr

from multiscale.formats.provenance import record
from multiscale.formats.results import plain
from multiscale.model.model import Model


@dataclass(frozen=True)
class Estimate:
    """A fitted value.

    Attributes
    ----------
    estimate : float
        The value with the least cost.
    lower, upper : float or None
        The ends of its 95 % interval. They are None if the data do not determine the value.
    """

    estimate: float
    lower: float | None
    upper: float | None


@dataclass(frozen=True)
class Profile:
    """The least cost with one value held fixed, and the others fitted again.

    Attributes
    ----------
    values : tuple of float
        At which it was held.
    rise : tuple of float
        Of the cost at each, scaled to be 1 at the ends of the 95 % interval.
    """

    values: tuple[float, ...]
    rise: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Fitted:
    """The fields of `shown.fit.Fit`, which describes them."""

    model: Model
    parameters: Mapping[str, Estimate]
    loss: str
    cost: float
    data: xr.Dataset
    fitted: xr.Dataset
    curves: xr.Dataset
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    combinations: Mapping[str, Estimate] = field(default_factory=dict)
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    _is_below: Any = None
    _settings: Mapping[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """The result as values for JSON.

        Returns
        -------
        dict
            All but the paths, with a record of the model and the settings.

        Examples
        --------
        >>> import multiscale
        >>> decay = multiscale.Model({"x": "-k*x"}, {"x": 1}, {"k": 1})
        >>> data = {"t": [1, 2, 3], "x": [0.5, 0.26, 0.12]}
        >>> result = multiscale.fit(decay, data, "k", starts=1)
        >>> sorted(result.to_dict()["parameters"]["k"])
        ['estimate', 'lower', 'upper']
        """
        return plain(
            {
                "model": self.model.name,
                **{
                    title: {name: asdict(value) for name, value in getattr(self, title).items()}
                    for title in ("parameters", "combinations", "profiles")
                },
                **{name: getattr(self, name) for name in ("loss", "cost", "warnings", "notes")},
            }
            | record(self.model, **self._settings)
        )


def below_detection(fit: Fitted) -> Any:
    """Which data are known only to be under a limit, as (rows, columns). It may be None."""
    return fit._is_below
