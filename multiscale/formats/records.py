"""The record that goes beside a CSV result, since the table itself holds the numbers alone."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from multiscale import __version__
from multiscale.formats import versions
from multiscale.formats.files import replacing


@contextmanager
def replacing_with_record(table: Path, attributes: Mapping[Any, Any]) -> Iterator[Path]:
    """A temporary path for `table`. Its `attributes` go to the same name with .json added.

    Neither file replaces an earlier one until both are written.
    """
    record = {"format": versions.RESULT, "multiscale": __version__}
    record |= {str(name): value for name, value in attributes.items()}
    text = json.dumps(record, indent=2, ensure_ascii=False, default=_as_json)

    beside = table.with_name(f"{table.name}.json")
    with replacing(beside) as for_record, replacing(table) as for_table:
        for_record.write_text(text + "\n", encoding="utf-8")
        yield for_table


def _as_json(value: Any) -> Any:
    """Users may add attributes of any type to a Dataset."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
