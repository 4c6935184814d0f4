"""From the screen's choice to a reduced Model whose own error is within the tolerance.

The screen is only an estimate. If the model of a choice cannot be derived, does not attract, or
misses the tolerance, the move that is to blame is found by bisection, and the search goes on
without it.
"""

import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from multiscale.errors import MultiscaleError
from multiscale.scaling.search.greedy import Greedy
from multiscale.scaling.search.limit import Searched, at_numbers, limit_of
from multiscale.scaling.search.moves import FROZEN, Choice, Move
from multiscale.scaling.search.scaled import scaled_by
from multiscale.scaling.search.yardstick import Yardstick, solved
from multiscale.simulation import simulate
from multiscale.solvers.numeric.form import Values

# So many choices are derived at most, beside that of no move at all.
MAX_DERIVED = 16
# A reduced model that needs more steps than this is no simplification.
_MAX_STEPS = 20_000


class Realised(NamedTuple):
    """`general` has the starts as parameters. `errors` is (outputs, conditions, times)."""

    choice: Choice
    reduced: Searched
    general: Searched
    paths: Values
    errors: np.ndarray


class Realiser:
    """`numbers` has the parameters that stand for starts, and are not to stay in the result."""

    def __init__(
        self,
        yardstick: Yardstick,
        sizes: dict[str, float],
        numbers: dict[str, float],
        tolerance: float,
        say: Callable[[str], None],
    ) -> None:
        self.yardstick = yardstick
        self.sizes = sizes
        self.numbers = numbers
        self.tolerance = tolerance
        self.say = say
        self.derived = 0

    @property
    def is_spent(self) -> bool:
        return self.derived >= MAX_DERIVED

    def best(self, greedy: Greedy, still: Collection[str]) -> Realised:
        """The states that stand `still` in the full model are frozen first.

        Taken as fast, one that is 0 throughout would be all rounding errors.
        """
        network = greedy.screen.network
        frozen = tuple(Move(FROZEN, j) for j, name in enumerate(network.states) if name in still)
        exact = self._checked(Choice(network, frozen)) if frozen else None
        best = exact or self._measured(Choice(network))

        banned: set[Move] = set()
        while not self.is_spent:
            choice, grown = greedy.search(best.choice, banned)
            if choice.left >= best.choice.left:
                break
            if realised := self._checked(choice):
                return realised
            if grown.moves != choice.moves and (realised := self._checked(grown)):
                return realised
            if grown.moves == best.choice.moves:
                break
            best, blamed = self._bisected(grown, best)
            banned.add(blamed)
        return best

    def _bisected(self, choice: Choice, best: Realised) -> tuple[Realised, Move]:
        """The longest start of the choice that was found to do, and the move after it."""
        good = len(best.choice.moves)
        bad = len(choice.moves)
        # The last move is the likeliest, since it leaves the least room.
        middle = bad - 1
        while good < middle and not self.is_spent:
            if realised := self._checked(Choice(choice.network, choice.moves[:middle])):
                good = middle
                best = realised
            else:
                bad = middle
            middle = (good + bad) // 2
        return best, choice.moves[bad - 1]

    def _checked(self, choice: Choice) -> Realised | None:
        """The model of a choice, or None if it cannot be derived or misses the tolerance."""
        self.derived += 1
        if not choice.is_possible:
            return None
        self.say(f"Deriving a model of {choice.left} states, and measuring its error")
        with suppress(MultiscaleError):
            realised = self._measured(choice)
            error = realised.errors[..., self.yardstick.is_late].max()
            if error <= self.tolerance:
                # It is no use unless it can also be solved at the default settings.
                with warnings.catch_warnings(action="ignore"):
                    simulate(realised.reduced)
                return realised
        return None

    def _measured(self, choice: Choice) -> Realised:
        general = limit_of(scaled_by(choice, self.sizes), bool(choice.fast))
        reduced = at_numbers(general, self.numbers)

        # With no move it is the full model, which may need more steps.
        steps = _MAX_STEPS if choice.moves else 10 * _MAX_STEPS
        yardstick = self.yardstick
        paths, _ = solved(reduced, yardstick.conditions, yardstick.elapsed, max_steps=steps)
        return Realised(choice, reduced, general, paths, yardstick.errors(paths)[:, 0])
