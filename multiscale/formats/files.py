"""Reading text in the encodings that people save, and writing without losing what was there."""

import codecs
import os
import shutil
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from multiscale import limits
from multiscale.errors import InputError, suggest

# UTF-32 comes first, since its little-endian mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# An encoding with no mark is guessed from so many bytes.
_SAMPLED_BYTES = 200


def read_text(path: Path) -> str:
    """The text of a UTF-8, UTF-16 or Windows-1252 file, with plain line ends."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the path of a file in it.")
        size = path.stat().st_size
        with path.open("rb") as file:
            # A pipe or a device has no size.
            data = b"" if size > limits.FILE_BYTES else file.read(size or limits.FILE_BYTES + 1)
    except FileNotFoundError:
        beside = [p.name for p in path.parent.glob("*")]
        advice = suggest(path.name, beside, "Check the path.")
        raise InputError(f"{path}: no such file. {advice}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Check the path.") from None
    limits.check(max(size, len(data)), limits.FILE_BYTES, "bytes", "Is it the right file?", path)
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                _check_code_page(path, data)
            text = text.lstrip("\ufeff").rstrip("\x1a")
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: this is not a text file. Save it as text (CSV or TOML) in UTF-8.")


def _check_code_page(path: Path, data: bytes) -> None:
    """A file does not say which code page it has, so the guess is never silent."""
    marked = data.decode("utf-8", "replace")
    line = marked.count("\n", 0, marked.index("\ufffd")) + 1
    if not marked.replace("\ufffd", "").isascii():
        raise InputError(
            f"{path}, line {line}: the encoding is mixed or unknown. Save it as UTF-8."
        )
    warnings.warn(
        f"{path}, line {line}: not UTF-8, so it is read as Western European (Windows-1252). If "
        "letters come out wrong, save it as UTF-8.",
        UnicodeWarning,
        stacklevel=2,
    )


def _encodings(data: bytes) -> tuple[str, ...]:
    """Those to try, in order."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)

    # With no mark, UTF-16 shows by the zero byte of each Latin letter, and by which half has it.
    head = data[:_SAMPLED_BYTES]
    if head.count(0) > len(head) / 4:
        zeros_come_second = head[1::2].count(0) > head[::2].count(0)
        return ("utf-16-le" if zeros_come_second else "utf-16-be",)
    return "utf-8", "cp1252"


def is_netcdf(path: Path) -> bool:
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4) == b"\x89HDF"
    return False


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {path}: {error.strerror}. Choose another place."
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is written in full.

    A link stays a link, and the file that it leads to keeps its permissions.
    """
    make_folder(path.parent)
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        target = Path(os.path.realpath(path))
        mark = f"{os.getpid()}{threading.get_native_id()}"
        temporary = target.parent / f".{target.stem[:50]}.{mark}{path.suffix}"
        try:
            yield temporary
            # Else a power cut could leave the new name on an empty file.
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from None


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """No file is replaced until all are written, so a folder never mixes two runs by a failure."""
    with ExitStack() as stack:
        for path, content in contents.items():
            data = content.encode() if isinstance(content, str) else content
            stack.enter_context(replacing(path)).write_bytes(data)
