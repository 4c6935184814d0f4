"""The equilibrium without infection, at which R0 is taken."""

from collections.abc import Collection

import numpy as np
import sympy as sp

from multiscale.analysis.steady import cells, flow
from multiscale.analysis.steady.problem import FlatModel, Problem
from multiscale.errors import ReductionError
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model, cell_symbols
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.model.scales import Field
from multiscale.reduction.invariants import linear_invariants
from multiscale.solvers.numeric.form import NumericalForm, Values
from multiscale.solvers.start import start_of

# With cells that are not written out, a state is zero below this share of its size on the way.
_DIED_OUT = 1e-10


def uninfected_equilibrium(model: Model, field: Field, infected: Collection[str]) -> Values:
    """Where the start leads without infection. A closed population keeps its size.

    A counter has no say in it, and stays at its start unless a conservation law moves it.
    """
    zero = dict.fromkeys(map(symbol, infected), sp.S.Zero)
    flat = cells.flat_model(model)
    point = _with_cells(model, infected) if flat is None else _written_out(flat, infected)

    evaluate = Evaluator(model, constants(model) | point)
    for state in zero:
        if np.any(np.abs(evaluate(field[state])) > 0):
            raise ReductionError(
                f"With nobody infected, {state}' is {to_text(field[state].xreplace(zero)):.80}, so "
                "there is no uninfected equilibrium. Set infection from outside to zero."
            )
    return point


def _no_rest() -> ReductionError:
    return ReductionError(
        "Without infection the model comes to no rest, so it has no R0. Check that births and "
        "deaths balance, and that every infected state is listed."
    )


def _written_out(flat: FlatModel, infected: Collection[str]) -> Values:
    """That equilibrium, of a model whose cells are written out."""
    is_infected = flat.mask(infected)
    start = _cured(flat, flat.vector(start_of(flat.model)), is_infected)
    moves = ~is_infected & ~flat.is_counter
    if not moves.any():
        return flat.values(start)

    problem = Problem(flat, start, moves)
    end = flow.follow(problem, flow.TIGHT, flow.TIGHT_STEPS)
    if not end.at_rest:
        raise _no_rest()
    point = problem.whole(end.point)

    # A counter that is the only one in its law makes up what the others have lost.
    for law in flat.laws:
        states = list(law)
        if flat.is_counter[states].sum() == 1 and not is_infected[states[-1]]:
            weights = np.array(list(law.values()))
            point[states[-1]] += weights @ (start - point)[states]
    return flat.values(point)


def _cured(flat: FlatModel, start: np.ndarray, is_infected: np.ndarray) -> np.ndarray:
    """The start, with the infected of each closed population among its susceptibles."""
    start = start.copy()
    for law in flat.laws:
        members = [state for state in law if is_infected[state]]
        homes = [state for state in law if not is_infected[state] and not flat.is_counter[state]]
        for state in (state for state in members if start[state]):
            # The state that infection draws on, and failing that the largest.
            drawn_on = flat.uses[[state]].toarray()[0]
            ranks = {h: (drawn_on[h], abs(law[h]) * start[h]) for h in homes}
            alike = [home for home in homes if law[home] * law[state] > 0]
            if alike:
                home = max(alike, key=ranks.__getitem__)
                start[home] += start[state] * law[state] / law[home]
                start[state] = 0
    start[is_infected] = 0
    return start


def _with_cells(model: Model, infected: Collection[str]) -> Values:
    """That equilibrium, of a model with too many cells to write out."""
    field = cells.field_at_values(model)
    counters = cells.counter_names(field)
    start = _cured_in_cells(model, field, infected, counters)

    zero = dict.fromkeys(map(symbol, infected), sp.S.Zero)
    rates = {state: rate.xreplace(zero) for state, rate in field.items()}
    form = NumericalForm(cells.with_field(model, rates, frozen={*infected, *counters}))
    try:
        tails, scales, _, _ = cells.settle(form, start)
    except ReductionError:
        raise _no_rest() from None

    point = {}
    for name, tail in tails.items():
        is_alive = np.abs(tail[0]) > _DIED_OUT * scales[name]
        point[name] = tail[0] * is_alive
    return point


def _cured_in_cells(
    model: Model, field: Field, infected: Collection[str], counters: Collection[str]
) -> Values:
    """As `_cured`, on whole arrays of cells. The infected join the largest state of their law."""
    start = start_of(model)
    evaluate = Evaluator(model, constants(model))

    # With the counters last, each is in one law only.
    others = [state for state in field if state.name not in counters]
    for law in linear_invariants([field], cell_symbols(model), others):
        # sum(S) goes by the name S.
        weights = {str(getattr(part, "operand", part)): w for part, w in law.weights.items()}
        homes = [n for n in weights if n in start and n not in infected and n not in counters]
        for name in (name for name in weights if name in infected):
            # How much of each home one of the infected makes, and how many that home then holds.
            shares = {
                home: evaluate(weights[name] / weights[home])
                for home in homes
                if np.ndim(start[home]) == np.ndim(start[name])
            }
            amounts = {
                home: np.sum(start[home] / share)
                for home, share in shares.items()
                if np.all(share > 0)
            }
            if amounts:
                home = max(amounts, key=amounts.__getitem__)
                start[home] = start[home] + start[name] * shares[home]
                start[name] = np.zeros_like(start[name])
    return start | {name: np.zeros_like(start[name]) for name in infected}
