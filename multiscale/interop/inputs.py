"""The values that a caller puts in place of a model's own."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from multiscale.errors import InputError, suggest
from multiscale.model.model import Model
from multiscale.model.parser import canonical
from multiscale.solvers.numeric.form import Values


def read_values(model: Model, values: Any, xp: Any, with_starts: bool) -> Values:
    """Arrays of `xp` by name: one number, or for a column or a per-cell start one for each cell.

    Only names and shapes are checked, since under JAX the numbers may not be known yet.
    """
    if values is None:
        return {}
    if not isinstance(values, Mapping):
        raise InputError(
            f'values must be a dictionary such as {{"k": 2.0}}, not a {type(values).__name__}.'
        )

    strata = model.strata
    per_cell = (*strata.columns, *strata.states) if strata else ()
    found = {}
    for key, value in values.items():
        name = canonical(str(key))
        _check_name(model, name, with_starts)
        found[name] = _as_array(name, value, xp)
        if found[name].shape == ():
            continue
        if name not in per_cell:
            raise InputError(
                f"{name}: expected one number, and found the shape {found[name].shape}. For many "
                "runs, use jax.vmap or multiscale.sweep."
            )
        if found[name].shape != (len(strata or ()),):
            raise InputError(
                f"{name}: expected one number or one for each of the {len(strata or ()):,} cells, "
                f"and found the shape {found[name].shape}."
            )
    return found


def _check_name(model: Model, name: str, with_starts: bool) -> None:
    known = [*model.parameters, *(model.strata.columns if model.strata else ())]
    if name in known or (with_starts and name in model.states):
        return
    if name in model.states:
        raise InputError(f"'{name}' is a state. Its value belongs in y.")
    if model.origin and name in model.origin.model.parameters:
        # The reduction has fixed this parameter, and the model says so.
        model.with_values({name: model.origin.model.parameters[name]})
    known += model.states if with_starts else ()
    raise InputError(f"Cannot set '{name}' in '{model.name}'. {suggest(name, known)}")


def _as_array(name: str, value: Any, xp: Any) -> Any:
    with suppress(TypeError, ValueError):
        array = xp.asarray(value)
        if array.dtype.kind == "f":
            return array
        if array.dtype.kind in "biu":
            return array.astype(float)
    raise InputError(f"{name}: expected a number, and found {value!r:.60}.")
