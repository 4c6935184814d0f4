"""Names and labels stay text in LaTeX, figures and notebooks."""

import io

import numpy as np
import pytest
from matplotlib import mathtext
from matplotlib.figure import Figure

import multiscale
from multiscale import Model
from multiscale.report.drawing import label

MARKUP = "<b>$x$</b>"


def right_side(*names):
    model = Model({"x": " + ".join(names)}, {"x": 1}, dict.fromkeys(names, 1))
    return model.latex().splitlines()[1].partition("&= ")[2]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("μ_PS", r"\mu_{\mathrm{PS}}"),
        ("Δ2", r"\Delta_{2}"),
        ("k_on_1", r"k_{\mathrm{on},1}"),
        ("_x", r"\mathrm{\_x}"),
        ("t_", r"\mathrm{t\_}"),
        ("décès", r"\text{décès}"),
        ("input", r"\mathrm{input}"),
        ("βmax", r"{\beta}\mathrm{max}"),
    ],
)
def test_a_name_in_latex(name, expected):
    assert right_side(name) == expected
    mathtext.math_to_image(f"${expected}$", io.BytesIO(), format="svg")


def test_names_that_would_look_alike_are_told_apart():
    names = ["k1", "k_1", "k__1", "k₁", "mu", "μ", "eps", "ε", "epsilon", "x_", "a_b", "a_b_"]
    assert len(set(right_side(*names).split(" + "))) == len(names)


def test_a_label_is_no_formula_and_fits():
    assert label(r"$\oops$") == r"\$\oops\$"
    assert label("a" * 99 + "_12") == "a" * 15 + "…aaaaa_12"


def test_results_draw_on_given_axes_and_show_in_a_notebook():
    model = Model({"_x": "-k*_x"}, {"_x": 1}, {"k": 2}, time=1, name=MARKUP)
    times = np.linspace(0, 1, 5)
    fit = multiscale.fit(model, {"t": times, "_x": np.exp(-3 * times)}, "k", starts=1)
    scales = multiscale.timescales(model)
    first, second, third = Figure().subplots(3)
    assert multiscale.plot_paths(multiscale.simulate(model, times), ax=first) is first
    assert (fit.plot(ax=second), scales.plot(third)) == (second, third)
    for ax, rate in ((first, 2), (second, 3)):
        t, x = ax.lines[0].get_data()
        np.testing.assert_allclose(x, np.exp(-rate * t), rtol=1e-5)
        assert [text.get_text().strip() for text in ax.get_legend().texts] == ["_x"]
    for result in (fit, scales):
        assert "&lt;b&gt;$x$&lt;/b&gt;" in result._repr_html_()
        assert MARKUP in repr(result)


def test_words_in_a_product_stay_apart():
    model = Model({"x": "rate*share"}, {"x": 1}, {"rate": 1, "share": 1})
    assert r"\mathrm{rate}\, \mathrm{share}" in model.latex()
