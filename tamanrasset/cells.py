"""The table of cells: each group's people, shared out over its classes."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any

from tamanrasset import survey
from tamanrasset.exposure import Factors

STRATA = ("none", "marginal", "crossed")


def cell_table(
    people: survey.Survey, strata: str, attributes: Sequence[str], factors: Factors | None = None
) -> tuple[dict[str, list[Any]], list[str]]:
    """The columns of the table, and which of them label the cells.

    `share` is a cell's part of its group. Positives are spread over a group in that proportion.
    """
    axes = ["group", "attribute", "category"] if strata == "marginal" else ["group", *attributes]
    rows = []
    for group in survey.GROUPS:
        tested, positive = people.groups[group]
        shares = {attribute: people.shares(group, attribute) for attribute in attributes}
        cells: list[tuple[tuple[str, ...], float]]
        if strata == "marginal":
            cells = [((a, name), share) for a in attributes for name, share in shares[a].items()]
        else:
            # The survey gives margins only, so crossing takes the attributes to be independent.
            crossed = product(*(shares[attribute].items() for attribute in attributes))
            cells = [(tuple(n for n, _ in cell), prod(s for _, s in cell)) for cell in crossed]
        for labels, share in cells:
            row: dict[str, Any] = dict(zip(axes, (group, *labels), strict=True))
            row |= {"share": share, "S0": share * (tested - positive), "I0": share * positive}
            row |= {f"is_{name}": float(name == group) for name in survey.GROUPS}
            if strata == "marginal":
                # Each person appears once for each attribute, and totals count one of them.
                row["counted"] = float(labels[0] == attributes[0])
            rows.append(row | (factors.of(row) if factors else {}))
    return {column: [row[column] for row in rows] for column in rows[0]}, axes
