"""Input past a limit is refused, and below the limits the work grows in proportion."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.integrate import solve_ivp

import multiscale
from multiscale import InputError, Model, Strata, limits


def model_file(rate="-x", more="", start="1"):
    return (
        f'time = 1\nsmall = "eps"\n[parameters]\neps = 0.01\n[initial]\nx = "{start}"\nz = 3\n'
        f'[equations]\nx = "{rate}"\nz = "(x - z)/eps"\n{more}'
    )


def levels(count, rule, first="x"):
    lines = (f'd{i + 1} = "{rule.replace("D", f"d{i}")}"\n' for i in range(count))
    return model_file(f"-d{count}", f'[definitions]\nd0 = "{first}"\n{"".join(lines)}')


def cells(table):
    return model_file(more=f'[strata]\ntable = "{table}"\naxes = ["g"]\nstates = ["x", "z"]')


def numbered(line, count):
    return "".join(line.format(i) + "\n" for i in range(count))


GRID = " ".join(f"--grid {name}=0.1:1:10000" for name in ("eps", "x", "z"))
TOO_MUCH = [
    ("simulate", model_file("9^9^9^9^9"), "power is too large"),
    ("simulate --set eps=9^9^9^9^9", model_file(), "power is too large"),
    ("simulate", model_file("9^9^(9 + eps)"), "power is too large"),
    ("simulate", model_file("exp(1e9*log(3))"), "power is too large"),
    ("simulate", model_file("(" * 50_000 + "x" + ")" * 50_000), "nested more than 60"),
    ("simulate", model_file("mod(" * 40 + "x" + ", 3)" * 40), "over 200,000 terms"),
    ("simulate", model_file("max(" * 9 + "x" + (", z" * 50 + ")") * 9), "nested over 150"),
    ("simulate", model_file("*".join(["1e300"] * 50_000)), "over 3,000 digits"),
    ("simulate", model_file("+".join(f"1/(1e300+{i})" for i in range(2000))), "3,000 digits"),
    ("simulate", model_file("x+" * 200_000 + "x"), "terms and signs"),
    ("simulate", model_file("y" * 900_000), "1,000 letters"),
    ("simulate", "a = " + "[" * 50_000 + "]" * 50_000, "nested too deep"),
    ("simulate", "a" + ".a" * 50_000 + " = 1", "nested over 60"),
    ("simulate", "[initial]\n" + numbered("x{} = 1", 6000), "6,000 states"),
    ("simulate", numbered("k{} = 1", 600_000), "600,000 entries"),
    ("simulate", cells("long.csv"), "rows are over"),
    ("simulate", cells("ragged.csv"), "values are over"),
    ("simulate", cells("label.csv"), "Shorten the longest"),
    ("simulate", cells("huge.csv"), "bytes are over"),
    ("reduce", levels(100, "sin(D) + cos(D)"), "d16: written out in full, it has over"),
    ("reduce", levels(100, "D*D", "3*x"), "d10: written out in full, the power"),
    ("reduce", levels(300, "sin(D)"), "nested over 150"),
    ("reduce", levels(1, "9^D", "9^(9 + eps)"), "power is too large"),
    ("reduce", model_file(start="z^z^z^z"), "the start of x"),
    ("simulate --points 1000000000000", model_file(), "saved values"),
    (f"sweep {GRID} --out a.nc", model_file(), "1,000,000,000,000 runs"),
    ("sweep --sample x=0:1 --runs 1000000000000 --out a.nc", model_file(), "000 runs"),
    ("sweep --grid x=0:1:1e7 --points 50000000 --out a.nc", model_file(), "GB are free"),
]
CAPPED = """
import resource, shlex, sys
resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120,) * 2)
from multiscale.cli import main
for line in sys.stdin:
    sys.argv = ["multiscale", *shlex.split(line)]
    try:
        main()
    except SystemExit as stop:
        print(f"\\0{stop.code}\\0", file=sys.stderr)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_too_much_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    (tmp_path / "long.csv").write_text("g\n" + "1\n" * 3_000_000)
    header = ",".join(f"c{i}" for i in range(1500))
    (tmp_path / "ragged.csv").write_text(f"g,{header}\n" + numbered("{}", 50_000))
    (tmp_path / "label.csv").write_text("g\n" + "a" * 100_000 + "\n" + numbered("{}", 50_000))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10 * limits.FILE_BYTES)
    for i, (_, text, _) in enumerate(TOO_MUCH):
        (tmp_path / f"{i}.toml").write_text(text)
    done = subprocess.run(
        [sys.executable, "-c", CAPPED],
        input="".join(f"{words} {i}.toml\n" for i, (words, *_) in enumerate(TOO_MUCH)),
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    parts = done.stderr.split("\0")
    for (*_, expected), message, status in zip(TOO_MUCH, parts[:-1:2], parts[1::2], strict=True):
        assert (status, expected in message, len(message) < 500) == ("2", True, True), message


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_a_long_equation_compiles_under_the_cap(tmp_path):
    scales = np.arange(500, 1000)
    (tmp_path / "long.toml").write_text(model_file("".join(f" - x/({k} + x)" for k in scales)))
    run = {"cwd": tmp_path, "env": os.environ | {"OPENBLAS_NUM_THREADS": "1"}, "check": True}
    subprocess.run([sys.executable, "-c", CAPPED], input=b"simulate long.toml --out x.csv", **run)
    expected = solve_ivp(lambda t, x: -np.sum(x / (scales + x)), (0, 1), [1], rtol=1e-9).y[0, -1]
    found = multiscale.read_table(tmp_path / "x.csv").numbers("x")[-1]
    assert found == pytest.approx(expected, rel=1e-5)


def test_definitions_that_double_can_still_be_simulated(tmp_path):
    (tmp_path / "model.toml").write_text(levels(100, "D*sin(z)^2 + D*cos(z)^2"))
    result = multiscale.simulate(multiscale.load(tmp_path / "model.toml"), [1], rtol=1e-9)
    assert result["x"].item() == pytest.approx(np.exp(-1), rel=1e-7)


def test_a_model_file_runs_no_code(tmp_path):
    mark = (tmp_path / "mark").as_posix()
    for text in (f"open('{mark}', 'w')", f"__import__('os').mkdir('{mark}')", "x.__class__"):
        for document in (model_file(text), model_file(start=text)):
            (tmp_path / "model.toml").write_text(document)
            with pytest.raises(InputError):
                multiscale.load(tmp_path / "model.toml")
    assert not Path(mark).exists()


def test_limits_in_python():
    decay = Model({"x": "-x"}, {"x": 1}, time=1)
    a, b = np.divmod(np.arange(500**2), 500)
    square = Strata({"a": a, "b": b}, ["a", "b"], ["x", "y"])
    coupled = Model({"x": "-sum_by(x, a)", "y": 0}, {"x": 1, "y": 1}, strata=square, time=1)
    for ask in (
        lambda: multiscale.grid({"x": range(10**12)}),
        lambda: multiscale.simulate(decay, range(10**12)),
        lambda: multiscale.sweep(decay, {"x": np.ones(10**5)}, np.linspace(0, 1, 10**4)),
        lambda: Strata({"g": range(10**12)}, ["g"], ["x"]),
        lambda: multiscale.simulate(coupled),
    ):
        with pytest.raises(InputError, match="over the limit"):
            ask()


def test_a_workbook_with_far_cells_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in range(1, 1300):
        book.active.cell(row, 16_000, 1)
    book.save(tmp_path / "wide.xlsx")
    with pytest.raises(InputError, match="values are over"):
        multiscale.read_table(tmp_path / "wide.xlsx")


def test_a_model_that_would_not_open_again_is_not_saved(tmp_path, monkeypatch):
    (tmp_path / "model.toml").write_text("old")
    model = multiscale.load("hiv7")
    monkeypatch.setattr(limits, "FILE_ENTRIES", 5)
    with pytest.raises(InputError, match="would not open again"):
        multiscale.save(model, tmp_path / "model.toml")
    assert (tmp_path / "model.toml").read_text() == "old"


def calls(work):
    """A count of function calls, which unlike a time is the same on every run."""
    count = 0

    def tick(*_):
        nonlocal count
        count += 1

    sys.setprofile(tick)
    try:
        work()
    finally:
        sys.setprofile(None)
    return count


GROWING = {
    "states": lambda n: (
        "[initial]\n" + numbered("x{} = 1", n) + "[equations]\n" + numbered('x{0} = "-x{0}"', n)
    ),
    "terms": lambda n: model_file("+".join(f"sin({n + i}*x)" for i in range(n))),
    "definitions": lambda n: levels(n, f"D/({n} + D)"),
    "flows": lambda n: model_file(more=numbered('[[flows]]\nfrom = "x"\nrate = "x/(1 + {}*z)"', n)),
    "cells": lambda n: cells(f"{n}.csv"),
}


@pytest.mark.parametrize("kind", GROWING)
def test_ten_times_the_size_is_about_ten_times_the_work_to_read(kind, tmp_path):
    def work(size):
        (tmp_path / f"{size}.csv").write_text("g;k\n" + numbered("c{0};{0},5", size))
        (tmp_path / "model.toml").write_text(GROWING[kind](size))
        return calls(lambda: multiscale.load(tmp_path / "model.toml"))

    work(5)
    assert work(1000) < 13 * work(100)


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs/limits.md").read_text("utf-8")
    stated = [int(n.replace(",", "")) for n in re.findall(r"\| ([\d,]+) \|\n", page)]
    assert stated == [value for name, value in vars(limits).items() if name.isupper()]
