"""Shared by the tests of models in the forms in which they are printed."""

import warnings
from pathlib import Path

import numpy as np
from oracles import scipy_solve, stacked

from multiscale import Model, ReductionWarning, load, reduce, simulate

CASES = Path(__file__).parent / "cases" / "forms"


def case(name):
    return load(CASES / f"{name}.toml")


def model(equations, initial, parameters=(), time=3, **more):
    parameters = {"eps": 0.01} | dict(parameters)
    return Model(equations, initial, parameters, small="eps", time=time, **more)


def quietly_reduced(full, order=0, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReductionWarning)
        return reduce(full, order, **options)


def solved(model, names, times):
    return stacked(simulate(model, times, rtol=1e-10), names)


def assert_follows(model, names, field, start, times, rtol=1e-7):
    """The solution of a model is that of a field written by hand."""
    expected = scipy_solve(field, start, times)
    np.testing.assert_allclose(solved(model, names, times), expected, rtol=rtol, atol=1e-9)


def observed_order(full, order, names, field, start, times, ladder):
    """The slope of the error of a reduction, from SciPy's solution of `field(t, y, eps)`."""
    reduced, errors = reduce(full, order), []
    for eps in ladder:
        exact = scipy_solve(lambda t, y, eps=eps: field(t, y, eps), start(eps), times(eps))
        found = solved(reduced.with_values({"eps": eps}), names, times(eps))
        errors.append(np.abs(found - exact).max())
    return np.polyfit(np.log(ladder), np.log(errors), 1)[0]
