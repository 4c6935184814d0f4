"""A reduction as text and as JSON."""

from typing import Any

import numpy as np

from multiscale.formats.provenance import record
from multiscale.model.printer import to_text
from multiscale.model.remarks import meanings_in, notes_in
from multiscale.reduction.reduce import ReducedModel
from multiscale.report.text import wrapped

_MOST_BRANCHES = 4


def starts(reduced: ReducedModel) -> str:
    """Those of the differential states, in a line, with totals for the cells."""
    parts = []
    for name, value in reduced.start.items():
        if name in reduced.derivatives:
            label = f"sum({name})" if np.ndim(value) else name
            parts.append(f"{label} = {np.sum(value):.7g}")
    return ", ".join(parts)


def slow_and_fast(reduced: ReducedModel) -> list[str]:
    slow = "; ".join(map(to_text, reduced.slow)) or "no sum of states"
    return [
        f"Fast: {', '.join(reduced.fast) or 'nothing'}",
        f"Slow (unchanged by the layer): {slow}",
    ]


def reduction_text(reduced: ReducedModel) -> str:
    full = reduced.full
    lines = [f"{full.name}, reduced at order {reduced.order} in {', '.join(full.small)}"]
    lines += [*map(wrapped, [*notes_in(reduced.description), *slow_and_fast(reduced)]), ""]
    lines += [f"  {line}" for line in str(reduced).splitlines()]
    lines.append("")
    if reduced.derivatives:
        lines.append(wrapped(f"Start, after the layer: {starts(reduced)}"))
    if others := [str(branch) for branch in reduced.branches if not branch.chosen]:
        if len(others) > _MOST_BRANCHES:
            others[_MOST_BRANCHES:] = [f"and {len(others) - _MOST_BRANCHES} more"]
        lines.append(wrapped(f"Other quasi-equilibria at t = {full.begin:g}: {'; '.join(others)}"))
    return "\n".join(lines).rstrip()


def reduction_document(reduced: ReducedModel) -> dict[str, Any]:
    full = reduced.full
    sections = {
        "equations": reduced.derivatives,
        "manifold": reduced.manifold,
        "constraints": reduced.constraints,
        "definitions": reduced.definitions,
    }
    return {
        "model": full.name,
        "order": reduced.order,
        "small": full.small,
        "fast": reduced.fast,
        "slow": [to_text(total) for total in reduced.slow],
        **{
            title: {n: to_text(e) for n, e in section.items()}
            for title, section in sections.items()
        },
        **({"events": [event.describe() for event in reduced.events]} if reduced.events else {}),
        "meanings": meanings_in(reduced.description),
        "notes": notes_in(reduced.description),
        "initial": reduced.start,
        "parameters": dict(reduced.parameters),
        "branches": [vars(branch) for branch in reduced.branches],
        "valid_until": reduced.valid_until,
        "latex": reduced.latex(),
    } | record(full)
