"""What each format stored still opens. The files in tests/stored are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import multiscale
from multiscale import InputError, load, load_result

STORED = Path(__file__).parents[2] / "stored" / "format-1"
TIMES = [0, 0.5, 1]


def exact(k=2):
    """x in the two cells of the stored model."""
    matrix = np.array([[-k, 0, 1], [0, -k - 1, 1], [25, 25, -100]])
    return np.array([expm(matrix * t) @ [1, 1, 0] for t in TIMES])[:, :2]


@pytest.mark.parametrize("name", ["model.toml", "paths.nc"])
def test_the_model(name):
    paths = multiscale.simulate(load(STORED / name), TIMES)
    assert paths["group"].values.tolist() == ["é", "=b"]
    np.testing.assert_allclose(paths["x"], exact(), rtol=1e-5)


def test_the_reduction():
    matrix = np.array([[-2, 0], [0, -3]]) + 1 / 4
    paths = multiscale.simulate(load(STORED / "reduced.toml"), TIMES)
    np.testing.assert_allclose(paths["x"], [expm(matrix * t).sum(1) for t in TIMES], rtol=1e-5)


def test_the_results():
    np.testing.assert_allclose(load_result(STORED / "paths.nc")["x"], exact(), rtol=1e-5)
    assert load_result(STORED / "verification.json")["verdict"] == "holds"


@pytest.mark.parametrize(("version", "unit"), [(1, "unit"), (2, "size")])
def test_the_sweep_resumes_with_the_tolerance_that_it_began_with(version, unit, tmp_path):
    folder = STORED.with_name(f"format-{version}") / "sweep.nc.parts"
    shutil.copytree(folder, tmp_path / "sweep.nc.parts")
    done = []
    result = multiscale.sweep(
        load(STORED / "model.toml"),
        {"k": [1, 2, 3, 4]},
        TIMES,
        out=tmp_path / "sweep.nc",
        progress=lambda runs, total: done.append(runs),
    )
    assert done == [2, 4]
    assert result.attrs["atol_unit"] == f"{unit} of each state"
    np.testing.assert_allclose(result["x"], [exact(k) for k in (1, 2, 3, 4)], rtol=1e-5)


@pytest.mark.parametrize("name", ["doses.toml", "doses.nc", "doses-reduced.toml"])
def test_a_model_with_events_and_a_start_time(name):
    """x' = -x up to eps = 1e-6. It gains 1 in 1991, 1992 and 1993, and is halved in 1993.5."""
    paths = multiscale.simulate(load(STORED.with_name("format-2") / name), [1994])
    assert paths["x"].item() == pytest.approx(np.exp(-np.arange(1, 5)).sum() / 2, rel=2e-5)


def test_only_a_model_with_a_new_key_is_written_as_format_2(tmp_path):
    plain = load(STORED / "model.toml")
    event = {"at": 1, "set": {"x": 0}}
    for model, version in (
        (plain, 1),
        (plain.replace(begin=-1), 2),
        (plain.replace(events=[event]), 2),
    ):
        multiscale.save(model, tmp_path / "model.toml")
        assert (tmp_path / "model.toml").read_text("utf-8").startswith(f"format = {version}\n")
        assert load(tmp_path / "model.toml") == model


def with_format(name, version, folder):
    """A copy of a stored file that states this version, or none."""
    stated, path = {} if version is None else {"format": version}, folder / name
    if name.endswith(".nc"):
        result = xr.load_dataset(STORED / name)
        del result.attrs["format"]
        result.assign_attrs(stated).to_netcdf(path, engine="h5netcdf")
    elif name.endswith(".json"):
        path.write_text(json.dumps({"verdict": "holds"} | stated))
    else:
        line = "" if version is None else f"format = {json.dumps(version)}\n"
        path.write_text((STORED / name).read_text("utf-8").replace("format = 1\n", line), "utf-8")
    return path


@pytest.mark.parametrize(
    ("name", "read"),
    [("model.toml", load), ("paths.nc", load), ("paths.nc", load_result), ("v.json", load_result)],
)
def test_no_version_means_1_and_a_newer_one_is_refused(name, read, tmp_path):
    for version, message in ((3, "newer than.*Upgrade"), (0, "from 1 up"), ("one", "from 1 up")):
        with pytest.raises(InputError, match=message):
            read(with_format(name, version, tmp_path))
    assert read(with_format(name, None, tmp_path))


@pytest.mark.parametrize("name", ["paths.nc", "verification.json"])
def test_a_result_that_is_cut_short_is_refused(name, tmp_path):
    data = (STORED / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match=name):
        load_result(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_file_from_windows_reads_like_a_clean_one(encoding, tmp_path):
    text = (STORED / "model.toml").read_text("utf-8").replace("\n", "\r\n")
    (tmp_path / "model.toml").write_bytes(text.encode(encoding))
    assert load(tmp_path / "model.toml") == load(STORED / "model.toml")
