"""What `verify` returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from multiscale.analysis.comparison import Comparison
from multiscale.analysis.hypotheses import Hypothesis
from multiscale.analysis.ladder import Bound
from multiscale.analysis.stability import Stability
from multiscale.errors import ReductionError
from multiscale.formats.model_writer import equations_text
from multiscale.formats.provenance import attributes, record
from multiscale.formats.results import plain
from multiscale.model.model import Model
from multiscale.model.reading import read_number
from multiscale.reduction.reduce import ReducedModel
from multiscale.simulation import labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from multiscale.report.page import Section


@dataclass(frozen=True, kw_only=True, repr=False)
class Verification:
    """The verdict on a reduction, "holds", "fails" or "inconclusive", and what it rests on.

    `verdict` is for the horizon and for eps -> 0, and `all_time` is for all t. `error` is the
    composite error at the model's own eps. docs/commands.md describes every field.
    """

    model: Model
    order: int
    verdict: str
    reason: str
    all_time: str
    hypotheses: tuple[Hypothesis, ...]
    bounds: Mapping[str, Bound | None]
    stability: Stability
    reduced: ReducedModel | None = None
    against: Model | None = None
    valid_until: float | None = None
    valid_until_kind: str | None = None
    eps: tuple[float, ...] = ()
    t_b: float | None = None
    error: float | None = None
    relative_errors: Mapping[str, float] = field(default_factory=dict)
    tolerance: float | None = None
    largest_eps: float | None = None
    notes: tuple[str, ...] = ()
    _rtol: tuple[float | None, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain values that make strict JSON."""
        document = {"verdict": self.verdict, "model": self.model.name, "states": self.model.size}
        given = {"against_file": equations_text(self.against)} if self.against else {}
        document |= {"time": self.model.time, "against": self.against and self.against.name}
        simple = ["order", "reason", "all_time", "valid_until", "valid_until_kind", "eps", "t_b"]
        simple += ["error", "relative_errors", "tolerance", "largest_eps", "notes"]
        return plain(
            document
            | {name: getattr(self, name) for name in simple}
            | {
                "hypotheses": [asdict(hypothesis) for hypothesis in self.hypotheses],
                "bounds": {kind: bound and asdict(bound) for kind, bound in self.bounds.items()},
                "stability": asdict(self.stability),
            }
            | record(self.model, rtol=self._rtol, **given)
        )

    def solutions(self, eps: float | None = None) -> xr.Dataset:
        """The "full", "reduced" and "composite" paths along the dimension `solution`.

        The times crowd into the layer. `eps` defaults to the model's own.
        """
        if self.reduced is None or not self.eps:
            raise ReductionError(f"There is no reduced solution on the horizon. {self.reason}")
        eps = read_number(self.model.parameters[self.model.small[0]] if eps is None else eps, "eps")
        comparison = Comparison(self.reduced, self.against)
        times = np.unique(comparison.times(eps))
        found = comparison.solutions(eps, times, rtol := 1e-9)
        kinds = ["full", "reduced", "composite"]
        parts = [labelled(self.model, times, getattr(found, kind)) for kind in kinds]
        joined = xr.concat(parts, "solution", coords="minimal", compat="override")
        return joined.assign_coords(solution=kinds).assign_attrs(
            attributes(self.model), eps=eps, order=self.order, rtol=rtol
        )

    # Presentation lives in `report`, which imports this module.

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Error against eps on log axes, with the expected slope."""
        from multiscale.report.figures import plot_errors

        return plot_errors(self, ax)

    def write_report(
        self,
        folder: str | os.PathLike[str],
        *,
        title: str | None = None,
        preface: str = "",
        sections: Sequence["Section"] = (),
        attachments: Mapping[str, str | Model] | None = None,
    ) -> None:
        """Write report.html, its figures, verification.json and the model: all of them, or none.

        `sections` are added at the end of the page. `attachments` maps the names of further files
        to their text, or to models.
        """
        from multiscale.report.verification import write_report

        write_report(self, folder, title, preface, sections, attachments or {})

    def __str__(self) -> str:
        from multiscale.report.text import verification_text

        return verification_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from multiscale.report.verification import verification_html

        return verification_html(self)
