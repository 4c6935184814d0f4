"""`equilibria`: where a model can rest, and the type of each such point."""

from dataclasses import replace

import numpy as np
import sympy as sp

from multiscale.analysis import rest
from multiscale.analysis.steady import cells, flow
from multiscale.analysis.steady.describe import Describer
from multiscale.analysis.steady.problem import FlatModel, Problem
from multiscale.analysis.steady.result import Equilibria, Equilibrium
from multiscale.analysis.steady.roots import Root, distinct_roots
from multiscale.analysis.steady.search import search
from multiscale.errors import InputError, ReductionError, SolveError
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.event_checks import refuse_events
from multiscale.model.model import Model, cell_symbols, check_model
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.reduction.invariants import linear_invariants
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.start import start_of

# A model is large with strata, or with more states than this beside its laws and counters.
_LARGE = 40
# The most equilibria that are listed for a large model, where each costs a dense eigenproblem.
_MOST_IF_LARGE = 6
# The solution from the start only supplies a guess, so it is followed loosely and not for long.
_FLOW_RTOL = 1e-4
_FLOW_STEPS = 400
_FLOW_STEPS_IF_LARGE = 4000
# Points of one continuum agree in the states that do not vary, to this share of their scales.
_SAME_CONTINUUM = 1e-6
# With cells that are not written out, constraints need a dense Jacobian. This is its largest size.
_LARGEST_CONSTRAINED = 2000
# There, an eigenvalue is zero if it would not have shown in the time that the solution took.
_UNSEEN = 1e-3
# And a state is zero below this share of its largest size on the way.
_DIED_OUT = 1e-10


def equilibria(model: Model) -> Equilibria:
    """Find the equilibria of a model, and their stability.

    The search is Newton's method from many seeded starts, so it may miss some. Its result does
    not depend on the units of the states or of time.

    Parameters
    ----------
    model : Model
        It must not depend on t. Conserved sums keep the values that its start gives them.

    Returns
    -------
    list of Equilibrium
        Each has `values`, `eigenvalues`, `type`, `stable`, `dimension`, `free`, `negative` and
        `counters`. The list prints as a table. Those with a negative count come last. With strata
        or over 40 states they are left out, and the one that the start leads to comes first.

    Raises
    ------
    InputError
        If the model depends on t.
    SolveError
        If a large model has no equilibrium that the search can find.

    Examples
    --------
    >>> from multiscale import Model, equilibria
    >>> logistic = Model({"N": "N*(1 - N/K)"}, {"N": 1}, {"K": 1e9})
    >>> [(round(point.values["N"]), point.stable) for point in equilibria(logistic)]
    [(0, False), (1000000000, True)]
    """
    check_model(model)
    refuse_events(model)
    if NumericalForm(model).system.depends_on_time:
        raise InputError(
            f"'{model.name}' depends on t, so it has no equilibria. Replace t by a parameter."
        )
    with np.errstate(all="ignore"):
        flat = cells.flat_model(model)
        if flat is None:
            return _reached_with_cells(model)
        return Equilibria(_searched(flat), _law_texts(flat))


def _searched(flat: FlatModel) -> list[Equilibrium]:
    """For a model that is written out: search for roots, sift them, and describe each."""
    start = flat.vector(start_of(flat.model))
    # If no state acts on any, there is nothing for the counters to be set apart from.
    if flat.is_counter.all():
        flat.is_counter[:] = False
    problem = Problem(flat, start, ~flat.is_counter)
    large = bool(flat.model.strata) or problem.size - len(problem.laws) > _LARGE

    end = _end_of_solution(problem, large)
    points = search(problem, np.array([end.point, problem.start]), large)
    describer = Describer(problem, end.stays_positive, brief=large)

    # The order decides which point stands for a continuum: one that has a meaning, if any has.
    is_negative = np.array([bool(describer.negative(point)) for point in points], bool)
    points = np.vstack([points[~is_negative], points[is_negative & (not large)]])
    roots = distinct_roots(problem, points, large)
    found = _one_for_each_part(describer, roots[: _MOST_IF_LARGE if large else None])

    if large and not found:
        raise _no_rest()
    if not large:
        found.sort(key=_rank)
    return found


def _end_of_solution(problem: Problem, large: bool) -> flow.End:
    if not problem.is_differential.all():
        return flow.End(problem.start, False, np.zeros(problem.size, bool))
    end = flow.follow(problem, _FLOW_RTOL, _FLOW_STEPS_IF_LARGE if large else _FLOW_STEPS)
    # In a continuum a reader takes this point for the final state, so it must have its digits.
    if end.at_rest and any(r.dimension for r in distinct_roots(problem, end.point[None], large)):
        end = flow.follow(problem, flow.TIGHT, flow.TIGHT_STEPS)
    return end


