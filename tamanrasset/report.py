"""The files of a study: its page, its figures and its numbers."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

import multiscale
from tamanrasset import figures, survey
from tamanrasset.epidemiology import drawings, words
from tamanrasset.epidemiology.calibration import Calibration
from tamanrasset.epidemiology.orders import GOOD
from tamanrasset.study import CAVEAT, Study
from tamanrasset.totals import attributes, total_by

FILES = ("study.json", "model.toml", "reduced.toml", "totals.csv", "prevalence.csv", "bands.csv")


def prepare(folder: Path) -> None:
    """Before the work is done: the folder can be made, and no file of the user's is in the way."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in () if (folder / FILES[0]).exists() else FILES:
        if (folder / name).exists():
            raise multiscale.InputError(
                f"--out would replace {folder / name}, which no study wrote. Choose another folder."
            )


def write(study: Study, folder: Path, own_survey: Path | None) -> None:
    """report.html with its figures, study.json, the tables as CSV, and both models as TOML."""
    result, sections, totals = study.result, [], {}
    if result.error is not None:
        paths = result.solutions()[["S", "I"]].sel(solution=["full", "reduced"])
        totals = {name: paths.map(total_by, attribute=name) for name in attributes(paths["S"])}
    if study.linear:
        sections.append(_linear(study))
    sections += [_rates(study), _people(result.model, own_survey)]
    title = (
        f"HIV in {own_survey.name if own_survey else 'Tamanrasset'}: the stratified model reduced"
    )
    made = (
        study.to_json() + "\n",
        result.model,
        result.reduced,
        _as_csv(totals) if totals else None,
        _as_csv(study.by_order.by),
        _as_csv(study.calibration.bands) if study.calibration else None,
    )
    files = {name: content for name, content in zip(FILES, made, strict=True) if content}
    lead = list(_findings(study))
    result.write_report(
        folder, title=title, preface=CAVEAT, lead=lead, sections=sections, attachments=files
    )
    if earlier := [name for name in FILES if name not in files and (folder / name).exists()]:
        message = f"In {folder}, an earlier run left {' and '.join(earlier)}. This one made none."
        warnings.warn(message, stacklevel=2)


def _as_csv(totals: Mapping[str, xr.Dataset]) -> str:
    frames = {name: table.to_dataframe() for name, table in totals.items()}
    table = pd.concat(frames, names=["attribute"]).reset_index()
    # An apostrophe keeps a spreadsheet from taking the name of a commune for a formula.
    table["category"] = table["category"].str.replace(r"^(?=[-+=@])", "'", regex=True)
    return str(table.to_csv(index=False, lineterminator="\n"))


def _findings(study: Study) -> Iterator["multiscale.Section"]:
    """What comes before the mathematics."""
    orders, good = study.by_order, words.percent(GOOD)
    fitted = words.calibrated(study.calibration)[:1] if study.calibration else []
    yield multiscale.Section("In brief", [words.MODEL, *study.summary(), *fitted])

    if found := study.outbreaks:
        caption = "Each drop is an outbreak."
        yield multiscale.Section(
            "Outbreaks",
            words.recurring(found),
            figures={caption: drawings.outbreaks(found)},
            table=words.outbreak_rows(found) if found.pairs() else (),
        )

    text = ["The model as given, with no calibration. Choose how to divide the people."]
    if orders.reduced:
        half = float(orders.by["group"]["t"][-1]) / 2
        text.append(
            f"The table has the largest error of any group from year {half:g} on, relative to the "
            f"full model. Good means within {good}. The composite is that of {orders.names[-1]}."
        )
    yield multiscale.Section(
        "Prevalence and incidence",
        text,
        figures={a: drawings.beside_the_full_model(paths, a) for a, paths in orders.by.items()},
        tabs=True,
        table=words.accuracy_rows(orders) if orders.reduced else (),
    )
    yield _formula(study)
    if study.calibration:
        yield from _calibration(study.calibration)
    if study.averted:
        basis = "the median calibrated exposures" if study.calibration else "the model as given"
        text = [
            f"Infections in all groups from the scenario's year to the horizon, with {basis}. They "
            "are for a population of the sample's size, and compare models: they predict nothing.",
            *words.decision(study.averted),
        ]
        yield multiscale.Section("Scenarios", text, table=words.scenario_rows(study.averted))


