"""What `fit` returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import xarray as xr

from multiscale.formats.results import plain
from multiscale.model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Estimate:
    """With its 95 % interval, which is None if the data do not determine the value."""

    estimate: float
    lower: float | None
    upper: float | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Fit:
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

    def to_dict(self) -> dict[str, Any]:
        """Plain values that make strict JSON."""
        return plain(
            {
                "model": self.model.name,
                "parameters": {name: asdict(value) for name, value in self.parameters.items()},
                **{name: getattr(self, name) for name in ("loss", "cost", "warnings", "notes")},
            }
        )

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The data and the fitted paths, with the residuals below them."""
        from multiscale.report.fit import plot_fit

        return plot_fit(self, figure)

    def __str__(self) -> str:
        from multiscale.report.fit import fit_text

        return fit_text(self)

    __repr__ = __str__
