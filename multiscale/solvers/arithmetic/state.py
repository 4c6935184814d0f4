"""The states of a model as arrays, and walking the tuples that hold such arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

Tree = TypeVar("Tree")


class State(NamedTuple):
    """A value for each state of a model: the states themselves, their rates or their tolerances.

    `shared` has shape (shared,), for the states that the whole model shares. `cells` has an array
    of shape (cells,) for each of the others. Axes of runs and of times come before these.
    """

    shared: Any
    cells: list[Any]


def each(function: Callable[..., Any], *states: State) -> State:
    """`function` on the matching arrays of some States."""
    shared = function(*[state.shared for state in states])
    return State(shared, list(map(function, *[state.cells for state in states])))


def magnitude(values: Any) -> float:
    """The largest absolute value in a NumPy array, without making another as large."""
    return float(np.maximum(np.max(values, initial=0.0), -np.min(values, initial=0.0))) + 0.0


def leaves(tree: Any) -> list[Any]:
    """What nested tuples and lists hold, in order, without the Nones."""
    if isinstance(tree, tuple | list):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [] if tree is None else [tree]


def mapped(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """The same nest of tuples and lists, with `function` applied to each of its leaves."""
    if not isinstance(tree, tuple | list):
        return tree if tree is None else function(tree)
    branches = [mapped(function, branch) for branch in tree]
    rebuild: Any = getattr(tree, "_make", type(tree))
    return rebuild(branches)
