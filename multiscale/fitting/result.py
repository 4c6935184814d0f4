"""What `fit` returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import xarray as xr

from multiscale.formats.provenance import record
from multiscale.formats.results import plain
from multiscale.model.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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

    def plot(self, figure: "Figure | Axes | None" = None, *, ax: "Axes | None" = None) -> Any:
        """The data and the fitted paths. It returns what it drew on.

        A figure gets a panel for each column, with its residuals below. Axes get all the columns.
        """
        from multiscale.report.fit import plot_fit

        return plot_fit(self, ax or figure)

    def __str__(self) -> str:
        from multiscale.report.fit import fit_text

        return fit_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from multiscale.report.fit import fit_html

        return fit_html(self)
