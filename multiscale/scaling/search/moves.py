"""The approximations that the search may make, and the number of states that a set of them leaves.

A fast move puts one state z at rest, f_z = 0, by a quick change along a direction d. For a
quasi-steady state, d changes z alone. For a fast reaction, d is the stoichiometry of the reaction,
so that the slow states are totals which the reaction conserves. With the directions as the columns
of D, the slow states are y = x - D inv(D_z) z, where D_z has the rows of the fast states.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from multiscale.scaling.search.network import Network

# The kinds of move. Results hold them as text.
STEADY = "quasi-steady state"
REACTION = "fast reaction"
FROZEN = "frozen state"
NEGLIGIBLE = "negligible flow"
# The entries are small fractions, so anything below this is a zero.
_ZERO = 1e-9


class Move(NamedTuple):
    """`state` and `term` are positions in the Network, or -1."""

    kind: str
    state: int = -1
    term: int = -1

    @property
    def is_fast(self) -> bool:
        return self.kind in (STEADY, REACTION)


def moves_of(network: Network) -> Iterator[Move]:
    """All but the negligible flows, the simplest first."""
    states = range(len(network.states))
    yield from (Move(FROZEN, state) for state in states)
    yield from (Move(STEADY, state) for state in states)

    # A reaction and its reverse have the same direction, and give one move.
    seen = set()
    for term, column in enumerate(network.stoichiometry.T):
        # A flow can only put at rest a state that it depends on.
        for state in np.flatnonzero(network.reads[term] & (column != 0)):
            direction = int(state), *(column / column[state])
            if np.count_nonzero(column) > 1 and direction not in seen:
                seen.add(direction)
                yield Move(REACTION, int(state), term)


class Choice:
    """Some moves, in the order in which they were made."""

    def __init__(self, network: Network, moves: tuple[Move, ...] = ()) -> None:
        self.network = network
        self.moves = moves
        self.fast = [move.state for move in moves if move.is_fast]
        self.frozen = [move.state for move in moves if move.kind == FROZEN]
        self.neglected = [move.term for move in moves if move.kind == NEGLIGIBLE]

    def plus(self, *moves: Move) -> "Choice":
        return Choice(self.network, (*self.moves, *moves))

    def minus(self, move: Move) -> "Choice":
        return Choice(self.network, tuple(other for other in self.moves if other != move))

    @cached_property
    def directions(self) -> np.ndarray:
        """D, which is (states, fast states). A frozen state is moved by none."""
        columns = np.zeros((len(self.network.states), len(self.fast)))
        for k, move in enumerate(move for move in self.moves if move.is_fast):
            if move.kind == REACTION:
                columns[:, k] = self.network.stoichiometry[:, move.term]
                columns[:, k] /= columns[move.state, k]
            columns[move.state, k] = 1
        columns[self.frozen] = 0
        return columns

    @cached_property
    def is_possible(self) -> bool:
        """Whether no state is used twice, and D_z is regular."""
        used = [*self.fast, *self.frozen]
        if len(set(used)) < len(used):
            return False
        return abs(np.linalg.det(self.directions[self.fast])) > _ZERO

    @cached_property
    def shifts(self) -> np.ndarray:
        """D inv(D_z): how each state changes with each fast one, at fixed slow states."""
        shifts = self.directions @ np.linalg.inv(self.directions[self.fast])
        return np.where(np.abs(shifts) > _ZERO, shifts, 0.0)

    @cached_property
    def rows(self) -> np.ndarray:
        """The stoichiometry of the slow states y and of the fast states z."""
        own = self.network.stoichiometry.copy()
        own[:, self.neglected] = 0
        own[self.frozen] = 0
        rows = own - self.shifts @ own[self.fast]
        rows[self.fast] = own[self.fast]
        return np.where(np.abs(rows) > _ZERO, rows, 0.0)

    @cached_property
    def needed(self) -> np.ndarray:
        """Whether the outputs depend on each of y and z."""
        # Each of the model's own states is made of its y, and of the z that shift it.
        made_of = np.eye(len(self.network.states))
        made_of[:, self.fast] += self.shifts != 0
        terms_read = self.network.reads @ made_of
        rates_read = (self.rows != 0) @ terms_read > 0

        needed = self.network.shown @ made_of > 0
        while True:
            wider = needed | rates_read[needed].any(axis=0)
            if wider.sum() == needed.sum():
                return needed
            needed = wider

    @cached_property
    def left(self) -> int:
        """The differential states. A sum of slow ones is constant if its rate is one of f_z."""
        rows = self.rows[self.needed]
        at_rest = self.rows[[z for z in self.fast if self.needed[z]]]
        return _rank(rows) - _rank(at_rest)


def _rank(rows: np.ndarray) -> int:
    """With each row scaled to 1, so that one tolerance suits them all."""
    rows = rows[rows.any(axis=1)]
    if not rows.size:
        return 0
    scaled = rows / np.abs(rows).max(axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(scaled, tol=_ZERO))
