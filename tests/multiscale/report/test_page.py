import re

import pytest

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
