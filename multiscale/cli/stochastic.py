"""`simulate --stochastic`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from multiscale.cli.common import show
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
    result = simulate_stochastic(model, times, totals=True, **options)
    if out:
        results.save_result(result, out)
        print(f"Wrote {out}", file=sys.stderr)
    found = summary(model, result)
    head = {"model": model.name} | {name: options[name] for name in ("method", "seed", "runs")}
    if as_json:
        show(results.to_json({**head, "t": times, "states": found} | record(model, **options)))
    else:
        show("{model}: {runs:,} runs by the {method} method, seed {seed}".format(**head))
        show(summary_text(times, found))
    if plot:
        results.save_result(plot_summary(times, found), plot)
        print(f"Wrote {plot}", file=sys.stderr)
