"""The model with one output for each series of the data, and the way from those to the rows."""

from dataclasses import dataclass

import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from multiscale.fitting.data import Data, Series, cells_with
from multiscale.model import nodes, scales
from multiscale.model.model import Model, cell_symbols
from multiscale.model.nodes import symbol
from multiscale.model.reading import Frozen, derived
from multiscale.model.strata import with_table


def with_column(model: Model, name: str, values: np.ndarray) -> Model:
    """The model with one more numeric column in its table of cells."""
    assert model.strata is not None
    table = Frozen({**model.strata.table, name: values.astype(float)})
    return model.replace(strata=with_table(model.strata, table), outputs=model.outputs)


def observed(model: Model, data: Data) -> Model:
    """A flow gets a state that adds it up, and a choice of cells gets a column that marks them."""
    taken = scales.names_of(model)
    equations = dict(model.equations)
    initial = dict(model.initial)
    definitions = dict(model.definitions)
    outputs: list[str] = []
    marks: dict[tuple[str, ...], sp.Symbol] = {}

    def new(stem: str) -> str:
        name = scales.fresh(stem, taken)
        taken.add(name)
        return name

    for series in data.series:
        if not (series.cells or series.is_flow):
            outputs.append(series.name)
            continue

        amount, is_in_cells = _amount(model, series)
        if is_in_cells:
            choice = (*series.cells, *series.cells.values())
            if choice not in marks:
                marks[choice] = symbol(new(f"chosen_{len(marks)}"))
                model = with_column(model, marks[choice].name, cells_with(model, series.cells))
            amount = nodes.Total(nodes.Where(marks[choice], amount, 0))

        name = new(f"series_{len(outputs)}")
        outputs.append(name)
        if series.is_flow:
            equations[name] = amount
            initial[name] = sp.S.Zero
        else:
            definitions[name] = amount

    return model.replace(
        equations=derived(equations),
        initial=derived(initial),
        definitions=derived(definitions),
        outputs=outputs,
        time=float(data.times.max()),
    )


def _amount(model: Model, series: Series) -> tuple[sp.Expr, bool]:
    """The value or the rate, and whether each cell has its own."""
    if not series.is_flow:
        return symbol(series.name), symbol(series.name) in cell_symbols(model)
    flows = [flow for flow in model.flows if flow.name == series.name]
    # Nothing leaves the last class of an axis.
    rates = (f.rate * (nodes.Following(1, Str(f.along)) if f.along else 1) for f in flows)
    ends = {symbol(name) for flow in flows for name in (*flow.sources, *flow.targets)}
    return sp.Add(*rates), bool(ends & cell_symbols(model))


@dataclass(frozen=True)
class Rows:
    """From outputs at the distinct `times` to values in rows, which are (rows, series).

    `now` and `before` are positions in `times`. The second is -1 where a value is no change.
    """

    times: np.ndarray
    now: np.ndarray
    before: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, since: np.ndarray) -> "Rows":
        is_change = np.isfinite(since)
        distinct = np.union1d(times, since[is_change])
        before = np.where(is_change, np.searchsorted(distinct, since), -1)
        return cls(distinct, np.searchsorted(distinct, times), before)

    def values(self, outputs: np.ndarray) -> np.ndarray:
        """`outputs` is (..., times, series)."""
        series = np.arange(outputs.shape[-1])
        earlier = np.where(self.before >= 0, outputs[..., self.before, series], 0.0)
        return np.asarray(outputs[..., self.now, :] - earlier)


def rows_of_curves(data: Data, times: np.ndarray, begin: float) -> Rows:
    """For drawing. A change is shown over the usual period of its series."""
    since = np.full((len(times), len(data.series)), np.nan)
    periods = data.times[:, None] - data.since
    for column, lengths in enumerate(periods.T):
        if np.isfinite(lengths).any():
            since[:, column] = np.maximum(times - np.nanmedian(lengths), begin)
    return Rows.of(times, since)
