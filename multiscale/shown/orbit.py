"""`orbit`, and the Orbit that it returns."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from multiscale.model.model import Model
from multiscale.orbits.result import SingularOrbit, find_orbit
from multiscale.report.orbit import orbit_html, orbit_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Orbit(SingularOrbit):
    """A singular orbit: its `jumps`, its `path`, its `period`, and the `verdict` on it.

    Attributes
    ----------
    model : Model
        The full model.
    path : xarray.Dataset
        The outputs along the orbit. At the time of a jump it has the values after it.
    start : mapping or None
        The states after the layer of the start, which is not among the jumps.
    jumps : tuple of Jump
        In the order of time.
    period : float or None
        None unless the orbit closes.
    stop : Stop or None
        The `time`, `kind` and `detail` of what could not be followed.
    verdict, reason : str
        "holds", "fails" or "inconclusive", and why.
    order, expected_order : float
        The order in eps at which the full model tends to the orbit, or None, and that of theory.
    expected_rate : str
        The rate of theory in full, such as "eps^(2/3)".
    errors, own_eps
        The full model against the orbit, at each eps of the ladder and at the model's own.
    notes : tuple of str
        What else a reader should know.
    """

    # What draws is imported on use, since matplotlib takes longer than a small orbit.

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The phase portrait, with the branches, the orbit and the full solution.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, new ones that pyplot shows.

        Returns
        -------
        matplotlib.axes.Axes
            Those on which it has drawn.

        Examples
        --------
        >>> import multiscale
        >>> from matplotlib.figure import Figure
        >>> result = multiscale.orbit(multiscale.load("van_der_pol"))
        >>> result.plot(Figure().add_subplot()).get_xlabel()
        'x'
        """
        from multiscale.report.orbit_figures import plot_portrait

        return plot_portrait(self, ax)

    def write_report(self, folder: str | os.PathLike[str]) -> None:
        """Write report.html, its figures, orbit.json, orbit.csv and the model: all, or none.

        Parameters
        ----------
        folder : str or path-like
            It is made if need be.

        Examples
        --------
        >>> import multiscale
        >>> multiscale.orbit(multiscale.load("van_der_pol")).write_report("orbit")
        >>> multiscale.load_result("orbit/orbit.json")["verdict"]
        'holds'
        """
        from multiscale.report.orbit_page import write_report

        write_report(self, folder)

    def __str__(self) -> str:
        return orbit_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return orbit_html(self)


def orbit(
    model: Model, times: ArrayLike | None = None, *, progress: Callable[[str], None] | None = None
) -> Orbit:
    """Join slow arcs by fast jumps up to the horizon, and compare that with the full model.

    Parameters
    ----------
    model : Model
        It has a horizon and one small parameter, in standard or non-standard form.
    times : array_like, optional
        Those of `path`. By default they are equally spaced up to the horizon. A later one
        moves the horizon.
    progress : callable, optional
        Called with a line of text at each step.

    Returns
    -------
    Orbit
        At a point that cannot be followed, `stop` names it, and the rest is the part before it.

    Raises
    ------
    InputError
        If the model has no horizon or no small parameter, or the times are wrong.
    ReductionError
        If it has more than two time scales, over 200 states, or an event with a condition.

    Examples
    --------
    >>> import multiscale
    >>> result = multiscale.orbit(multiscale.load("van_der_pol"))
    >>> first = result.jumps[0]
    >>> first.kind, round(first.time, 6), round(first.after["z"], 6)
    ('fold', 0.806853, -2.0)
    >>> result.verdict, round(result.period, 6)
    ('holds', 1.613706)
    """
    return Orbit(**vars(find_orbit(model, times, progress or (lambda text: None))))
