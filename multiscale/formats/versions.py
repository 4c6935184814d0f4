"""The versions of the stored formats. A new one needs a reader for each earlier one."""

from typing import Any

import numpy as np

from multiscale.errors import InputError

MODEL = 2
RESULT = 1
SWEEP_FOLDER = 2
# A model with no `begin` and no events is written as this, so that earlier releases open it.
PLAIN_MODEL = 1


def check_format(found: Any, newest: int, place: object = "the file") -> None:
    """`found` is None for a file that states no version, which makes it version 1."""
    if isinstance(found, np.generic):
        found = found.item()
    if found is None:
        return
    if type(found) not in (int, float) or not (found >= 1 and found % 1 == 0):
        raise InputError(
            f"{place} has format {found!r:.40}, and a format is a whole number from 1 up. "
            f"This release writes format = {newest}."
        )
    if found > newest:
        raise InputError(
            f"{place} has format {found!r:.40}, which is newer than this release reads ({newest}). "
            "Upgrade multiscale."
        )
