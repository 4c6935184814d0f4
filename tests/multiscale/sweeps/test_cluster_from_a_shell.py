"""The command reaches a cluster of which its own process knows nothing."""

import subprocess
import sys

import numpy as np
import xarray as xr
from distributed import LocalCluster

from multiscale import Model, save


def test_a_sweep_on_a_scheduler_given_by_its_address(tmp_path):
    save(Model({"x": "-k*x"}, {"x": 1}, {"k": 1}, time=1), tmp_path / "decay.toml")
    words = ["sweep", "decay.toml", "--grid", "k=0:3:7", "--chunk", "3", "--out", "out.nc"]
    settings = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", scheduler_port=0, **settings) as cluster:
        program = [sys.executable, "-m", "multiscale", *words, "--scheduler"]
        subprocess.run([*program, cluster.scheduler_address], cwd=tmp_path, check=True)
    found = xr.load_dataset(tmp_path / "out.nc")["x"].values[:, -1]
    np.testing.assert_allclose(found, np.exp(-np.linspace(0, 3, 7)), rtol=1e-5)
