import gc
import os
import sys

import pytest

# Two workers share two cores, where the idle threads of one's BLAS would spin against the other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# sympy and JAX keep many objects alive, which the collector would otherwise walk again and again.
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """An empty cache of compiled code, so that the tests neither use nor fill the user's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MULTISCALE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `multiscale ...` or `tamanrasset ...`, and gives its status, output and errors."""

    def run(program, *arguments):
        monkeypatch.setattr(sys, "argv", [program, *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            __import__(f"{program}.cli", fromlist=["main"]).main()
        return stop.value.code, *capsys.readouterr()

    return run
