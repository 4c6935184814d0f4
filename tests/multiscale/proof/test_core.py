"""The trusted core accepts a true certificate, and rejects each way of spoiling one."""

import ast
from pathlib import Path

import mpmath
import numpy as np
import pytest
import sympy as sp
from flint import arb, arb_mat, arb_series, ctx, fmpq

import multiscale
from multiscale.model.nodes import symbol
from multiscale.model.parser import parse
from multiscale.proof import core
from multiscale.proof.attempt import equations_of
from multiscale.proof.core import theorem
from multiscale.proof.core.balls import (
    NotClosed,
    TooNarrow,
    column,
    largest_eigenvalue,
    rounded_up,
    working_precision,
)
from multiscale.proof.core.contraction import Ellipsoid
from multiscale.proof.core.equations import Equations, Form, Problem
from multiscale.proof.core.formulas import Formulas, Graph, OutOfScope, coefficients
from multiscale.proof.core.inclusion import Zonotope, advance
from multiscale.proof.core.layer import Basin, InnerStep, cross_inner, cross_tail, inner_start
from multiscale.proof.core.outer import OuterFront, OuterStep, cross
from multiscale.proof.search.bound import bound_certificate
from multiscale.proof.search.limit import full_pieces, limit_certificate
from multiscale.proof.search.stepping import Work
from multiscale.reduction.reduce import derive

T_B = 0.2


@pytest.fixture(autouse=True)
def precision():
    with working_precision():
        yield


def enzyme(**values):
    model = multiscale.load("michaelis_menten").with_values(values, time=2)
    return equations_of(derive(model, 0))


@pytest.fixture(scope="module")
def proof():
    """The equations of Michaelis-Menten, a certificate for its paths, those, and one for A."""
    with working_precision():
        equations = enzyme()
        paths = limit_certificate(equations, Work(1000))
        limit = theorem.Limit(equations, paths)
        return equations, paths, limit, bound_certificate(limit, T_B, Work(500), lambda text: None)


def changed(items, index, **changes):
    return [item._replace(**changes) if i == index else item for i, item in enumerate(items)]


def narrowed(item, factor):
    return [factor * width for width in item.tube]


def test_a_true_certificate_passes(proof):
    _, _, limit, bound = proof
    slow, outer = theorem.constants(limit, bound, T_B)
    # As eps tends to 0 the slow error peaks at 3/8 eps, just after the layer.
    assert 0.375 < slow < 1
    assert 0.3 < outer < 1


@pytest.mark.parametrize("part", ["layer", "reduced"])
def test_a_tube_that_is_too_narrow_for_a_path(proof, part):
    equations, paths, _, _ = proof
    pieces = getattr(paths, part)
    spoilt = changed(pieces, 3, tube=narrowed(pieces[3], 1e-3))
    with pytest.raises(TooNarrow):
        theorem.Limit(equations, paths._replace(**{part: spoilt}))


def test_a_basin_that_the_layer_may_leave(proof):
    equations, paths, _, _ = proof
    with pytest.raises(TooNarrow):
        theorem.Limit(equations, paths._replace(layer=paths.layer[:10]))


@pytest.mark.parametrize("part", ["inner", "tail", "outer"])
def test_a_tube_that_is_too_narrow_for_the_error(proof, part):
    _, _, limit, bound = proof
    old = getattr(bound, part)
    if part == "tail":
        spoilt = old._replace(tube=narrowed(old, 0.3))
    else:
        spoilt = changed(old, 5, tube=narrowed(old[5], 0.3))
    with pytest.raises(TooNarrow):
        theorem.constants(limit, bound._replace(**{part: spoilt}), T_B)


@pytest.mark.parametrize("power", [0, 1, 6])
@pytest.mark.parametrize("part", ["layer", "reduced"])
def test_a_wrong_approximate_solution(proof, part, power):
    equations, paths, _, _ = proof
    pieces = getattr(paths, part)
    wrong = np.array(pieces[3].coefficients)
    wrong[1, power] += 1e-6
    spoilt = changed(pieces, 3, coefficients=wrong.tolist())
    with pytest.raises(TooNarrow):
        theorem.Limit(equations, paths._replace(**{part: spoilt}))


def test_the_solution_of_another_model(proof):
    _, paths, limit, _ = proof
    with pytest.raises(TooNarrow):
        theorem.Limit(enzyme(**{"lambda": 0.500001}), paths)
    with pytest.raises(TooNarrow):
        theorem.error_at_own_eps(limit, full_pieces(enzyme(eps=0.0101), Work(1000)), T_B)


def test_a_wrong_solution_in_a_wide_tube_gives_a_wide_enclosure_of_the_right_one(proof):
    equations, paths, _, _ = proof
    pieces = []
    for piece in paths.reduced:
        wrong = np.array(piece.coefficients)
        wrong[0, 0] += 1e-4
        pieces.append(piece._replace(coefficients=wrong.tolist(), tube=[3e-3] * 2))
    limit = theorem.Limit(equations, paths._replace(reduced=pieces))
    s = (equations.to_states * limit.reduced.box(2.0, 2.0))[0, 0]
    # s + log(s) = 1 - t/2.
    assert s.contains(arb(1).lambertw())
    assert s.rad() > 1e-4


