import re
from dataclasses import replace

import pytest
from matplotlib.figure import Figure

from multiscale import Section, load, verify

MARKUP = "<script>alert(1)</script>"


@pytest.mark.parametrize(
    ("name", "verdict", "figures"),
    [
        ("linear_threshold", "holds", 5),
        ("van_der_pol", "fails", 3),
        ("repelling", "fails", 0),
    ],
)
def test_the_page_stands_alone_and_keeps_text_as_text(name, verdict, figures, tmp_path):
    result = verify(load(name).replace(name=MARKUP, description=MARKUP))
    result.write_report(tmp_path, sections=[Section(MARKUP, [MARKUP], table=[[MARKUP], [MARKUP]])])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="(.*?)"', page))
    assert page.index(f"The reduction {verdict}") < page.index("Hypotheses")
    assert len(list(tmp_path.glob("*.png"))) == page.count("image/png") == figures
    assert "<script" not in result._repr_html_()
    assert f"The reduction {verdict}" in result._repr_html_()
    assert load(tmp_path / "verification-model.toml") == result.model


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_report_replaces_an_earlier_one_whole_or_not_at_all(tmp_path):
    drawn, broken, result = Figure(), Figure(), verify(load("repelling"))
    broken.text(0, 0, r"$\oops$")
    result.write_report(tmp_path, sections=[Section(n, figures={"": drawn}) for n in "ab"])
    (tmp_path / "a-copy.png").write_bytes((tmp_path / "a.png").read_bytes())
    (tmp_path / "b.png").write_bytes(b"retouched")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="oops"):
        replace(result, reason="new").write_report(
            tmp_path, sections=[Section("c", figures={"": broken})]
        )
    assert contents(tmp_path) == before
    result.write_report(tmp_path)
    assert before.keys() - contents(tmp_path).keys() == {"a.png"}
