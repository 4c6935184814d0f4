import sys

import pytest


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `multiscale ...` or `tamanrasset ...`, and gives its status, output and errors."""

    def run(program, *arguments):
        monkeypatch.setattr(sys, "argv", [program, *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            __import__(f"{program}.cli", fromlist=["main"]).main()
        return stop.value.code, *capsys.readouterr()

    return run
