"""What a verification finds, as plain values."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from multiscale.analysis.comparison import Comparison
from multiscale.analysis.hypotheses import Hypothesis
from multiscale.analysis.ladder import Bound
from multiscale.analysis.own_eps import OwnEps
from multiscale.analysis.stability import Stability
from multiscale.errors import ReductionError
from multiscale.formats.model_writer import equations_text
from multiscale.formats.provenance import attributes, record
from multiscale.formats.results import plain
from multiscale.model.model import Model
from multiscale.model.reading import read_number
from multiscale.reduction.reduce import ReducedModel
from multiscale.simulation import labelled


@dataclass(frozen=True, kw_only=True, repr=False)
class Verdict:
    """The verdict on a reduction, "holds", "fails" or "inconclusive", and what it rests on.

    `verdict` is for the horizon and for eps -> 0, and `all_time` is for all t. `error` is the
    composite error at the model's own eps, and `own_eps` has that of the reduced model itself.
    docs/commands.md describes every field.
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
    own_eps: OwnEps | None = None
    _rtol: tuple[float | None, ...] = ()
    _errors_at_own_eps: Mapping[str, float] = field(default_factory=dict)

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
                "own_eps": self.own_eps and asdict(self.own_eps),
            }
            | record(self.model, rtol=self._rtol, **given)
        )

    def solutions(self, eps: float | None = None) -> xr.Dataset:
        """The "full", "reduced" and "composite" paths along the dimension `solution`.

        Parameters
        ----------
        eps : float, optional
            By default, the model's own.

        Returns
        -------
        xarray.Dataset
            Each output on `solution` and `t`. The times crowd into the layer.

        Raises
        ------
        ReductionError
            If there is no reduced solution on the horizon.

        Examples
        --------
        >>> import multiscale
        >>> result = multiscale.verify(multiscale.load("michaelis_menten"))
        >>> result.solutions(0.1)["solution"].values.tolist()
        ['full', 'reduced', 'composite']
        """
        if self.reduced is None or not self.eps:
            raise ReductionError(f"There is no reduced solution on the horizon. {self.reason}")
        eps = read_number(self.model.parameters[self.model.small[0]] if eps is None else eps, "eps")
        comparison = Comparison(self.reduced, self.against)
        # Times that differ only since the start would be one on the model's own axis.
        shown = np.unique(self.model.begin + comparison.times(eps))
        times = shown - self.model.begin
        found = comparison.solutions(eps, times, rtol := 1e-9)
        kinds = ["full", "reduced", "composite"]
        parts = [labelled(self.model, shown, getattr(found, kind)) for kind in kinds]
        joined = xr.concat(parts, "solution", coords="minimal", compat="override")
        return joined.assign_coords(solution=kinds).assign_attrs(
            attributes(self.model), eps=eps, order=self.order, rtol=rtol
        )


def errors_at_own_eps(verdict: Verdict) -> Mapping[str, float]:
    """Each kind of error at the model's own eps, for figures."""
    return verdict._errors_at_own_eps
