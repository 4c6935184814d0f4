"""`verify`, and the Verification that it returns."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from multiscale.analysis.verdict import Verdict
from multiscale.analysis.verify import find_verdict
from multiscale.formats.results import plain
from multiscale.model.model import Model
from multiscale.proof.request import check_installed
from multiscale.proof.result import Proof
from multiscale.report.text import verification_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from multiscale.report.page import Section


@dataclass(frozen=True, kw_only=True, repr=False)
class Verification(Verdict):
    """The verdict on a reduction, and what it rests on. `verify` makes one.

    Printing it gives a summary.

    Attributes
    ----------
    model : Model
        The full model.
    order : int
        That of the reduction.
    verdict : {"holds", "fails", "inconclusive"}
        On the horizon, as eps tends to 0. It is numerical evidence.
    reason : str
        Why, in a sentence.
    all_time : {"holds", "fails", "inconclusive"}
        The same for all t.
    hypotheses : tuple
        Those of the theorems, each with its `number`, `name`, `holds` and `detail`.
    bounds : mapping
        For "slow", "composite" and "outer": the `errors` at each eps, their observed `order` and
        their `constant`. "slow" is None if the layer conserves no sum of states.
    stability : Stability
        The equilibrium that the solution tends to, and the eps up to which it is stable.
    reduced : ReducedModel or None
        None if the model could not be reduced.
    against : Model or None
        The reduction that was given to be judged.
    valid_until : float or None
        The time at which the manifold stops attracting, if it does.
    valid_until_kind : str or None
        How it stops, such as at a fold.
    eps : tuple of float
        The ladder.
    t_b : float or None
        The time from which the outer error is measured.
    error : float or None
        The composite error at the model's own eps, in the model's units.
    relative_errors : mapping
        That error for each state, over the state's size.
    tolerance, largest_eps : float or None
        The tolerance that was given, and the largest eps at which the composite error meets it.
    notes : tuple of str
        Cautions.
    own_eps : OwnEps or None
        How good the reduced model itself is at the model's own eps.
    proof : Proof or None
        With `prove=True`: `proved`, `eps_max`, `slow_constant`, `outer_constant`, `t_b`,
        `error_at_most` and `detail`.

    Examples
    --------
    >>> import multiscale
    >>> result = multiscale.verify(multiscale.load("van_der_pol"))
    >>> result.verdict, result.valid_until_kind
    ('fails', 'fold')
    """

    proof: Proof | None = None

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that make strict JSON.

        Returns
        -------
        dict
            What `multiscale verify --json` prints. It has "proof" only if one was asked for.

        Examples
        --------
        >>> import multiscale
        >>> multiscale.verify(multiscale.load("michaelis_menten")).to_dict()["verdict"]
        'holds'
        """
        return super().to_dict() | ({"proof": plain(asdict(self.proof))} if self.proof else {})

    # What draws is imported on use, since matplotlib takes longer than a small verification.

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the errors against eps on log axes, with any bound that was proved.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, new ones that pyplot shows.

        Returns
        -------
        matplotlib.axes.Axes
            Those on which it has drawn.

        Raises
        ------
        ReductionError
            If no errors were measured.

        Examples
        --------
        >>> import multiscale
        >>> from matplotlib.figure import Figure
        >>> result = multiscale.verify(multiscale.load("michaelis_menten"))
        >>> result.plot(Figure().add_subplot()).get_ylabel()
        'largest error'
        """
        from multiscale.report.figures import plot_errors

        return plot_errors(self, ax, self.proof)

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

        Parameters
        ----------
        folder : path
            It is made if it does not exist.
        title : str, optional
            By default, "Reduction of" and the model's name.
        preface : str, optional
            A paragraph under the title. By default, the model's description.
        lead, sections : sequence of Section, optional
            Parts of your own, to come before the verdict and at the end of the page.
        attachments : mapping, optional
            The names of further files, each with its text or with a Model.

        Raises
        ------
        InputError
            If the folder cannot be written.

        Examples
        --------
        >>> import multiscale, os, tempfile
        >>> result = multiscale.verify(multiscale.load("repelling"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.write_report(folder)
        ...     sorted(os.listdir(folder))
        ['report.html', 'verification-model.toml', 'verification.json']
        """
        from multiscale.report.verification import write_report

        write_report(self, self.proof, folder, title, preface, lead, sections, attachments or {})

    def __str__(self) -> str:
        return verification_text(self, self.proof)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from multiscale.report.verification import verification_html

        return verification_html(self, self.proof)


def verify(
    model: Model,
    order: int = 0,
    *,
    eps: Iterable[float] | None = None,
    tolerance: float | None = None,
    against: Model | None = None,
    prove: bool = False,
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
    prove : bool, optional
        Also try to prove Khalil's bound for this model, with its constants. The
        outcome is in `proof`, and does not change the verdict. It needs the extra `prove`.
    progress : callable, optional
        Called with a line of text at each step.

    Returns
    -------
    Verification
        A model that cannot be reduced gives a verdict, not an error.

    Raises
    ------
    InputError
        If the model has no horizon or no small parameter, if an argument is wrong, or if a
        proof is asked for and python-flint is not installed.

    Examples
    --------
    >>> import multiscale
    >>> result = multiscale.verify(multiscale.load("michaelis_menten"))
    >>> result.verdict, round(result.bounds["slow"].order, 1)
    ('holds', 1.0)
    >>> proof = multiscale.verify(multiscale.load("michaelis_menten"), prove=True).proof
    >>> proof.proved, proof.eps_max, proof.slow_constant < 0.5
    (True, 0.01, True)
    """
    if prove:
        check_installed()
    say = progress or (lambda text: None)
    verdict = find_verdict(model, order, eps, tolerance, against, say)
    if not prove:
        return Verification(**vars(verdict))

    # It imports python-flint, which is optional.
    from multiscale.proof.attempt import attempt_proof

    return Verification(**vars(verdict), proof=attempt_proof(verdict, say))
