"""The kernels, XLA, diffrax and the direct driver against each other and against SciPy."""

import jax
import numpy as np
import pytest
from oracles import full_solution, hiv7, scipy_solve, stacked

from multiscale import InputError, Model, Strata, load, simulate, sweep
from multiscale.model.parser import SMOOTH
from multiscale.solvers.native import library
from multiscale.solvers.step import attempt

DRIVERS = ["kernel", "xla", "direct"]
TIMES = np.linspace(0, 3, 7)
TIGHT = {"rtol": 1e-9, "atol": 1e-11}
HIV7 = load("hiv7")
BLOW_UP = Model({"x": "k*x^2"}, {"x": "1/a"}, {"k": 1, "a": 1})


@pytest.mark.parametrize("seed", range(3))
def test_all_drivers_agree_on_random_stiff_models(seed):
    draw, size = np.random.default_rng(seed), 3 + 3 * seed
    a, b, c = draw.integers(size, size=(3, size))
    rates, start = 10 ** draw.integers(0, 5, size), draw.random(size)
    equations = {
        f"x{i}": f"{rates[i]}*(k/(1 + x{a[i]}^2) - 2*x{i}) + x{b[i]}*tanh(x{c[i]})*cos(t)"
        for i in range(size)
    }
    model = Model(equations, dict(zip(equations, start, strict=True)), {"k": 1})
    design = {"k": draw.uniform(0.5, 2, 11 + 13 * seed), "x0": draw.random(11 + 13 * seed)}
    kernel, *others = (sweep(model, design, TIMES, driver=d, **TIGHT) for d in DRIVERS)
    assert [result.attrs["driver"] for result in (kernel, *others)] == DRIVERS
    for other in others:
        np.testing.assert_allclose(stacked(kernel, equations), stacked(other, equations), atol=1e-8)
    for run in (0, -1):
        k, first = design["k"][run], design["x0"][run]

        def field(t, x, k=k):
            return rates * (k / (1 + x[a] ** 2) - 2 * x) + x[b] * np.tanh(x[c]) * np.cos(t)

        exact = scipy_solve(field, [first, *start[1:]], TIMES)
        np.testing.assert_allclose(stacked(kernel.isel(run=run), equations), exact, atol=1e-8)
    for driver in ("auto", "diffrax"):
        last = model.with_values({"k": k}).with_values({"x0": first})
        single = simulate(last, TIMES, driver=driver, **TIGHT)
        np.testing.assert_allclose(stacked(single, equations), exact, atol=1e-8)


@pytest.mark.parametrize("driver", ["kernel", "direct"])
def test_the_kernel_and_the_tape_cover_the_grammar(driver):
    """Each z follows f(u), with u = k + t/10, and so needs the derivative of f as well."""
    functions = {f"{name}(u)": getattr(np, name) for name in SMOOTH if name != "acosh"}
    functions |= {
        "acosh(1 + u)": lambda u: np.arccosh(1 + u),
        "exp(-4000*u) + exp(9*u)/1000 + log(1e-300*u)/700": lambda u: (
            np.exp(9 * u) / 1000 + np.log(1e-300 * u) / 700
        ),
        "sqrt(u) + u^k + 2^u + u^-2 + u^1.5": lambda u: u**0.5 + u**k + 2**u + u**-2 + u**1.5,
        "abs(u - 0.5) + min(u, 0.4) + max(u, 0.6)": lambda u: (
            abs(u - 0.5) + np.minimum(u, 0.4) + np.maximum(u, 0.6)
        ),
        "sign(-u) + floor(u) + ceil(u) + mod(u, 1)": lambda u: u,
        "where(u <= 2, u, 7) + (u == 2) + (u != 2) + (u > 2)": lambda u: u + 1,
    }
    equations = {f"z{i}": f"1e9*({text} - z{i})" for i, text in enumerate(functions)}
    model = Model(equations | {"u": 0.1}, dict.fromkeys(equations, 0) | {"u": "k"}, {"k": 1})
    k = np.array([[0.2], [0.35], [0.55]])
    result = sweep(model, {"k": k[:, 0]}, TIMES[1:], driver=driver, **TIGHT)
    for name, function in zip(equations, functions.values(), strict=True):
        np.testing.assert_allclose(result[name], function(k + TIMES[1:] / 10), rtol=1e-7)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("where(at <= t < at + w, 1/w, 0) + (t >= 50)*(t < 50 + w)", lambda at, w: (at < 100) + w),
        ("where(mod(t, at) < w, 1, 0)", lambda at, w: w * np.ceil(100 / at)),
    ],
    ids=["linear", "periodic"],
)
def test_each_run_has_its_own_switches(driver, rate, area):
    at, w = np.array([7, 31.5, 50, 120, 3]), np.array([1e-3, 1e-2, 0.5, 1e-3, 1e-4])
    model = Model({"x": rate}, {"x": 0}, {"at": 1, "w": 1})
    result = sweep(model, {"at": at, "w": w}, [100], driver=driver)
    np.testing.assert_allclose(result["x"][:, 0], area(at, w), rtol=1e-7)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_run_that_fails_is_marked_and_spoils_no_other(driver):
    design = {"k": [-1, 0.8, -2, 1, 0.1], "a": [1, 1, 1, 0, 1]}
    result = sweep(BLOW_UP, design, TIMES, driver=driver, **TIGHT)
    assert result["status"].values.tolist() == ["ok", "singular", "ok", "bad start", "ok"]
    with np.errstate(divide="ignore"):
        exact = 1 / (1 - np.outer(design["k"], TIMES))
    exact[1, 3:] = exact[3] = np.nan
    np.testing.assert_allclose(result["x"], exact, rtol=1e-7)
    limited = sweep(BLOW_UP, {"k": [0, -1e6]}, TIMES, driver=driver, max_steps=20)
    assert limited["status"].values.tolist() == ["ok", "step limit"]


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_run_owes_nothing_to_its_neighbours_the_chunks_or_the_workers(driver):
    eps = np.geomspace(1e-6, 1e-2, 45)
    whole = sweep(HIV7, {"eps": eps}, TIMES, driver=driver)
    shuffled = sweep(HIV7, {"eps": eps[::-1]}, TIMES, driver=driver, chunk=7, workers=1)
    np.testing.assert_array_equal(whole["R"], shuffled["R"][::-1])
    found = stacked(whole.isel(run=-1), HIV7.states)
    np.testing.assert_allclose(found, full_solution(hiv7, 1e-2, TIMES), rtol=1e-5, atol=1e-9)


