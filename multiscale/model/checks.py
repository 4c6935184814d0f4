"""What makes a Model well formed. Each refusal names the place and a likely fix."""

from collections.abc import Iterator, Mapping, Set
from graphlib import CycleError, TopologicalSorter

import sympy as sp

from multiscale.errors import InputError, suggest
from multiscale.model import nodes
from multiscale.model.printer import to_text
from multiscale.model.reading import Frozen
from multiscale.model.sections import Sections


def names_in(expr: sp.Expr) -> list[str]:
    return sorted(s.name for s in expr.free_symbols)


def outside_layer(expr: sp.Expr) -> sp.Expr:
    """A start with each `after_layer(x)` hidden, since that x belongs to another model."""
    return expr.xreplace(dict.fromkeys(expr.atoms(nodes.AfterLayer), sp.EulerGamma))


def _expressions(model: Sections) -> Iterator[tuple[str, sp.Expr]]:
    """Every formula of a model, with how a message names its place."""
    for section in ("initial", "definitions", "equations", "constraints"):
        for name, expr in getattr(model, section).items():
            yield f"[{section}] {name}", expr
    for number, flow in enumerate(model.flows, 1):
        yield f"[[flows]] number {number}, rate", flow.rate
    for number, event in enumerate(model.events, 1):
        yield from ((f"{event.place(number)}, {key}", expr) for key, expr in event.formulas())


def _declarations(model: Sections) -> dict[str, str]:
    """What kind of thing each name is. A name may be one only."""
    kinds = {
        "a parameter": model.parameters,
        "a column of the strata": model.strata.columns if model.strata else (),
        "a differential state": model.derivatives,
        "an algebraic state": model.constraints,
        "a definition": model.definitions,
    }
    declared: dict[str, str] = {}
    for kind, names in kinds.items():
        for name in names:
            if name in declared:
                raise InputError(f"'{name}' is both {declared[name]} and {kind}. Rename one.")
            declared[name] = kind
    return declared


def check_names(model: Sections) -> None:
    """Each state has a start and each start a state, and every name that is used is declared."""
    if not model.derivatives and not model.constraints and model.origin is None:
        raise InputError('The model has no equations. Add [equations], with lines like x = "-x".')
    declared = _declarations(model)
    states = dict.fromkeys([*model.derivatives, *model.constraints])
    for name in states:
        if name not in model.initial:
            advice = f"Add a line such as {name} = 0."
            spare = [other for other in model.initial if other not in states]
            if spare:
                advice += f" It has '{spare[0]}', which no equation or flow uses: is one misspelt?"
            raise InputError(f"[initial]: the state '{name}' has no start. {advice}")
    for name in model.initial:
        if name not in states:
            raise InputError(
                f"[initial] {name}: no equation, flow or event changes '{name}'. "
                + suggest(name, states, "Give it an equation, or move it to [parameters].")
            )
    for place, expr in _expressions(model):
        is_set = place.startswith("[[events]]") and place.rpartition(", ")[2].startswith("set ")
        if expr.has(nodes.AtTrigger) and not is_set:
            raise InputError(f"{place}: at_trigger() belongs in what an event sets.")
        for name in names_in(outside_layer(expr)):
            if name in declared or name == "t":
                continue
            if model.strata and name in model.strata.table:
                raise InputError(
                    f"{place}: the column '{name}' holds labels or text, so it has no value. "
                    "Put the numbers that you need in a column of their own."
                )
            advice = suggest(name, declared, f"Add it to [parameters], as in {name} = 1.0.")
            raise InputError(f"{place}: unknown name '{name}'. {advice}")
        for end in expr.atoms(nodes.AfterLayer):
            known = model.origin.model.states if model.origin else ()
            if not (is_set or place.startswith("[initial]")) or str(end.args[0]) not in known:
                raise InputError(
                    f"{place}: after_layer() belongs in the [initial] or the events of a reduced "
                    "model, and takes a state of its [origin]."
                )
    for name in model.outputs:
        if name not in states and name not in model.definitions:
            advice = suggest(name, [*states, *model.definitions])
            raise InputError(f"outputs: '{name}' is not a state or a definition. {advice}")


