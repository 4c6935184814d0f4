"""One reduction, for a model's fastest scale: from the layer's end to a Model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp

from multiscale.errors import ReductionError
from multiscale.model import scales
from multiscale.model.calculus import NoExpansion
from multiscale.model.evaluate import can_evaluate
from multiscale.model.model import Model, cell_symbols
from multiscale.model.nodes import AfterLayer, symbol
from multiscale.model.reading import read_expression
from multiscale.model.scales import Field
from multiscale.reduction import outputs
from multiscale.reduction.assembly import Parts, assembled, slow_start
from multiscale.reduction.branches import Branch, branches
from multiscale.reduction.charts import Chart, in_sums, projected_field
from multiscale.reduction.conservation import conserved_states
from multiscale.reduction.events import check_events
from multiscale.reduction.forms.algebraic import without_constraints
from multiscale.reduction.forms.exchange import with_totals
from multiscale.reduction.forms.masks import with_split_states
from multiscale.reduction.forms.rewritten import Rewritten
from multiscale.reduction.invariance import as_series, expand
from multiscale.reduction.invariants import Invariant, linear_invariants
from multiscale.reduction.manifold import critical_manifold
from multiscale.reduction.persistence import pinned_parameters
from multiscale.reduction.spectrum import UnevenCells, fast_states
from multiscale.reduction.workspace import Workspace
from multiscale.solvers.layer import Layer
from multiscale.solvers.start import layer_of, start_of

# Strata are rewritten so many times at most: once for the exchange, and once for each factor.
_MOST_REWRITINGS = 4
# A message lists so many quasi-equilibria.
_BRANCHES_SHOWN = 6


@dataclass(frozen=True)
class Stage:
    """`reduced` is `source` without its `fast` states, at order 0. `layer` is of leading order."""

    form: Rewritten
    layer: Layer
    fast: tuple[str, ...]
    reduced: Model
    chart: Chart = Chart.STATES

    @property
    def source(self) -> Model:
        """The model that is reduced, as it was rewritten for the engine."""
        return self.form.model

    @property
    def eps(self) -> str:
        return self.source.small[-1]

    def at_order(self, order: int) -> Model:
        """The reduced model with so many correction terms, in the same chart."""
        if order and self.chart is Chart.AMBIENT:
            raise ReductionError(
                "Along this path the manifold is no graph over the slow states, and correction "
                "terms need one. Use order 0, or a shorter horizon."
            )
        if not order:
            return self.reduced
        return reduced_model(self.form, self.layer, self.fast, order, self.chart)


def hints_of(stages: Sequence[Stage]) -> dict[str, float]:
    """A rough size for each state, from the layers."""
    return {name: size for stage in reversed(stages) for name, size in stage.layer.scales.items()}


def known_sizes(stages: Sequence[Stage]) -> dict[str, float]:
    """The hints, less those that are guesses for states which stayed at zero in the layers."""
    layers = [stage.layer for stage in reversed(stages)]
    return {n: s for layer in layers for n, s in layer.scales.items() if n not in layer.unsized}


def layer_invariants(model: Model, fast: tuple[str, ...] = ()) -> list[Invariant]:
    """The sums that the layer conserves, each ending in a state that is not `fast` if it can."""
    field = scales.layer_field(model)
    return linear_invariants([field], cell_symbols(model), [symbol(name) for name in fast])


def first_stage(model: Model) -> Stage:
    """The reduction at leading order, of the model in a form that the engine takes."""
    form = without_constraints(model)
    check_events(form.model, 0)
    for attempts_left in reversed(range(_MOST_REWRITINGS + 1)):
        layer = _layer(form.model)
        try:
            fast = fast_states(form.model, layer)
            break
        except UnevenCells:
            even = with_split_states(form.model, layer) or with_totals(form.model, layer)
            if even is None or not attempts_left:
                raise
            form = form.then(even)
    return Stage(form, layer, fast, reduced_model(form, layer, fast, 0))


def _layer(model: Model) -> Layer:
    """The layer, run to its end. If it has none, the error lists the roots that it missed."""
    start = start_of(scales.layer_problem(model))
    try:
        return layer_of(model)
    except ReductionError as error:
        raise _with_branches(error, branches(model, start, layer_invariants(model))) from None


def is_standard(stage: Stage) -> bool:
    """Whether the layer moves the fast states alone."""
    field = scales.layer_field(stage.source)
    return all(rate == 0 for w, rate in field.items() if w.name not in stage.fast)


def has_other_chart(stage: Stage) -> bool:
    """In standard form the slow states serve wherever the manifold attracts."""
    return not (stage.source.strata or is_standard(stage))


def in_other_chart(stage: Stage) -> Stage:
    """The stage in coordinates that serve wherever the manifold attracts."""
    model = stage.source
    fast = stage.fast
    # With a conserved sum for each slow direction, the layer moves along straight lines.
    straight = len(layer_invariants(model, fast)) + len(fast) == len(model.states)
    if not straight and scales.depth(model) > 1:
        return stage
    chart = Chart.SUMS if straight else Chart.AMBIENT
    reduced = reduced_model(stage.form, stage.layer, fast, 0, chart)
    return replace(stage, chart=chart, reduced=reduced)


def _with_branches(error: ReductionError, found: list[Branch]) -> ReductionError:
    """Why the layer did not settle, with the roots at which it might have."""
    if not found:
        return error
    listed = "; ".join(map(str, found[:_BRANCHES_SHOWN]))
    if any(branch.stability != "repelling" for branch in found):
        return ReductionError(f"{error} Quasi-equilibria found: {listed}.", *error.hypotheses)
    message = f"{error} Every quasi-equilibrium found repels: {listed}."
    return ReductionError(message, "attracting", *error.hypotheses)


def workspace_for(model: Model, layer: Layer, fast: tuple[str, ...], order: int) -> Workspace:
    """The parameters that the manifold needs at their present values are its first definitions."""
    space = Workspace(model, layer.end(), order)
    for name in pinned_parameters(model, layer, fast):
        space.definitions[symbol(name)] = read_expression(model.parameters[name], name)
    return space


def reduced_model(
    form: Rewritten, layer: Layer, fast: tuple[str, ...], order: int, chart: Chart = Chart.STATES
) -> Model:
    """The algebra of one stage: the critical manifold, its corrections, and the flow on them."""
    model = form.model
    eps = symbol(model.small[-1])
    space = workspace_for(model, layer, fast, order)
    field = {w: e.xreplace(space.definitions) for w, e in scales.fast_time_field(model).items()}
    poles = outputs.poles(model)
    if chart is Chart.AMBIENT:
        flow = projected_field(space, field, eps, len(fast))
        return assembled(model, space, 0, Parts(flow, slow_start(model, 0), {}, lost=poles), False)

    # The coordinates. `sums` has the meaning of new states, and `replaced` the states that go.
    sums = Field()
    replaced = Field()
    if chart is Chart.SUMS:
        field, sums, replaced = in_sums(space, field, layer_invariants(model, fast))
    elif order:
        # A projection keeps conservation laws exactly, and a truncated series does not.
        replaced = conserved_states(model, field, [symbol(name) for name in fast])
        field = {w: rate.xreplace(replaced) for w, rate in field.items() if w not in replaced}

    # The critical manifold, on which the fast rates vanish at eps = 0.
    equations = {z: field[z].xreplace({eps: sp.S.Zero}) for z in map(symbol, fast)}
    if form.manifold.keys() <= equations.keys():
        equations |= {z: equation.xreplace(replaced) for z, equation in form.manifold.items()}
    space.identities = form.identities
    suffix = "_0" if space.order else ""
    critical, roots = critical_manifold(space, equations, layer.scales, suffix)

    # The expansion. An output that divides by eps^k needs k more terms of the manifold.
    terms = order + max((power or 0 for power in poles.values()), default=0)
    try:
        phis, flows = expand(space, field, eps, critical, roots, terms)
        flow = as_series(flows, eps, 1 - space.depth)
        if not all(map(can_evaluate, (*flow.values(), *space.definitions.values()))):
            raise NoExpansion("a term is singular on the manifold")
        # Terms of the flow with a negative power of eps are a further fast scale.
        has_more = any(rate != 0 for rates in flows[: space.depth - 1] for rate in rates.values())
        limits = outputs.limits(model, space, phis[: terms + 1], replaced, order, has_more)
    except NoExpansion as error:
        raise ReductionError(f"The model is not smooth enough: {error}.", "smooth") from None

    start = slow_start(model, order)
    gone = as_series(phis[: order + 1], eps) | replaced
    parts = Parts(
        flow,
        initial={x: sums.get(x, x).xreplace(start) for x in flow},
        formulas={w: expr for w, expr in gone.items() if w != expr} | limits,
        guesses={critical[z]: AfterLayer(z) for z in roots},
        lost=[name for name in poles if symbol(name) not in limits],
    )
    return assembled(model, space, order, parts, has_more)
