import io
import sys

import numpy as np
import pandas as pd
import pytest
from oracles import scipy_solve, stacked
from roadrunner import RoadRunner
from sbml_text import algebraic, document, element, math, reaction, species

from multiscale import InputError, Model, load, reduce, save, simulate

TIMES = np.linspace(0, 2, 5)


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "model.xml").write_text(text, "utf-8")
        return tmp_path / "model.xml"

    return write


def paths(model, names):
    return stacked(simulate(model, TIMES, rtol=1e-10, atol=1e-12), names)


@pytest.mark.parametrize(("view", "size"), [("amount", 1), ("concentration", 2 + TIMES)])
def test_a_growing_compartment_a_local_parameter_and_stoichiometry(file, command, view, size):
    text = document(
        Rules=f'<rateRule variable="V">{math("t")}</rateRule>',
        Reactions=reaction("decay", "V*k*A", count=1.5),
    )
    options = f"--time 2 --points 5 --rtol 1e-10 --species {view}"
    table = pd.read_csv(
        io.StringIO(command("multiscale", "simulate", file(text), *options.split())[1])
    )
    A = 6 * np.exp(-TIMES / 2)
    np.testing.assert_allclose(table[["A", "B"]].T, np.array([A, 1.5 * (6 - A)]) / size, rtol=1e-7)


def test_functions_assignments_boundaries_conversion_and_piecewise(file):
    text = document(
        FunctionDefinitions=element("functionDefinition", "id", "f", "lambda(k, x, k*x^2)"),
        Species=species("A", 'initialAmount="1"', boundary="true")
        + species("B", 'initialAmount="0"', "true", more='conversionFactor="k"'),
        InitialAssignments=element("initialAssignment", "symbol", "A", "k - 4 + time"),
        Rules=element(
            "assignmentRule", "variable", "t", "piecewise(1, 0.5 < time && !(time > 1), 0)"
        ),
        Reactions=reaction("make", "t*f(k, A)"),
    )
    expected = [6 + 0 * TIMES, 7 * 4.5 * np.clip(TIMES - 0.5, 0, 0.5)]
    np.testing.assert_allclose(paths(load(file(text)), "AB"), expected, atol=1e-8)


def test_a_fast_reaction_is_at_equilibrium_from_the_start(file):
    text = document(
        Species="".join(
            species(n, f'initialAmount="{a}"', "true") for n, a in zip("ABC", "400", strict=True)
        ),
        Reactions=reaction("swap", "3*A - B", fast="true")
        + reaction("leak", "k*B", source="B", target="C"),
    )
    total = 4 * np.exp(-0.375 * TIMES)
    for model in (load(file(text)), reduce(load(file(text)))):
        np.testing.assert_allclose(paths(model, "AB"), [total / 4, 0.75 * total], rtol=1e-8)


def test_a_fast_reaction_that_turns_round(file):
    text = document(Reactions=reaction("swap", "piecewise(A, time < 0.7, -B)", fast="true"))
    np.testing.assert_allclose(paths(load(file(text)), "A"), [[0, 0, 6, 6, 6]], atol=1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document()[:-30], "cut short"),
        (document(Rules=algebraic("k - 1")), "overdetermined"),
        (document(Rules=algebraic("t - V")), "may fix 'V' or another"),
        (
            document(Reactions=reaction("late", "delay(A, 1)")),
            "in 'late', the SBML function 'delay'",
        ),
        (document(Reactions=reaction("wrong", "q*A")), "not valid SBML"),
        (document(Reactions=reaction("huge", "9^9^9^9")), "too large"),
        (document(Species=species("A", "") + species("B", "")), "in 'A', a value is"),
        (document().replace("<sbml", '<!DOCTYPE sbml SYSTEM "other.dtd"><sbml'), "DOCTYPE"),
        ("<a>" * 50_000, "nested"),
        ("<html/>", "not valid SBML"),
    ],
    ids=range(10),
)
def test_what_is_invalid_or_unsupported_exits_with_2(file, command, text, message):
    status, _, err = command("multiscale", "simulate", file(text), "--time", 1)
    assert status == 2
    assert message in err


def test_a_compartment_of_no_dimensions_keeps_its_size(file):
    text = document().replace('spatialDimensions="3"', 'spatialDimensions="0"')
    found = paths(load(file(text)), "A")
    np.testing.assert_allclose(found, [6 * np.exp(-0.5 * TIMES)], rtol=1e-8)


