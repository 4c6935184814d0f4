"""The study's findings in sentences and tables, for a reader who knows HIV."""

from collections.abc import Iterator, Sequence

import numpy as np

import multiscale
from tamanrasset.epidemiology.calibration import DRAWS, Calibration
from tamanrasset.epidemiology.orders import GOOD, Orders, late
from tamanrasset.epidemiology.outbreaks import Outbreak, Outbreaks
from tamanrasset.epidemiology.scenarios import Averted

Rows = list[list[str]]

# A table shows so many outbreaks.
_OUTBREAKS_SHOWN = 12

NAMES = {"prevalence": "prevalence", "incidence": "incidence", "susceptible": "the susceptible"}

MODEL = (
    "The model follows three groups: sex workers (PS), men who have sex with men (HSH), and women "
    "at prenatal consultations (CPN). A person is susceptible (S), then infected with HIV (I), and "
    "then has AIDS and infects no one (R). Prevalence is I/(S + I). Incidence is the new "
    "infections in a year among 100 susceptible people. Errors are relative: 2.1 for 2 is 5 %."
)


def percent(share: float | None) -> str:
    if share is None or not np.isfinite(share):
        return "none"
    return f"{float(f'{100 * share:.2g}') + 0:g} %"


def reduction(result: multiscale.Verification) -> str:
    """What it is to reduce this model, and what that gains."""
    text = (
        "Infection lasts years and a life decades. A reduced model uses that: it takes the number "
        "of infected to follow the susceptible at once. Its order, 0, 1 or 2, is how many terms "
        "correct for the lag."
    )
    if result.reduced is not None:
        text += (
            f" It needs no differential equation for I, which leaves {_differential(result):,} of "
            f"{result.model.size:,}, and it shows what drives the epidemic."
        )
    return text


def _differential(result: multiscale.Verification) -> int:
    assert result.reduced is not None
    return sum(np.size(values) for values in result.reduced.start.values())


def settling(result: multiscale.Verification) -> Iterator[str]:
    if (own := result.own_eps) is None:
        return
    ending = "" if own.layer_ends is None else f", and takes until about year {own.layer_ends:.2g}"
    yield (
        "No reduced model describes the first years, while the epidemic settles from the survey's "
        f"counts. That settling, the layer, has a time constant of {own.time_constant:.2g} "
        f"years{ending or ', and outlasts the horizon'}. The composite solution adds it back."
    )


def findings(orders: Orders, is_uniform: bool) -> list[str]:
    """Prevalence, R_eff, and which order is good enough for what."""
    horizon = float(orders.by["group"]["t"][-1])
    last = orders.at_horizon("prevalence")
    listed = ", ".join(f"{percent(values['full'])} in {group}" for group, values in last.items())
    start, end = (sum(parts.values()) for parts in orders.r_eff)
    lines = [
        f"In the full model, prevalence in year {horizon:g} is {listed}."
        + " As in the thesis, everyone has the same exposure, which levels the groups."
        * is_uniform,
        f"R_eff, the people whom one infected person infects, is {start:.2f} at the start and "
        f"{end:.2f} in year {horizon:g}. "
        + (
            "Below 1 every chain of infections ends, and only infection from outside sustains HIV."
            if max(start, end) < 1
            else "Above 1 the epidemic sustains itself, and no reduction with few infected applies."
        ),
    ]
    if orders.reduced:
        lines += [_good_enough(orders, measure) for measure in NAMES]
    return lines


def _good_enough(orders: Orders, measure: str) -> str:
    errors, half = late(orders.errors())[measure], float(orders.by["group"]["t"][-1]) / 2
    times = {name: orders.good_from(name, measure) for name in orders.names}
    good = [name for name in orders.names if errors.sel(solution=name) <= GOOD]
    if good:
        advice = f"use {good[0]}: it is within {percent(GOOD)} in every group from year "
        advice += f"{times[good[0]]:.3g}"
    else:
        advice = f"use the full model: no order is within {percent(GOOD)} by year {half:g}"
    listed = ", ".join(f"{percent(float(errors.sel(solution=n)))} at {n}" for n in orders.names)
    text = (
        f"For {NAMES[measure]}, {advice}. From year {half:g} the relative error is up to {listed}."
    )
    return text + " Order 0 has no infected people at all." * (measure == "prevalence")


def recurring(found: Outbreaks) -> list[str]:
    """What the outbreaks of the limit are, and how far they describe the full model."""
    orbit, rates = found.orbit, found.orbit.model.parameters
    if rates["alpha"]:
        cause = (
            "Infection from outside keeps some people infected at all times. So R_eff cannot build "
            "up above 1 again, and in the limit no outbreak follows the first."
        )
    else:
        cause = (
            "With no infection from outside, the infected become very few while R_eff is below 1. "
            "The next outbreak waits until they have grown back, which is well after R_eff has "
            "passed 1."
        )
    limit, full = (f"{len(side):,}" if side else "none" for side in (found.limit, found.full))
    if orbit.stop:
        limit += f" up to year {orbit.stop.time:.3g}"
    verb = "is inconclusive" if orbit.verdict == "inconclusive" else orbit.verdict
    lines = [
        f"In the limit of a short infection (eps to 0) an outbreak takes no time. {cause}",
        f"Outbreaks by year {orbit.model.time:g}: {limit} in the limit, and {full} in the full "
        f"model at eps = {rates['eps']:g}. There, an outbreak has the year in which new infections "
        "peak, and all the infections from one trough to the next. The two come closer with a "
        f"smaller eps. The check of the limit {verb}. {orbit.reason}",
    ]
    if len(found.pairs()) > _OUTBREAKS_SHOWN:
        lines.append(f"The table has the first {_OUTBREAKS_SHOWN}, and the JSON has all.")
    return lines