def in_dependency_order(definitions: Mapping[str, sp.Expr]) -> Frozen[sp.Expr]:
    """The definitions, each after those that it uses. An order that works already is kept."""
    uses = {n: [u for u in names_in(e) if u in definitions] for n, e in definitions.items()}
    position = {name: i for i, name in enumerate(definitions)}
    if all(position[used] < position[name] for name in uses for used in uses[name]):
        return Frozen(definitions)
    try:
        return Frozen((name, definitions[name]) for name in TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise InputError(
            f"[definitions]: circular definition, {circle}. Write one of them without the "
            "others, or state the relation in [constraints]."
        ) from None


def check_cells(model: Sections, per_cell: Set[sp.Symbol]) -> None:
    """Couplings name what the strata have, and no shared state gets a per-cell value."""
    strata = model.strata
    for place, expr in _expressions(model):
        for coupling in expr.atoms(nodes.Coupling):
            if strata is None:
                raise InputError(
                    f"{place}: {coupling.word}() works across cells, and the model has no "
                    "[strata]. Add that section, or write the terms out."
                )
            contact = isinstance(coupling, nodes.Contact)
            known, kind = (strata.matrices, "matrix") if contact else (strata.axes, "axis")
            for name in coupling.names:
                if name not in known:
                    raise InputError(f"{place}: unknown {kind} '{name}'. {suggest(name, known)}")
    in_cells = strata.states if strata else ()
    for number, flow in enumerate(model.flows, 1):
        place = f"[[flows]] number {number}, along"
        axes = strata.axes if strata else ()
        if flow.along and flow.along not in axes:
            raise InputError(f"{place}: unknown axis '{flow.along}'. {suggest(flow.along, axes)}")
        if flow.along and not (
            flow.sources and flow.targets and {*flow.sources, *flow.targets} <= set(in_cells)
        ):
            raise InputError(f"{place}: give both 'from' and 'to', as states of the cells.")
    if strata is None:
        return
    for name in in_cells:
        if name not in model.states:
            advice = suggest(name, model.states, "Give it an equation and a start.")
            raise InputError(f"[strata] states: '{name}' is not a state. {advice}")
    for name in ("cell", *strata.axes):
        if name in model.outputs:
            raise InputError(f"'{name}' labels the cells in results. Give the state another name.")
    sections = {"initial": model.initial, "equations": model.derivatives}
    for section, expressions in (sections | {"constraints": model.constraints}).items():
        for name, expr in expressions.items():
            if name not in in_cells and nodes.varies_by_cell(expr, per_cell):
                raise InputError(
                    f"[{section}] {name}: '{name}' is one number for the whole model, but "
                    f"{to_text(expr):.80} differs from cell to cell. Put sum(...) round the "
                    f"per-cell part, or add '{name}' to the states in [strata]."
                )


def start_order(model: Sections) -> list[str]:
    """The states, and the definitions that their starts use, each after what it needs."""
    formulas = {**model.definitions, **model.initial}
    uses: dict[str, list[str]] = {}
    pending = list(model.initial)
    while pending:
        name = pending.pop()
        if name not in uses:
            uses[name] = [u for u in names_in(outside_layer(formulas[name])) if u in formulas]
            pending += uses[name]
    return list(TopologicalSorter(uses).static_order())


def check_start(model: Sections) -> None:
    """No start depends on itself."""
    try:
        start_order(model)
    except CycleError as error:
        raise InputError(
            f"[initial]: circular start, {' -> '.join(reversed(error.args[1]))}. "
            "Give one of these states a number."
        ) from None


def check_small(model: Sections) -> None:
    """Each small parameter is a positive parameter, or is defined by parameters."""
    for name in model.small:
        # The origin of a reduced model may be in a power of the user's eps.
        if name in model.definitions and set(names_in(model.definitions[name])) <= {
            *model.parameters
        }:
            continue
        if name not in model.parameters:
            advice = suggest(name, model.parameters, f"Add {name} = 0.01 to [parameters].")
            raise InputError(f"small: '{name}' is not a parameter. {advice}")
        if model.parameters[name] <= 0:
            raise InputError(
                f"[parameters] {name}: a small parameter must be positive, not "
                f"{model.parameters[name]:g}. For the limit {name} -> 0, reduce the model."
            )
