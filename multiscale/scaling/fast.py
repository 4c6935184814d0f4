"""`with_fast`: putting eps into a model, at the flows, rate constants or states that are fast."""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from multiscale.errors import InputError, suggest
from multiscale.model.model import EXPRESSION_SECTIONS, Model, check_model
from multiscale.model.nodes import symbol
from multiscale.model.reading import derived, read_names
from multiscale.model.scales import fresh, inlined_field, names_of
from multiscale.reduction.conservation import conserved_states, without_states
from multiscale.scaling.modes import flow_names


def with_fast(model: Model, names: str | Sequence[str]) -> Model:
    """The model with a new small parameter, which is 1 at the real values, dividing what is named.

    A flow with no name goes by flow1, flow2 and so on. Naming a state divides its whole equation:
    the quasi-steady-state assumption. Conservation laws are first used up, so that they still hold.

    Parameters
    ----------
    model : Model
        It needs no small parameter of its own.
    names : str or sequence of str
        Flows, parameters, columns or states. A string may list several, with commas.

    Returns
    -------
    Model
        The same paths as before, in a form that `reduce` and `verify` take.

    Raises
    ------
    InputError
        If a name is none of those.

    Examples
    --------
    >>> import multiscale
    >>> model = multiscale.Model({"x": "-z", "z": "k*(x - z)"}, {"x": 1, "z": 0}, {"k": 1000})
    >>> multiscale.reduce(multiscale.with_fast(model, "k")).fast
    ('z',)
    """
    check_model(model)
    names = read_names(names, "fast")
    columns = model.strata.columns if model.strata else ()
    known = [*flow_names(model), *model.parameters, *columns, *model.derivatives]
    for name in names or ("",):
        if name not in known:
            raise InputError(
                f"fast: '{name}' is no flow, parameter or state. {suggest(name, known)}"
            )

    eps = symbol(fresh("eps", names_of(model)))
    model = _with_fast_constants(model, names, eps)
    states = [symbol(name) for name in names if name in model.derivatives]
    return _with_fast_states(model, states, eps) if states else model


def _with_fast_constants(model: Model, names: Sequence[str], eps: sp.Symbol) -> Model:
    """eps divides the flows, parameters and columns among the `names`. Starts stay as they are."""
    columns = model.strata.columns if model.strata else ()
    scaled = {symbol(n): symbol(n) / eps for n in names if n in model.parameters or n in columns}
    flows = [
        replace(flow, rate=flow.rate.xreplace(scaled) / (eps if name in names else 1))
        for name, flow in zip(flow_names(model), model.flows, strict=True)
    ]
    sections = {
        section: derived({n: e.xreplace(scaled) for n, e in getattr(model, section).items()})
        for section in EXPRESSION_SECTIONS[1:]
    }
    parameters = {**model.parameters, eps.name: 1.0}
    return model.replace(
        **sections, flows=flows, parameters=parameters, small=eps.name, origin=None
    )


def _with_fast_states(model: Model, states: list[sp.Symbol], eps: sp.Symbol) -> Model:
    """eps divides their whole equations, which would break any conservation law that were left."""
    gone = {} if model.strata else conserved_states(model, inlined_field(model), states)
    model = without_states(model, gone, model.outputs)
    rates = {n: rate / (eps if symbol(n) in states else 1) for n, rate in model.derivatives.items()}
    return model.replace(equations=derived(rates))