def _formula(study: Study) -> "multiscale.Section":
    text = [
        "R_eff counts the infections that one infected person causes, and the table says through "
        "which group's susceptible people they come."
    ]
    if first := study.first_term():
        text.append(
            "Below is the reduced model of order 0, with the first term of I, for each class of "
            "people. It says that the infected are those whom infection from outside reaches in a "
            "year (α S), times the years that an infection lasts (ε/δ), times the length of the "
            "chain that each starts, which is 1/(1 − R_eff). Here R_eff is the sum in the "
            "denominator, over δ. The last table of this page gives each rate."
        )
    rows = words.r_eff_rows(study.by_order)
    return multiscale.Section("What drives the epidemic", text, equations=first, table=rows)


def _calibration(found: Calibration) -> Iterator["multiscale.Section"]:
    _, undetermined, *shares = words.calibrated(found)
    bands = (
        "The bands hold 95 % of the full model's paths over the exposures that the counts allow, "
        "and the line is their median. All paths start from the sample as counted. The bands "
        "show the uncertainty of the counts alone, and not that of the rates or of the model. "
        "The survey counts positives by group only, so the fit sets classes such as ages apart by "
        "nothing but their mix of groups."
    )
    yield multiscale.Section(
        "Calibrated to the survey",
        [bands],
        figures={a: drawings.bands(paths, a) for a, paths in found.bands.items()},
        tabs=True,
        table=words.exposure_rows(found),
    )
    caption = (
        "The largest error of any group over the second half of the horizon. Blue is within "
        f"{words.percent(GOOD)}. The star is this study after calibration. Each other "
        "R_eff has the exposures that fit the counts."
    )
    yield multiscale.Section(
        "Is the reduction good over that uncertainty?",
        [*shares, undetermined],
        figures={caption: drawings.error_map(found)},
    )


def _linear(study: Study) -> "multiscale.Section":
    text = (
        "The thesis sets I = 0 in the slow equations and gets the linear system below, in which "
        "nobody is infected. Yet each infection from outside starts a short chain of others, and "
        "all of them pass from S to R. So the linear system is right when outside infection is "
        "itself of order ε, as the thesis assumes, and wrong when it is of order 1. Both "
        "reductions start here from the end of the layer."
    )
    caption = "The error is the largest in the groups' susceptibles and in R, after the layer."
    return multiscale.Section(
        "The thesis's linear reduction",
        [text],
        equations=study.linear,
        figures={caption: figures.linear_against_derived(study.regimes)},
        table=[["Regime", "Order, derived", "Order, linear"], *study.orders()],
    )


def _rates(study: Study) -> "multiscale.Section":
    rows = [
        [
            r["name"],
            f"{r['value']:g}",
            r["meaning"],
            ". ".join(filter(None, [r["status"], r["source"]])),
        ]
        for r in study.rates()
    ]
    return multiscale.Section(
        "Rates", ["Time is in years."], table=[["Name", "Value", "Meaning", "Status"], *rows]
    )


def _people(model: "multiscale.Model", own_survey: Path | None) -> "multiscale.Section":
    assert model.strata is not None
    source = (
        "the 2008 sentinel survey in four communes of Tamanrasset, as tabulated in M. Meraihi's "
        "thesis (Université Mentouri de Constantine)"
    )
    text = [
        f"The start is the sample of {own_survey.name if own_survey else source}: "
        "sex workers (PS), "
        "men who have sex with men (HSH) and women at prenatal consultations (CPN). Each group's "
        "positives are spread over its cells in proportion, so no cell describes a person."
    ]
    if "attribute" in model.strata.axes:
        text.append("Each person appears once for each attribute, and totals count one attribute.")
    elif len(model.strata.axes) > 2:
        text.append(
            "The survey gives margins only, so crossing assumes that the attributes are "
            "independent within a group."
        )
    if len(model.strata.axes) > 2:
        text.append(survey.PLACEMENT + ("" if own_survey else survey.GAPS_IN_2008))
    return multiscale.Section("People", text)
