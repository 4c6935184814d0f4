"""The scheduler, each worker and the command have a process of their own."""

import os
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import multiscale
from multiscale import Model, save

RUNS = 800


class Shell:
    """Starts programs in a folder, and kills what is left of them in the end."""

    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.address = f"tcp://127.0.0.1:{port}"
        local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
        self.scheduler = self._start(f"distributed.cli.dask_scheduler --port {port} {local}")
        with Client(self.address, timeout=300, set_as_default=False):
            pass

    def _start(self, words, **settings):
        settings = {"stderr": subprocess.DEVNULL, "cwd": self.folder} | settings
        process = subprocess.Popen([sys.executable, "-m", *words.split()], text=True, **settings)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        # A command that hangs must fail the test, and not stop all the others.
        watchdog = threading.Timer(300, process.kill)
        watchdog.start()
        self._stack.callback(watchdog.cancel)
        return process

    def worker(self, **settings):
        local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
        words = f"distributed.cli.dask_worker {self.address} --nthreads 1 --no-nanny {local}"
        return self._start(words, **settings)

    def sweep(self):
        words = f"multiscale sweep decay.toml --grid k=0:3:{RUNS} --chunk 4 --out out.nc"
        return self._start(f"{words} --scheduler {self.address}", stderr=subprocess.PIPE)

    def chunks(self):
        return {path.name: path.stat().st_ino for path in self.folder.glob("*.parts/chunk-*")}


@pytest.fixture
def shell(tmp_path):
    save(Model({"x": "-k*x"}, {"x": 1}, {"k": 1}, time=1), tmp_path / "decay.toml")
    with ExitStack() as stack:
        yield Shell(tmp_path, stack)


def line_with(words, process):
    for line in process.stderr:
        if words in line:
            return line
    pytest.fail(f"The command ended without saying '{words}'.")


def test_a_sweep_waits_for_workers_and_outlives_a_worker_and_a_client(shell):
    command = shell.sweep()
    assert f"dask worker {shell.address}" in line_with("waiting", command)

    worker = shell.worker()
    line_with(f"of {RUNS} runs done", command)
    worker.kill()
    line_with("waiting", command)
    command.kill()
    command.wait()
    kept = shell.chunks()
    assert kept

    command = shell.sweep()
    assert line_with("runs done", command).startswith(f"{4 * len(kept)} of")
    shell.worker()
    command.communicate()
    assert command.returncode == 0
    found = xr.load_dataset(shell.folder / "out.nc")["x"].values[:, -1]
    np.testing.assert_allclose(found, np.exp(-np.linspace(0, 3, RUNS)), rtol=1e-5)


def test_a_worker_with_other_code_is_refused_and_a_lost_scheduler_is_named(shell):
    other = shell.folder / "other"
    shutil.copytree(Path(multiscale.__file__).parent, other / "multiscale")
    with (other / "multiscale/limits.py").open("a") as file:
        file.write("# Another release.\n")
    worker = shell.worker(cwd=other, env=os.environ | {"PYTHONPATH": str(other)})

    command = shell.sweep()
    assert "A worker has another multiscale" in command.communicate()[1]
    assert command.returncode == 2
    assert not shell.chunks()

    worker.kill()
    command = shell.sweep()
    line_with("waiting", command)
    shell.scheduler.kill()
    assert "scheduler is lost" in command.communicate()[1]
    assert command.returncode == 1
