"""The 2008 survey's aggregate tables. SOURCE.md, beside them, says where they come from."""

import csv
from collections import Counter
from importlib.resources import files

GROUPS = ("PS", "HSH", "CPN")
ATTRIBUTES = {
    "age": ("<20", "20-24", "25-29", "30-34", "35-39", "40-44", "45+"),
    "education": ("illiterate", "primary", "middle", "secondary", "university", "not stated"),
    "marital": ("single", "married", "divorced", "widowed"),
    "sex": ("female", "male"),
    "occupation": ("none", "working"),
    "nationality": ("Algerian", "foreign"),
    "commune": ("Abalessa", "Ain Amguel", "Ain Guezzam", "Tazrouk"),
}

# Where the survey's classes go that the model does not have.
_PLACED = {
    **dict.fromkeys(("<15", "15-19"), "<20"),
    **dict.fromkeys(("45-49", ">49"), "45+"),
    **dict.fromkeys(("employee", "domestic worker", "labourer", "trader"), "working"),
    **dict.fromkeys(("student", "retired"), "none"),
}
_SEX_BY_DEFINITION = {"HSH": "male", "CPN": "female"}

PLACEMENT = (
    "People under 15 join the youngest age class, and people over 49 the oldest. Students and "
    "retired people have no occupation; every other occupation counts as working. HSH are men and "
    "CPN are women by definition. The nationality of HSH is not reported, and takes the shares of "
    "PS and CPN together. The one CPN whose nationality is unaccounted for is shared out in "
    "proportion. Any other class that a table leaves out is empty."
)


def _rows(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader(files(__name__).joinpath(name).read_text("utf-8").splitlines()))


def tested_and_positive() -> dict[str, tuple[int, int]]:
    """By group, migrants included."""
    return {row["group"]: (int(row["tested"]), int(row["positive"])) for row in _rows("groups.csv")}


def counts(group: str, attribute: str) -> dict[str, int]:
    """People tested, in the survey's own classes. Empty if the survey has no such table."""
    rows = (r for r in _rows("margins.csv") if (r["group"], r["attribute"]) == (group, attribute))
    return {row["class"]: int(row["count"]) for row in rows}


def shares(group: str, attribute: str) -> dict[str, float]:
    """The share of a group in each of the model's classes, placed as PLACEMENT says."""
    given = Counter(counts(group, attribute))
    if not given and attribute == "sex":
        given = Counter([_SEX_BY_DEFINITION[group]])
    elif not given:
        given = sum((Counter(counts(other, attribute)) for other in GROUPS), Counter())
    del given["unaccounted"]
    placed = dict.fromkeys(ATTRIBUTES[attribute], 0.0)
    for name, count in given.items():
        placed[_PLACED.get(name, name)] += count / given.total()
    return placed
