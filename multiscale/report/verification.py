"""The report of a verification: the verdict first, then what it rests on."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from multiscale import __version__
from multiscale.analysis.verdict import Verdict
from multiscale.errors import MultiscaleError
from multiscale.formats.model_writer import to_toml
from multiscale.formats.provenance import attributes
from multiscale.formats.results import to_json
from multiscale.model.model import Model, horizon_of
from multiscale.proof.result import Proof
from multiscale.reduction.reduce import ReducedModel, at_order, findings_of, inner_reduction
from multiscale.report import drawing, figures, text
from multiscale.report.page import Section, fragment, write_page
from multiscale.report.proof import METHOD, TITLE, statements
from multiscale.report.reduction import slow_and_fast, starts
from multiscale.simulation import labelled
from multiscale.solvers.follower import Follower
from multiscale.solvers.numeric.form import NumericalForm


def write_report(
    result: Verdict,
    proof: Proof | None,
    folder: str | os.PathLike[str],
    title: str | None,
    preface: str,
    lead: Sequence[Section],
    sections: Sequence[Section],
    attachments: Mapping[str, str | Model],
) -> None:
    folder, model = Path(folder), result.model
    files = {"verification.json": to_json(result.to_dict()) + "\n", **attachments}
    if not any(content is model for content in files.values()):
        files["verification-model.toml"] = model
    parts = [*_proof(result, proof), _hypotheses(result), Section("Full model", equations=model)]
    if result.reduced:
        parts += _equations(result, result.reduced)
        parts += _evidence(result, inner_reduction(result.reduced), proof)
    write_page(
        folder,
        [*lead, *parts, *sections],
        {name: to_toml(c) if isinstance(c, Model) else c for name, c in files.items()},
        title=title or f"Reduction of {model.name}",
        verdict=result.verdict,
        verdict_after=len(lead),
        headline=text.headline(result),
        summary=[*text.summary(result), *text.conclusions(result)],
        preface=preface or model.description,
        footer=f"{model.size:,} states, order {result.order}. Made by multiscale {__version__}.",
    )


def verification_html(result: Verdict, proof: Proof | None) -> str:
    title = f"{result.model.name}: {text.headline(result)}"
    parts = [
        Section(title, [*text.summary(result), *text.conclusions(result)]),
        *([Section(TITLE, statements(result.model, proof))] if proof else []),
        _hypotheses(result),
    ]
    if result.eps:
        parts.append(Section("Largest errors", table=text.error_rows(result)))
    return fragment(parts)


def _proof(result: Verdict, proof: Proof | None) -> Iterator[Section]:
    if proof is None:
        return
    lines, drawn = statements(result.model, proof), {}
    if proof.proved or proof.error_at_most is not None:
        lines.append(METHOD)
    if proof.proved and result.eps:
        caption = (
            "The errors over ε, in the model's units. A proved bound holds at every ε under its "
            "line. Errors at the solver's noise floor are left out."
        )
        drawn[caption] = figures.proved_constants(result, proof)
    yield Section(TITLE, lines, figures=drawn)


def _hypotheses(result: Verdict) -> Section:
    rows = [[str(h.number), h.name, text.MARKS[h.holds], h.detail] for h in result.hypotheses]
    note = "Each is checked on numbers along the path, not proved. The fifth is only for all t."
    return Section("Hypotheses", [note], table=[["", "Hypothesis", "Holds", "Evidence"], *rows])


def _equations(result: Verdict, reduced: ReducedModel) -> Iterator[Section]:
    if result.against:
        yield Section("Reduced model, as given", equations=result.against)
        return
    lines = [". ".join(slow_and_fast(reduced)) + "."]
    if reduced.derivatives:
        lines.append(f"Start, after the layer: {starts(reduced)}.")
    yield Section("Reduced model", lines, equations=reduced)
    for order in reversed(range(reduced.order)):
        yield Section(f"Reduced model of order {order}", equations=at_order(reduced, order))


def _until_failure(reduced: ReducedModel) -> xr.Dataset:
    """The full solution on the horizon, and the reduced one for as long as it holds."""
    full, path = reduced.full, findings_of(reduced).validity.path
    times = np.union1d(path.times, np.linspace(0, horizon_of(full), 200))
    follower = Follower(NumericalForm(full), horizon_of(full), findings_of(reduced).course.sizes())
    solved = follower.solve(times, 1e-8)
    slow, whole = (
        labelled(full, full.begin + p.times, p.states).drop_duplicates("t") for p in (path, solved)
    )
    parts = [whole, slow.sel(t=slice(reduced.valid_until))]
    joined = xr.concat(parts, "solution", join="outer", coords="minimal", compat="override")
    filled = joined.interpolate_na("t").assign_coords(solution=["full", "reduced"])
    return filled.assign_attrs(attributes(full), eps=findings_of(reduced).derivation.scaling.own)


def _solutions(result: Verdict, reduced: ReducedModel) -> xr.Dataset | None:
    if not result.eps:
        return _until_failure(reduced)
    for eps in (None, *result.eps):
        try:
            return result.solutions(eps)
        except MultiscaleError:
            continue
    return None


def _layer(result: Verdict, reduced: ReducedModel, solutions: xr.Dataset) -> Section:
    """That of the first event or of the start, at the model's own eps unless it is too long."""
    span = 7 / findings_of(reduced).validity.rates[0]
    begin = reduced.begin + next((jump.time for jump in findings_of(reduced).course.jumps), 0.0)
    if (
        solutions.attrs["eps"] ** findings_of(reduced).slowest_power * span
        > horizon_of(result.model) / 4
    ):
        with suppress(MultiscaleError):
            solutions = result.solutions(result.eps[min(1, len(result.eps) - 1)])
    eps = solutions.attrs["eps"]
    which = "The layer after the first event" if findings_of(reduced).course.jumps else "The layer"
    caption = (
        f"{which} enlarged, at ε = {eps:g}. The reduced solution starts where the layer ends, "
        "and the composite adds the layer back."
    )
    layer = figures.paths(
        solutions.sel(t=slice(begin, begin + eps ** findings_of(reduced).slowest_power * span)),
        list(figures.STYLES),
    )
    return Section("Layer", figures={caption: layer})


