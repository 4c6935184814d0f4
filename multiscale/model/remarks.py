"""What a derived model says of itself, as lines of its description, so that it is saved with it."""

import re
import warnings
from collections.abc import Collection, Mapping

from multiscale.errors import ReductionWarning

_NOTE = "Rewritten: "
_MEANING = re.compile(r"^where (\w+) is (.*)\.$", re.MULTILINE)
HOLDS_THE_START = (
    "Conserved totals or frozen states hold the start of the full model as numbers, so they do not "
    "follow a new start. To vary one, search again with it among the conditions."
)


def warn_of_a_new_start(description: str) -> None:
    if HOLDS_THE_START in description:
        warnings.warn(HOLDS_THE_START, ReductionWarning, stacklevel=3)


def notes_in(description: str) -> list[str]:
    """What was done to the user's model on the way to this one."""
    lines = description.splitlines()
    return [line.removeprefix(_NOTE) for line in lines if line.startswith(_NOTE)]


def meanings_in(description: str) -> dict[str, str]:
    """For each name that the user did not write, what it stands for."""
    return dict(_MEANING.findall(description))


def remarked(
    description: str,
    note: str | None = None,
    meanings: Mapping[str, str] | None = None,
    names: Collection[str] | None = None,
) -> str:
    """The remarks of a description with some more. With `names`, other meanings are dropped."""
    notes = dict.fromkeys([*notes_in(description), *([note] if note else [])])
    known = meanings_in(description) | dict(meanings or {})
    lines = [_NOTE + text for text in notes]
    lines += [f"where {n} is {text}." for n, text in known.items() if names is None or n in names]
    return "\n".join(lines)
