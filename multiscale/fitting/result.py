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
    """With its 95 % interval, which is None if the data do not determine the value."""

    estimate: float
    lower: float | None
    upper: float | None


@dataclass(frozen=True)
class Profile:
    """The `rise` of the least cost at some `values`. It is 1 at the ends of the interval."""

    values: tuple[float, ...]
    rise: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Fitted:
    """`model` is the given one at the estimates. `cost` is the sum of squares, or the deviance.

    `data` and `fitted` are at the times of the data, and `curves` is on a fine grid.
    """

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
        """Plain values that make strict JSON."""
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
