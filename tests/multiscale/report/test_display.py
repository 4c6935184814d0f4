"""Results are legible on axes and in notebooks."""

import re
from itertools import pairwise

import numpy as np
import pytest

import multiscale
from multiscale.report.drawing import figure, set_scales

SECTION = r"<input([^>]*)><label[^>]*>([A-Za-z ]+):"


@pytest.mark.parametrize("decades", [0.5, 1, 1.5, 1.9, 6])
def test_labels_on_a_log_axis_do_not_collide(decades):
    ax = figure().add_subplot()
    set_scales(ax, "log", "log")
    ax.set_xlim(1.1e-3, 1.1e-3 * 10**decades)
    ax.figure.draw_without_rendering()
    boxes = [
        text.get_window_extent() for text in ax.get_xticklabels(which="both") if text.get_text()
    ]
    shown = sorted((b.x0, b.x1) for b in boxes if ax.bbox.containsx(np.mean(b.intervalx)))
    assert len(shown) >= 2
    assert all(left[1] < right[0] for left, right in pairwise(shown))


@pytest.mark.parametrize("job", [multiscale.simulate, multiscale.simulate_stochastic])
def test_a_notebook_does_not_unfold_the_model_file(job):
    page = job(multiscale.load("sir"), [1])._repr_html_()
    folded = {name: "checked" not in box for box, name in re.findall(SECTION, page)}
    assert (folded["Data variables"], folded["Attributes"]) == (False, True)


def test_each_nested_layer_is_reported():
    basin = multiscale.verify(multiscale.load("three_scales")).hypotheses[3]
    assert basin.detail.endswith("y = 0, z = 0; the next, slower one at x = 2, y = 1.")
