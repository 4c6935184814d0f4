"""The finished chunks of a sweep on disk, from which the same sweep resumes."""

import hashlib
import json
import re
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from multiscale.errors import InputError
from multiscale.formats import versions
from multiscale.formats.files import read_text, replacing, write_files
from multiscale.formats.model_file import from_toml
from multiscale.formats.model_writer import to_toml
from multiscale.model.model import Model
from multiscale.solvers.options import ABSOLUTE_UNIT
from multiscale.sweeps.designs import Design

# All that a kill can leave before sweep.json is written. The folder is deleted in the end.
_BEGUN = re.compile(r"model\.toml|\.(model\.\d+\.toml|sweep\.\d+\.json)")
# Format 1 has no atol_unit, since its atol was always absolute, and by default this.
_FORMER_ATOL = 1e-9


def _digest(column: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(column, "<f8").data).hexdigest()


def _folder_of(out: Path) -> Path:
    return out.with_name(f"{out.name}.parts")


def former_default(out: Path) -> float | None:
    """The atol with which a sweep of format 1 goes on, if it was begun at that time's default."""
    with suppress(InputError, ValueError, KeyError, TypeError):
        found = json.loads(read_text(_folder_of(out) / "sweep.json"))
        if (found["format"], found["atol"]) == (1, _FORMER_ATOL):
            return _FORMER_ATOL
    return None


class Store:
    """The folder `<out>.parts`, with sweep.json, model.toml and a file for each chunk.

    `chunk` is the number of runs in one. A resumed sweep keeps that of its first attempt.
    """

    def __init__(
        self,
        out: Path,
        model: Model,
        design: Design,
        times: np.ndarray,
        settings: dict[str, Any],
        chunk: int,
    ) -> None:
        self.folder, self.chunk = _folder_of(out), chunk
        self._text = to_toml(model)
        identity = {"design": {name: _digest(values) for name, values in design.items()}}
        self._identity = identity | {"times": _digest(times)} | settings
        if (self.folder / "sweep.json").exists():
            self._resume()
        elif self.folder.is_file() or not all(
            _BEGUN.fullmatch(p.name) for p in self.folder.glob("*")
        ):
            raise InputError(f"{self.folder} is in the way. Move it, or choose another output.")

    def _resume(self) -> None:
        advice = "Run the first command again, choose another output, or delete that folder."
        try:
            found = json.loads(read_text(self.folder / "sweep.json"))
            version, self.chunk = found.get("format"), found.get("chunk")
        except (ValueError, AttributeError):
            version, self.chunk = None, 0
        versions.check_format(version, versions.SWEEP_FOLDER, self.folder)
        if type(self.chunk) is not int or self.chunk < 1:
            raise InputError(f"{self.folder}: sweep.json is damaged. Delete that folder.")
        if version == 1:
            found["atol_unit"] = ABSOLUTE_UNIT
        changed = [name for name, value in self._identity.items() if found.get(name) != value]
        stored = self.folder / "model.toml"
        text = read_text(stored)
        if text != self._text and to_toml(from_toml(text, stored)) != self._text:
            changed.insert(0, "model")
        if changed:
            raise InputError(
                f"{self.folder} holds part of a sweep with a different {changed[0]}. {advice}"
            )

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:06}.npz"

    def has(self, index: int) -> bool:
        """A chunk that a crash of the machine cut short is done again."""
        try:
            with zipfile.ZipFile(self._path(index)) as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def put(self, index: int, answers: dict[str, Any]) -> None:
        if not (self.folder / "sweep.json").exists():
            write_files({self.folder / "model.toml": self._text})
            manifest = {"format": versions.SWEEP_FOLDER, "chunk": self.chunk} | self._identity
            write_files({self.folder / "sweep.json": json.dumps(manifest, indent=2)})
        flat = {f"{part}.{n}": v for part in ("values", "runs") for n, v in answers[part].items()}
        with replacing(self._path(index)) as temporary:
            np.savez(temporary, driver=answers["driver"], device=answers["device"], **flat)

    def get(self, index: int) -> dict[str, Any]:
        answers: dict[str, Any] = {"values": {}, "runs": {}}
        with np.load(self._path(index)) as archive:
            for key, array in archive.items():
                part, _, name = key.partition(".")
                answers[part] = answers[part] | {name: array} if name else str(array)
        return answers

    def remove(self) -> None:
        shutil.rmtree(self.folder)
