"""The model above its threshold. All groups die at one rate, so the totals are an SIR model."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import tamanrasset
from tamanrasset.epidemiology import outbreaks

INFECTION, PROGRESSION, DEATH, INFLOW, EPS = 3e-5, 0.0125, 0.0096, 6.7, 1e-3
THRESHOLD, FULL = PROGRESSION / INFECTION, INFLOW / DEATH


def final_size(S, I):
    return brentq(lambda s: s - S - I - THRESHOLD * np.log(s / S), 1, THRESHOLD, xtol=1e-12)


def peaks_of_the_full_model():
    def field(t, w):
        S, infected = w[0], np.exp(w[1])
        growth = (INFECTION * S - PROGRESSION) / EPS - DEATH
        return [INFLOW - DEATH * S - INFECTION * S * infected / EPS, growth]

    def incidence_turns(t, w):
        change, growth = field(t, w)
        return change / w[0] + growth

    incidence_turns.direction = -1
    settings = {"rtol": 1e-10, "atol": 1e-10, "max_step": 0.1, "events": incidence_turns}
    return solve_ivp(field, (0, 120), [601, np.log(3)], "LSODA", **settings).t_events[0]


def test_the_study_shows_the_outbreaks(command, tmp_path):
    options = ["--set", "alpha=0", "--set", f"alpha_I={INFECTION}", "--set", f"eps={EPS}"]
    options += ["--strata", "marginal", "--time", 120, "--out", tmp_path]
    status, out, _ = command("tamanrasset", "study", *options)
    found = json.loads((tmp_path / "study.json").read_text("utf-8"))["outbreaks"]

    first = final_size(601, 3)
    delay = brentq(
        lambda t: (FULL - THRESHOLD) * t + (FULL - first) * np.expm1(-DEATH * t) / DEATH, 1, 200
    )
    before = FULL - (FULL - first) * np.exp(-DEATH * delay)
    sizes = [601 - first, before - final_size(before, 0)]
    assert (status, found["verdict"]) == (3, "holds")
    assert [o["time"] for o in found["limit"]] == pytest.approx([0, delay], rel=1e-7)
    assert [o["size"] for o in found["limit"]] == pytest.approx(sizes, rel=1e-7)
    assert [o["time"] for o in found["full"]] == pytest.approx(peaks_of_the_full_model(), abs=1e-3)
    assert [o["size"] for o in found["full"]] == pytest.approx(sizes, rel=0.02)
    assert f"{delay:.2f}" in out
    assert f"{delay:.2f}" in (tmp_path / "report.html").read_text("utf-8")


def test_infection_from_outside_leaves_the_first_outbreak_alone():
    model = tamanrasset.model("none").with_values({"alpha_I": INFECTION, "eps": EPS})
    found = outbreaks.find(model, starts_above=True)
    assert found.limit == [(0, pytest.approx(601 - final_size(601, 3)))]
