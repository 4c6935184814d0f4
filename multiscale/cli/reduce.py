import sys
from pathlib import Path
from typing import Annotated

import typer

from multiscale.cli import common
from multiscale.cli.common import AsJson, ModelName, Order, Settings, Time, load_model, progress
from multiscale.errors import InputError

_SAMPLED_CONDITIONS = 16


def reduce(
    model: ModelName,
    order: Order = 0,
    fast: common.Fast = None,
    auto: common.Auto = False,
    tolerance: Annotated[float | None, common.option("E", "Relative, for --auto: 0.01.")] = None,
    keep: common.Keep = None,
    table: Annotated[
        Path | None, common.option("FILE", "For --auto: conditions under which it must hold too.")
    ] = None,
    grid: Annotated[
        list[str] | None, common.option("NAME=A,B,C", "Or such conditions, as for sweep.")
    ] = None,
    sample: Annotated[
        list[str] | None, common.option("NAME=LOW:HIGH[:log]", "Or a sample of them.")
    ] = None,
    runs: Annotated[
        int | None, common.option("N", "The size of that sample, by default 16.")
    ] = None,
    report: Annotated[Path | None, common.option("DIR", "For --auto: write report.html.")] = None,
    states: Annotated[
        str, common.option("auto|own|totals", "The model's own states, or the slow totals.")
    ] = "auto",
    latex: Annotated[bool, typer.Option("--latex", help="Print the equations as LaTeX.")] = False,
    as_json: AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the reduced model as .toml or .xml.")
    ] = None,
    settings: Settings = None,
    time: Time = None,
) -> None:
    """Derive the reduced model and its start.

    Example: multiscale reduce michaelis_menten --order 1 --out reduced.toml
    """
    import multiscale
    from multiscale.cli.designs import design_from
    from multiscale.formats.files import make_folder
    from multiscale.formats.results import to_json
    from multiscale.report.reduction import reduction_document, reduction_text
    from multiscale.report.search import search_text, write_search_report
    from multiscale.storage import check_suffix

    if out:
        check_suffix(out)
        if out.resolve() == Path(model).resolve():
            raise InputError(f"--out {out} would replace the full model. Choose another name.")
    if tolerance is not None and not auto:
        raise InputError("--tolerance is for --auto. Add that, or use multiscale verify.")
    if order and auto:
        raise InputError("--auto works at order 0. Give what it finds to --fast, with --order.")
    if auto and states != "auto":
        raise InputError("--auto chooses its states. Give what it finds to --fast, with --states.")
    has_conditions = bool(table or grid or sample) or runs is not None
    if (has_conditions or report) and not auto:
        raise InputError("Conditions and --report are for --auto. Add that.")
    if report:
        make_folder(report)

    given, conditions = load_model(model, settings, time, full=True), None
    if has_conditions:
        runs = _SAMPLED_CONDITIONS if sample and runs is None else runs
        conditions = design_from(given, table, grid or [], sample or [], runs, 0)
    full, found = common.scaled(given, fast, auto, tolerance, keep, conditions)
    with progress() as say:
        say("Following the layer and deriving the reduced model")
        reduced = found.reduced if found else multiscale.reduce(full, order, states=states)
    if out:
        multiscale.save(reduced, out)
        print(f"Wrote {out}", file=sys.stderr)
    if found and report:
        write_search_report(found, report)
        print(f"Wrote {report / 'report.html'}", file=sys.stderr)
    if as_json:
        measured = {"auto": found.to_dict()} if found else {}
        print(to_json(reduction_document(reduced) | measured))
        return
    print(reduced.latex() if latex else reduction_text(reduced))
    if found:
        print(f"\n{search_text(found)}", file=sys.stderr if latex else sys.stdout)
