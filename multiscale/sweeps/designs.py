"""Designs: a column of values for each thing that a sweep varies, with a row for each run."""

from __future__ import annotations

import math
import numbers
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from multiscale import limits
from multiscale.errors import InputError, suggest
from multiscale.formats.tables import read_table
from multiscale.model.model import Model
from multiscale.model.parser import NAME, canonical
from multiscale.model.reading import text_array
from multiscale.model.remarks import warn_of_a_new_start

Design = dict[str, np.ndarray]


def check_runs(runs: Any) -> None:
    if not isinstance(runs, numbers.Integral) or int(runs) < 1:
        raise InputError(f"The number of runs must be a whole number from 1 up, not {runs!r}.")
    limits.check(int(runs), limits.RUNS, "runs", "Use fewer values, or a sample.")


def _numbers(name: str, values: Any) -> np.ndarray:
    if isinstance(values, range) and values:
        check_runs(len(values))
    try:
        column = np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        column = np.empty(0)
    if column.ndim != 1 or not len(column):
        raise InputError(f"{name}: expected a flat list of numbers, such as np.linspace(0, 1, 11).")
    if len(bad := np.flatnonzero(~np.isfinite(column))):
        raise InputError(f"{name}: the value for run {bad[0]} is not finite. Give a number.")
    return column


def grid(values: Mapping[str, ArrayLike]) -> Design:
    """Every combination of the given values, as a design for `sweep`.

    Parameters
    ----------
    values : mapping of str to array_like
        The values of each name. The last name varies fastest.

    Returns
    -------
    dict of str to ndarray
        A value of each name for each run.

    Raises
    ------
    InputError
        If a value is not a finite number, or there are too many runs.

    Examples
    --------
    >>> import multiscale
    >>> multiscale.grid({"a": [1, 2], "b": [10, 20]})
    {'a': array([1., 1., 2., 2.]), 'b': array([10., 20., 10., 20.])}
    """
    axes = {name: _numbers(name, given) for name, given in values.items()}
    check_runs(math.prod(map(len, axes.values())))
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    return {name: column.ravel() for name, column in zip(axes, mesh, strict=True)}


def sample(ranges: Mapping[str, Sequence[Any]], runs: int, seed: int = 0) -> Design:
    """A scrambled Sobol sample, as a design for `sweep`.

    Parameters
    ----------
    ranges : mapping of str to tuple
        For each name (low, high), or (low, high, "log") for even steps in the logarithm.
    runs : int
        The size of the sample. A power of two covers the ranges most evenly.
    seed : int, optional
        The same seed gives the same sample.

    Returns
    -------
    dict of str to ndarray
        A value of each name for each run.

    Raises
    ------
    InputError
        If a range, the number of runs or the seed is not valid.

    Examples
    --------
    >>> import multiscale
    >>> k = multiscale.sample({"k": (0.01, 100, "log")}, 8)["k"]
    >>> len(k), int((k < 1).sum())
    (8, 4)
    """
    from scipy.stats import qmc

    check_runs(runs)
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"The seed must be a whole number from 0 up, not {seed!r}.")
    # SciPy warns of any count that is no power of two.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        shares = qmc.Sobol(len(ranges), seed=seed).random(runs).T
    return {n: spread(n, ranges[n], share) for n, share in zip(ranges, shares, strict=True)}


def spread(name: str, ends: Sequence[Any], shares: np.ndarray) -> np.ndarray:
    """The values at `shares` of the way through a range."""
    if not isinstance(ends, Sequence) or len(ends) < 2 or [*ends[2:]] not in ([], ["log"]):
        raise InputError(f'{name}: a range is (low, high) or (low, high, "log"), not {ends!r}.')
    low, high = _numbers(name, ends[:2])
    if len(ends) == 2:
        return low * (1 - shares) + high * shares
    if min(low, high) <= 0:
        raise InputError(f"{name}: a log range needs positive ends, not {low:g} and {high:g}.")
    return low ** (1 - shares) * high**shares


def variable_names(model: Model) -> list[str]:
    return [*model.parameters, *model.states, *(model.strata.columns if model.strata else ())]


def read_design(model: Model, values: Any) -> tuple[Design, Design]:
    """The columns that the model takes, and the columns of text, which only label the runs."""
    if not hasattr(values, "items") or not len(values):
        raise InputError('Give a list of values for each name, as in {"eps": [0.1, 0.01]}.')
    design, labels, known = Design(), Design(), variable_names(model)
    for key, given in values.items():
        name = canonical(str(key))
        if (
            name not in known
            and NAME.fullmatch(name)
            and all(isinstance(item, str) for item in np.ravel(np.array(given, object)))
        ):
            labels[name] = text_array([given] if isinstance(given, str) else list(given), name)
            continue
        design[name] = _numbers(name, given)
        if name not in known or name in model.small:
            model.with_values({name: design[name].min()})
    if design.keys() & model.states:
        warn_of_a_new_start(model.description)
    lengths = {name: len(column) for name, column in (design | labels).items()}
    if not design:
        raise InputError(f"The sweep varies nothing. {suggest(next(iter(labels)), known)}")
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in lengths.items())
        raise InputError(
            f"Each name needs one value for each run, but {listed}. For every combination, use "
            "multiscale.grid()."
        )
    check_runs(max(lengths.values()))
    return design, labels


def from_table(model: Model, path: Path) -> Design:
    """A column that the model lacks labels the runs, if it is `id` or holds no numbers."""
    known, design = variable_names(model), Design()
    table = read_table(path, (), known)
    for name, cells in table.columns.items():
        if name in known:
            design[name] = table.numbers(name)
        elif name.casefold() in ("id", "run"):
            design["id"] = text_array(cells, path)
        elif not any(re.fullmatch(r"[-+.,eE0-9 ]*[0-9]", cell) for cell in cells):
            design["_".join(NAME.findall(name)) or "label"] = text_array(cells, path)
        else:
            raise InputError(
                f"{path}: the column '{name}' is not a parameter, a state or a column of "
                f"'{model.name}'. {suggest(name, known)}"
            )
    return design
