"""The 2008 survey's aggregate tables. SOURCE.md, beside them, says where they come from."""

import csv
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files

from multiscale import InputError

GROUPS = ("PS", "HSH", "CPN")
ATTRIBUTES = {
    "age": ("<20", "20-24", "25-29", "30-34", "35-39", "40-44", "45+"),
    "education": ("illiterate", "primary", "middle", "secondary", "university", "not stated"),
    "marital": ("single", "married", "divorced", "widowed"),
    "sex": ("female", "male"),
    "occupation": ("none", "working"),
    "nationality": ("Algerian", "foreign"),
    "commune": (),
}

# Where the survey's classes go that the model does not have.
PLACED = {
    **dict.fromkeys(("<15", "15-19"), "<20"),
    **dict.fromkeys(("45-49", ">49"), "45+"),
    **dict.fromkeys(("employee", "domestic worker", "labourer", "trader"), "working"),
    **dict.fromkeys(("student", "retired"), "none"),
}
_SEX_BY_DEFINITION = {"HSH": "male", "CPN": "female"}

PLACEMENT = (
    "People under 15 join the youngest age class, and people over 49 the oldest. Students and "
    "retired people have no occupation; every other occupation counts as working. HSH are men and "
    "CPN are women by definition. A group with no table for an attribute takes the shares of the "
    "others together. People who are unaccounted for are shared out in proportion. Any other "
    "class that a table leaves out is empty."
)
GAPS_IN_2008 = " The nationality of HSH is not reported, and that of one CPN is unaccounted for."


def _rows(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader(files(__name__).joinpath(name).read_text("utf-8").splitlines()))


def tested_and_positive(by: str) -> dict[str, tuple[int, int]]:
    """By "group" or by "commune", migrants included."""
    return {row[by]: (int(row["tested"]), int(row["positive"])) for row in _rows(f"{by}s.csv")}


@dataclass(frozen=True)
class Survey:
    """`groups` has the tested and the positives. `file` is None for the survey of 2008."""

    groups: Mapping[str, tuple[int, int]]
    margins: Mapping[tuple[str, str], Mapping[str, int]]
    file: str | None = None

    def counts(self, group: str, attribute: str) -> Mapping[str, int]:
        """People tested, in the survey's own classes. Empty if it has no such table."""
        return self.margins.get((group, attribute), {})

    def shares(self, group: str, attribute: str) -> dict[str, float]:
        """The share of a group in each of the model's classes, placed as PLACEMENT says."""
        given = Counter(self.counts(group, attribute))
        pooled = sum((Counter(self.counts(other, attribute)) for other in GROUPS), Counter())
        del given["unaccounted"], pooled["unaccounted"]
        if not given.total() and attribute == "sex" and group in _SEX_BY_DEFINITION:
            given = Counter([_SEX_BY_DEFINITION[group]])
        given = +given or pooled
        if not given:
            raise InputError(
                f"{self.file} has no counts by {attribute}. Add them, or use no strata."
            )
        placed = dict.fromkeys(ATTRIBUTES[attribute] or pooled, 0.0)
        for name, count in given.items():
            placed[name if name in placed else PLACED[name]] += count / given.total()
        return placed


def bundled() -> Survey:
    margins: dict[tuple[str, str], dict[str, int]] = {}
    for row in _rows("margins.csv"):
        margins.setdefault((row["group"], row["attribute"]), {})[row["class"]] = int(row["count"])
    return Survey(tested_and_positive("group"), margins)
