"""`verify`, and the Verification that it returns."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from multiscale.analysis.verdict import Verdict
from multiscale.analysis.verify import find_verdict
from multiscale.model.model import Model
from multiscale.report.text import verification_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from multiscale.report.page import Section


class Verification(Verdict):
    """The verdict on a reduction, "holds", "fails" or "inconclusive", and what it rests on.

    `verdict` is for the horizon and for eps -> 0, and `all_time` is for all t. `own_eps` says how
    good the reduced model is at the model's own eps. docs/commands.md describes every field.
    """

    # What draws is imported on use, since matplotlib takes longer than a small verification.

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Error against eps on log axes, with the expected slope and the model's own eps."""
        from multiscale.report.figures import plot_errors

        return plot_errors(self, ax)

    def write_report(
        self,
        folder: str | os.PathLike[str],
        *,
        title: str | None = None,
        preface: str = "",
        lead: Sequence["Section"] = (),
        sections: Sequence["Section"] = (),
        attachments: Mapping[str, str | Model] | None = None,
    ) -> None:
        """Write report.html, its figures, verification.json and the model: all of them, or none.

        The sections of `lead` come before the verdict, and `sections` at the end of the page.
        `attachments` maps the names of further files to their text, or to models.
        """
        from multiscale.report.verification import write_report

        write_report(self, folder, title, preface, lead, sections, attachments or {})

    def __str__(self) -> str:
        return verification_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from multiscale.report.verification import verification_html

        return verification_html(self)


def verify(
    model: Model,
    order: int = 0,
    *,
    eps: Iterable[float] | None = None,
    tolerance: float | None = None,
    against: Model | None = None,
    progress: Callable[[str], None] | None = None,
) -> Verification:
    """Check the theorems' hypotheses, and measure the reduction's error as eps shrinks.

    Parameters
    ----------
    model : Model
        It has a horizon, and names its small parameters in `small`.
    order : int, optional
        The number of correction terms, from 0 to 3.
    eps : iterable of float, optional
        A ladder in place of the automatic one.
    tolerance : float, optional
        Find the largest eps at which the composite error, in the model's units, is within this.
        In `own_eps`, do the same for the reduced model's relative error, and find the lowest
        order that meets it at the model's eps.
    against : Model, optional
        A reduced model of your own, to be judged in place of the derived one.
    progress : callable, optional
        Called with a line of text at each step.

    Returns
    -------
    Verification
        A model that cannot be reduced gives a verdict, not an error.

    Raises
    ------
    InputError
        If the model has no horizon or no small parameter, or an argument is wrong.

    Examples
    --------
    >>> import multiscale
    >>> result = multiscale.verify(multiscale.load("michaelis_menten"))
    >>> result.verdict, round(result.bounds["slow"].order, 1)
    ('holds', 1.0)
    """
    verdict = find_verdict(model, order, eps, tolerance, against, progress or (lambda text: None))
    return Verification(**vars(verdict))