@pytest.mark.parametrize("frame", [np.eye(2), [[1, 0.9], [0, 0.1]], -np.eye(2)])
def test_a_repelling_stretch(frame):
    """The fast rotation is damped but for 0.485 < x < 0.515, where no eigenvalue is 0."""
    rate = "(1 - 2/(1 + ((x - 0.5)/0.015)^2))"
    rates = {"x": "1", "y": f"(-{rate}*y - z)/eps", "z": f"(y - {rate}*z)/eps"}
    model = multiscale.Model(rates, {"x": 0, "y": 0, "z": 0}, {"eps": 0.01}, small="eps", time=1)
    equations = equations_of(derive(model, 0))
    reduced = theorem.Limit(equations, limit_certificate(equations, Work(3000))).reduced

    def step(start, end, frame):
        eta = Ellipsoid(column([0, 0]), arb_mat([[1, 0], [0, 1]]), arb(0))
        front = OuterFront(start, Zonotope.of(column([0] * 3)), eta)
        proposed = OuterStep(end, [1.0] * 3, np.array(frame, float).tolist(), 1.0)
        return cross(equations, reduced, arb(1e-6), front, proposed)

    assert step(0.1, 0.11, np.eye(2)).states < 1e-6
    # The second has both its ends where the manifold attracts.
    for start, end in [(0.4999, 0.5001), (0.48, 0.52)]:
        with pytest.raises(NotClosed, match=r"could not be shown to attract|may be zero"):
            step(start, end, frame)
    with pytest.raises(NotClosed, match="could not be shown to attract"):
        step(0.4999, 0.5001, frame)


@pytest.mark.parametrize("handover", [1.5, 3, 6])
def test_step_2_holds_the_exact_solution_however_much_of_the_layer_is_left(handover):
    """x = exp(z - 1 - t), on curved fibres with G = (x, 1). So eps p = x - x z - exp(-1 - t)."""
    rates = {"x": "-x*z/eps", "z": "-z/eps + 1"}
    model = multiscale.Model(rates, {"x": 1, "z": 1}, {"eps": 0.01}, small="eps", time=1)
    x, z = symbol("x"), symbol("z")
    form = Form(sp.eye(2), sp.Matrix([-x, -1]), sp.Matrix([z]))
    equations, eps_max, end = Equations(Problem(model, []), form), arb(1e-3), 0.012
    limit = theorem.Limit(equations, limit_certificate(equations, Work(1000)))

    front = inner_start(equations, eps_max)
    for time in np.linspace(0, handover, 101)[1:].tolist():
        front, _, _ = cross_inner(equations, limit.layer, eps_max, front, InnerStep(time, [9, 9]))
    basin = Basin([2 * np.exp(-handover) + 0.01, 2.1 * np.exp(-handover) + 0.01], [[1.0]])
    after = cross_tail(equations, (limit.layer, limit.reduced), eps_max, front, end, basin).front

    p, eta = after.p.box(), after.eta.image(arb_mat([[1]]))[0, 0]
    assert handover < 6 or p[0, 0].rad() < 0.2
    for eps in (eps_max, eps_max / 3, eps_max / 1e6):
        z_end = eps + (1 - eps) * (-end / eps).exp()
        gap = (z_end - 1 - end).exp() * (1 - z_end) - (-1 - arb(end)).exp()
        assert p[0, 0].contains(gap / eps)
        assert p[1, 0].contains(0)
        assert eta.contains(z_end / eps)


def test_steps_that_leave_out_a_part_of_the_time(proof):
    equations, paths, limit, bound = proof
    with pytest.raises(NotClosed, match="do not cover"):
        theorem.Limit(equations, paths._replace(reduced=paths.reduced[:-1]))
    with pytest.raises(NotClosed, match="do not cover"):
        theorem.constants(limit, bound._replace(outer=bound.outer[:-1]), T_B)
    with pytest.raises(NotClosed, match="do not move forward"):
        theorem.constants(limit, bound._replace(outer=[bound.outer[0], *bound.outer]), T_B)
    with pytest.raises(NotClosed, match="not died out"):
        theorem.constants(limit, bound, bound.tail_end / 2)
    with pytest.raises(NotClosed):
        theorem.constants(limit, bound._replace(eps_max=10 * bound.eps_max), T_B)


def test_a_number_that_is_not_one(proof):
    _, _, limit, bound = proof
    for changes in ({"tube": [np.nan] * 2}, {"frame": [[np.nan]]}, {"pull": np.nan}):
        with pytest.raises(NotClosed):
            theorem.constants(limit, bound._replace(outer=changed(bound.outer, 0, **changes)), T_B)


def test_wrong_factors_and_a_sum_that_is_not_slow():
    model = multiscale.load("michaelis_menten")
    s, c = symbol("s"), symbol("c")
    form = Form(sp.eye(2), sp.Matrix([0, 1]), sp.Matrix([s - (s + 1) * c]))
    assert Equations(Problem(model, [s]), form).fast == 1
    with pytest.raises(OutOfScope, match="factored"):
        Equations(Problem(model, [s]), form._replace(constraints=sp.Matrix([s - s * c])))
    with pytest.raises(OutOfScope, match="conserve"):
        Equations(Problem(model, [s + c]), form)


