"""The BioModels files that some experiments take. They are not part of the project."""

import os
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

VARIABLE = "BIOMODELS"
# SBML has no horizon, and most curated models have done something by this time.
HORIZON = 100.0


@contextmanager
def sbml_files(source: str | None) -> Iterator[list[Path]]:
    """The .xml files of a folder or a tar archive, by name. The default is that of the variable."""
    source = source or os.environ.get(VARIABLE)
    if not source or not Path(source).exists():
        raise SystemExit(f"Name a folder or an archive of SBML files, or set {VARIABLE} to one.")
    with tempfile.TemporaryDirectory() as unpacked:
        folder = Path(source)
        if folder.is_file():
            with tarfile.open(source) as archive:
                archive.extractall(unpacked, filter="data")
            folder = Path(unpacked)
        if not (files := sorted(folder.rglob("*.xml"))):
            raise SystemExit(f"{source} holds no .xml file.")
        yield files
