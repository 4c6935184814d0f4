"""The reduced Model of a choice: the limit of its scaled model, less all that is not needed."""

from typing import Any

import sympy as sp
import xarray as xr
from numpy.typing import ArrayLike

from multiscale.errors import ReductionError
from multiscale.model import scales
from multiscale.model.model import EXPRESSION_SECTIONS, Model, Origin
from multiscale.model.nodes import symbol
from multiscale.model.reading import derived
from multiscale.model.remarks import HOLDS_THE_START, remarked
from multiscale.reduction.branches import Branch
from multiscale.reduction.conservation import without_states
from multiscale.reduction.reduce import ReducedModel, derive, findings_of, without_layers_at_jumps
from multiscale.scaling.search.network import only_needed
from multiscale.scaling.search.scaled import Scaled
from multiscale.scaling.search.tearing import torn
from multiscale.simulation import simulate
from multiscale.solvers.start import start_of

# A layer has fallen to a thousandth after this many of its time scales.
_THOUSANDTH = 7.0


class Searched(ReducedModel):
    """A reduction that the search found. `_limit` is the engine's, or None if nothing is fast."""

    def __init__(self, model: Model, full: Model, limit: ReducedModel | None) -> None:
        super().__init__(model, full)
        self._limit = limit

    def __reduce__(self) -> tuple[Any, ...]:
        return Searched, (self.replace(), self.full, self._limit)

    @property
    def fast(self) -> tuple[str, ...]:
        return self._limit.fast if self._limit else ()

    @property
    def slow(self) -> tuple[sp.Expr, ...]:
        return tuple(map(symbol, self.derivatives))

    @property
    def start(self) -> dict[str, Any]:
        values = start_of(self)
        return {name: values[name] for name in self.derivatives}

    @property
    def branches(self) -> tuple[Branch, ...]:
        return self._limit.branches if self._limit else ()

    @property
    def valid_until(self) -> float | None:
        return self._limit.valid_until if self._limit else None

    @property
    def layer_problem(self) -> Model:
        if self._limit is None:
            raise ReductionError(f"Nothing in '{self.name}' is fast, so it has no layer.")
        return self._limit.layer_problem

    @property
    def _layer_time(self) -> float:
        """The time by which the layer has fallen to a thousandth."""
        if self._limit is None:
            return 0.0
        first = findings_of(self._limit).course.surveys[0]
        return _THOUSANDTH / float(first.rates[0])

    def composite(self, times: ArrayLike | None = None) -> xr.Dataset:
        return self._limit.composite(times) if self._limit else simulate(self, times)


def limit_of(scaled: Scaled, has_fast: bool) -> Searched:
    """Raises ReductionError unless the fast states attract along the whole path."""
    full = scaled.model
    limit = None
    model: Model
    if has_fast:
        model = limit = derive(full, 0, "own")
        validity = findings_of(limit).validity
        if validity.until is not None or validity.failure:
            raise ReductionError(str(validity.failure or validity.sentence()))
        if limit.events:
            # A layer moves no slow state here, so the constraints alone can follow a jump.
            model = limit = without_layers_at_jumps(limit)
        if not all(state.name in limit.derivatives for state in scaled.constant):
            raise ReductionError("A state that was taken to be slow is fast.")
    else:
        model = with_numbers(full, {full.small[0]: 0.0}).replace(name=f"{full.name}_reduced")
        # With nothing fast, the terms in eps would be read as the slow ones of a fast time.
        unscaled = with_numbers(full, {full.small[0]: 1.0})
        full = unscaled.replace(parameters=full.parameters, small=full.small)

    model = without_states(model, scaled.constant, full.outputs)
    model = torn(only_needed(model, full.outputs, scaled.needed))
    names = scales.names_of(model)
    model = model.replace(description=remarked(model.description, names=names))
    return Searched(model, full, limit)


def at_numbers(reduced: Searched, values: dict[str, float]) -> Searched:
    """With these parameters replaced by their values."""
    model = with_numbers(reduced, values)
    sections = reduced.derivatives, reduced.constraints, reduced.definitions
    if any(e.has(*map(symbol, values)) for section in sections for e in section.values()):
        model = model.replace(description=remarked(model.description, HOLDS_THE_START))
    return Searched(model, with_numbers(reduced.full, values), reduced._limit)


def with_numbers(model: Model, values: dict[str, float]) -> Model:
    """The model, and its origin, with some parameters written into the formulas as numbers."""
    numbers = {symbol(name): sp.Rational(repr(value)) for name, value in values.items()}
    sections = {
        section: derived({n: e.xreplace(numbers) for n, e in getattr(model, section).items()})
        for section in EXPRESSION_SECTIONS
    }
    return model.replace(
        **sections,
        parameters={name: v for name, v in model.parameters.items() if name not in values},
        small=[name for name in model.small if name not in values],
        origin=model.origin and Origin(with_numbers(model.origin.model, values), 0),
        outputs=model.outputs,
    )
