"""`timescales`, and the Timescales that it returns."""

from typing import TYPE_CHECKING

from multiscale.model.model import Model
from multiscale.report.timescales import plot_timescales, timescales_html, timescales_text
from multiscale.scaling.modes import Modes, find_modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Timescales(Modes):
    """What `timescales` returns. It prints as a table.

    Attributes
    ----------
    model : Model
        The given one, with the horizon that was used.
    times : numpy.ndarray
        At which the path was sampled, of shape (times,).
    scales : numpy.ndarray
        1/abs(eigenvalue) of each mode of the Jacobian there, of shape (times, modes).
    modes : tuple of Mode
        From the fastest to the slowest.
    conserved : tuple of str
        The conserved sums, which have no mode.
    fast : tuple of str
        A state for each mode above the widest gap, if that is a factor of 20 or more.
    advice : str
        What to try next.
    """

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each time scale along the path.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, new axes that pyplot shows.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> import multiscale
        >>> model = multiscale.Model({"x": "-x", "z": "100*(x - z)"}, {"x": 1, "z": 0}, time=3)
        >>> from matplotlib.figure import Figure
        >>> multiscale.timescales(model).plot(Figure().subplots()).get_yscale()
        'log'
        """
        return plot_timescales(self, ax)

    def __str__(self) -> str:
        return timescales_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return timescales_html(self)


def timescales(model: Model) -> Timescales:
    """The time scales along a model's path, the gaps between them, and what makes up each mode.

    Parameters
    ----------
    model : Model
        If it has no horizon it gets one, by which it has settled or swung a few times.

    Returns
    -------
    Timescales
        Its `modes` run from the fastest to the slowest.

    Raises
    ------
    InputError
        If the model has strata, algebraic states or over 200 states.

    Examples
    --------
    >>> import multiscale
    >>> model = multiscale.Model({"x": "-x", "z": "100*(x - z)"}, {"x": 1, "z": 0}, time=3)
    >>> [round(mode.time, 3) for mode in multiscale.timescales(model).modes]
    [0.01, 1.0]
    """
    return Timescales(**vars(find_modes(model)))
