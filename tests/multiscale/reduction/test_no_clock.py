"""The algebra is limited by a count, so no clock, thread, cache or seed changes its answer."""

import itertools
import os
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import root
from sympy.core.cache import clear_cache

import multiscale
from multiscale import Model, ReductionError, ReductionWarning, load
from multiscale.model import scales
from multiscale.model.budget import Budget, GaveUp
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.nodes import symbol
from multiscale.model.parser import parse
from multiscale.model.rational import RationalFunctions
from multiscale.reduction.conservation import conserved_states
from multiscale.reduction.invariance import expand
from multiscale.reduction.invariants import linear_invariants
from multiscale.reduction.manifold import critical_manifold
from multiscale.reduction.workspace import Workspace

AMPLE = 10**7


def algebra_of(model, point, fast, order):
    """The workspace, manifold and flow, from a known end of the layer, so with no solver."""
    space = Workspace(model, {name: np.float64(v) for name, v in point.items()}, order)
    layer = {z: rate for z, rate in scales.layer_field(model).items() if z.name in fast}
    manifold, roots = critical_manifold(space, layer, dict.fromkeys(fast, 1.0), "_0" * bool(order))
    field = scales.fast_time_field(model)
    return space, *expand(space, field, symbol("eps"), manifold, roots, order)


def fingerprint():
    """The equations of a model that is too hard to tidy in full, and the steps that were left."""
    model = load("hiv7")
    fast = [name for name in model.states if name.startswith("I")]
    point = dict.fromkeys(model.states, 100.0)
    values = model.parameters
    force = values["alpha"] / (values["delta"] - 300 * values["alpha_I"])
    space, *parts = algebra_of(model, point | dict.fromkeys(fast, 100 * force), fast, 1)
    return repr((parts, space.definitions, space.constraints, space._tidying.left))


@pytest.fixture(scope="module")
def undisturbed():
    clear_cache()
    return fingerprint()


def test_a_clock_that_leaps_changes_nothing(undisturbed, monkeypatch):
    hours = itertools.count(0, 3600)
    for clock in ("monotonic", "perf_counter", "process_time", "time"):
        monkeypatch.setattr(time, clock, lambda: next(hours))
    assert fingerprint() == undisturbed


def test_two_threads_agree_and_leave_the_interpreter_as_it_was(undisturbed):
    hook = sys.unraisablehook
    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(fingerprint) for _ in range(2)]
    assert [job.result() for job in jobs] == [undisturbed] * 2
    assert sys.unraisablehook is hook


