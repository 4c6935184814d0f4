"""What a fit finds, as plain values."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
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
    _settings: Mapping[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """Plain values that make strict JSON."""
        return plain(
            {
                "model": self.model.name,
                "parameters": {name: asdict(value) for name, value in self.parameters.items()},
                **{name: getattr(self, name) for name in ("loss", "cost", "warnings", "notes")},
            }
            | record(self.model, **self._settings)
        )
