"""The options of the stratified model, and the smaller model that gives the same paths."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import xarray as xr

import multiscale
from tamanrasset.cells import STRATA
from tamanrasset.exposure import Factors
from tamanrasset.survey import ATTRIBUTES, Survey


@dataclass(frozen=True)
class Setting:
    """As the arguments of `tamanrasset.model`, with its files read."""

    strata: str
    scales: int
    communes: bool
    ageing: bool
    assortative: float
    mixing_by: str
    people: Survey
    factors: Factors | None

    def __post_init__(self) -> None:
        if self.strata not in STRATA:
            raise multiscale.InputError(
                f"strata must be one of {', '.join(STRATA)}, not {self.strata!r}."
            )
        if self.scales not in (2, 3):
            raise multiscale.InputError(f"The thesis has 2 or 3 time scales, not {self.scales!r}.")
        if self.ageing and self.strata != "crossed":
            raise multiscale.InputError("Ageing needs age as an axis. Use the crossed strata.")
        axes = () if self.strata == "marginal" else self.attributes
        if self.factors and (missing := sorted(self.factors.attributes - set(axes))):
            remedy = "Add communes" if missing == ["commune"] and axes else "Use the crossed strata"
            raise multiscale.InputError(
                f"{self.factors.file} has factors by {missing[0]}, which these strata cannot take. "
                f"{remedy}, or set those factors to 1."
            )

    @property
    def attributes(self) -> list[str]:
        """Those by which the cells are divided."""
        crossed = [a for a in ATTRIBUTES if a != "commune"] if self.strata != "none" else []
        return crossed + ["commune"] * self.communes

    @property
    def influential(self) -> list[str]:
        """Those on which a rate depends.

        Cells that differ in the others alone keep their proportions for ever. So the model in which
        they are pooled has exactly their totals.
        """
        used = {*(self.factors.attributes if self.factors else ()), *["age"] * self.ageing}
        used |= {self.mixing_by} if self.assortative else set()
        return [attribute for attribute in self.attributes if attribute in used]

    def classes(self, pooled: multiscale.Model) -> dict[str, xr.DataArray]:
        """By attribute, the part of each pooled cell that is in each class."""
        assert pooled.strata is not None
        table, found = pooled.strata.table, {}
        for attribute in ["group", *self.attributes]:
            if attribute in pooled.strata.axes:
                names: Collection[str] = dict.fromkeys(table[attribute].tolist())
                parts = 1.0 * (table[attribute][:, None] == list(names))
            else:
                shares = [self.people.shares(group, attribute) for group in table["group"]]
                names = shares[0]
                parts = np.array([[share[name] for name in names] for share in shares])
            found[attribute] = xr.DataArray(parts, {"category": list(names)}, ("cell", "category"))
        return found
