"""`sweep`: many runs of a model, as labelled data."""

from __future__ import annotations

import numbers
import os
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from multiscale import limits
from multiscale.errors import AccuracyWarning, InputError
from multiscale.formats.provenance import attributes
from multiscale.formats.results import check_suffix, load_result
from multiscale.model.evaluate import cell_outputs
from multiscale.model.model import Model, check_model
from multiscale.solvers.options import check_tolerances, read_times, recorded_tolerances
from multiscale.sweeps import output
from multiscale.sweeps.batches import count
from multiscale.sweeps.cluster import on_cluster
from multiscale.sweeps.designs import Design, read_design
from multiscale.sweeps.engine import Engine, runs_that_fit
from multiscale.sweeps.job import DOUBTFUL, KINDS, Answers, Job, models_for
from multiscale.sweeps.store import Store, former_default

DEFAULT_POINTS = 101
# With nothing to save, send or report, chunks are larger: up to so many saved values, or runs.
_VALUES_AT_ONCE, _RUNS_AT_ONCE = 2**25, 2**17


def sweep(
    model: Model,
    values: Mapping[str, ArrayLike],
    times: ArrayLike | None = None,
    *,
    rtol: float = 1e-6,
    atol: float | None = None,
    max_steps: int = 100_000,
    kind: str = "full",
    order: int = 0,
    totals: bool = False,
    driver: str = "auto",
    device: str = "auto",
    workers: int | None = None,
    chunk: int | None = None,
    client: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Solve a model once for each row of `values`: parameters, starts or whole columns.

    A run that fails is NaN from there on, and spoils no other.

    Parameters
    ----------
    model : Model
        The equations, with the values that `values` does not name.
    values : mapping of str to array_like
        A value for each run, by name. `grid` and `sample` make such designs.
    times : array_like, optional
        The times to save. By default, 101 even ones on the model's horizon.
    rtol, atol : float, optional
        The tolerances of a step. By default `atol` follows the size of each state in each run.
    max_steps : int, optional
        A run that takes so many ends with the status "step limit".
    kind : {"full", "reduced", "error"}, optional
        Solve the model, its reduction, or both for their difference.
    order : int, optional
        The order of that reduction in eps.
    totals : bool, optional
        Add up the cells of a stratified model.
    driver : {"auto", "kernel", "xla", "direct"}, optional
        What runs the steps. All agree within the tolerances.
    device : {"auto", "cpu", "gpu"}, optional
        Where they run. "auto" takes a GPU if JAX has one.
    workers : int, optional
        The number of threads. By default, one for each core.
    chunk : int, optional
        How many runs are solved, saved or sent to a worker at a time.
    client : distributed.Client or str, optional
        A Dask client, or the address of its scheduler.
    out : path, optional
        A .nc or .csv file. Chunks go to disk as they finish, and the same call resumes.
    progress : callable, optional
        Called with the runs done and their total.

    Returns
    -------
    xarray.Dataset
        A variable for each output on (`run`, `t`), and the `status` and `steps` of each run. With
        `out` it is the netCDF file, opened lazily, or for CSV just the design and the statuses.

    Raises
    ------
    InputError
        If the design does not fit the model, the result has no room, or `out` was begun with other
        settings.

    Warns
    -----
    AccuracyWarning
        If some runs have the status "doubtful".

    Examples
    --------
    >>> from multiscale import Model, sweep
    >>> decay = Model({"x": "-k*x"}, {"x": 1}, {"k": 1})
    >>> sweep(decay, {"k": [1, 2]}, [1])["x"].values.round(4).tolist()
    [[0.3679], [0.1353]]
    """
    check_model(model)
    check_tolerances(rtol, atol, max_steps)
    _check_options(kind, order, chunk)
    path = None if out is None else Path(out)
    if path is not None:
        check_suffix(path)
    engine = Engine(driver, device, workers)
    design, named = read_design(model, values)
    wanted = read_times(model, times, DEFAULT_POINTS)
    runs = count(design)
    if client is None:
        # This refuses a GPU that is not there.
        engine.platform()
    _check_room(model, runs * len(wanted), totals, path)

    models, aliases = models_for(model, design, kind, order)
    engine.check(models[-1])
    if path is not None and atol is None:
        atol = former_default(path)
    job = Job(models, aliases, kind, wanted, rtol, atol, max_steps, bool(totals), engine)
    settings = {"kind": kind, "order": int(order), "totals": int(job.totals)}
    settings |= recorded_tolerances(rtol, atol)
    settings["max_steps"] = int(max_steps)
    labels = _labels(model, design, named, job, settings)

    values_in_a_run = model.size * len(wanted)
    if path is None and not (chunk or progress or client):
        size = runs_that_fit(values_in_a_run, _VALUES_AT_ONCE, _RUNS_AT_ONCE)
    else:
        size = int(chunk or runs_that_fit(values_in_a_run))

    if path is None:
        chunks = _chunks(job, design, size, client, progress, is_done=lambda index: False)
        return _with_warning(labels, output.gathered(chunks, size, runs))
    store = Store(path, model, design, wanted, settings, size)
    for index, answers in _chunks(job, design, store.chunk, client, progress, store.has):
        store.put(index, answers)
    return _finished(path, store, labels, runs)


def _with_warning(labels: output.Labels, answers: Answers) -> xr.Dataset:
    _warn_of_doubts(answers)
    return labels.dataset(answers)


def _warn_of_doubts(answers: Answers) -> None:
    if doubtful := np.count_nonzero(answers["runs"]["status"] == DOUBTFUL):
        warnings.warn(
            f"The status of {doubtful:,} of the runs is 'doubtful': a state could not be followed "
            "as far down as it needs, so their values may be wrong. Simulate one to see why.",
            AccuracyWarning,
            stacklevel=4,
        )


def _check_options(kind: str, order: int, chunk: int | None) -> None:
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}.")
    if order and kind == "full":
        raise InputError("An order applies to a reduction. Sweep the reduced model or the error.")
    if chunk is not None and not (isinstance(chunk, numbers.Integral) and chunk > 0):
        raise InputError(f"chunk must be a positive whole number of runs, not {chunk!r}.")


def _check_room(model: Model, points: int, totals: bool, out: Path | None) -> None:
    """Refuse a result of so many `points`, which are runs by times, if it would not fit."""
    more_cells = 0 if totals else len(cell_outputs(model)) * (len(model.strata or ()) - 1)
    saved = points * (len(model.outputs) + more_cells)
    advice = "Ask for fewer runs or times"
    if out is None:
        advice += ', keep totals only, or write to disk with out="sweep.nc".'
        limits.check(saved, limits.SAVED_VALUES, "values in memory", advice)
        return
    free = shutil.disk_usage(next(p for p in out.resolve().parents if p.exists())).free
    if 8 * saved > free:
        raise InputError(
            f"{out} would take {8e-9 * saved:,.1f} GB, and {1e-9 * free:,.1f} GB are free. "
            f"{advice}, or keep totals only."
        )


def _labels(
    model: Model, design: Design, named: Design, job: Job, settings: dict[str, Any]
) -> output.Labels:
    strata = None if job.totals else model.strata
    cells = {axis: strata.table[axis] for axis in strata.axes} if strata else {}
    columns = [(f"{n}_start" if n in model.states else n, v) for n, v in design.items()]
    columns += named.items()

    taken = {"run", "t", "cell", "status", "steps"}
    if job.kind == "error":
        taken.add("error")
    # An axis called "cell" is simply the index of that dimension.
    axes = [axis for axis in cells if axis != "cell"]
    for name in (*axes, *model.outputs, *(name for name, _ in columns)):
        if name in taken:
            raise InputError(f"'{name}' would name two things in the result. Rename it.")
        taken.add(name)
    return output.Labels(dict(columns), job.times, cells, attributes(model) | settings)


def _chunks(
    job: Job,
    design: Design,
    size: int,
    client: Any,
    progress: Callable[[int, int], None] | None,
    is_done: Callable[[int], bool],
) -> Iterator[tuple[int, Answers]]:
    """The number and the answers of each chunk that is not done yet, as they come."""
    runs = count(design)
    report = progress or (lambda done, total: None)
    waiting = {
        index: {name: values[first : first + size] for name, values in design.items()}
        for index, first in enumerate(range(0, runs, size))
        if not is_done(index)
    }
    done = runs - sum(map(count, waiting.values()))
    report(done, runs)
    here = ((index, job.run(part)) for index, part in waiting.items())
    for index, answers in here if client is None else on_cluster(client, job, waiting):
        yield index, answers
        done += count(waiting[index])
        report(done, runs)


def _finished(out: Path, store: Store, labels: output.Labels, runs: int) -> xr.Dataset:
    """Write the stored chunks to the output, and only then delete them."""
    summaries: list[tuple[int, Answers]] = []

    def parts() -> Iterator[xr.Dataset]:
        for index, first in enumerate(range(0, runs, store.chunk)):
            answers = store.get(index)
            summaries.append((index, answers | {"values": {}}))
            yield labels.dataset(answers, first)

    output.write(out, labels, parts(), runs)
    store.remove()
    answers = output.gathered(summaries, store.chunk, runs)
    _warn_of_doubts(answers)
    return load_result(out) if out.suffix.lower() == ".nc" else labels.dataset(answers)
