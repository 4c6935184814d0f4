"""`totals`: a result for all its cells together, or for each class of an axis."""

import warnings
from collections.abc import Hashable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
import xarray as xr

from multiscale.errors import InputError, suggest
from multiscale.formats.model_file import from_toml
from multiscale.model import nodes
from multiscale.model.evaluate import Evaluator
from multiscale.model.model import Model
from multiscale.model.pooling import Kind, Pool, meaning_of
from multiscale.model.reading import read_names

# A ratio made again from its parts differs from the stored one by rounding alone.
_SAME = 1e-6


class NoTotal(InputError):
    """A variable has no value for several cells together, or the result lacks the parts of it."""

    def __init__(self, message: str, has_meaning: bool = True) -> None:
        super().__init__(message)
        self.has_meaning = has_meaning


def totals(
    result: xr.Dataset,
    by: str | Sequence[str] | None = None,
    names: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Take the cells of a result together: all of them, or those of each class.

    Amounts are added up. A ratio of amounts, such as a prevalence, is evaluated on their totals.
    Other variables, such as a rate per head, have no total. The equations that the result records
    tell which is which.

    Parameters
    ----------
    result : xarray.Dataset
        From `simulate`, `simulate_stochastic`, `sweep` or `load_result`, or a selection of one.
    by : str or list of str, optional
        The axes to keep, or any other coordinates on `cell`. By default none.
    names : str or list of str, optional
        The variables. By default all, less those that have no total, which a warning names.

    Returns
    -------
    xarray.Dataset
        With a dimension for each of `by` in place of `cell`. A combination of classes that has no
        cell is NaN. Variables that are not on `cell` are as they were.

    Raises
    ------
    InputError
        If an axis or a name is unknown, or if one of `names` has no total.

    Examples
    --------
    >>> import multiscale
    >>> paths = multiscale.simulate(multiscale.load("hiv_cells"), [0, 10])
    >>> multiscale.totals(paths, by="age")["S"].dims
    ('t', 'age')
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"Expected a whole result, not {type(result).__name__}. Choose variables with names=."
        )
    pooling = Pooling(result, by)
    chosen = read_names(names, "names")
    check_variables(chosen, [str(name) for name in result.data_vars])

    variables = {}
    for name in chosen or map(str, result.data_vars):
        try:
            variables[name] = pooling.total(name)
        except NoTotal as reason:
            if chosen:
                raise InputError(str(reason)) from None
            warnings.warn(f"{reason} It is left out.", stacklevel=2)
    return xr.Dataset(variables, attrs=result.attrs)


