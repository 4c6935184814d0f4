"""How the cost of reducing grows with the cells, when the exchange between them is fast.

Each figure comes from a new process whose imports are done, and includes compiling.
"""

from functools import partial

import numpy as np

import multiscale
from experiments import manual
from experiments.benchmarks.shared.timing import in_new_process, seconds

CELLS = 1_000, 10_000
LINE = 200


def patches(cells: int) -> multiscale.Model:
    """Logistic growth in unlike patches, between which the animals mix fast."""
    draw = np.random.default_rng(0)
    columns = {name: draw.uniform(0.5, 2, cells) for name in ("r", "K", "n0")}
    strata = multiscale.Strata({"patch": np.arange(cells)} | columns, axes=["patch"], states=["N"])
    equations = {"N": f"(sum(N)/{cells} - N)/eps + r*N*(1 - N/K)"}
    parameters = {"eps": 0.01}
    return multiscale.Model(equations, {"N": "n0"}, parameters, small="eps", time=10, strata=strata)


def buffered_line(cells: int) -> multiscale.Model:
    """Diffusion along a line, with a fast buffer in each cell."""
    place = np.arange(cells)
    inside = (place > 0) & (place < cells - 1)
    columns = {"x": place, "n": 1 + inside, "c0": 0.1 + np.exp(-((10 * place / cells - 5) ** 2))}
    strata = multiscale.Strata(columns, axes=["x"], states=["c", "b"])
    binding = "(c*(2 - b) - b/2)/eps"
    equations = {"c": f"200*(previous(c, x) + following(c, x) - n*c) - {binding}", "b": binding}
    start, parameters = {"c": "c0", "b": 0}, {"eps": 1e-3}
    return multiscale.Model(equations, start, parameters, small="eps", time=1, strata=strata)


def holds(model: multiscale.Model) -> None:
    result = multiscale.verify(model)
    if result.verdict != "holds":
        raise AssertionError(result.reason)


def patch_seconds(cells: int, is_verified: bool) -> float:
    return seconds(partial(holds if is_verified else multiscale.reduce, patches(cells)))


def line_seconds() -> float:
    return seconds(partial(holds, buffered_line(LINE)))


def main() -> None:
    rows = []
    for name, is_verified in (("`reduce`", False), ("`verify`", True)):
        few, many = (in_new_process(patch_seconds, cells, is_verified) for cells in CELLS)
        rows.append([name, *map(manual.rounded, (few, many, many / few))])
    manual.table("aggregation", ["Job", *(f"{n:,} cells, s" for n in CELLS), "Ratio"], rows)
    manual.fill("buffered-line", manual.rounded(in_new_process(line_seconds)))
