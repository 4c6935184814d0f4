"""A choice of moves as a Model with an eps: the full model at eps = 1, and the reduced one at 0.

Its states are the slow totals y and the fast states z, so it is in standard form. The rate of z is
divided by eps. That of a frozen state, and each neglected flow, is multiplied by it.
"""

from typing import NamedTuple

import sympy as sp

from multiscale.model import scales
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.model.reading import derived
from multiscale.model.remarks import remarked
from multiscale.model.scales import Field
from multiscale.scaling.search.moves import REACTION, Choice


class Scaled(NamedTuple):
    """`constant` has the slow states that the limit conserves, in terms of the others.

    `needed` has the states that the outputs depend on in the limit.
    """

    model: Model
    constant: Field
    needed: list[str]


def scaled_by(choice: Choice, sizes: dict[str, float]) -> Scaled:
    """`sizes` has that of each state. A conserved sum removes the largest of its states."""
    network = choice.network
    model = network.model
    eps = symbol(scales.fresh("eps", scales.names_of(model)))
    shifts = _shifts(choice)
    states, totals, replaced = _slow_totals(choice, shifts)

    stoichiometry = _stoichiometry(choice, shifts)
    rates = stoichiometry * _term_rates(choice, eps)
    factors = dict.fromkeys(choice.fast, 1 / eps) | dict.fromkeys(choice.frozen, eps)
    equations = {state: rates[j] * factors.get(j, 1) for j, state in enumerate(states)}
    start = scales.inlined_start(model)
    initial = {state: totals.get(state, state).xreplace(start) for state in states}

    meanings = {state.name: to_text(total) for state, total in totals.items()}
    scaled = model.replace(
        equations=derived(equations),
        initial=derived(initial),
        definitions=derived(model.definitions) | derived(replaced),
        parameters={**model.parameters, eps.name: 1.0},
        small=eps.name,
        outputs=model.outputs,
        description=remarked(model.description, meanings=meanings),
    )

    by_size = sorted(range(len(states)), key=lambda j: sizes[network.states[j]])
    constant = Field()
    for law in _laws(choice, stoichiometry, by_size):
        total = sp.Add(*(weight * states[j] for j, weight in law.items()))
        last = states[list(law)[-1]]
        constant[last] = total.xreplace(initial) - (total - last)

    needed = [state.name for j, state in enumerate(states) if choice.needed[j]]
    return Scaled(scaled, constant, needed)


def _slow_totals(choice: Choice, shifts: sp.Matrix) -> tuple[list[sp.Symbol], Field, Field]:
    """A slow total takes the place of each slow state that a fast reaction moves.

    Returns the new states in the network's order, the sum that each total stands for, and each
    replaced state in terms of the new ones.
    """
    own = list(map(symbol, choice.network.states))
    fast = sp.Matrix(len(choice.fast), 1, [own[z] for z in choice.fast])
    carried = shifts * fast

    taken = scales.names_of(choice.network.model)
    states = list(own)
    totals = Field()
    replaced = Field()
    for j, state in enumerate(own):
        if j in choice.fast or carried[j] == 0:
            continue
        name = scales.fresh(f"{state}_total", taken)
        taken.add(name)
        states[j] = total = symbol(name)
        totals[total] = state - carried[j]
        replaced[state] = total + carried[j]
    return states, totals, replaced


def _term_rates(choice: Choice, eps: sp.Symbol) -> sp.Matrix:
    """A column with the rate of each term, times eps if it is neglected."""
    rates = [term.rate for term in choice.network.terms]
    for k in set(choice.neglected):
        rates[k] *= eps
    return sp.Matrix(len(rates), 1, rates)


def _shifts(choice: Choice) -> sp.Matrix:
    """`Choice.shifts`, in exact fractions."""
    network = choice.network
    directions = sp.zeros(len(network.states), len(choice.fast))
    for k, move in enumerate(move for move in choice.moves if move.is_fast):
        directions[move.state, k] = 1
        if move.kind == REACTION:
            shares = network.terms[move.term].shares
            for j, name in enumerate(network.states):
                directions[j, k] = 0 if j in choice.frozen else shares.get(name, 0)
    if not choice.fast:
        return directions
    return directions * directions[choice.fast, :].inv()


def _stoichiometry(choice: Choice, shifts: sp.Matrix) -> sp.Matrix:
    """Of y and z, with every term."""
    states = choice.network.states
    terms = choice.network.terms
    own = sp.Matrix(len(states), len(terms), lambda j, k: terms[k].shares.get(states[j], 0))
    rows = own - shifts * own.extract(choice.fast, range(len(terms)))
    for z in choice.fast:
        rows[z, :] = own[z, :]
    return rows


def _laws(choice: Choice, rows: sp.Matrix, order: list[int]) -> list[dict[int, sp.Expr]]:
    """The sums of needed slow states whose rate is one of f_z, or 0.

    Each has a last state in the `order` that no other has, with the weight 1.
    """
    fast = [z for z in choice.fast if choice.needed[z]]
    slow = [j for j in order if choice.needed[j] and j not in fast]
    live = [k for k in range(rows.cols) if k not in choice.neglected]
    columns = rows.extract([*fast, *slow], live).T
    for position, j in enumerate(slow, len(fast)):
        if j in choice.frozen:
            columns[:, position] = sp.zeros(len(live), 1)

    # The fast states come first, and their weights do not count, since their rates are 0.
    laws = []
    for vector in columns.nullspace():
        weights = zip(slow, vector[len(fast) :], strict=True)
        law = {j: weight for j, weight in weights if weight}
        if law:
            laws.append(law)
    return laws