def outbreak_rows(found: Outbreaks) -> Rows:
    def cells(outbreak: Outbreak | None) -> list[str]:
        if outbreak is None:
            return ["none", ""]
        return [
            f"{outbreak.time:.2f}",
            "not over" if outbreak.size is None else f"{outbreak.size:.1f}",
        ]

    rows = [["Outbreak", "Year, limit", "Infected, limit", "Year, full", "Infected, full"]]
    for number, (limit, full) in enumerate(found.pairs()[:_OUTBREAKS_SHOWN], 1):
        rows.append([str(number), *cells(limit), *cells(full)])
    return rows


def accuracy_rows(orders: Orders) -> Rows:
    errors = late(orders.errors())
    rows = [["Solution", *(name.removeprefix("the ").capitalize() for name in NAMES.values())]]
    for solution in errors["solution"].values.tolist():
        cells = []
        for measure in NAMES:
            time = orders.good_from(solution, measure)
            when = "never good" if time is None else f"good from year {time:.3g}"
            cells.append(f"{percent(float(errors[measure].sel(solution=solution)))}, {when}")
        rows.append([solution, *cells])
    return rows


def r_eff_rows(orders: Orders) -> Rows:
    groups, horizon = list(orders.r_eff[0]), float(orders.by["group"]["t"][-1])
    rows = [["R_eff", "In all", *(f"Through {group}" for group in groups)]]
    for when, parts in zip(("At the start", f"In year {horizon:g}"), orders.r_eff, strict=True):
        rows.append([when, *(f"{part:.3f}" for part in (sum(parts.values()), *parts.values()))])
    return rows


def calibrated(found: Calibration) -> list[str]:
    estimates = []
    for group, row in found.groups.items():
        if row["estimate"] is None:
            estimates.append(f"at most {row['upper']:.2g} in {group}, which had no positives")
        else:
            interval = f"{row['lower']:.2g} to {row['upper']:.2g}"
            estimates.append(f"{row['estimate']:.2g} ({interval}) in {group}")
    r_eff, lower, upper = found.r_eff
    return [
        "To match the survey's prevalence in the long run, each group's exposure must be "
        f"multiplied by {'; '.join(estimates)}. The limits are at 95 %. With the other rates as "
        f"given, R_eff then settles at {r_eff:.2f} ({lower:.2f} to {upper:.2f}).",
        _undetermined(found),
        *(_over_the_draws(found, measure) for measure in ("prevalence", "incidence")),
    ]


def _undetermined(found: Calibration) -> str:
    rows, own = found.errors["r_eff"].values, found.errors["prevalence"].sel(eps=found.eps)
    highest = own.isel(r_eff=-1).values.tolist()
    listed = ", ".join(f"{percent(error)} at order {k}" for k, error in enumerate(highest))
    text = (
        "The counts cannot determine R_eff. They show how much infection there is, but not whether "
        f"it comes from outside or from within, and they fit every R_eff from {rows[0]:g} to "
        f"{rows[-1]:g} equally well. At {rows[-1]:g} the error in prevalence is {listed}."
    )
    worse = [k for k in range(1, len(highest)) if highest[k] > highest[k - 1]]
    if worse:
        return (
            f"{text} More terms do not help there: order {worse[0]} is worse than {worse[0] - 1}."
        )
    return text


def _over_the_draws(found: Calibration, measure: str) -> str:
    shares = found.shares[measure].values.tolist()
    listed = ", ".join(f"{100 * share:.0f} % for order {k}" for k, share in enumerate(shares))
    return (
        f"Over {DRAWS} sets of exposures that the counts allow, the share in which {measure} is "
        f"within {percent(GOOD)} over the second half of the horizon is {listed}."
    )


def exposure_rows(found: Calibration) -> Rows:
    rows = [["Group", "Positive", "Factor on its exposure", "95 % limits"]]
    for group, row in found.groups.items():
        has_estimate = row["estimate"] is not None
        estimate = f"{row['estimate']:.2g}" if has_estimate else "not determined"
        limits = (f"{row['lower']:.2g} to" if has_estimate else "at most") + f" {row['upper']:.2g}"
        rows.append([group, f"{row['positive']} of {row['tested']}", estimate, limits])
    return rows


def scenario_rows(found: Sequence[Averted]) -> Rows:
    def people(count: float | None) -> str:
        return "none" if count is None else f"{count:.3g}"

    orders = [f"Order {k}" for k in range(len(found[0].reduced))]
    rows = [["Scenario", "Infections without it", "Averted, full model", *orders]]
    return rows + [[str(a.scenario), *map(people, (a.baseline, a.full, *a.reduced))] for a in found]


def decision(found: Sequence[Averted]) -> list[str]:
    """Whether each order would choose as the full model does."""
    best = max(found, key=lambda averted: averted.full)
    which = "The scenario that averts most is" if len(found) > 1 else "The scenario is"
    lines = [
        f"{which} {best.scenario}. In the full model it averts {best.full:.3g} of "
        f"{best.baseline:.3g} infections."
    ]
    full = np.array([averted.full for averted in found])
    for order in range(len(best.reduced)):
        own = np.array([averted.reduced[order] for averted in found], float)
        if not np.isfinite(own).all():
            lines.append(f"Order {order} cannot be solved for every scenario.")
            continue
        # Doing nothing averts none, and is one of the choices.
        ranks = [np.argsort(np.append(counts, 0.0), kind="stable") for counts in (own, full)]
        same = "the same" if np.array_equal(ranks[0], ranks[1]) else "ANOTHER"
        error = np.max(np.abs(own - full) / np.where(full == 0, np.inf, np.abs(full)))
        lines.append(
            f"Order {order} gives {same} ranking, with counts off by up to {percent(error)}."
        )
    return [" ".join(lines)]
