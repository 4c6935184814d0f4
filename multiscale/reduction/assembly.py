"""From the formulas of a reduction to a Model."""

from collections.abc import Collection
from dataclasses import dataclass, field

import sympy as sp

from multiscale.model import scales
from multiscale.model.model import Model, Origin
from multiscale.model.nodes import AfterLayer, symbol
from multiscale.model.reading import derived
from multiscale.model.remarks import remarked
from multiscale.model.scales import Field
from multiscale.model.strata import with_states
from multiscale.reduction.events import landing_events
from multiscale.reduction.workspace import Workspace


@dataclass(frozen=True)
class Parts:
    """What a reduced model has beside the definitions and constraints of its Workspace.

    Attributes
    ----------
    flow, initial : Field
        The rate and the start of each differential state.
    formulas : Field
        For the states that are gone, and for outputs that are not as in the full model.
    guesses : Field
        The start of those algebraic states that are states of the full model.
    lost : collection of str
        The outputs that have no value on the manifold.
    """

    flow: Field
    initial: Field
    formulas: Field
    guesses: Field = field(default_factory=dict)
    lost: Collection[str] = ()


def slow_start(model: Model, order: int) -> Field:
    """Where each state is after the layer. One that the layer does not move keeps its formula."""
    given = scales.start_terms(model, 0)
    start = Field()
    for state, rate in scales.layer_field(model).items():
        formula = given[state][0]
        may_move = order or model.events or rate != 0 or formula.has(AfterLayer)
        start[state] = AfterLayer(state) if may_move else formula
    return start


def _needed(
    model: Model, space: Workspace, parts: Parts, outputs: list[str]
) -> tuple[dict[str, sp.Expr], Field]:
    """The formulas that the flow, start, outputs and events use, and the constraints among them."""
    known = space.definitions | space.constraints | parts.formulas
    formulas = {**model.definitions, **{s.name: expr for s, expr in known.items()}}
    timing = [expr for event in model.events for _, expr in event.timing()]
    roots = [*parts.flow.values(), *parts.initial.values(), *map(symbol, outputs), *timing]
    used = scales.needed(formulas, roots)

    # Algebraic states are solved together, so one that is used needs its whole system.
    while True:
        constraints = {s: expr for s, expr in space.constraints.items() if s.name in used}
        partners = {other for unknown in constraints for other in space.system(unknown)}
        missing = partners - constraints.keys()
        if not missing:
            return used, constraints
        used |= scales.needed(formulas, missing)


def assembled(model: Model, space: Workspace, order: int, parts: Parts, more: bool) -> Model:
    """The reduction of `model`, with only the definitions and constraints that it needs.

    With `more`, it still has large terms in the same small parameter.
    """
    kept = (name for name in model.outputs if name not in parts.lost)
    outputs = list(dict.fromkeys([*kept, *model.states]))
    used, constraints = _needed(model, space, parts, outputs)
    definitions = {name: expr for name, expr in used.items() if symbol(name) not in constraints}
    # A parameter that the manifold pins has become a definition.
    parameters = {n: v for n, v in model.parameters.items() if symbol(n) not in space.definitions}

    guesses = {state: guess for state, guess in parts.guesses.items() if state in constraints}
    initial = parts.initial | {state: guesses.get(state, sp.S.Zero) for state in constraints}
    in_cells = tuple(state.name for state in initial if state in space.per_cell)

    names = {*used, *map(str, initial)}
    note = f"{', '.join(parts.lost)} has no finite limit, and is left out." if parts.lost else None
    return Model(
        derived(parts.flow),
        derived(initial),
        parameters,
        begin=model.begin,
        time=model.time,
        small=model.small if more else model.small[:-1],
        definitions=derived(definitions),
        constraints=derived(constraints),
        events=landing_events(model, parts.initial | guesses),
        strata=model.strata and with_states(model.strata, in_cells),
        outputs=outputs,
        name=model.name if model.name.endswith("_reduced") else f"{model.name}_reduced",
        description=remarked(model.description, note, space.meanings, names),
        origin=Origin(model, order),
    )