def check_variables(names: Sequence[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"The result has no variable '{name}'. {suggest(name, known)}")


def _along_first_axis(values: np.ndarray, ndim: int) -> np.ndarray:
    """A vector, shaped to broadcast along the first of so many axes."""
    return np.expand_dims(values, tuple(range(1, ndim)))


def cell_axes(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The coordinates that label the cells."""
    return [str(n) for n, labels in data.coords.items() if labels.dims == ("cell",) and n != "cell"]


class Pooling:
    """The cells of a result, in one class or in the classes of the axes `by`."""

    def __init__(self, result: xr.Dataset, by: str | Sequence[str] | None = None) -> None:
        self.result = result
        axes = cell_axes(result)
        self.by = [by] if isinstance(by, str) and by in axes else list(read_names(by, "by"))
        for axis in self.by:
            if axis not in axes:
                advice = suggest(axis, axes) if axes else "It has no cells: leave out by."
                raise InputError(f"The result has no axis '{axis}'. {advice}")

        # Classes are in the order in which the table first has them.
        found = [pd.factorize(result[axis].to_numpy(), use_na_sentinel=False) for axis in self.by]
        self._labels = {axis: labels for axis, (_, labels) in zip(self.by, found, strict=True)}
        self._shape = tuple(len(labels) for labels in self._labels.values())
        self._class_of_cell = np.zeros(result.sizes.get("cell", 0), int)
        for codes, labels in found:
            self._class_of_cell = self._class_of_cell * len(labels) + codes
        self._cells_in_class = np.bincount(self._class_of_cell, minlength=int(np.prod(self._shape)))

    @cached_property
    def _model(self) -> Model | None:
        text = self.result.attrs.get("model_file")
        return from_toml(text, Path("result")) if isinstance(text, str) else None

    def kind(self, name: str) -> Kind:
        if self._model is None or name not in (*self._model.states, *self._model.definitions):
            return Kind.LOCAL
        return meaning_of(self._model, name).kind

    def total(self, name: str) -> xr.DataArray:
        """A variable with the axes `by` in place of `cell`. Raises NoTotal if there is none."""
        values = self.result[name]
        if "cell" not in values.dims:
            return values
        values = values.transpose("cell", ...)
        kind = self.kind(name)

        # A reduction may leave a fast state the same in every cell, but it is still an amount.
        if kind is Kind.AMOUNT or self._cells_in_class.max() <= 1:
            pooled = self._added_up(values.to_numpy())
        elif kind is Kind.RATIO:
            pooled = self._on_totals(name, values)
        else:
            raise self._why_not(name)

        pooled = np.moveaxis(pooled, 0, -1).reshape(values.shape[1:] + self._shape)
        others = {n: labels for n, labels in values.coords.items() if "cell" not in labels.dims}
        return xr.DataArray(pooled, others | self._labels, (*values.dims[1:], *self.by), name)

    def _why_not(self, name: str) -> NoTotal:
        if self._model and name in self._model.definitions:
            return NoTotal(
                f"'{name}' is neither an amount nor a ratio of amounts, so it has no total over "
                "cells. If a sum or a mean is meant, define that in the model with sum(...).",
                has_meaning=False,
            )
        return NoTotal(
            f"The result records no equation for '{name}', so it is not known whether its cells "
            f"add up. If they do, use result['{name}'].sum('cell')."
        )

    def _added_up(self, values: np.ndarray) -> np.ndarray:
        """(cells, ...) to (classes, ...). The NaN of a failed run stays NaN."""
        classes = range(len(self._cells_in_class))
        sums = np.stack([values[self._class_of_cell == each].sum(axis=0) for each in classes])
        if self._cells_in_class.all():
            return sums
        is_empty = _along_first_axis(self._cells_in_class == 0, values.ndim)
        return np.where(is_empty, np.nan, sums)

    def _on_totals(self, name: str, values: xr.DataArray) -> np.ndarray:
        """A ratio, (classes, ...), from the amounts in it. `values` has the cells first."""
        model = self._model
        assert model is not None
        if self.result.attrs.get("kind") == "error":
            raise NoTotal(
                f"'{name}' is a ratio, and its error on the totals does not follow from the errors "
                "in the cells. Sweep the full and the reduced model, and subtract their totals."
            )
        formula = meaning_of(model, name).pooled
        assert formula is not None
        evaluate = _Parts(model, self.result, name, values.dims)
        amounts = {
            pool: np.broadcast_to(evaluate(pool.args[0]), values.shape)
            for pool in formula.atoms(Pool)
        }

        # The formula must give back each cell, or it does not describe these numbers.
        stored = values.to_numpy()
        again = evaluate.given(amounts)(formula)
        noise = _SAME * np.abs(stored[np.isfinite(stored)]).max(initial=0.0)
        if not np.allclose(again, stored, rtol=_SAME, atol=_SAME * noise, equal_nan=True):
            raise NoTotal(
                f"'{name}' is a ratio, but its values do not follow from the other variables of "
                "the result. Take totals before changing a result, or define the total in the "
                "model with sum(...)."
            )
        sums = {pool: self._added_up(amount) for pool, amount in amounts.items()}
        return np.asarray(evaluate.given(sums)(formula))


class _Parts:
    """Evaluates the parts of the ratio `name` from what a result holds, as arrays on `dims`."""

    def __init__(
        self, model: Model, result: xr.Dataset, name: str, dims: Sequence[Hashable]
    ) -> None:
        self._model = model
        self._result = result
        self._name = name
        self._dims = dims
        # This t only tells the evaluator how many axes follow the cells. `_load` gives all values.
        self._evaluator = Evaluator(model, {"t": np.zeros([1] * (len(dims) - 1))})
        self._evaluator.known.clear()

        # A reduced model may have dropped a definition that the full model's formula names.
        self._definitions: dict[str, sp.Expr] = {}
        self._parameters: dict[str, float] = {}
        source: Model | None = model
        while source:
            self._definitions = {**source.definitions, **self._definitions}
            self._parameters = {**source.parameters, **self._parameters}
            source = source.origin.model if source.origin else None
        for state in model.states:
            self._definitions.pop(state, None)

        # With N = "S + I" among the outputs, I/(S + I) needs no S.
        stored = (n for n in self._definitions if n in result.data_vars and n != name)
        self._stored = {self._definitions[n]: n for n in stored if self._definitions[n].args}

    def __call__(self, expr: sp.Expr) -> Any:
        self._load(expr)
        return self._evaluator(expr)

    def given(self, pools: dict[Pool, np.ndarray]) -> "_Parts":
        """A fresh evaluator, in which each Pool has these values."""
        parts = _Parts(self._model, self._result, self._name, self._dims)
        parts._evaluator.known.update(pools)
        return parts

    def _load(self, expr: sp.Basic) -> None:
        """Give the evaluator the values that an expression needs."""
        known = self._evaluator.known
        if expr in known:
            return
        if expr in self._stored:
            known[expr] = self._variable(self._stored[expr])
        elif expr.is_Symbol:
            known[expr] = self._value(expr.name)
        elif isinstance(expr, nodes.Coupling) and not self._has_every_cell:
            raise NoTotal(
                f"'{self._name}' uses {expr.word}(), which needs every cell in its first order. "
                "Take totals first, and then select."
            )
        else:
            for arg in expr.args:
                self._load(arg)

    def _value(self, name: str) -> Any:
        """Swept values are coordinates of the result, and come before the model's own."""
        strata = self._model.strata
        if name in self._result.variables:
            return self._variable(name)
        if name in self._definitions:
            return self(self._definitions[name])
        if name in self._parameters:
            return np.float64(self._parameters[name])
        if strata and name in strata.columns:
            return _along_first_axis(strata.columns[name][self._rows], len(self._dims))
        raise NoTotal(
            f"'{self._name}' is a ratio whose total needs '{name}', which the result does not "
            "hold. Put the states that it uses among the outputs of the model."
        )

    def _variable(self, name: str) -> np.ndarray:
        variable = self._result[name].variable
        dims = self._dims if "cell" in variable.dims else self._dims[1:]
        return variable.set_dims(dims).to_numpy()

    @cached_property
    def _rows(self) -> np.ndarray:
        """The row of the model's table for each cell of the result, which may be a selection."""
        strata = self._model.strata
        assert strata is not None
        if set(strata.axes) <= set(cell_axes(self._result)):
            table = pd.MultiIndex.from_arrays([strata.table[axis] for axis in strata.axes])
            cells = pd.MultiIndex.from_arrays([self._result[a].to_numpy() for a in strata.axes])
            if (rows := table.get_indexer(cells)).min() >= 0:
                return np.asarray(rows)
        raise NoTotal(
            f"'{self._name}' needs the table of cells, and the labels of the result are not those "
            "of the model. Take totals before changing the labels."
        )

    @property
    def _has_every_cell(self) -> bool:
        return np.array_equal(self._rows, np.arange(len(self._model.strata or ())))
