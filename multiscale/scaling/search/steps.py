"""What the search did, one step at a time."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from multiscale.scaling.search.moves import NEGLIGIBLE, REACTION, Choice, Move
from multiscale.scaling.search.network import Network
from multiscale.scaling.search.screen import Screen

# The two kinds of step that are exact.
UNUSED = "not needed"
CONSERVED = "conservation law"


@dataclass(frozen=True)
class Step:
    """One step of a search for a reduction.

    Attributes
    ----------
    kind : str
        What was done, such as "conservation law".
    names : tuple of str
        The states that it is about, and then the flow, if it has one.
    states : int
        The number of differential states that are left after it.
    error : float
        The relative error after it.
    """

    kind: str
    names: tuple[str, ...]
    states: int
    error: float


def names_of(network: Network, move: Move) -> tuple[str, ...]:
    """The state that a move is about, and then its flow, as far as it has them."""
    names = []
    if move.kind != NEGLIGIBLE:
        names.append(network.states[move.state])
    if move.kind in (REACTION, NEGLIGIBLE):
        names.append(network.terms[move.term].name)
    return tuple(names)


def steps_of(
    choice: Choice,
    screen: Screen,
    exact: tuple[Collection[str], Collection[str]],
    reached: tuple[int, float],
) -> tuple[Step, ...]:
    """`exact` has the states that were not needed, and those that conservation laws removed.

    The errors are the screen's, but the last step has what was `reached` by the model itself.
    """
    network = choice.network
    unused, conserved = exact
    steps = [
        Step(UNUSED, tuple(unused), len(network.states) + len(conserved), 0.0),
        Step(CONSERVED, tuple(conserved), len(network.states), 0.0),
    ]
    steps = [step for step in steps if step.names]

    growing = [Choice(network, choice.moves[: k + 1]) for k in range(len(choice.moves))]
    left = len(network.states)
    for made, error in zip(growing, screen.errors(growing), strict=True):
        # A fast reaction may be possible only together with a later move.
        if made.is_possible:
            left = made.left
        move = made.moves[-1]
        steps.append(Step(move.kind, names_of(network, move), left, float(error)))
    if choice.moves:
        states, error = reached
        steps[-1] = replace(steps[-1], states=states, error=error)
    return tuple(steps)