def test_a_decimal_is_not_its_double():
    rates = {"x": "-k*x", "z": "(0.3*x - z)/eps"}
    model = multiscale.Model(rates, {"x": 0.7, "z": 0}, {"eps": 0.1, "k": 0.1}, small="eps", time=1)
    equations = equations_of(derive(model, 0))
    (field,) = equations.field(equations.start(arb(0))[0], equations.own_eps)
    for rate, exact in zip((equations.to_states * field).entries(), (-7, 210), strict=True):
        assert rate.overlaps(arb(fmpq(exact, 1000)))
        assert not rate.contains(arb(exact / 1000))


@pytest.mark.parametrize(
    ("number", "above"), [(fmpq(1, 3), 0.334), (fmpq(10**30 + 1, 10**31), 0.101), (fmpq(0), 0)]
)
def test_a_bound_is_rounded_up(number, above):
    assert rounded_up(arb(number)) == above


@pytest.mark.parametrize(
    "text",
    [
        "exp(-x^2)*sin(x)/cos(x)^3",
        "log(x)*x^1.3 + sqrt(x) + x^x",
        "tanh(x^2) + tan(x) + atan(2*x)*pi",
        "sinh(x) + cosh(2*x) + asin(x) + acos(x/2)",
    ],
)
def test_derivatives_and_series_agree_with_mpmath(text):
    expr, x, graph = parse(text), symbol("x"), Graph()
    inputs = graph.inputs(1)
    node = graph.read(expr, {x: inputs[0]})
    formulas = Formulas(graph, inputs, [[node]], graph.jacobian([node], inputs))
    with mpmath.workdps(40):
        expected = [float(c) for c in mpmath.taylor(sp.lambdify(x, expr, "mpmath"), 0.375, 9)]

    (series,), _ = formulas.values([arb_series([0.375, 1])])
    assert [float(c) for c in coefficients(series)] == pytest.approx(expected, rel=1e-13)
    value, slope = formulas(arb(0.37, 0.01))
    assert value[0, 0].contains(expected[0])
    assert slope[0, 0].contains(expected[1])
    assert float(formulas(arb(0.375))[1][0, 0]) == pytest.approx(expected[1], rel=1e-13)


@pytest.mark.parametrize("text", ["1/x", "log(x)", "sqrt(x)", "x^1.5"])
def test_a_function_at_the_edge_of_its_domain(text):
    graph = Graph()
    inputs = graph.inputs(1)
    formulas = Formulas(graph, inputs, [[graph.read(parse(text), {symbol("x"): inputs[0]})]])
    with pytest.raises(NotClosed):
        formulas(arb(0.5, 0.5))


@pytest.mark.parametrize("seed", range(6))
def test_an_inclusion_holds_solutions_whose_coefficients_jump(seed):
    draw = np.random.default_rng(seed)
    middle = draw.normal(size=(3, 3)) - np.diag([0, 1, 10.0 ** (seed + 1)])
    forcing, start, span, spread = draw.normal(size=3), draw.normal(size=3), 0.25, 0.05

    def balls(array):
        return arb_mat([[arb(x, spread) for x in row] for row in np.atleast_2d(array).tolist()])

    box = column(start.tolist())
    slope, tube = balls(middle), column([20] * 3)
    step = advance(Zonotope.of(box), slope, balls(forcing).transpose(), arb(span), tube)
    for _ in range(10):
        e = column([*start.tolist(), 1])
        for _ in range(4):
            rows = np.column_stack([middle, forcing]) + 0.999 * spread * draw.choice(
                [-1, 1], (3, 4)
            )
            e = (arb_mat([*rows.tolist(), [0] * 4]) * (span / 4)).exp() * e
            assert all(abs(e[i, 0] - box[i, 0]) < step.moved[i, 0] for i in range(3))
        assert all(step.end.box()[i, 0].contains(e[i, 0]) for i in range(3))


@pytest.mark.parametrize("seed", range(5))
def test_the_largest_eigenvalue_is_bounded_above(seed):
    draw = np.random.default_rng(seed)
    half = draw.normal(size=(4, 4)) - np.diag(10 ** draw.uniform(0, 4, 4))
    assert largest_eigenvalue(arb_mat((half + half.T).tolist())) > max(
        np.linalg.eigvalsh(half + half.T)
    )


def test_the_settings_of_flint_are_put_back():
    ctx.prec, ctx.cap = 53, 4
    with pytest.raises(NotClosed), working_precision():
        rounded_up(arb("nan"))
    assert (ctx.prec, ctx.cap) == (53, 4)


def test_the_core_imports_no_search_and_no_floating_point_library():
    trusted = ("multiscale.proof.core.", "multiscale.model.")
    for path in Path(core.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names = [node.module] if isinstance(node, ast.ImportFrom) else []
            names += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in names:
                assert not name.startswith(("numpy", "scipy", "jax"))
                assert not name.startswith("multiscale") or name.startswith(trusted)
