"""`multiscale reduce`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from multiscale.cli import common
from multiscale.errors import InputError

if TYPE_CHECKING:
    from multiscale import ReducedModel
    from multiscale.scaling.auto import Proposal

# Every trial of the search is solved under every condition, so the sample is smaller than a
# sweep's. Sobol points are most even in powers of two.
_SAMPLED_CONDITIONS = 16


def reduce(
    model: common.ModelName,
    order: common.Order = 0,
    fast: common.Fast = None,
    auto: common.Auto = False,
    tolerance: Annotated[
        float | None,
        common.option("E", "For --auto: the relative error that is allowed, by default 0.01."),
    ] = None,
    keep: common.Keep = None,
    table: Annotated[
        Path | None, common.option("FILE", "For --auto: conditions under which it must hold too.")
    ] = None,
    grid: Annotated[
        list[str] | None,
        common.option("NAME=A,B,C", "For --auto: such conditions on a grid, as for sweep."),
    ] = None,
    sample: Annotated[
        list[str] | None,
        common.option("NAME=LOW:HIGH[:log]", "For --auto: a sample of such conditions."),
    ] = None,
    runs: Annotated[
        int | None, common.option("N", "The size of that sample, by default 16.")
    ] = None,
    report: Annotated[Path | None, common.option("DIR", "For --auto: write report.html.")] = None,
    states: Annotated[
        str,
        common.option(
            "auto|own|totals", "Write the result in the model's own states, or in slow totals."
        ),
    ] = "auto",
    latex: Annotated[bool, typer.Option("--latex", help="Print the equations as LaTeX.")] = False,
    as_json: common.AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the reduced model as .toml or .xml.")
    ] = None,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """Derive the reduced model and its start.

    Example: multiscale reduce michaelis_menten --order 1 --out reduced.toml
    """
    import multiscale
    from multiscale.cli.designs import design_from
    from multiscale.formats.files import make_folder
    from multiscale.report.search import write_search_report

    has_conditions = bool(table or grid or sample) or runs is not None
    if out:
        _check_destination(out, model)
    if auto:
        _check_search(order, states)
    elif tolerance is not None:
        raise InputError("--tolerance is for --auto. Add that, or use multiscale verify.")
    elif has_conditions or report:
        raise InputError("Conditions and --report are for --auto. Add that.")
    if report:
        make_folder(report)

    given = common.load_model(model, settings, time, full=True)
    conditions = None
    if has_conditions:
        if sample and runs is None:
            runs = _SAMPLED_CONDITIONS
        conditions = design_from(given, table, grid or [], sample or [], runs, 0)

    full, proposal = common.scaled(given, fast, auto, tolerance, keep, conditions)
    if proposal:
        reduced = proposal.reduced
    else:
        with common.progress() as say:
            say("Following the layer and deriving the reduced model")
            reduced = multiscale.reduce(full, order, states=states)

    if out:
        multiscale.save(reduced, out)
        common.show_written(out)
    if proposal and report:
        write_search_report(proposal, report)
        common.show_written(report / "report.html")
    _show(reduced, proposal, as_json, latex)


def _check_destination(out: Path, source: str) -> None:
    from multiscale.storage import check_suffix

    check_suffix(out)
    if out.resolve() == Path(source).resolve():
        raise InputError(f"--out {out} would replace the full model. Choose another name.")


def _check_search(order: int, states: str) -> None:
    """Refuse the options that --auto would have to ignore."""
    if order:
        raise InputError("--auto works at order 0. Give what it finds to --fast, with --order.")
    if states != "auto":
        raise InputError("--auto chooses its states. Give what it finds to --fast, with --states.")


def _show(reduced: "ReducedModel", proposal: "Proposal | None", as_json: bool, latex: bool) -> None:
    """Print the equations, and after --auto the steps of the search."""
    from multiscale.formats.results import to_json
    from multiscale.report.reduction import reduction_document, reduction_text
    from multiscale.report.search import search_text

    if as_json:
        document = reduction_document(reduced)
        if proposal:
            document["auto"] = proposal.to_dict()
        common.show(to_json(document))
    elif latex:
        common.show(reduced.latex())
        if proposal:
            # Standard output must stay fit to paste into a paper.
            print(f"\n{search_text(proposal)}", file=sys.stderr)
    else:
        common.show(reduction_text(reduced))
        if proposal:
            common.show(f"\n{search_text(proposal)}")
