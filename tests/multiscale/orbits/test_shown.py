"""The command, its page, its portrait, and the advice of `verify`."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from multiscale import Model, load, orbit, verify


def test_the_command_and_its_report(command, tmp_path):
    status, out, _ = command("multiscale", "orbit", "van_der_pol", "--json", "--out", tmp_path)
    document = json.loads(out)
    assert (status, document["verdict"]) == (0, "holds")
    assert document["period"] == pytest.approx(3 - 2 * np.log(2), abs=1e-7)
    assert document["jumps"][0]["after"] == pytest.approx({"x": -2 / 3, "z": -2})
    assert json.loads((tmp_path / "orbit.json").read_text("utf-8")) == document
    assert pd.read_csv(tmp_path / "orbit.csv")["z"][0] == pytest.approx(2)
    assert load(tmp_path / "orbit-model.toml").states == ("x", "z")
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_a_stop_at_the_start_still_gives_a_report(command, tmp_path):
    status, out, _ = command("multiscale", "orbit", "repelling", "--out", tmp_path)
    assert (status, "It stops at t = 0" in out) == (3, True)
    assert "inconclusive" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("more", [{}, {"y": "0"}], ids=["in the plane", "projected"])
def test_the_portrait_has_the_branches_and_the_folds(more):
    equations = {"x": "-z", "z": "(x + z - z^3/3)/eps", **more}
    initial = {"x": "2/3", "z": 2} | dict.fromkeys(more, 0)
    result = orbit(Model(equations, initial, {"eps": 0.01}, small="eps", time=2))
    lines = {line.get_label(): line.get_xydata() for line in result.plot(Figure().gca()).lines}

    for name, side in (("attracting branch", 1), ("repelling branch", -1)):
        x, z = lines[name][np.isfinite(lines[name][:, 0])].T
        assert x == pytest.approx(z**3 / 3 - z, abs=1e-3)
        assert (side * (np.abs(z) - 1) > -1e-3).all()
    assert lines["fold"] == pytest.approx(np.array([[-2 / 3, 1], [2 / 3, -1]]))
    assert np.abs(np.diff(lines["full model, ε = 0.01"], axis=0)).max() < 0.05


@pytest.mark.parametrize(
    ("name", "is_passed"), [("van_der_pol", True), ("hiv7_outbreaks", True), ("repelling", False)]
)
def test_verify_points_to_the_orbit_where_that_helps(name, is_passed):
    result = verify(load(name))
    assert (result.verdict, "multiscale orbit" in str(result)) == ("fails", is_passed)