def _rank(point: Equilibrium) -> tuple[bool, bool, list[float]]:
    # Rounded, so that the last digits of equal values do not decide the order.
    values = [float(f"{value:.9g}") for value in np.nan_to_num(list(point.values.values()))]
    return bool(point.negative), min(values) < 0, values


def _one_for_each_part(describer: Describer, roots: list[Root]) -> list[Equilibrium]:
    """Every isolated root, and the first of each part of a continuum that has one stability."""
    kept: list[Equilibrium] = []
    # For each continuum: a root of it, which states vary, and the places of its parts in `kept`.
    continua: list[tuple[Root, np.ndarray, list[int]]] = []
    for root in roots:
        point = describer.equilibrium(root)
        varying = describer.varying(root)
        for first, known, places in continua:
            fixed = ~(varying | known)[describer.problem.unknowns]
            agree = np.abs(first.point - root.point) <= _SAME_CONTINUUM * root.scales
            if first.dimension == root.dimension and (varying & known).any() and agree[fixed].all():
                known |= varying
                # Neither the border between two parts nor an infeasible part is worth a column.
                minor = point.stable is None or point.negative
                if not minor and point.stable not in [kept[place].stable for place in places]:
                    places.append(len(kept))
                    kept.append(point)
                break
        else:
            if root.dimension:
                continua.append((root, varying, [len(kept)]))
            kept.append(point)

    for _, varying, places in continua:
        for place in places:
            kept[place] = replace(kept[place], free=describer.flat.names(varying))
    return kept


def _law_texts(flat: FlatModel) -> list[str]:
    """In the names of the parameters if they hold for all values, and otherwise in numbers."""
    model = flat.model
    if not flat.laws:
        return []
    if model.strata:
        laws = linear_invariants([cells.field_at_values(model)], cell_symbols(model))
        general = rest.conservation_laws(model)
        return general if len(general) >= len(laws) else [to_text(law.expression) for law in laws]
    if len(general := rest.conservation_laws(model)) == len(flat.laws):
        return general

    texts = []
    for law in flat.laws:
        weights = {model.states[i]: sp.Rational(f"{weight:.7g}") for i, weight in law.items()}
        total = sp.Add(*(weight * symbol(name) for name, weight in weights.items()))
        texts.append(to_text(total))
    return texts


def _no_rest() -> SolveError:
    return SolveError(
        "The solution comes to no rest, and the short search that a model this large gets found "
        "no equilibrium. Try another start, or the model without strata."
    )


def _reached_with_cells(model: Model) -> Equilibria:
    """The one equilibrium that the start leads to, at a cost in proportion to the cells."""
    # Laws and counters would make the Jacobian singular, so both are taken out.
    laws = []
    counters = set()
    core = model
    if not model.constraints:
        field = cells.field_at_values(model)
        core = cells.with_field(model, field)
        laws = rest.conservation_laws(core)
        core = rest.without_conservation_laws(core)
        counters = cells.counter_names(cells.field_at_values(core))
    rates = {name: core.derivatives[name] for name in model.states if name in counters}
    form = NumericalForm(cells.without_counters(core, counters) if counters else core)

    try:
        tails, scales, duration, _ = cells.settle(form, start_of(form.model))
    except ReductionError:
        raise _no_rest() from None
    point = {name: tail[0] for name, tail in tails.items()}
    point = rest.newton(form, point, scales) or point
    for name, value in point.items():
        is_alive = np.abs(value) > _DIED_OUT * scales[name]
        point[name] = value * is_alive

    # A counter that stands still keeps its start, and one that runs on has no value.
    start = start_of(core)
    evaluate = Evaluator(core, constants(core) | start | point)
    speeds = {name: evaluate(rate) + np.zeros_like(start[name]) for name, rate in rates.items()}
    point |= {name: np.where(speed == 0, start[name], np.nan) for name, speed in speeds.items()}
    values = rest.totals(core, point, model.outputs)
    counted = rest.totals(core, speeds, speeds)

    if model.constraints and model.size > _LARGEST_CONSTRAINED:
        return Equilibria([Equilibrium(values, (), "not classified", None)], laws)
    leading = rest.rightmost_eigenvalue(form, point)
    shortest_time = 1 / (form.fastest_rate(point) or 1.0)
    unseen = abs(leading.real) * max(duration, shortest_time) < _UNSEEN
    stable = None if unseen else bool(leading.real < 0)
    kind = {True: "stable", False: "unstable", None: "not hyperbolic"}[stable]
    return Equilibria([Equilibrium(values, (leading,), kind, stable, counters=counted)], laws)
