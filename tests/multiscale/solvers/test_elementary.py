import ctypes
import gc

import numpy as np
import pytest

from multiscale.solvers.native.elementary import VectorGraph
from multiscale.solvers.native.library import Library
from multiscale.solvers.native.vectors import WIDTH, Writer, in_place

SPECIAL = [0, 1, -1, 2, -2, 3, 0.5, -0.5, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308, 709.7]


def in_kernel(name, *columns):
    graph = VectorGraph()
    result = graph.apply(name, *(graph.input(i) for i in range(len(columns))))
    library = Library(Writer().module(in_place("f", {graph.input(0): result})))
    function = library.function("f", ctypes.c_void_p)
    padded = np.pad(columns, ((0, 0), (0, -len(columns[0]) % WIDTH)))
    blocks = np.ascontiguousarray(padded.reshape(len(columns), -1, WIDTH).transpose(1, 0, 2))
    for block in blocks:
        function(block.ctypes.data)
    return blocks[:, 0].ravel()[: len(columns[0])]


@pytest.mark.parametrize("name", ["exp", "log"])
def test_exp_and_log_agree_with_numpy(name):
    near_one = 1 + np.geomspace(1e-15, 0.5, 500) * [[1], [-1]]
    x = np.hstack(
        [SPECIAL, np.linspace(-750, 750, 5001), np.geomspace(1e-320, 1e308, 5001), *near_one]
    )
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(in_kernel(name, x), expected, rtol=1e-15, atol=1e-323)


def test_powers_agree_with_numpy_for_negative_and_zero_bases_too():
    bases, exponents = np.meshgrid(
        [0, 1, -1, -2.5, 1e-9, 0.3, 7, np.nan], [0, 1, 2, 3, -1, -2, 2.5]
    )
    with np.errstate(all="ignore"):
        expected = (bases**exponents).ravel()
    np.testing.assert_allclose(
        in_kernel("power", bases.ravel(), exponents.ravel()), expected, 2e-14
    )


def test_libraries_survive_being_collected_in_a_cycle():
    for value in range(20):
        graph, slots = VectorGraph(), np.zeros(WIDTH)
        library = Library(in_place("f", {graph.input(0): graph.constant(value)}))
        library.cycle = library
        library.function("f", ctypes.c_void_p)(slots.ctypes.data)
        gc.collect(1)
        assert slots.tolist() == [value] * WIDTH
