"""Seeded random tables and model files: each is read rightly, or refused with an InputError."""

import csv
import io
import random
import warnings
from contextlib import suppress

import numpy as np
import openpyxl
import pytest

from multiscale import InputError, load, read_table, save
from multiscale.formats.bundled import bundled

LABELS = ["a", "été", "a,b", "x;y", 'say "hi"', "007", "=1+1", "15-19", "a|b", "μ", "l'an"]
PIECES = [*(bytes([c]) for c in b'\0\n\r\t",;|.=[]{}#-e9( '), b"\xff\xfe", b"\xef\xbb\xbf"]
PIECES += [b"\xc2\xa0", b"\xe9", b"nan", b"1e999", b"true", b"[]", b"{}", b"2008-01-31", b'""']


def damaged(draw, data):
    for _ in range(draw.randint(1, 4)):
        at, other = draw.randrange(len(data) + 1), draw.randrange(len(data) + 1)
        piece = draw.choice([*PIECES, b"", b"", data[other : other + 12]])
        data = data[:at] + piece + data[at + draw.choice([0, 0, 1, 2, 9]) :]
    return data


def random_table(draw):
    """The bytes, the labels and the numbers."""
    labels = draw.sample(LABELS, draw.randint(1, 6))
    values = [
        [round(draw.uniform(-1, 1) * 10 ** draw.randint(0, 5), draw.randint(0, 4)) for _ in "xy"]
        for _ in labels
    ]
    mark, pad = draw.choice(".,"), draw.choice(["", " "])
    rows = [draw.choice([["g", "x", "y"], ["G", "X", "Y"]])]
    rows += [
        [label, *(pad + repr(v).replace(".", mark) for v in row)]
        for label, row in zip(labels, values, strict=True)
    ]
    rows.insert(draw.randint(0, len(rows)), draw.choice([[], ["", "", ""]]))
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=draw.choice(",;\t|"),
        lineterminator=draw.choice(["\n", "\r\n", "\r"]),
        quoting=draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows(draw.choice([[], [["A title"]]]) + [row + [""] * len(pad) for row in rows])
    return text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"])), labels, values


def read(path):
    table = read_table(path, ["g", "x", "y"])
    return table.labels("g"), np.column_stack([table.numbers("x"), table.numbers("y")]).tolist()


def test_a_table_in_any_dialect_gives_its_values(tmp_path):
    draw, path, refused = random.Random(0), tmp_path / "table.csv", []
    for _ in range(1000):
        data, *expected = random_table(draw)
        path.write_bytes(data)
        try:
            assert [*read(path)] == expected, data
        except InputError as error:
            refused.append(str(error))
    assert len(refused) < 30
    assert all("ambiguous" in message for message in refused)


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_damaged_table_is_read_or_refused(kind, tmp_path):
    draw, path, refused = random.Random(1), tmp_path / f"table.{kind}", 0
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in (["g", "x", "y"], ["a", 1, 2.5]):
        book.active.append(row)
    book.save(buffer)
    for _ in range(count := 3000 if kind == "csv" else 200):
        clean = random_table(draw)[0] if kind == "csv" else buffer.getvalue()
        path.write_bytes(damaged(draw, clean))
        try:
            with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
                labels, values = read(path)
        except InputError as error:
            assert path.name in str(error)
            refused += 1
            continue
        assert np.shape(values) == (len(labels), 2) and np.isfinite(values).all()
    assert refused > count / 4


@pytest.mark.filterwarnings("ignore::UnicodeWarning")
def test_a_damaged_model_file_is_refused_or_saves_and_loads_again(tmp_path):
    draw, path, accepted = random.Random(2), tmp_path / "model.toml", 0
    files = []
    for name in bundled():
        save(load(name), path)
        files.append(path.read_bytes())
    for _ in range(2000):
        path.write_bytes(damaged(draw, draw.choice(files)))
        model = None
        with suppress(InputError):
            model = load(path)
        if model:
            save(model, path)
            assert load(path) == model
            accepted += 1
    assert accepted > 50
