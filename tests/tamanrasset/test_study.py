import json

import pandas as pd
import pytest

import multiscale


def test_the_main_job(command, tmp_path):
    status, out, _ = command("tamanrasset", "study", "--json", "--out", tmp_path)
    document = json.loads(out)
    assert (status, document["states"], document["verdict"]) == (0, 8065, "holds")
    for kind in ("composite", "outer"):
        assert document["bounds"][kind]["order"] == pytest.approx(1, abs=0.05)
    orders = [
        r[kind]["order"] for r in document["thesis_reduction"] for kind in ("derived", "linear")
    ]
    assert orders == pytest.approx([1, 0, 1, 1], abs=0.05)
    assert document["stability"]["eps_star_lyapunov"] > 1e-3
    sourced = {rate["name"] for rate in document["rates"] if rate["status"] == "sourced"}
    assert sourced == {"delta", "mu_PS", "mu_HSH", "mu_CPN"}
    for group in document["prevalence"].values():
        assert group["reduced"][0] == 0
        assert group["reduced"][2] == pytest.approx(group["full"], rel=0.02)
    assert document["r_eff"]["start"]["total"] == pytest.approx(1e-5 * 601 / 0.0125)
    assert "not a forecast" in (tmp_path / "report.html").read_text("utf-8")
    start = pd.read_csv(tmp_path / "totals.csv").query("t == 0 and solution == 'full'")
    assert start.groupby("attribute")["S"].sum().tolist() == pytest.approx([601] * 7)
    assert multiscale.load(tmp_path / "reduced.toml").size == 4033


@pytest.mark.parametrize(("options", "order"), [("--scales 3", 1), ("--order 1", 2)])
def test_three_scales_and_a_correction(command, options, order):
    status, out, _ = command("tamanrasset", "study", "--strata", "none", "--json", *options.split())
    assert status == 0
    assert json.loads(out)["bounds"]["composite"]["order"] == pytest.approx(order, abs=0.1)


def test_the_force_of_infection_as_printed_fails(command, tmp_path):
    options = ["--strata", "marginal", "--set", "alpha_S=1e-6", "--out", tmp_path]
    status, out, _ = command("tamanrasset", "study", *options)
    assert status == 3
    assert "fails" in out
    assert "not normally hyperbolic" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("options", ["--set alfa=1", "--set alpha", "--set alpha=-1", "--time 0"])
def test_bad_input_exits_with_2(command, options):
    status, out, err = command("tamanrasset", "study", "--strata", "none", *options.split())
    assert (status, out) == (2, "")
    assert err.startswith("error: ")


def test_a_users_file_is_not_replaced(command, tmp_path):
    (tmp_path / "model.toml").write_text("mine")
    status, _, err = command("tamanrasset", "study", "--strata", "none", "--out", tmp_path)
    assert (status, (tmp_path / "model.toml").read_text()) == (2, "mine")
    assert "no study wrote" in err