def test_the_hash_seed_changes_nothing(undisturbed):
    code = f"import runpy; print(runpy.run_path({__file__!r})['fingerprint']())"
    environment = os.environ | {"PYTHONHASHSEED": "4321"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.strip() == undisturbed


def chain(size):
    """x feeds a leaky, reversible chain of fast states. Also the matrix of that chain."""
    forward, back, leak = np.random.default_rng(size).uniform(0.5, 2, (3, size))
    rates = {"a": forward, "b": back, "d": leak}
    parameters = {f"{name}{i}": k[i] for name, k in rates.items() for i in range(size)}
    equations = {"x": f"-x*z{size - 1}"}
    for i in range(size):
        gain = f"a{i - 1}*z{i - 1}" if i else "x"
        gain += f" + b{i + 1}*z{i + 1}" if i < size - 1 else ""
        equations[f"z{i}"] = f"({gain} - (a{i} + b{i} + d{i})*z{i})/eps"
    matrix = np.diag(forward[:-1], -1) + np.diag(back[1:], 1) - np.diag(forward + back + leak)
    start = dict.fromkeys(equations, 1)
    return Model(equations, start, parameters | {"eps": 0.01}, small="eps"), matrix


def test_a_hard_chain_falls_back_to_algebraic_states_with_the_right_numbers():
    model, matrix = chain(8)
    reduced = multiscale.reduce(model)
    assert len(reduced.constraints) == 8

    def at(z):
        point = dict(zip(reduced.constraints, z, strict=True))
        return Evaluator(reduced, constants(reduced) | point | {"x": 3.0})

    z = root(lambda z: [at(z)(e) for e in reduced.constraints.values()], np.ones(8), tol=1e-13).x
    expected = np.linalg.solve(matrix, -3 * np.eye(8)[0])
    np.testing.assert_allclose(z, expected, rtol=1e-9)
    assert at(z)(reduced.derivatives["x"]) == pytest.approx(-3 * expected[-1], rel=1e-9)


@pytest.mark.parametrize("size", [2, 4])
def test_short_and_long_formulas_give_the_same_first_correction(size):
    model, matrix = chain(size)
    fast = model.states[1:]
    # With A z0 + e x = 0, invariance gives A z1 = z0' = -z0 z0[-1].
    z0 = np.linalg.solve(matrix, -np.eye(size)[0])
    z1 = np.linalg.solve(matrix, -z0 * z0[-1])
    point = dict(zip(fast, z0, strict=True)) | {"x": 1.0}
    space, manifold, _ = algebra_of(model, point, fast, 1)

    def at(values):
        evaluate = Evaluator(model, constants(model) | {"x": 1.0})
        evaluate.known |= dict(zip(space.constraints, values, strict=True))
        for name, formula in space.definitions.items():
            evaluate.known[name] = evaluate(formula)
        return evaluate

    values = np.zeros(len(space.constraints))
    if space.constraints:
        values = root(lambda v: list(map(at(v), space.constraints.values())), values, tol=1e-13).x
    found = [at(values)(manifold[0][z] + 0.01 * manifold[1][z]) for z in manifold[0]]
    np.testing.assert_allclose(found, z0 + 0.01 * z1, rtol=1e-10)


@pytest.mark.parametrize(
    ("equation", "z"),
    [
        ("x - k*z - z^2", 1.0),
        ("z^2 - k*z - x", 3.0),
        ("z^2 - k*z - x", -1.0),
        ("x - z^2", -(3**0.5)),
        ("x + z^3", -(3 ** (1 / 3))),
        ("x - k*exp(2*z + 1)", (np.log(1.5) - 1) / 2),
        ("x - k^z", np.log2(3)),
        ("k - x*tanh(z)", np.arctanh(2 / 3)),
        ("k - x*sin(z)", np.pi - np.arcsin(2 / 3)),
        ("x - z^2.37", 3 ** (1 / 2.37)),
    ],
)
def test_a_quadratic_or_an_invertible_function_has_a_formula_on_its_branch(equation, z):
    equations = {"x": "-z", "z": f"({equation})/eps"}
    model = Model(equations, {"x": 3, "z": z}, {"k": 2, "eps": 0.01}, small="eps")
    space, *_ = algebra_of(model, {"x": 3, "z": z}, ["z"], 0)
    evaluate = Evaluator(model, constants(model) | {"x": 3.0})
    assert evaluate(space.definitions[symbol("z")]) == pytest.approx(z, rel=1e-12)


def test_factors_are_those_of_sympy():
    draw = random.Random(0)
    letters = sp.symbols("x k a")

    def polynomial():
        monomials = (sp.Mul(*draw.choices(letters, k=draw.randrange(3))) for _ in range(3))
        return sp.Add(*(draw.choice([-2, -1, 1, 3]) * m for m in monomials)) or sp.S.One

    for _ in range(20):
        p, q, r = polynomial(), polynomial(), polynomial()
        expr = sp.expand(p * q) / sp.expand(q * r) + draw.choice([0, sp.Rational(1, 3)])
        algebra = RationalFunctions(Budget(AMPLE))
        function = algebra.read(expr)
        above, below = (sp.factor_list(part)[1] for part in sp.fraction(sp.cancel(expr)))
        assert dict(algebra.factors(function)[1]) == dict(above) | {f: -n for f, n in below}
        assert sp.cancel(algebra.expression(function) - expr) == 0
        assert sp.cancel(algebra.expanded(function) - expr) == 0


@pytest.mark.parametrize(
    "text", ["(a + b + c + x)^900 + 1", "+".join(f"v{i}/(K{i} + x)" for i in range(60))]
)
def test_what_would_swell_is_given_up(text):
    with pytest.raises(GaveUp):
        RationalFunctions(Budget(100_000)).read(parse(text))


def test_high_powers_of_eps_cancel_or_the_refusal_says_that_they_might():
    def layer(rate):
        model = Model({"x": rate}, {"x": 1}, {"a": 1, "b": 1, "eps": 0.01}, small="eps")
        return scales.layer_field(model)[symbol("x")]

    assert layer("((x + eps)^2 - x*(x + 1) + x)/eps^2") == parse("2*x")
    with pytest.raises(ReductionError, match="too long to see whether"):
        layer("((x + a + b + eps)^900 - (x + a + b)^900)/eps^2")


def ring(size, volumes=1):
    """A reversible ring with its own rate constants, in compartments of some volumes."""
    x, a, b = ([symbol(f"{letter}{i}") for i in range(size)] for letter in "xab")
    volume = [symbol(f"V{i % volumes}") for i in range(size)]
    field = {}
    for i in range(size):
        gain = a[i - 1] * x[i - 1] + b[(i + 1) % size] * x[(i + 1) % size]
        field[x[i]] = (gain - (a[i] + b[i]) * x[i]) / volume[i]
    return field, {x[i]: volume[i] / volume[-1] for i in range(size)}


@pytest.mark.parametrize("volumes", [1, 3])
def test_a_large_network_keeps_its_conservation_law(volumes):
    field, weights = ring(300, volumes)
    assert [law.weights for law in linear_invariants([field], ())] == [weights]


def test_the_work_for_conservation_laws_grows_with_the_network():
    def calls(size):
        equations = {}
        for i in range(size):
            binding = f"on*S{i}*E{i} - off*C{i}"
            equations |= {f"S{i}": f"-({binding})", f"E{i}": f"-({binding})", f"C{i}": binding}
        model = Model(equations, dict.fromkeys(equations, 1), {"on": 1, "off": 1})
        count = itertools.count()
        clear_cache()
        sys.setprofile(lambda *_: next(count))
        try:
            gone = conserved_states(model, scales.inlined_field(model))
        finally:
            sys.setprofile(None)
        assert len(gone) == 2 * size
        return next(count)

    assert calls(100) < 13 * calls(10)


def test_a_law_may_depend_on_rate_constants():
    field = {parse("A"): parse("-(p + q)*A"), parse("B"): parse("p*A"), parse("C"): parse("q*A")}
    laws = [law.expression for law in linear_invariants([field], ())]
    assert laws == [parse("B + p*A/(p + q)"), parse("C + q*A/(p + q)")]


def test_a_law_that_is_too_long_is_left_out_with_a_warning():
    weight = parse("(a + b + c + d)^900 + 1")
    x, y, u, v = map(symbol, "xyuv")
    with pytest.warns(ReductionWarning, match="conservation law for y"):
        laws = linear_invariants([{x: -x, y: weight * x, u: -u, v: u}], ())
    assert [law.expression for law in laws] == [u + v]


def test_r0_takes_the_root_of_a_quadratic_equilibrium():
    equations = {"S": "L - m*S - h*S^2 - b*S*I", "I": "b*S*I - g*I"}
    model = Model(equations, {"S": 1, "I": 1}, {"L": 3, "m": 0.1, "h": 0.2, "b": 0.3, "g": 0.5})
    expected = parse("b*(sqrt(m^2 + 4*h*L) - m)/(2*h*g)")
    assert sp.simplify(multiscale.r0(model, "I").formula - expected) == 0
