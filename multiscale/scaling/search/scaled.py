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
    network, model = choice.network, choice.network.model
    taken = scales.names_of(model)
    eps = symbol(scales.fresh("eps", taken))
    own, shifts = list(map(symbol, network.states)), _shifts(choice)
    carried = shifts * sp.Matrix(len(choice.fast), 1, [own[z] for z in choice.fast])

    # The slow totals take the place of the states that a fast reaction moves.
    states, totals = list(own), Field()
    for j, state in enumerate(own):
        if j not in choice.fast and carried[j] != 0:
            taken.add(name := scales.fresh(f"{state}_total", taken))
            states[j], totals[symbol(name)] = symbol(name), state - carried[j]
    replaced = {own[j]: y + carried[j] for j, y in enumerate(states) if y in totals}

    rows = _stoichiometry(choice, shifts)
    terms = [
        term.rate * (eps if k in choice.neglected else 1) for k, term in enumerate(network.terms)
    ]
    factors = dict.fromkeys(choice.fast, 1 / eps) | dict.fromkeys(choice.frozen, eps)
    rates = rows * sp.Matrix(len(terms), 1, terms)
    start = scales.inlined_start(model)
    initial = {y: totals.get(y, y).xreplace(start) for y in states}

    meanings = {y.name: to_text(total) for y, total in totals.items()}
    scaled = model.replace(
        equations=derived({y: rates[j] * factors.get(j, 1) for j, y in enumerate(states)}),
        initial=derived(initial),
        definitions=derived(model.definitions) | derived(replaced),
        parameters={**model.parameters, eps.name: 1.0},
        small=eps.name,
        outputs=model.outputs,
        description=remarked(model.description, meanings=meanings),
    )
    order = sorted(range(len(own)), key=lambda j: sizes[network.states[j]])
    constant = Field()
    for law in _laws(choice, rows, order):
        total = sp.Add(*(weight * states[j] for j, weight in law.items()))
        last = states[list(law)[-1]]
        constant[last] = total.xreplace(initial) - (total - last)
    return Scaled(scaled, constant, [y.name for j, y in enumerate(states) if choice.needed[j]])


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
    return directions * directions[choice.fast, :].inv() if choice.fast else directions


def _stoichiometry(choice: Choice, shifts: sp.Matrix) -> sp.Matrix:
    """Of y and z, with every term."""
    states, terms = choice.network.states, choice.network.terms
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
    weights = (zip(slow, vector[len(fast) :], strict=True) for vector in columns.nullspace())
    return [law for pairs in weights if (law := {j: weight for j, weight in pairs if weight})]
