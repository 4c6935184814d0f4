"""Interval arithmetic encloses every sampled value, tightly, on each namespace."""

import numpy as np
import pytest

from multiscale import Model
from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.graph import OPERATIONS, Graph, upstream
from multiscale.solvers.arithmetic.intervals import Interval, Intervals, enclose
from multiscale.solvers.arithmetic.namespace import NUMPY
from multiscale.solvers.arithmetic.recording import Recording

BOXES, SAMPLES = 400, 60
BINARY = {"add", "subtract", "multiply", "divide", "power", "minimum", "maximum"}
BINARY |= {"less", "less_equal", "equal", "not_equal", "at_most"}
BINARY |= {"exact_add", "exact_multiply", "exact_divide", "exact_power"}
LOGICAL = {"where", "logical_and", "logical_or", "logical_not"}


def boxes(rng):
    """Intervals of many sizes, often with whole ends such as 0, and points in them."""
    ends = rng.normal(size=(2, BOXES)) * 10 ** rng.uniform(-1, 1, BOXES)
    low, high = np.sort(np.where(rng.random((2, BOXES)) < 0.4, ends.round(), ends), axis=0)
    inside = low + (high - low) * rng.random((SAMPLES, BOXES))
    points = np.clip([low, high, 0 * low, *inside, *inside.round()], low, high)
    return Interval(low, high), rng.permuted(points, axis=0)


def formula(xp, op, a, b):
    if op not in LOGICAL:
        return getattr(xp, op)(*((a, b) if op in BINARY else (a,)))
    first, second = xp.less(a, 0.5), xp.less(0.0, b)
    args = {"where": (first, xp.sqrt(b), a), "logical_not": (first,)}.get(op, (first, second))
    return getattr(xp, op)(*args)


@pytest.mark.parametrize("plain", [None, 0, 1])
@pytest.mark.parametrize("op", OPERATIONS)
def test_every_defined_value_is_enclosed(op, plain):
    rng = np.random.default_rng(1)
    given, points = map(list, zip(boxes(rng), boxes(rng), strict=True))
    if plain is not None:
        given[plain] = points[plain] = given[plain].low
    with np.errstate(all="ignore"):
        values = formula(NUMPY, op, *points) + np.zeros((1, BOXES))
        found = formula(Intervals(), op, *given)
    low, high = (found.low, found.high) if isinstance(found, Interval) else (found, found)
    slack = 1e-14 * np.abs(np.nan_to_num(values))
    assert np.all(((low <= values + slack) & (values - slack <= high))[np.isfinite(values)])


@pytest.mark.parametrize("op", OPERATIONS)
def test_a_recording_gives_the_same_bounds(op):
    rng = np.random.default_rng(2)
    (a, _), (b, _) = boxes(rng), boxes(rng)
    graph = Graph()
    ends = [graph.input(i) for i in range(4)]
    found = formula(Intervals(Recording(graph)), op, Interval(*ends[:2]), Interval(*ends[2:]))
    values = dict(zip(ends, (a.low, a.high, b.low, b.high), strict=True))
    with np.errstate(all="ignore"):
        for node in upstream([found.low, found.high], values.__contains__):
            args = [values[arg] for arg in node.args]
            values[node] = getattr(NUMPY, node.op)(*args) if args else node.label
    expected = formula(Intervals(), op, a, b)
    np.testing.assert_allclose(values[found.low], expected.low, rtol=1e-14)
    np.testing.assert_allclose(values[found.high], expected.high, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "box", "expected"),
    [
        ("x^2", (-1, 2), (0, 4)),
        ("x^3", (-1, 2), (-1, 8)),
        ("1/x", (0, 2), (0.5, np.inf)),
        ("1/x", (-2, 0), (-np.inf, -0.5)),
        ("1/x", (-1, 2), (-np.inf, np.inf)),
        ("x*exp(1/x)", (0, 1), (0, np.inf)),
        ("sqrt(x)", (-1, 4), (0, 2)),
        ("sin(x)", (0, 2), (0, 1)),
        ("where(x > 1, 5, 7)", (0, 2), (5, 7)),
        ("where(x > 1, 5, 7)", (1.5, 2), (5, 5)),
        ("exp(-(x - 1)^2)", (-50, 50), (0, 1)),
    ],
)
def test_bounds_of_expressions(text, box, expected):
    model = Model(equations={"x": "d"}, definitions={"d": text}, initial={"x": 1})
    found = enclose(model, model.derivatives["x"], {"x": Interval(*map(np.float64, box))})
    assert (found.low, found.high) == expected


def test_a_mixing_matrix_of_either_sign_pairs_the_right_ends():
    link = CellMap(np.arange(2), np.arange(2), 2, np.array([[1.0, -2.0], [0.0, 3.0]]))
    xp = Intervals()
    found = xp.spread(link, xp.class_totals(link, xp.vector([Interval(0.0, 1.0), Interval(1, 2)])))
    assert [(x.low, x.high) for x in found] == [(-4, -1), (3, 6)]
