"""The files of a study: its page, its figures and its numbers."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

import multiscale
from tamanrasset import figures, survey
from tamanrasset.study import CAVEAT, Study
from tamanrasset.totals import attributes, total_by

FILES = ("study.json", "model.toml", "reduced.toml", "totals.csv")


def prepare(folder: Path) -> None:
    """Before the work is done: the folder can be made, and no file of the user's is in the way."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in () if (folder / FILES[0]).exists() else FILES:
        if (folder / name).exists():
            raise multiscale.InputError(
                f"--out would replace {folder / name}, which no study wrote. Choose another folder."
            )


def write(study: Study, folder: Path, own_survey: Path | None) -> None:
    """report.html with its figures, study.json, totals.csv, and both models as TOML."""
    result, sections, totals = study.result, [], {}
    if result.error is not None:
        paths = result.solutions()[["S", "I"]].sel(solution=["full", "reduced"])
        totals = {name: paths.map(total_by, attribute=name) for name in attributes(paths["S"])}
        sections.append(_by_attribute(totals, paths.attrs["eps"], result.order))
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
    )
    files = {name: content for name, content in zip(FILES, made, strict=True) if content}
    result.write_report(folder, title=title, preface=CAVEAT, sections=sections, attachments=files)
    if earlier := [name for name in FILES if name not in files and (folder / name).exists()]:
        message = f"In {folder}, an earlier run left {' and '.join(earlier)}. This one made none."
        warnings.warn(message, stacklevel=2)


def _as_csv(totals: Mapping[str, xr.Dataset]) -> str:
    frames = {name: table.to_dataframe() for name, table in totals.items()}
    table = pd.concat(frames, names=["attribute"]).reset_index()
    # An apostrophe keeps a spreadsheet from taking the name of a commune for a formula.
    table["category"] = table["category"].str.replace(r"^(?=[-+=@])", "'", regex=True)
    return str(table.to_csv(index=False, lineterminator="\n"))


def _by_attribute(totals: Mapping[str, xr.Dataset], eps: float, order: int) -> "multiscale.Section":
    text = f"Full and reduced solutions at ε = {eps:g}, with the cells added up."
    if order == 0:
        text += " At leading order nobody is infected: the number of infected is of order ε."
    return multiscale.Section(
        "Paths by attribute",
        [text],
        figures={name: figures.by_class(table) for name, table in totals.items()},
        tabs=True,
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
