import codecs

import numpy as np
import pytest

from multiscale import InputError, Model, Strata, load, read_table, save
from multiscale.formats.bundled import bundled

MODEL = """
time = 1
[strata]
table = "cells.csv"
axes = ["group"]
states = ["x"]
[initial]
x = "x0"
[equations]
x = "-rate*x"
"""
CLEAN = "group,x0,rate\nété,1200,0.5\n007,3,0.25\n"


def with_table(folder, data):
    (folder / "model.toml").write_text(MODEL)
    (folder / "cells.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return load(folder / "model.toml")


@pytest.mark.parametrize("name", bundled())
def test_every_example_saves_and_loads_again(name, tmp_path):
    save(load(name), tmp_path / "saved.toml")
    assert load(tmp_path / "saved.toml") == load(name)


def test_flows_matrices_and_constraints_save_and_load_again(tmp_path):
    matrix = {"axis": "age", "classes": ["old", "young"], "values": [[1, 2], [0, 0.1]]}
    model = Model(
        initial={"μ": "1/3", "y": 0},
        constraints={"y": "y^3 + y - sum(contact(μ, C))"},
        flows=[{"name": "ageing", "from": "μ", "to": "μ", "along": "age", "rate": "0.1*μ"}],
        strata=Strata({"age": ["young", "old"], "note": ["a", "b"]}, ["age"], ["μ"], {"C": matrix}),
        description='Two\nlines, "quoted"',
    )
    save(model, tmp_path / "saved.toml")
    assert load(tmp_path / "saved.toml") == model


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        codecs.BOM_UTF8 + CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "group;x0;rate\nété;1 200;0,5\n007;3;0,25\n;;\n",
        'Survey of 2008\n\n"Group", X0 , Rate,\n"été", 1200 , 0.5,\n\n007,3,2.5E-1,',
        "sep=;\ngroup;x0;rate\nété;1200;0.5\n007;3;0.25\n",
    ],
)
def test_a_table_as_people_save_it_reads_like_a_clean_one(data, tmp_path):
    table = with_table(tmp_path, data).strata.table
    assert table["group"].tolist() == ["été", "007"]
    np.testing.assert_array_equal([table["x0"], table["rate"]], [[1200, 3], [0.5, 0.25]])


def test_a_code_page_is_guessed_aloud(tmp_path):
    with pytest.warns(UnicodeWarning, match="line 2: not UTF-8"):
        assert with_table(tmp_path, CLEAN.encode("cp1252")).strata.table["group"][0] == "été"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "empty"),
        ("group,x0,rate\n", "no rows"),
        ("grope,x0,rate\na,1,2\n", "no column 'group'"),
        ("group,x0,rate\na,1,\n", "line 2, column 'rate': the value is missing"),
        ("group,x0,rate\na,1,2\nb,NaN,2\n", "line 3, column 'x0'"),
        ("group,x0,rate\na,1,0,5\n", "decimal comma"),
        ("group;x0;rate\na;1,200;2\n", "ambiguous"),
        ("group,x0,rate\na,1,2\nA,1,2\n", "only in case"),
        ("group,x0,rate\na,1,2\nTotal,1,2\n", "looks like a total"),
        ("group,x0,x0,rate\na,1,2,3\n", "two columns"),
        (CLEAN.encode() + b"\xe9,1,2", "line 4: the encoding is mixed"),
        (b"PK\x03\x04\x00\x00" + bytes(range(256)), "not a text file"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(data, message, tmp_path):
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[equations]\nx = -k*x", "expressions in quotes"),
        ("[parameters]\nk = 0,5", "with a point"),
        ("[equations]\nx = “-x”", "straight quotes"),
        ('[equation]\nx = "-x"', "Did you mean 'equations'"),
        ("format = 99", "Upgrade"),
    ],
)
def test_a_broken_model_file_gets_advice(text, message, tmp_path):
    (tmp_path / "model.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load(tmp_path / "model.toml")


@pytest.mark.parametrize("kind", ["labels", "numbers"])
def test_a_missing_column_is_named(kind, tmp_path):
    (tmp_path / "data.csv").write_text("days,I\n1,2\n")
    with pytest.raises(InputError, match=r"no column 'day'.*days"):
        getattr(read_table(tmp_path / "data.csv"), kind)("day")
