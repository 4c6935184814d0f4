"""`simulate --stochastic`."""

from pathlib import Path
from typing import Any

import numpy as np

from multiscale.cli.common import show, show_written
from multiscale.formats import results
from multiscale.formats.provenance import record
from multiscale.model.model import Model
from multiscale.report.stochastic import plot_summary, summary_text
from multiscale.stochastic.simulate import simulate_stochastic, summary


def run(
    model: Model,
    times: np.ndarray,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
    **options: Any,
) -> None:
    """Make the runs and show their statistics. `options` go to `simulate_stochastic`."""
    runs = simulate_stochastic(model, times, totals=True, **options)
    if out:
        results.save_result(runs, out)
        show_written(out)

    statistics = summary(model, runs)
    heading = {
        "model": model.name,
        "method": options["method"],
        "seed": options["seed"],
        "runs": options["runs"],
    }
    if as_json:
        document = heading | {"t": times, "states": statistics}
        show(results.to_json(document | record(model, **options)))
    else:
        show("{model}: {runs:,} runs by the {method} method, seed {seed}".format(**heading))
        show(summary_text(times, statistics))

    if plot:
        results.save_result(plot_summary(times, statistics), plot)
        show_written(plot)
