"""SBML's events, algebraic rules, rateOf and submodels, and numbers that are written whole."""

import numpy as np
import pytest
from roadrunner import RoadRunner
from sbml_text import algebraic, document, element, math, reaction, species

from multiscale import InputError, Model, load, reduce, save, simulate

TIMES = np.linspace(0, 2, 5)
DECAY = 6 * np.exp(-0.5 * TIMES)
FIXED = '<compartment id="V" size="2" spatialDimensions="3" constant="true"/>'


def parameters(**values):
    return "".join(
        f'<parameter id="{name}" constant="false"' + ("/>" if v is None else f' value="{v}"/>')
        for name, v in values.items()
    )


def event(when, early="true", initial="true", persistent="true", delay="", priority="", **values):
    parts = [f'<trigger initialValue="{initial}" persistent="{persistent}">{math(when)}</trigger>']
    parts += [f"<{k}>{math(v)}</{k}>" for k, v in (("delay", delay), ("priority", priority)) if v]
    assignments = "".join(element("eventAssignment", "variable", *pair) for pair in values.items())
    parts.append(f"<listOfEventAssignments>{assignments}</listOfEventAssignments>")
    return f'<event useValuesFromTriggerTime="{early}">{"".join(parts)}</event>'


def version_2(text):
    text = text.replace('version="1" ', 'version="2" ').replace("version1/core", "version2/core")
    return text.replace(' fast="false"', "")


@pytest.fixture
def solved(tmp_path):
    def solve(text, view=None):
        (tmp_path / "model.xml").write_text(text, "utf-8")
        return simulate(load(tmp_path / "model.xml", species=view), TIMES)

    return solve


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        (event("time >= 1", p="A"), [1, 1, *[DECAY[2] / 2] * 3]),
        (event("time > 1", p="7"), [1, 1, 1, 7, 7]),
        (event("time >= 0.5", delay="1", p="A"), [1, 1, 1, *[DECAY[1] / 2] * 2]),
        (event("time >= 0.5", "false", delay="1", p="A"), [1, 1, 1, *[DECAY[3] / 2] * 2]),
        (event("A > 2", p="7"), [1] * 5),
        (event("A > 2", initial="false", p="7"), [7] * 5),
        (event("A > 2", initial="false", delay="1", p="7"), [1, 1, 7, 7, 7]),
        (event("A > 2", initial="false", persistent="false", delay="1", p="7"), [1] * 5),
        (event("time >= 2", p="p + 1") * 2, [1, 1, 1, 1, 2]),
        (event("time >= 2", "false", p="p + 1") * 2, [1, 1, 1, 1, 3]),
        (
            event("time >= 2", priority="1", p="4") + event("time >= 2", priority="2", p="5"),
            [1, 1, 1, 1, 4],
        ),
    ],
    ids=range(11),
)
def test_what_an_event_means(solved, events, expected, tmp_path):
    found = solved(document(Parameters=parameters(p=1), Events=events))
    np.testing.assert_allclose(found["p"], expected, rtol=1e-5)
    save(load(tmp_path / "model.xml"), tmp_path / "again.xml")
    np.testing.assert_allclose(simulate(load(tmp_path / "again.xml"), TIMES)["p"], expected, 1e-5)


def test_an_event_that_changes_a_compartment_keeps_the_amounts(solved):
    held = species("A", 'initialConcentration="3"') + species("B", 'initialConcentration="1"')
    rules, events = element("rateRule", "variable", "B", "0"), event("time >= 1", V="8")
    text = document(Species=held, Reactions="", Rules=rules, Events=events)
    found = solved(text, "concentration")
    np.testing.assert_allclose([found["A"], found["B"]], np.outer([3, 1], [1, 1, 0.25, 0.25, 0.25]))


def test_algebraic_rules_are_matched_to_their_variables(solved):
    rules = algebraic("p + q - A") + algebraic("q - time") + algebraic("r^3 + r - p^3 - p")
    text = document(Compartments=FIXED, Parameters=parameters(p=None, q=5, r=None), Rules=rules)
    found = solved(text)
    np.testing.assert_allclose([found["p"], found["r"]], [DECAY / 2 - TIMES] * 2, rtol=1e-5)


def test_the_rate_of_a_concentration_in_a_growing_compartment(solved):
    rules = element("rateRule", "variable", "V", "V")
    rules += element("assignmentRule", "variable", "p", "rateOf(A) + rateOf(q)")
    found = solved(version_2(document(Parameters=parameters(p=None, q=1), Rules=rules)))
    np.testing.assert_allclose(found["p"], -1.5 * 3 * np.exp(-1.5 * TIMES), rtol=1e-5)


@pytest.mark.parametrize(
    "part",
    [
        {"InitialAssignments": '<initialAssignment symbol="A"/>'},
        {"Rules": '<assignmentRule variable="V"/><algebraicRule/>'},
        {"Events": event("time > 1", A="0").replace(math("0"), "")},
        {"Events": event("time > 1", A="0").replace(math("time > 1"), "")},
    ],
    ids=["start", "rules", "assignment", "trigger"],
)
def test_a_part_with_no_formula_has_no_effect(solved, part):
    np.testing.assert_allclose(solved(version_2(document(**part)))["A"], DECAY, rtol=1e-5)


