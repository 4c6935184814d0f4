"""`simulate --stochastic`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from multiscale.formats import results
from multiscale.model.model import Model
from multiscale.report.figures import save_figure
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
        results.write_result(result.assign_attrs(results.provenance(model)), out)
        print(f"Wrote {out}", file=sys.stderr)
    found, head = summary(model, result), {**result.attrs, "runs": result.sizes["run"]}
    if as_json:
        print(results.to_json({**head, "t": times, "states": found}))
    else:
        print("{model}: {runs:,} runs by the {method} method, seed {seed}".format(**head))
        print(summary_text(times, found))
    if plot:
        save_figure(plot_summary(times, found), plot)
        print(f"Wrote {plot}", file=sys.stderr)
