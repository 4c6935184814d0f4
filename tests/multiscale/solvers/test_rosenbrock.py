import numpy as np
import pytest
from oracles import forced, full_solution, slope, stacked

from multiscale import Model, load, simulate
from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.step.dynamics import FormulaDynamics
from multiscale.solvers.step.rosenbrock import interpolate, step

# Hairer and Wanner's problems, with the end values of the Test Set for IVP Solvers (Bari).
VAN_DER_POL = Model({"x": "y", "y": "((1 - x^2)*y - x)/1e-6"}, {"x": 2, "y": 0}, time=2)
OREGONATOR = Model(
    {"x": "s*(y + x*(1 - q*x - y))", "y": "(z - (1 + x)*y)/s", "z": "w*(x - z)"},
    {"x": 1, "y": 2, "z": 3},
    {"s": 77.27, "q": 8.375e-6, "w": 0.161},
    time=360,
)


@pytest.mark.parametrize(
    ("model", "published"),
    [
        (load("robertson"), [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050]),
        (VAN_DER_POL, [1.706167732170483, -0.8928097010247975]),
        (OREGONATOR, [1.000814870318523, 1228.178521549917, 132.0554942846706]),
    ],
)
def test_published_stiff_problems(model, published):
    result = simulate(model, [model.time], rtol=1e-10, atol=1e-22)
    np.testing.assert_allclose(stacked(result, model.states)[:, 0], published, rtol=1e-7)


def test_local_orders_of_the_step_the_estimate_and_the_dense_output():
    model = Model({"x": "-x^2*cos(t)", "y": "x*cos(t)"}, {"x": 1, "y": 0})
    form, lengths, errors = NumericalForm(model), [0.04, 0.02, 0.01], []
    system = form.system

    def exact(t):
        return {"x": 1 / (1 + np.sin(t)), "y": np.log(1 + np.sin(t))}

    def distance(y, t):
        return np.abs(y.shared - system.pack(exact(t)).shared).max()

    y0 = system.pack(exact(0.3))
    for h in lengths:
        dynamics = FormulaDynamics(NUMPY, system, form.constants)
        y1, estimate, bends, *_ = step(dynamics, 0.3, 0.3 + h, y0)
        inside = distance(interpolate(0.3, y0, y1, bends), 0.3 + 0.3 * h)
        errors.append([distance(y1, 0.3 + h), estimate.shared.max(), inside])
    errors = np.array(errors)
    np.testing.assert_allclose(slope(lengths, errors), [6, 5, 5], atol=0.25)
    assert (errors[:, 1] > errors[:, 0]).all()


@pytest.mark.parametrize("rate", [1e3, 1e9])
def test_a_fast_state_on_a_moving_manifold_is_right_between_steps(rate):
    model = Model({"z": "k*(sin(t) - z) + cos(t)"}, {"z": 0}, {"k": rate})
    times = np.linspace(0, 300, 3001)
    result = simulate(model, times, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(result["z"], np.sin(times), atol=1e-5, rtol=0)


def test_an_algebraic_state_is_made_consistent_and_followed():
    model = Model({"x": "-y^3"}, {"x": 8, "y": 1}, constraints={"y": "y^3 - x"}, time=3)
    result = simulate(model, rtol=1e-9)
    np.testing.assert_allclose(result["y"], 2 * np.exp(-result["t"] / 3), rtol=1e-8)


@pytest.mark.parametrize("solver", [None, "Tsit5", "Kvaerno5"])
def test_each_solver_agrees_with_scipy(solver):
    times = np.linspace(1, 10, 10)
    result = simulate(load("forced"), times, rtol=1e-9, atol=1e-10, solver=solver)
    np.testing.assert_allclose(stacked(result, "xz"), full_solution(forced, 0.01, times), atol=2e-6)