def _evidence(result: Verdict, reduced: ReducedModel, proof: Proof | None) -> Iterator[Section]:
    if (solutions := _solutions(result, reduced)) is not None:
        eps = solutions.attrs["eps"]
        caption = f"Full and reduced solutions at ε = {eps:g}."
        yield Section("Paths", figures={caption: figures.paths(solutions, ["full", "reduced"])})
        if result.eps:
            yield _layer(result, reduced, solutions)
        if portrait := figures.phase_portrait(reduced, solutions):
            yield Section("Phase portrait", figures={f"At ε = {eps:g}.": portrait})
    caption = "The layer's slowest decay along the reduced path. The theorem needs it above zero."
    yield Section("Decay rate", figures={caption: figures.decay_rate(reduced)})
    if result.eps:
        errors = drawing.figure()
        figures.plot_errors(result, errors.add_subplot(), proof)
        meaning = (
            "Slow: the sums of states that the layer leaves unchanged. Composite: all states, "
            "against reduced plus layer solution. Outer: all states, against the reduced solution, "
            f"{text.outer_span(result)}. Errors at the solver's noise floor are hollow or in "
            "brackets, and are not fitted."
        )
        caption = "The largest error on the horizon, in the model's units. Stars are at its own ε."
        yield Section(
            "Error against eps", [meaning], table=text.error_rows(result), figures={caption: errors}
        )
    if result.stability.equilibrium:
        point = ", ".join(f"{n} = {v:.6g}" for n, v in result.stability.equilibrium.items())
        local = "This is local. The theorem says nothing of starts far from the equilibrium."
        yield Section(
            "Equilibrium", [f"At the model's own ε: {point}.", result.stability.detail, local]
        )