def test_a_rational_stoichiometry_keeps_its_denominator(solved):
    half = '<cn type="rational"> 1 <sep/> 2 </cn>'
    half = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{half}</math>'
    text = (
        '<sbml level="2" version="4" xmlns="http://www.sbml.org/sbml/level2/version4"><model>'
        '<listOfCompartments><compartment id="V" size="1"/></listOfCompartments><listOfSpecies>'
        '<species id="B" compartment="V" initialAmount="0"/></listOfSpecies><listOfReactions>'
        '<reaction id="r"><listOfProducts><speciesReference species="B">'
        f"<stoichiometryMath>{half}</stoichiometryMath></speciesReference></listOfProducts>"
        f"<kineticLaw>{math('3')}</kineticLaw></reaction></listOfReactions></model></sbml>"
    )
    np.testing.assert_allclose(solved(text)["B"], 1.5 * TIMES)


def with_package(text, name, mark, prefix="p"):
    uri = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return text.replace("<sbml ", f'<sbml xmlns:{prefix}="{uri}" {prefix}:required="{mark}" ')


@pytest.mark.parametrize("name", ["qual", "unheard"])
@pytest.mark.parametrize("mark", ["true", " true ", "1"])
def test_a_required_package_is_refused(solved, name, mark):
    with pytest.raises(InputError, match=r"package '\w+' is not supported"):
        solved(with_package(document(), name, mark))


def test_a_note_on_a_package_or_a_broken_drawing_refuses_nothing(solved):
    note = '<p xmlns="http://www.w3.org/1999/xhtml">qual:required="true" /level3/version1/comp/</p>'
    text = document().replace("<model>", f"<model><notes>{note}</notes>")
    text = text.replace("</model>", "<p:listOfLayouts><p:nonsense/></p:listOfLayouts></model>")
    np.testing.assert_allclose(solved(with_package(text, "layout", "false"))["A"], DECAY, rtol=1e-5)


def composed(definitions):
    uses = "".join(f'<comp:submodel comp:id="{name}" comp:modelRef="part"/>' for name in "ab")
    model = f"<model><comp:listOfSubmodels>{uses}</comp:listOfSubmodels></model>"
    head = document().partition("<model>")[0]
    return with_package(f"{head}{model}{definitions}</sbml>", "comp", "true", "comp")


def inside(body):
    part = f'<comp:modelDefinition id="part">{body}</comp:modelDefinition>'
    return f"<comp:listOfModelDefinitions>{part}</comp:listOfModelDefinitions>"


def outside(source):
    part = f'<comp:externalModelDefinition comp:id="part" comp:source="{source}"/>'
    return f"<comp:listOfExternalModelDefinitions>{part}</comp:listOfExternalModelDefinitions>"


def test_submodels_are_flattened(solved, tmp_path):
    text = document(Reactions=reaction("decay", "V*k*A"))
    (tmp_path / "part.xml").write_text(text.replace("<model>", '<model id="one">'))
    for definitions in (inside(text.split("model>")[1][:-2]), outside("part.xml")):
        found = solved(composed(definitions))
        np.testing.assert_allclose([found["a__A"], found["b__A"]], [DECAY] * 2, rtol=1e-5)


CIRCLE = '<comp:submodel comp:id="again" comp:modelRef="part"/>'


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        (outside("../part.xml"), "not in the model's own folder"),
        (outside("urn:elsewhere"), "not in the model's own folder"),
        (outside("missing.xml"), "in its part 'missing.xml'"),
        (inside(f"<comp:listOfSubmodels>{CIRCLE}</comp:listOfSubmodels>"), "contains itself"),
    ],
    ids=range(4),
)
def test_a_submodel_that_cannot_be_had_is_refused(solved, definitions, message):
    with pytest.raises(InputError, match=message):
        solved(composed(definitions))


def test_timed_events_run_in_roadrunner_in_their_order(tmp_path):
    events = [
        {"at": "first", "every": 0.5, "until": 1.25, "set": {"x": "x + 1"}},
        {"at": [0.75, "first"], "set": {"x": "2*x"}},
    ]
    model = Model(None, {"x": 1}, {"first": -0.25}, events=events)
    expected = [1, 2, 6, 7, 7]
    assert simulate(model, TIMES)["x"].values.tolist() == expected
    save(model, tmp_path / "model.xml")
    assert simulate(load(tmp_path / "model.xml"), TIMES)["x"].values.tolist() == expected
    assert (
        RoadRunner(str(tmp_path / "model.xml")).simulate(0, 2, 5, ["x"])["x"].tolist() == expected
    )


def test_a_start_time_is_written_as_a_shift(tmp_path):
    events = [{"at": 1991, "set": {"x": "x + 1"}}]
    with pytest.warns(UserWarning, match="time 0 in the file is t = 1990"):
        save(Model({"x": "t"}, {"x": 0}, begin=1990, events=events), tmp_path / "model.xml")
    found = simulate(load(tmp_path / "model.xml"), TIMES)["x"]
    np.testing.assert_allclose(found, 1990 * TIMES + TIMES**2 / 2 + (TIMES >= 1))


def test_a_reduction_through_events_is_no_sbml(tmp_path):
    with pytest.raises(InputError, match="Save this model as TOML"):
        save(reduce(load("tmdd").with_values(time=1)), tmp_path / "model.xml")


@pytest.mark.parametrize("value", [0.1 + 0.2, 1 / 3, -np.pi * 1e-200, 1e300, 1e-310, 5e-324, 2.5])
def test_every_digit_is_written(value, tmp_path):
    definitions, title = {"d": value}, 'a bell\x07, a null\x00 and value="0.5"'
    model = Model({"x": 1}, {"x": value}, {"k": value}, definitions=definitions, description=title)
    save(model, tmp_path / "model.xml")
    again = load(tmp_path / "model.xml")
    assert again.parameters["k"] == value
    assert [again.initial["x"], again.definitions["d"]] == [model.initial["x"]] * 2
    assert again.description == 'a bell , a null  and value="0.5"'
