"""Whatever is wrong with the cache of compiled code costs a compilation, and nothing else."""

import ctypes
import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from multiscale.solvers.native import cache, library

posix = pytest.mark.skipif(os.name != "posix", reason="owners and modes are those of POSIX")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(monkeypatch):
    """Loads a function that adds a number, checks its result, and says if it was compiled."""
    calls, compile_ = [], library._compile
    monkeypatch.setattr(library, "_compile", lambda *given: calls.append(1) or compile_(*given))

    def load(number=1):
        calls.clear()
        code = library.Library(
            f"define i64 @f(i64 %x) #0 {{\n%y = add i64 %x, {number}\nret i64 %y\n}}"
        )
        assert code.function("f", ctypes.c_int64, returns=ctypes.c_int64)(40) == 40 + number
        return bool(calls)

    return load


def test_a_program_is_compiled_once_for_each_processor(folder, compiles, monkeypatch):
    assert [compiles(1), compiles(1), compiles(2), compiles(1)] == [True, False, True, False]
    generic = library.processor()[0], "", ""
    monkeypatch.setattr(library, "processor", lambda: generic)
    assert compiles(1)


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry, other: b"",
        lambda entry, other: entry[: len(entry) // 2],
        lambda entry, other: entry[:-1] + bytes([entry[-1] ^ 1]),
        lambda entry, other: other,
    ],
    ids=["empty", "cut short", "one bit", "another's entry"],
)
def test_a_damaged_entry_is_replaced(folder, compiles, damage):
    compiles(1)
    (entry,) = folder.iterdir()
    compiles(2)
    (other,) = set(folder.iterdir()) - {entry}
    entry.write_bytes(damage(entry.read_bytes(), other.read_bytes()))
    assert [compiles(1), compiles(1)] == [True, False]


@posix
@pytest.mark.parametrize("kind", ["folder", "pipe", "link"])
def test_an_entry_that_is_no_plain_file_is_not_read(folder, compiles, kind):
    compiles()
    (entry,) = folder.iterdir()
    moved = entry.rename(folder.parent / "elsewhere")
    {"folder": os.mkdir, "pipe": os.mkfifo, "link": lambda at: at.symlink_to(moved)}[kind](entry)
    assert compiles()


@posix
def test_a_write_that_runs_out_of_room_leaves_nothing(folder, compiles):
    import resource

    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limit[1]))
    try:
        compiled = compiles()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert compiled
    assert list(folder.iterdir()) == []


def test_a_read_only_cache_is_still_read(folder, compiles, monkeypatch):
    """The refusals are simulated, since no mode stops root."""

    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    compiles(1)
    monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    monkeypatch.setattr(cache.os, "utime", refuse)
    assert [compiles(1), compiles(2), compiles(2)] == [False, True, True]


def test_a_folder_that_cannot_be_made(folder, compiles):
    folder.write_text("mine")
    assert [compiles(), compiles()] == [True, True]
    assert folder.read_text() == "mine"


@pytest.mark.parametrize("word", ["off", "OFF", "0"])
def test_it_can_be_turned_off(word, compiles, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(cache.VARIABLE, word)
    assert [compiles(), compiles()] == [True, True]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="the place is that of Linux")
def test_by_default_it_is_private_in_the_users_cache_folder(compiles, tmp_path, monkeypatch):
    monkeypatch.delenv(cache.VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compiles()
    (entry,) = (tmp_path / "multiscale").iterdir()
    assert [path.stat().st_mode & 0o777 for path in (entry.parent, entry)] == [0o700, 0o600]


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_what_others_can_write_is_not_used(folder, compiles, mode):
    compiles(1)
    (entry,) = folder.iterdir()
    entry.chmod(mode)
    assert [compiles(1), compiles(1)] == [True, False]
    folder.chmod(mode)
    assert [compiles(1), compiles(2)] == [True, True]
    assert list(folder.iterdir()) == [entry]


@posix
def test_another_users_cache_is_not_used(folder, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert compiles()


@pytest.mark.parametrize(("bound", "value"), [("MAX_ENTRIES", 3), ("MAX_BYTES", 3500)])
def test_past_the_bound_the_least_recently_used_goes(folder, monkeypatch, bound, value):
    monkeypatch.setattr(cache, bound, value)
    keys = [cache.key_of([str(i)]) for i in range(4)]
    for age, key in enumerate(keys[:3]):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.code", (age, age))
    (folder / "notes.txt").write_bytes(bytes(10_000))
    cache.read(keys[0])
    cache.write(keys[3], bytes(1000))
    assert [cache.read(key) is not None for key in keys] == [True, False, True, True]
    assert (folder / "notes.txt").exists()


def test_a_reader_never_meets_half_an_entry(folder):
    key, code = cache.key_of(["one"]), os.urandom(200_000)
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda _: cache.write(key, code) or cache.read(key), range(100))
        assert set(found) == {code}


SOLVES = """
import sys, jax, multiscale
from multiscale.solvers.native import library

if sys.argv[1] == "no compiler":
    library._compile = jax.stages.Lowered.compile = None
model = multiscale.Model({"x": "-x^2"}, {"x": 1})
for driver in ("direct", "kernel", "xla"):
    print(multiscale.simulate(model, [2], driver=driver)["x"].item().hex())
"""


def test_processes_that_fill_it_at_once_or_use_it_or_go_without_give_the_same_digits(folder):
    def solve(place, mode="compiler"):
        environment = os.environ | {cache.VARIABLE: str(place), "OPENBLAS_NUM_THREADS": "1"}
        words = [sys.executable, "-c", SOLVES, mode]
        done = subprocess.run(words, env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    with ThreadPoolExecutor(3) as pool:
        printed = list(pool.map(solve, [folder, folder, "off"]))
    (digits,) = {*printed, solve(folder, "no compiler")}
    np.testing.assert_allclose(list(map(float.fromhex, digits.split())), [1 / 3] * 3, rtol=1e-5)
    assert {path.suffix for path in folder.iterdir()} == {".code"}
