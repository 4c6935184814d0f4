"""What a file of ten times the size costs: reading it, compiling and solving it once."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import multiscale
from experiments import manual
from experiments.benchmarks.shared.timing import in_new_process, seconds


def _solving(folder: Path, text: str) -> Callable[[], object]:
    (folder / "model.toml").write_text(f"time = 1\n{text}")
    return lambda: multiscale.simulate(multiscale.load(folder / "model.toml"), [0, 1])


def rows(size: int, folder: Path) -> Callable[[], object]:
    (folder / "data.csv").write_text("t,x\n" + "".join(f"{i},{i / 7}\n" for i in range(size)))
    return lambda: multiscale.read_table(folder / "data.csv").numbers("x")


def cells(size: int, folder: Path) -> Callable[[], object]:
    table = "".join(f"c{i},{1 + i / size}\n" for i in range(size))
    (folder / "cells.csv").write_text(f"cell_name,k\n{table}")
    text = f'initial.x = 1\nequations.x = "sum(x)/{size} - k*x"\n'
    return _solving(
        folder, text + 'strata = {table = "cells.csv", axes = "cell_name", states = "x"}'
    )


def terms(size: int, folder: Path) -> Callable[[], object]:
    rate = " - ".join(f"x/({i + size} + x)" for i in range(size))
    return _solving(folder, f'initial.x = 1\nequations.x = "{rate}"')


def states(size: int, folder: Path) -> Callable[[], object]:
    lines = (
        f'initial.x{i} = {i}\nequations.x{i} = "x{(i + 1) % size} - x{i}^2"' for i in range(size)
    )
    return _solving(folder, "\n".join(lines))


SIZES = {
    "Rows of a table, read only": (rows, 20_000),
    "Cells": (cells, 10_000),
    "Terms in an equation": (terms, 50),
    "States, written out": (states, 30),
}


def cost(name: str, factor: int) -> float:
    make, size = SIZES[name]
    with tempfile.TemporaryDirectory() as folder:
        # A tiny one goes first, so that imports do not flatter the ratio.
        make(2, Path(folder))()
        return seconds(make(size * factor, Path(folder)))


def main() -> None:
    found = []
    for name, (_, size) in SIZES.items():
        usual, large = (in_new_process(cost, name, factor) for factor in (1, 10))
        found.append([name, f"{size:,}", *map(manual.rounded, (usual, large, large / usual))])
    manual.table("growth", ["What grows", "From", "Seconds", "At ten times", "Ratio"], found)
