"""One reduction, for a model's smallest parameter: from the layer's end to a Model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp

from multiscale.errors import ReductionError
from multiscale.model import scales
from multiscale.model.calculus import NoExpansion, leading_power
from multiscale.model.evaluate import can_evaluate
from multiscale.model.model import Model, Origin
from multiscale.model.nodes import AfterLayer, symbol
from multiscale.model.reading import derived, read_expression
from multiscale.model.scales import Field
from multiscale.reduction.branches import Branch, branches
from multiscale.reduction.charts import Chart, in_sums, projected_field
from multiscale.reduction.conservation import conserved_states
from multiscale.reduction.events import check_events, landing_events
from multiscale.reduction.invariance import expand
from multiscale.reduction.invariants import Invariant, linear_invariants
from multiscale.reduction.manifold import critical_manifold
from multiscale.reduction.persistence import pinned_parameters
from multiscale.reduction.spectrum import fast_states
from multiscale.reduction.workspace import Workspace
from multiscale.solvers.layer import Layer
from multiscale.solvers.start import layer_of, start_of


@dataclass(frozen=True)
class Stage:
    """`reduced` is `source` without its `fast` states. `layer` is of leading order."""

    source: Model
    layer: Layer
    fast: tuple[str, ...]
    reduced: Model
    chart: Chart = Chart.STATES

    @property
    def eps(self) -> str:
        return self.source.small[-1]


def hints_of(stages: Sequence[Stage]) -> dict[str, float]:
    """A rough size for each state, from the layers."""
    return {name: size for stage in reversed(stages) for name, size in stage.layer.scales.items()}


def known_sizes(stages: Sequence[Stage]) -> dict[str, float]:
    """The hints, less those that are guesses for states which stayed at zero in the layers."""
    layers = [stage.layer for stage in reversed(stages)]
    return {n: s for layer in layers for n, s in layer.scales.items() if n not in layer.unsized}


def layer_invariants(model: Model, fast: tuple[str, ...] = ()) -> list[Invariant]:
    field = scales.layer_field(model)
    return linear_invariants([field], model._per_cell, [symbol(name) for name in fast])


def first_stage(model: Model) -> Stage:
    """The reduction at leading order."""
    if model.constraints:
        raise ReductionError(
            f"'{model.name}' has algebraic states ({', '.join(model.constraints)}), and only "
            "differential equations are reduced. Write each as a fast equation, z' = (...)/eps."
        )
    check_events(model, 0)
    problem = scales.layer_problem(model)
    start = start_of(problem)
    try:
        layer = layer_of(model)
    except ReductionError as error:
        raise _with_branches(error, branches(model, start, layer_invariants(model))) from None
    fast = fast_states(model, layer)
    return Stage(model, layer, fast, reduced_model(model, layer, fast, 0))


def has_other_chart(stage: Stage) -> bool:
    """In standard form the slow states serve wherever the manifold attracts."""
    field = scales.layer_field(stage.source)
    moved = (rate != 0 for w, rate in field.items() if w.name not in stage.fast)
    return not stage.source.strata and any(moved)


def in_other_chart(stage: Stage) -> Stage:
    """The stage in coordinates that serve wherever the manifold attracts."""
    model, fast = stage.source, stage.fast
    straight = len(layer_invariants(model, fast)) + len(fast) == len(model.states)
    chart = Chart.SUMS if straight else Chart.AMBIENT
    return replace(stage, chart=chart, reduced=reduced_model(model, stage.layer, fast, 0, chart))


def _with_branches(error: ReductionError, found: list[Branch]) -> ReductionError:
    """Why the layer did not settle, with the roots at which it might have."""
    if not found:
        return error
    listed = "; ".join(map(str, found[:6]))
    if any(branch.stability != "repelling" for branch in found):
        return ReductionError(f"{error} Quasi-equilibria found: {listed}.", *error.hypotheses)
    message = f"{error} Every quasi-equilibrium found repels: {listed}."
    return ReductionError(message, "attracting", *error.hypotheses)


def reduced_model(
    model: Model, layer: Layer, fast: tuple[str, ...], order: int, chart: Chart = Chart.STATES
) -> Model:
    eps, field = symbol(model.small[-1]), scales.fast_time_field(model)
    pinned = {
        symbol(name): read_expression(model.parameters[name], name)
        for name in pinned_parameters(model, layer, fast)
    }
    field = {w: rate.xreplace(pinned) for w, rate in field.items()}
    space = Workspace(model, layer.end(), order)
    space.definitions |= pinned
    if chart is Chart.AMBIENT and not order:
        flow = projected_field(space, field, eps, len(fast))
        return _assemble(model, space, 0, flow, {}, _slow_start(model, 0), {})
    sums, replaced = Field(), Field()
    if chart is Chart.SUMS:
        field, sums, replaced = in_sums(space, field, layer_invariants(model, fast))
    elif order:
        # A projection keeps conservation laws exactly, and a truncated series does not.
        replaced = conserved_states(model, field, [symbol(name) for name in fast])
        field = {w: rate.xreplace(replaced) for w, rate in field.items() if w not in replaced}
    layer_equations = {symbol(z): field[symbol(z)].xreplace({eps: sp.S.Zero}) for z in fast}
    critical, roots = critical_manifold(space, layer_equations, layer.scales, "_0" if order else "")
    try:
        manifold, flow = expand(space, field, eps, critical, roots, order)
        if not all(map(can_evaluate, (*flow.values(), *space.definitions.values()))):
            raise NoExpansion("a term is singular on the manifold")
    except NoExpansion as error:
        raise ReductionError(f"The model is not smooth enough: {error}.", "smooth") from None
    guesses = {critical[z]: AfterLayer(z) for z in roots}
    start = _slow_start(model, order)
    initial = {x: sums.get(x, x).xreplace(start) for x in flow}
    eliminated = {w: expr for w, expr in (manifold | replaced).items() if w != expr}
    return _assemble(model, space, order, flow, eliminated, initial, guesses)


def _slow_start(model: Model, order: int) -> Field:
    given, field = scales.start_terms(model, 0), scales.layer_field(model)
    if order or model.events:
        return {x: AfterLayer(x) for x in field}
    return {
        x: AfterLayer(x) if field[x] != 0 or given[x][0].has(AfterLayer) else given[x][0]
        for x in field
    }


def _outputs(model: Model) -> list[str]:
    """The outputs, but for those like I/eps, which the fast states on the manifold do not give."""
    written, eps = scales.inlined_definitions(model), symbol(model.small[-1])

    def regular(name: str) -> bool:
        try:
            return leading_power(written.get(symbol(name), sp.S.One), eps)[0] >= 0
        except NoExpansion:
            return False

    return [name for name in model.outputs if regular(name)]


def _assemble(
    model: Model,
    space: Workspace,
    order: int,
    flow: Field,
    eliminated: Field,
    initial: Field,
    guesses: Field,
) -> Model:
    outputs = list(dict.fromkeys([*_outputs(model), *model.states]))
    known = space.definitions | space.constraints | eliminated
    formulas = {**model.definitions, **{s.name: expr for s, expr in known.items()}}
    timing = [expr for event in model.events for _, expr in event.timing()]
    roots = [*flow.values(), *initial.values(), *map(symbol, outputs), *timing]
    used = scales.needed(formulas, roots)
    # Algebraic states are solved together, so one that is used needs its whole system.
    constraints = {s: expr for s, expr in space.constraints.items() if s.name in used}
    while missing := {u for s in constraints for u in space.system(s)} - constraints.keys():
        used |= scales.needed(formulas, missing)
        constraints = {s: expr for s, expr in space.constraints.items() if s.name in used}
    events = landing_events(model, initial | {s: e for s, e in guesses.items() if s in constraints})
    initial = initial | {s: guesses.get(s, sp.S.Zero) for s in constraints}
    strata = model.strata and model.strata._with(
        states=tuple(s.name for s in initial if s in space.per_cell)
    )
    return Model(
        derived(flow),
        derived(initial),
        {n: v for n, v in model.parameters.items() if symbol(n) not in space.definitions},
        begin=model.begin,
        time=model.time,
        events=events,
        small=model.small[:-1],
        definitions=derived({n: e for n, e in used.items() if symbol(n) not in constraints}),
        constraints=derived(constraints),
        strata=strata,
        outputs=outputs,
        name=model.name if model.origin else f"{model.name}_reduced",
        origin=Origin(model, order),
    )
