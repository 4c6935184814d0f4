"""SBML's algebraic rules: which variable each one fixes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from multiscale.errors import InputError


def _ids_in(tree: Any) -> Iterator[str]:
    if tree.isName():
        yield tree.getName()
    for i in range(tree.getNumChildren()):
        yield from _ids_in(tree.getChild(i))


def matched(rules: Sequence[Any], has_value: Mapping[str, bool]) -> dict[str, Any]:
    """The rule that fixes each of some variables, among those that nothing else changes.

    SBML does not say which it is, so this is a matching (section 4.9.5 of Level 3). A variable that
    has no value comes first. A choice that is still open is refused.
    """
    if not rules:
        return {}
    from scipy.optimize import linear_sum_assignment

    uses = [set(_ids_in(rule.getMath())) for rule in rules]
    names = [name for name in has_value if any(name in ids for ids in uses)]
    barred = len(rules) + 1
    costs = np.array([[has_value[n] if n in ids else barred for n in names] for ids in uses], float)

    def best(costs: np.ndarray) -> tuple[float, np.ndarray]:
        rows, columns = linear_sum_assignment(costs)
        return (costs[rows, columns].sum() if len(rows) == len(rules) else barred), columns

    least, chosen = best(costs)
    if least >= barred:
        raise InputError(
            "an algebraic rule has no variable left to fix. Make one of its variables not "
            "constant, with no other rule, reaction or event that changes it."
        )
    for column in chosen if len(names) > len(rules) else ():
        if best(np.delete(costs, column, axis=1))[0] == least:
            raise InputError(
                f"the algebraic rules may fix '{names[column]}' or another variable. Mark those "
                "that keep their values as constant."
            )
    return {names[column]: rule for column, rule in zip(chosen, rules, strict=True)}
