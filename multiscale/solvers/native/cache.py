"""Compiled code on disk, so that a later process need not compile it again.

The cache changes how long a job takes and nothing else. An entry is found by a digest of the whole
program, of the compiler and of the processor, so it is what compiling would give. Whatever goes
wrong with it, the program is compiled as if there were no cache.

Its entries are code that will be run. So they are used only if they and their folder belong to
this user, and nobody else can write to them.
"""

import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import platformdirs

from multiscale import __version__

# Names another folder, or turns the cache off.
VARIABLE = "MULTISCALE_CACHE"
_OFF = ("off", "0", "false", "no", "none")

# A kernel takes some tens of kilobytes and a program of XLA about a megabyte.
MAX_BYTES = 256 * 2**20
MAX_ENTRIES = 2000

# Whole entries, and those of a writer that was killed. No other file is ever removed.
_OURS = re.compile(r"[0-9a-f]{64}\.code|multiscale-\w+\.partial")
_DIGEST_BYTES = 32


def key_of(parts: Iterable[str]) -> str:
    """The name of the entry for a program, from all that its compiled form depends on."""
    return hashlib.sha256("\0".join([__version__, *parts]).encode()).hexdigest()


def read(key: str) -> bytes | None:
    """The code that was stored under `key`. None if it is missing, damaged or not to be trusted."""
    with suppress(OSError):
        if (folder := _folder()) is None:
            return None
        path = folder / f"{key}.code"
        # Not through a link, and without waiting if it is a pipe.
        careful = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | careful)) as file:
            status = os.fstat(file.fileno())
            if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
                return None
            digest = file.read(_DIGEST_BYTES)
            code = file.read(min(status.st_size, MAX_BYTES))
        if digest == _digest(key, code):
            with suppress(OSError):
                # The entries that were used longest ago are the first to go.
                os.utime(path)
            return code
    return None


def write(key: str, code: bytes) -> None:
    """Store code, if the disk allows.

    The entry gets its name only once it is whole. Two processes that write it at once write the
    same program, so it does not matter which is last.
    """
    with suppress(OSError):
        if (folder := _folder()) is None:
            return
        handle, temporary = tempfile.mkstemp(".partial", "multiscale-", folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(key, code) + code)
            Path(temporary).replace(folder / f"{key}.code")
        finally:
            Path(temporary).unlink(missing_ok=True)
        _trim(folder)


def is_on() -> bool:
    return os.environ.get(VARIABLE, "").strip().casefold() not in _OFF


def _folder() -> Path | None:
    """The cache's folder, made if need be. None if the cache is off or others could write to it."""
    if not is_on():
        return None
    try:
        named = os.environ.get(VARIABLE) or platformdirs.user_cache_dir("multiscale", False)
        folder = Path(named).expanduser()
    except (RuntimeError, KeyError):
        # The user has no home.
        return None
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        # Windows has no such bits. There the default folder lies in the user's own profile.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _digest(key: str, code: bytes) -> bytes:
    """It covers the key, so that an entry under another's name counts as damaged."""
    return hashlib.sha256(key.encode() + code).digest()


def _trim(folder: Path) -> None:
    """Keep the entries that were used last, up to the limits."""
    entries = []
    for path in folder.iterdir():
        # Another process may be trimming too.
        with suppress(OSError):
            if _OURS.fullmatch(path.name):
                status = path.lstat()
                entries.append((status.st_mtime_ns, status.st_size, path))
    held = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), 1):
        held += size
        if held > MAX_BYTES or count > MAX_ENTRIES:
            with suppress(OSError):
                path.unlink()
