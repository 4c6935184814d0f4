"""The study: verify the reduction of the stratified model, and say what it means for HIV."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import multiscale
from tamanrasset import hiv, thesis, totals
from tamanrasset.epidemiology import measures, orders, outbreaks, words
from tamanrasset.epidemiology.calibration import Calibration, calibrate
from tamanrasset.epidemiology.orders import Orders
from tamanrasset.epidemiology.outbreaks import Outbreaks
from tamanrasset.epidemiology.scenarios import Averted, Scenario, averted, read_scenario
from tamanrasset.rates import Rate
from tamanrasset.setting import Setting

CAVEAT = (
    "This is a study of a method, not a forecast. The thesis gives no rates for this model, most "
    "of those used here are illustrative, and the people are the survey's sample, not the "
    "population."
)


@dataclass(frozen=True)
class Study:
    """Above the threshold it has `outbreaks`, or the reason for `no_outbreaks`."""

    result: "multiscale.Verification"
    defaults: Mapping[str, Rate]
    setting: Setting
    by_order: Orders
    linear: "multiscale.Model | None" = None
    regimes: Sequence[thesis.Regime] = ()
    calibration: Calibration | None = None
    averted: Sequence[Averted] = ()
    outbreaks: Outbreaks | None = None
    no_outbreaks: str | None = None

    def summary(self) -> list[str]:
        """What was found, in plain words."""
        lines = words.findings(
            self.by_order, not (self.setting.factors and self.setting.factors.rows)
        )
        if self.no_outbreaks:
            lines.append(f"The outbreaks of the limit could not be followed. {self.no_outbreaks}")
        if not self.by_order.reduced:
            return [*lines, "No reduced model can be trusted here, for the reason given below."]
        return [*lines[:2], words.reduction(self.result), *words.settling(self.result), *lines[2:]]

    def first_term(self) -> "multiscale.Model | None":
        """The reduced model of order 0 with the first term of I, if that has a formula."""
        if len(self.by_order.reduced) < 2:
            return None
        leading, corrected = self.by_order.reduced[:2]
        term = corrected.manifold.get("I")
        known = {
            *leading.parameters,
            *leading.states,
            *(leading.strata.columns if leading.strata else ()),
        }
        if term is None or not {s.name for s in term.free_symbols} <= known:
            return None
        used = {s.name for rate in leading.derivatives.values() for s in rate.free_symbols}
        definitions = {name: e for name, e in leading.definitions.items() if name in used}
        return leading.replace(definitions=definitions | {"I": term}, outputs=None)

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
        extra: dict[str, Any] = {
            "caveat": CAVEAT,
            "rates": self.rates(),
            "thesis_reduction": comparison,
        }
        extra |= {
            measure: self.by_order.at_horizon(measure) for measure in ("prevalence", "incidence")
        }
        start, end = ({"total": sum(parts.values()), **parts} for parts in self.by_order.r_eff)
        extra |= {
            "r_eff": {"start": start, "horizon": end},
            "calibration": self.calibration and self.calibration.to_dict(),
            "outbreaks": self.outbreaks and self.outbreaks.to_dict(),
            "scenarios": [a._asdict() | {"scenario": a.scenario._asdict()} for a in self.averted],
        }
        return json.dumps(self.result.to_dict() | extra, indent=2, allow_nan=False)

    def orders(self) -> list[list[str]]:
        def shown(order: float | None) -> str:
            return "exact" if order is None else f"{round(order, 2) + 0:.2f}"

        return [[r.name, shown(r.order("derived")), shown(r.order("linear"))] for r in self.regimes]


@dataclass(frozen=True)
class Request:
    """`values` sets rates, starts or columns. `scenarios` are as the user wrote them."""

    setting: Setting
    values: Mapping[str, str]
    time: float | None = None
    order: int = 0
    calibrate: bool = False
    scenarios: Sequence[str] = ()

    def model(self, **form: bool) -> "multiscale.Model":
        return hiv.built(self.setting, **form).with_values(self.values, time=self.time)


def checked(request: Request) -> "tuple[multiscale.Model, list[Scenario]]":
    """The model at full size and the scenarios, before any work is done."""
    model = request.model()
    if negative := [name for name, value in model.parameters.items() if value < 0]:
        raise multiscale.InputError(f"--set {negative[0]}: a rate cannot be negative.")
    if (request.calibrate or request.scenarios) and (names := _set_by_cell(request, model)):
        raise multiscale.InputError(
            f"--set {names[0]} changes every cell, so they are no longer the survey's people. "
            "Use --survey or --exposure with --calibrate and --scenario."
        )
    assert model.time is not None
    return model, [read_scenario(text, model.time) for text in request.scenarios]


def _set_by_cell(request: Request, model: "multiscale.Model") -> list[str]:
    return [name for name in request.values if name not in (*model.parameters, "R")]


def run(request: Request, progress: Callable[[str], None]) -> Study:
    model, scenarios = checked(request)
    setting = request.setting
    result = multiscale.verify(model, request.order, progress=progress)
    holds = result.verdict == "holds"

    progress("Solving the full model beside each order")
    if _set_by_cell(request, model):
        pooled, classes = model, totals.classes(model)
    else:
        pooled = request.model(pooled=True)
        classes = setting.classes(pooled)
    defaults = hiv.default_rates(setting.scales, setting.ageing)
    study = Study(result, defaults, setting, orders.compare(pooled, classes, holds))
    starts_above = sum(study.by_order.r_eff[0].values()) > 1
    if starts_above or result.valid_until is not None:
        progress("Following the outbreaks")
        try:
            study = replace(study, outbreaks=outbreaks.find(pooled, starts_above))
        except (multiscale.ReductionError, multiscale.SolveError) as error:
            study = replace(study, no_outbreaks=str(error))
    if not holds:
        if request.calibrate or scenarios:
            progress("The reduction does not hold, so there is no calibration and no scenario.")
        return study

    progress("Comparing with the thesis's linear reduction")
    linear, regimes = thesis.compare(result)
    study = replace(study, linear=linear, regimes=regimes)
    if not (request.calibrate or scenarios):
        return study

    adjustable = measures.observed(request.model(pooled=True, adjustable=True))
    reduced, values = orders.reductions(adjustable), {}
    if request.calibrate:
        progress("Fitting the exposures, and sweeping over their uncertainty")
        found = calibrate(adjustable, reduced, setting.people.groups, classes)
        study, values = replace(study, calibration=found), found.typical
    return replace(study, averted=averted(adjustable, reduced, values, scenarios))