REMARKS = (
    '<notes><p xmlns="http://www.w3.org/1999/xhtml">Déjà vu:\n<notes>α</notes></p></notes>'
    '<annotation>\n<x:a xmlns:x="urn:x"><![CDATA[</annotation>]]><annotation/></x:a></annotation >'
)


def annotated(text):
    text = text.replace("<model>", f"<model>{REMARKS}")
    return text.replace("<kineticLaw>", f"<kineticLaw><notes/>{REMARKS[REMARKS.index('<anno') :]}")


def test_notes_and_annotations_change_nothing(file):
    found = paths(load(file(annotated(document()))), "A")
    np.testing.assert_allclose(found, [6 * np.exp(-0.5 * TIMES)], rtol=1e-8)


def test_an_error_after_annotations_has_the_line_of_the_file(file):
    text = annotated(document(Reactions=reaction("a", "A") + reaction("b", "A", source="C")))
    line = text[: text.index('species="C"')].count("\n") + 1
    with pytest.raises(InputError, match=f"line {line}:"):
        load(file(text))


@pytest.mark.parametrize("place", ["reaction", "function"])
def test_a_function_that_is_not_defined_is_refused(file, place):
    outer = element("functionDefinition", "id", "outer", "lambda(x, missing(x))")
    text = {
        "reaction": document(Reactions=reaction("decay", "missing(A)")),
        "function": document(FunctionDefinitions=outer, Reactions=reaction("decay", "outer(A)")),
    }[place]
    with pytest.raises(InputError, match="missing"):
        load(file(text))


def test_a_missing_extra_is_named(file, monkeypatch):
    path = file(document())
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(InputError, match="extra sbml"):
        load(path)


def in_roadrunner(model, folder, names):
    save(model, folder / "written.xml")
    runner = RoadRunner(str(folder / "written.xml"))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    return np.array(runner.simulate(0, 2, 5, list(names))).T


@pytest.mark.parametrize(("name", "order"), [("fast_binding", 1), ("implicit_manifold", 0)])
def test_a_reduced_model_runs_in_roadrunner(name, order, tmp_path):
    reduced = reduce(load(name), order)
    found = in_roadrunner(reduced, tmp_path, reduced.outputs)
    np.testing.assert_allclose(found, paths(reduced, reduced.outputs), atol=1e-7)


def test_flows_switches_and_greek_names_are_written(tmp_path):
    flows = [{"from": ["x", "x"], "to": "μ", "rate": "min(x, inf)*where(t < 1, 1, abs(μ))"}]
    model = Model(None, {"x": "2*inf", "μ": 0}, {"inf": 3}, flows=flows)
    expected = scipy_solve(
        lambda t, y: np.array([-2, 1]) * min(y[0], 3) * (1 if t < 1 else y[1]), [6, 0], TIMES
    )
    np.testing.assert_allclose(in_roadrunner(model, tmp_path, ["x", "mu"]), expected, atol=1e-6)
    np.testing.assert_allclose(
        paths(load(tmp_path / "written.xml"), ["x", "mu"]), expected, atol=1e-6
    )


@pytest.mark.parametrize("driver", ["direct", "kernel"])
def test_quotient_rem_and_factorial_are_exact(tmp_path, driver):
    expected = {"quotient(n, m)": 1, "rem(n, m)": 0, "quotient(-3*n, m)": -3, "rem(-n - 2, m)": -2}
    expected |= {"factorial(k)": 15511210043330985984000000, "factorial(k - 25)": 1}
    values = {"n": 49, "m": 49, "k": 25} | {f"x{i}": 0 for i in range(len(expected))}
    text = document(
        Species="",
        Reactions="",
        Parameters="".join(
            f'<parameter id="{name}" value="{value}" constant="false"/>'
            for name, value in values.items()
        ),
        Rules="".join(element("rateRule", "variable", f"x{i}", f) for i, f in enumerate(expected)),
    )
    path = tmp_path / "whole.xml"
    path.write_text(text.replace('version="1" ', 'version="2" ').replace("version1", "version2"))
    found = simulate(load(path), [1], driver=driver)
    ends = [found[f"x{i}"].item() for i in range(len(expected))]
    assert ends == pytest.approx(list(expected.values()), rel=1e-12)