def test_a_pivot_that_cancels_costs_steps_and_not_accuracy():
    model = Model({"x": "k*x - 2*k*y", "y": "2*k*x - 3*k*y + 1"}, {"x": 1, "y": 0}, {"k": 1})
    k = np.geomspace(1, 1e8, 200)
    result = sweep(model, {"k": k}, [50], driver="kernel", rtol=1e-8, atol=1e-16)
    np.testing.assert_allclose(result["x"][:, 0], -2 / k, rtol=1e-6)


@pytest.mark.parametrize("driver", DRIVERS)
def test_strata_with_a_swept_column_and_totals(driver):
    table = {"g": range(11), "k": np.arange(1.0, 12), "x0": np.ones(11)}
    strata = Strata(table, ["g"], ["x"])
    model = Model(
        {"x": "-k*x*(t > 1)", "y": "sum(k*x)*(t > 1)"}, {"x": "x0", "y": 0}, strata=strata
    )
    x0 = np.array([1, 2, 5])
    exact = x0[:, None, None] * np.exp(-np.outer(np.maximum(TIMES - 1, 0), table["k"]))
    cells, totals = (
        sweep(model, {"x0": x0}, TIMES, driver=driver, totals=t, **TIGHT) for t in (False, True)
    )
    assert (cells["x"].dims, cells["g"].dims) == (("run", "t", "cell"), ("cell",))
    np.testing.assert_allclose(cells["x"], exact, atol=1e-8)
    np.testing.assert_allclose(totals["y"], 11 * x0[:, None] - exact.sum(axis=2), atol=1e-7)
    np.testing.assert_allclose(totals["x"], exact.sum(axis=2), atol=1e-7)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("cells", [0, 5])
def test_algebraic_states_follow_a_switch_and_fail_alone(driver, cells):
    strata = Strata({"g": range(cells)}, ["g"], ["x", "y"]) if cells else None
    model = Model(
        {"x": "-y^2"},
        {"x": 8, "y": 1},
        {"k": 1},
        constraints={"y": "y^2 - k*x*(1 + (t > 1))"},
        strata=strata,
    )
    k = np.append(np.linspace(0.1, 2, 40), -1)
    result = sweep(model, {"k": k}, [0, 2], driver=driver, totals=True, **TIGHT)
    assert result["status"].values.tolist() == ["ok"] * 40 + ["singular"]
    exact = np.sqrt([8 * k[:-1], 16 * k[:-1] * np.exp(-3 * k[:-1])]).T
    np.testing.assert_allclose(result["y"][:-1], (cells or 1) * exact, rtol=1e-7)


@pytest.mark.parametrize("driver", ["kernel", "xla"])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_constraints_that_need_pivots_in_any_unit(driver, unit):
    # Neither constraint holds its own state, and a = x, b = x^2 u.
    constraints = {"a": "b - u*x^2", "b": "(a - x)/u + 1e-9*(b/u - x^2)/u"}
    model = Model(
        {"x": "-k*a"}, {"x": 1, "a": 0, "b": 0}, {"k": 1, "u": unit}, constraints=constraints
    )
    k = np.array([1, 3.0])
    result = sweep(model, {"k": k}, [1], driver=driver)
    np.testing.assert_allclose(result["b"][:, 0], unit * np.exp(-2 * k), rtol=1e-5)


@pytest.mark.parametrize("driver", DRIVERS)
def test_new_values_compile_nothing(driver, monkeypatch):
    sweep(BLOW_UP, {"k": [-1]}, TIMES, driver=driver)
    monkeypatch.setattr(library.llvm, "parse_assembly", None)
    monkeypatch.setattr(attempt, "step", None)
    result = sweep(BLOW_UP.with_values({"k": -2}), {"a": range(1, 70)}, TIMES, driver=driver)
    np.testing.assert_allclose(result["x"][-1], 1 / (69 + 2 * TIMES), rtol=1e-5)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has one")
def test_a_gpu_that_is_not_there_is_a_clear_error():
    with pytest.raises(InputError, match="no GPU"):
        sweep(HIV7, {"eps": [0.1]}, device="gpu")


def test_a_model_too_large_for_the_kernel_runs_on_several_threads():
    equations = {f"x{i}": f"-k*x{i}" for i in range(65)}
    model, k = Model(equations, dict.fromkeys(equations, 1), {"k": 1}), np.linspace(0, 1, 130)
    result = sweep(model, {"k": k}, [1], workers=4)
    assert result.attrs["driver"] == "xla"
    np.testing.assert_allclose(result["x64"][:, 0], np.exp(-k), rtol=1e-5)
