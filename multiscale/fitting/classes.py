"""Free values that are fitted for each class of an axis, which are written k[axis]."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from multiscale.errors import InputError, suggest
from multiscale.fitting.observed import with_column
from multiscale.model import scales
from multiscale.model.evaluate import constants
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.reading import Frozen, derived, read_names
from multiscale.model.strata import with_table
from multiscale.solvers.start import start_of

_BY_CLASS = re.compile(r"\s*([^\[\]\s]+)\s*\[\s*([^\[\]]*?)\s*\]\s*")


def by_class(
    model: Model, free: Any, bounds: Mapping[str, Any]
) -> tuple[Model, tuple[str, ...], dict[str, Any]]:
    """The model with a parameter such as k_north for each class, the free names, their bounds."""
    items = free.split(",") if isinstance(free, str) else free
    if not isinstance(items, Sequence):
        return model, read_names(free, "free"), dict(bounds)
    names = []
    limits = dict(bounds)
    for item in items:
        match = _BY_CLASS.fullmatch(item) if isinstance(item, str) else None
        if not match:
            names.append(item)
            continue
        name, axis = match.groups()
        model, new = _split(model, name, axis)
        names += new
        # Bounds on k or on k[axis] hold for each class that has none of its own.
        for shared in (name, item.strip()):
            if shared in limits:
                limits = dict.fromkeys(new, limits.pop(shared)) | limits
    return model, read_names(names, "free"), limits


def _split(model: Model, name: str, axis: str) -> tuple[Model, list[str]]:
    """Write a value as a sum over the classes: a parameter for each, times its mark."""
    axes = model.strata.axes if model.strata else ()
    if model.strata is None or axis not in axes:
        raise InputError(f"free: '{axis}' is no axis of the model. {suggest(axis, axes)}")
    given = constants(model) | {
        n: v for n, v in start_of(model).items() if n in model.strata.states
    }
    if name not in given:
        raise InputError(
            f"free: '{name}' is no parameter, column or start of a cell. {suggest(name, given)}"
        )
    own = np.broadcast_to(given[name], len(model.strata))
    labels = model.strata.table[axis]

    taken = scales.names_of(model)
    values = {}
    formula = sp.S.Zero
    for label in model.strata.classes(axis):
        if np.ptp(own[labels == label]):
            raise InputError(
                f"free: '{name}' differs within '{label}'. Fit a factor that multiplies it."
            )
        word = re.sub(r"\W+", "_", label)
        parameter = scales.fresh(f"{name}_{word}", taken)
        taken.add(parameter)
        mark = scales.fresh(f"is_{word}", taken)
        taken.add(mark)
        model = with_column(model, mark, labels == label)
        values[parameter] = float(own[labels == label][0])
        formula += symbol(parameter) * symbol(mark)

    assert model.strata is not None
    section = "initial" if name in model.states else "definitions"
    table = Frozen((n, column) for n, column in model.strata.table.items() if n != name)
    changed = model.replace(
        parameters={n: v for n, v in model.parameters.items() if n != name} | values,
        strata=with_table(model.strata, table),
        outputs=model.outputs,
        **{section: derived({**getattr(model, section), name: formula})},
    )
    return changed, list(values)
