"""The study: verify the reduction of the stratified model."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import multiscale
from tamanrasset import thesis
from tamanrasset.rates import Rate

CAVEAT = (
    "This is a study of a method, not a forecast. The thesis gives no rates for this model, most "
    "of those used here are illustrative, and the people are the survey's sample, not the "
    "population."
)


@dataclass(frozen=True)
class Study:
    result: "multiscale.Verification"
    defaults: Mapping[str, Rate]
    linear: "multiscale.Model | None"
    regimes: list[thesis.Regime]

    def rates(self) -> list[dict[str, Any]]:
        """Each rate with its status. A source no longer stands once its rate has been changed."""
        values = self.result.model.parameters
        changed = {name for name, rate in self.defaults.items() if values[name] != rate.value}
        if self.result.model.small[-1] in changed:
            changed.add("delta")
        return [
            {
                "name": name,
                "value": values[name],
                "meaning": rate.meaning,
                "status": "set by the user"
                if name in changed
                else "sourced"
                if rate.source
                else "illustrative",
                "source": None if name in changed else rate.source,
            }
            for name, rate in self.defaults.items()
        ]

    def to_json(self) -> str:
        comparison = [
            {"regime": regime.name, "eps": regime.eps}
            | {
                kind: {"errors": e, "order": regime.order(kind)}
                for kind, e in regime.errors.items()
            }
            for regime in self.regimes
        ]
        extra = {"caveat": CAVEAT, "rates": self.rates(), "thesis_reduction": comparison}
        return json.dumps(self.result.to_dict() | extra, indent=2, allow_nan=False)

    def orders(self) -> list[list[str]]:
        def shown(order: float | None) -> str:
            return "exact" if order is None else f"{round(order, 2) + 0:.2f}"

        return [[r.name, shown(r.order("derived")), shown(r.order("linear"))] for r in self.regimes]


def run(
    model: "multiscale.Model",
    defaults: Mapping[str, Rate],
    order: int,
    progress: Callable[[str], None],
) -> Study:
    result = multiscale.verify(model, order, progress=progress)
    if result.verdict != "holds":
        return Study(result, defaults, None, [])
    progress("Comparing with the thesis's linear reduction")
    return Study(result, defaults, *thesis.compare(result))
