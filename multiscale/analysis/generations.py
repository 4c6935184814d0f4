"""Which terms of a compartment model make new members of some states, and which only move them.

A flow says so itself. An equation is multiplied out, and each gain in it is read by these rules:

- A constant times one infected state is a transition, as in progression, migration or shedding.
  But it is new if the equation also has the loss by which susceptibles run out, as b*N*I has
  -b*I^2. It is new, too, if it feeds its own state and the model has no other new infections.
- Any other gain is new, unless other infected states lose the same term and no uninfected state
  does, or it only lessens a loss.

A negative piece goes with the gain that it lessens, as -p*b*S*I does with b*S*I. If it lessens
none, it is a loss of the state, and so a transition.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
import sympy as sp

from multiscale.analysis.pieces import Piece, pieces
from multiscale.model.calculus import dependence
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.flows import flow_terms
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.scales import Field, inlined_definitions, inlined_field


def new_infections(model: Model, infected: Collection[str]) -> Field:
    """For each infected state. A flow is new unless all that it takes is infected already."""
    written = inlined_definitions(model)
    fresh = [
        flow for flow in model.flows if not flow.sources or not set(flow.sources) <= set(infected)
    ]
    from_flows = flow_terms(fresh, model.strata.states if model.strata else ())
    new = {symbol(name): sp.S(from_flows.get(name, 0)).xreplace(written) for name in infected}

    equations = {
        x: model.equations[x.name].xreplace(written) for x in new if x.name in model.equations
    }
    if not equations:
        return new
    reader = _Reader(model, set(new))
    read = {x: reader.new_part(x, equation) for x, equation in equations.items()}
    if not any(map(reader.has_infected, [*new.values(), *read.values()])):
        # Nothing else is new, so a state that feeds itself must be.
        read = {
            x: reader.new_part(x, equation, own_gains=True) for x, equation in equations.items()
        }
    return {x: rate + read.get(x, 0) for x, rate in new.items()}


def transitions(model: Model, rate: sp.Expr, new: sp.Expr) -> sp.Expr:
    """`rate` less `new`, with no part of `new` left to cancel in rounding."""
    difference = rate - new
    if set(sp.Add.make_args(new)) <= {sp.S.Zero, *sp.Add.make_args(rate)}:
        return difference
    varies = dependence(set(map(symbol, model.states)))
    multiplied_out = (pieces(term, varies) for term in sp.Add.make_args(difference))
    return sp.Add(*(piece.expr for parts in multiplied_out for piece in parts))


class _Reader:
    """Sorts the pieces of equations, knowing what every state of the model loses."""

    def __init__(self, model: Model, infected: set[sp.Symbol]) -> None:
        self.model = model
        self.infected = infected
        self.uninfected = set(map(symbol, model.states)) - infected
        self.has_infected = dependence(infected)
        self.varies = dependence(infected | self.uninfected)
        self.evaluate = Evaluator(model, constants(model))
        self._pieces: dict[sp.Expr, list[Piece]] = {}

        # For each shape of piece, the states that lose it. And the pieces by which the uninfected
        # multiply themselves.
        self.losers = defaultdict(set)
        self.spared = set()
        for state, rate in inlined_field(model).items():
            for term in filter(self.has_infected, sp.Add.make_args(rate)):
                for piece in self.pieces(term):
                    if not self.vanishes_with(piece, state):
                        continue
                    if not self.is_gain(piece):
                        self.losers[piece.shape].add(state)
                    elif state in self.uninfected:
                        self.spared.add((piece.shape, piece.parameters))

    def pieces(self, term: sp.Expr) -> list[Piece]:
        if term not in self._pieces:
            self._pieces[term] = pieces(term, self.varies)
        return self._pieces[term]

    def is_gain(self, piece: Piece) -> bool:
        """By the sign of its constant. One that is 0 at present goes by its written sign."""
        value = np.mean(self.evaluate(piece.constant))
        return bool(value > 0 if value else piece.constant.as_coeff_Mul()[0] > 0)

    def vanishes_with(self, piece: Piece, state: sp.Symbol) -> bool:
        """Whether the piece is 0 when the state is, as 1 - exp(-I) is with I."""
        if state in piece.factors:
            return True
        for factor in piece.factors:
            is_divisor = factor.is_Pow and factor.exp.is_negative
            if is_divisor or not factor.has(state):
                continue
            # It is tried with that state at 0 and the others at 1.
            states = filter(self.varies, factor.free_symbols)
            point = {other.name: np.float64(other != state) for other in states}
            evaluate = Evaluator(self.model, constants(self.model) | point)
            if not np.any(evaluate(factor)):
                return True
        return False

    def is_linear(self, piece: Piece) -> bool:
        """Whether it is a constant times one infected state."""
        return piece.factors.total() == 1 and piece.factors.keys() <= self.infected

    def new_part(self, state: sp.Symbol, equation: sp.Expr, own_gains: bool = False) -> sp.Expr:
        """The new infections in a state's equation, with whole terms as they are written."""
        terms = [term for term in sp.Add.make_args(equation) if term != 0]
        parts = [piece for term in terms for piece in self.pieces(term)]
        gains = [piece for piece in parts if self.is_gain(piece)]
        losses = [piece for piece in parts if not self.is_gain(piece)]
        # A state that also dies on meeting the uninfected is crowded, and runs out of nobody.
        crowded = any(state in p.factors and p.factors.keys() & self.uninfected for p in losses)

        def is_new_gain(gain: Piece) -> bool:
            if not self.has_infected(gain.expr):
                # Alone it is infection from outside. With a loss it may be S*(1 - exp(-I)).
                return any(_depletes(loss, gain, crowded=False) for loss in losses)
            if not self.is_linear(gain):
                return self._is_infection(gain, state, gains, losses)
            runs_out = any(_depletes(loss, gain, crowded) for loss in losses)
            return runs_out or (own_gains and state in gain.factors)

        new = {gain for gain in gains if is_new_gain(gain)}
        makers = [gain for gain in gains if gain in new]
        new |= {loss for loss in losses if self._goes_with(loss, state, makers, crowded)}

        listed = []
        for term in terms:
            chosen = [piece.expr for piece in self.pieces(term) if piece in new]
            listed += [term] if len(chosen) == len(self.pieces(term)) else chosen
        return sp.Add(*listed)

    def _is_infection(
        self, gain: Piece, state: sp.Symbol, gains: Sequence[Piece], losses: Sequence[Piece]
    ) -> bool:
        """For a gain that is not linear in the states."""
        # Deaths at the rate (r - m)*N/K have a positive piece, in every state that N holds.
        of_death = (gain.shape, gain.parameters) in self.spared and state in gain.factors
        if of_death and gain.parameters and any(loss.shape == gain.shape for loss in losses):
            return False
        if losers := self.losers[gain.shape] - {state}:
            return not losers <= self.infected

        # What remains may be the p*g*f(I) of a loss (1 - p)*g*f(I).
        lessened = (p for p in losses if p.shape == gain.shape and p.parameters < gain.parameters)
        return all(
            any(_lessens(loss, other) or _depletes(loss, other, crowded=False) for other in gains)
            for loss in lessened
        )

    def _goes_with(
        self, loss: Piece, state: sp.Symbol, makers: Sequence[Piece], crowded: bool
    ) -> bool:
        """Whether a negative piece belongs to one of the gains that are new."""
        if not self.vanishes_with(loss, state):
            return any(gain.factors <= loss.factors for gain in makers)
        return any(
            _lessens(loss, gain) or (self.is_linear(gain) and _depletes(loss, gain, crowded))
            for gain in makers
        )


def _lessens(loss: Piece, gain: Piece) -> bool:
    """Whether `loss` is a multiple of `gain`, as p*b*S*I is of b*S*I."""
    has_parameters = bool(gain.parameters) and gain.parameters <= loss.parameters
    return has_parameters and gain.factors <= loss.factors


def _depletes(loss: Piece, gain: Piece, crowded: bool) -> bool:
    """Whether `loss` is `gain` with a further state in place of a constant, as b*I*W is b*N*W."""
    if not gain.factors < loss.factors or not gain.shape:
        return False
    if gain.parameters or loss.parameters:
        return bool(gain.parameters & loss.parameters)
    return not crowded
