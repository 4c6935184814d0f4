"""What a derived model says of itself, as lines of its description, so that it is saved with it."""

import re
from collections.abc import Collection, Mapping

_NOTE = "Rewritten: "
_MEANING = re.compile(r"^where (\w+) is (.*)\.$", re.MULTILINE)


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
