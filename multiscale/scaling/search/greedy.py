"""The order in which moves are tried. It is limited by a count of trials, never by a clock."""

from collections.abc import Callable, Collection

import numpy as np

from multiscale.scaling.search.moves import NEGLIGIBLE, REACTION, STEADY, Choice, Move, moves_of
from multiscale.scaling.search.screen import Screen

MAX_TRIALS = 6000
# A round tries so many of the moves that did best before. Only if none of them will do are all
# tried again.
_SHORTLIST = 12
# The screen's estimate must be within this share of the tolerance.
_MARGIN = 0.99


class Greedy:
    """Takes the move that costs the least error for each state that it removes, until none is left.

    `nearest` is the least error of a move that was too costly, with that move.
    """

    def __init__(self, screen: Screen, tolerance: float, say: Callable[[str], None]) -> None:
        self.screen = screen
        self.allowed = _MARGIN * tolerance
        self.say = say
        self.nearest: tuple[float, Move | None] = np.inf, None

    @property
    def is_spent(self) -> bool:
        return self.screen.runs >= MAX_TRIALS

    def search(self, choice: Choice, banned: Collection[Move]) -> tuple[Choice, Choice]:
        """The best choice, and the first that was grown, each start of which passed the screen."""
        moves = [move for move in moves_of(choice.network) if move not in banned]
        flows = [Move(NEGLIGIBLE, term=term) for term in range(len(choice.network.terms))]
        flows = [move for move in flows if move not in banned]
        choice = first = self._grown(choice, moves + flows)

        # No single move is left, but several flows together may free a state. Then it grows again.
        while True:
            choice = self._tidied(choice, banned)
            further = self._tidied(self._without_flows(choice, flows), banned)
            if further.left >= choice.left:
                return choice, first
            choice = self._grown(further, moves + flows)

    def _grown(self, choice: Choice, moves: list[Move]) -> Choice:
        """Add one move after another, until none of all the `moves` will do.

        The cost of a move changes little from round to round. So a round tries only those that were
        cheapest when last measured, as in Minoux's lazy greedy method (1978).
        """
        error = float(self.screen.errors([choice])[0])
        costs: dict[Move, float] = {}
        while not self.is_spent:
            tries_all = not costs
            if tries_all:
                candidates = self._candidates(choice, moves, None)
            else:
                cheapest_first = sorted(costs, key=costs.__getitem__)
                candidates = self._candidates(choice, cheapest_first, _SHORTLIST)
            measured = self.screen.errors(list(candidates.values()))
            errors = dict(zip(candidates, measured, strict=True))

            # A cost that was not measured again is kept, unless its move has become impossible.
            costs = {
                move: cost
                for move, cost in costs.items()
                if move not in errors and choice.plus(move).is_possible
            }
            costs |= self._costs(choice, error, candidates, errors)

            move = self._take_cheapest(candidates, errors, costs)
            if move is not None:
                choice = candidates[move]
                error = float(errors[move])
                self.say(f"{choice.left} states are left, with an error of {error:.2g}")
            elif tries_all:
                break
            elif not candidates:
                costs.clear()
        return choice

    def _costs(
        self,
        choice: Choice,
        error: float,
        candidates: dict[Move, Choice],
        errors: dict[Move, float],
    ) -> dict[Move, float]:
        """For each move within the tolerance: the error that it adds, per state removed."""
        costs = {}
        for move, new_error in errors.items():
            if new_error <= self.allowed:
                removed = choice.left - candidates[move].left
                costs[move] = max(new_error - error, 0) / removed
            elif new_error < self.nearest[0]:
                self.nearest = float(new_error), move
        return costs

    def _take_cheapest(
        self, candidates: dict[Move, Choice], errors: dict[Move, float], costs: dict[Move, float]
    ) -> Move | None:
        """The cheapest move of this round that attracts. Each that is looked at leaves `costs`."""
        affordable = errors.keys() & costs.keys()
        for move in sorted(affordable, key=lambda move: (costs[move], errors[move], move)):
            del costs[move]
            if self.screen.attracts(candidates[move]):
                return move
        return None

    @staticmethod
    def _candidates(choice: Choice, moves: list[Move], most: int | None) -> dict[Move, Choice]:
        """The first of these moves that remove a state, each with the choice that it makes."""
        candidates: dict[Move, Choice] = {}
        for move in moves:
            wider = choice.plus(move)
            if wider.is_possible and wider.left < choice.left:
                candidates[move] = wider
            if len(candidates) == most:
                break
        return candidates

    def _without_flows(self, choice: Choice, flows: list[Move]) -> Choice:
        """As many flows as can be neglected together, since it may take several to free a state."""
        is_live = choice.rows[choice.needed].any(axis=0)
        flows = [move for move in flows if is_live[move.term]]
        errors = self.screen.errors([choice.plus(move) for move in flows])
        waiting = [flows[k] for k in np.argsort(errors, kind="stable") if errors[k] <= self.allowed]

        # One sweep tries every start of the list. The first flow that is too much is skipped.
        while waiting and not self.is_spent:
            growing = [choice.plus(*waiting[: k + 1]) for k in range(len(waiting))]
            too_many = np.flatnonzero(~(self.screen.errors(growing) <= self.allowed))
            taken = int(too_many[0]) if len(too_many) else len(waiting)
            choice = choice.plus(*waiting[:taken])
            waiting = waiting[taken + 1 :]
        return choice

    def _tidied(self, choice: Choice, banned: Collection[Move]) -> Choice:
        """Without the moves that remove no state, and with the simpler kind of fast move."""
        for move in reversed(choice.moves):
            simpler = [choice.minus(move)]
            if move.kind == REACTION and (plain := Move(STEADY, move.state)) not in banned:
                swapped = tuple(plain if other == move else other for other in choice.moves)
                simpler.append(Choice(choice.network, swapped))
            for other in simpler:
                if other.is_possible and other.left <= choice.left and self._will_do(other):
                    choice = other
                    break
        return choice

    def _will_do(self, choice: Choice) -> bool:
        return self.screen.errors([choice])[0] <= self.allowed and self.screen.attracts(choice)
