"""`fit`, and the Fit that it returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from multiscale.fitting.fit import estimate
from multiscale.fitting.result import Fitted
from multiscale.model.model import Model
from multiscale.report.fit import fit_html, fit_text, plot_fit, plot_profiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Fit(Fitted):
    """What `fit` returns. It prints as a table.

    Attributes
    ----------
    model : Model
        The given one, at the estimates.
    parameters : mapping of str to Estimate
        Each free value, with its 95 % interval.
    loss : str
        As it was given.
    cost : float
        The sum of squares, or for counts the deviance.
    data, fitted : xarray.Dataset
        The data, and the model at the times of the data.
    curves : xarray.Dataset
        The model on a fine grid.
    warnings : tuple of str
        Reasons to distrust the estimates or their intervals.
    notes : tuple of str
        How the data were read.
    combinations : mapping of str to Estimate
        What the data do determine, such as a product, of values that they leave open one by one.
    profiles : mapping of str to Profile
        Empty unless the fit had `profile=True`.
    """

    def plot(self, figure: Figure | Axes | None = None, *, ax: Axes | None = None) -> Any:
        """Draw the data and the fitted paths.

        Parameters
        ----------
        figure : matplotlib.figure.Figure or matplotlib.axes.Axes, optional
            A figure gets a panel for each column, with its residuals below. By default, a new one.
        ax : matplotlib.axes.Axes, optional
            Axes get all the columns, and no residuals.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> import multiscale
        >>> decay = multiscale.Model({"x": "-k*x"}, {"x": 1}, {"k": 1})
        >>> data = {"t": [1, 2, 3], "x": [0.5, 0.26, 0.12]}
        >>> result = multiscale.fit(decay, data, "k", starts=1)
        >>> from matplotlib.figure import Figure
        >>> len(result.plot(Figure()).axes)
        2
        """
        return plot_fit(self, ax or figure)

    def plot_profiles(self, figure: Figure | None = None) -> Figure:
        """Draw the profile likelihood of each free value.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            Where to draw. By default, a new one.

        Returns
        -------
        matplotlib.figure.Figure
            With a panel for each value.

        Raises
        ------
        InputError
            If the fit was made without `profile=True`.

        Examples
        --------
        >>> import multiscale
        >>> decay = multiscale.Model({"x": "-k*x"}, {"x": 1}, {"k": 1})
        >>> data = {"t": [1, 2, 3], "x": [0.5, 0.26, 0.12]}
        >>> result = multiscale.fit(decay, data, "k", starts=1, profile=True)
        >>> from matplotlib.figure import Figure
        >>> result.plot_profiles(Figure()).axes[0].get_xlabel()
        'k'
        """
        return plot_profiles(self, figure)

    def __str__(self) -> str:
        return fit_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return fit_html(self)


def fit(
    model: Model,
    data: Any,
    free: str | Sequence[str],
    *,
    loss: str = "squares",
    bounds: Mapping[str, Sequence[float | str]] | None = None,
    starts: int = 8,
    reduced: bool = False,
    order: int = 0,
    origin: str | None = None,
    unit: str = "days",
    differences: str | Sequence[str] | None = None,
    profile: bool = False,
) -> Fit:
    """Estimate parameters or starts from data, with 95 % intervals.

    Parameters
    ----------
    model : Model
        Its values are the first guess.
    data : path, DataFrame or dict
        A time column, and columns named after states, definitions or flows. A column named after
        an axis selects cells.
    free : str or sequence of str
        The parameters or starts to estimate. `k[axis]` is one for each class of an axis.
    loss : {"squares", "poisson", "log"}, optional
        The second is for counts, and the third is least squares on logarithms.
    bounds : mapping, optional
        The lowest and the highest value, by name. A value that has none stays positive.
    starts : int, optional
        From how many first guesses to search.
    reduced : bool, optional
        Fit the model's reduction in its place.
    order : int, optional
        Of that reduction.
    origin : str, optional
        If the times are dates, the date of the model's start. By default it is the first. A
        model in years that has a `begin` such as 1990 reads dates as calendar years.
    unit : str, optional
        In which dates are counted.
    differences : str or sequence of str, optional
        Columns of running totals, whose changes from row to row are fitted.
    profile : bool, optional
        Take the intervals from the profile likelihood.

    Returns
    -------
    Fit
        Read its `warnings` before you use its `parameters`.

    Raises
    ------
    InputError
        If the data do not suit the model, or are too few.
    SolveError
        If the model cannot be solved from any first guess.

    Examples
    --------
    >>> import multiscale
    >>> decay = multiscale.Model({"x": "-k*x"}, {"x": 1}, {"k": 1})
    >>> data = {"t": [1, 2, 3], "x": [0.5, 0.25, 0.125]}
    >>> round(multiscale.fit(decay, data, "k", starts=1).parameters["k"].estimate, 3)
    0.693
    """
    fitted = estimate(
        model,
        data,
        free,
        loss=loss,
        bounds=bounds,
        starts=starts,
        reduced=reduced,
        order=order,
        origin=origin,
        unit=unit,
        differences=differences,
        profile=profile,
    )
    return Fit(**vars(fitted))
