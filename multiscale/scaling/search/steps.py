"""What the search did, one step at a time."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from multiscale.scaling.search.moves import NEGLIGIBLE, REACTION, Choice, Move
from multiscale.scaling.search.network import Network
from multiscale.scaling.search.screen import Screen

UNUSED, CONSERVED = "not needed", "conservation law"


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
    state = (network.states[move.state],) if move.kind != NEGLIGIBLE else ()
    return state + ((network.terms[move.term].name,) if move.kind in (REACTION, NEGLIGIBLE) else ())


def steps_of(
    choice: Choice,
    screen: Screen,
    exact: tuple[Collection[str], Collection[str]],
    reached: tuple[int, float],
) -> tuple[Step, ...]:
    """`exact` has the states that were not needed, and those that conservation laws removed.

    The errors are the screen's, but the last step has what was `reached` by the model itself.
    """
    network, (unused, conserved) = choice.network, exact
    steps = [
        Step(UNUSED, tuple(unused), len(network.states) + len(conserved), 0.0),
        Step(CONSERVED, tuple(conserved), len(network.states), 0.0),
    ]
    steps = [step for step in steps if step.names]
    growing = [Choice(network, choice.moves[: k + 1]) for k in range(len(choice.moves))]
    left = len(network.states)
    for made, error in zip(growing, screen.errors(growing), strict=True):
        left, move = made.left if made.is_possible else left, made.moves[-1]
        steps.append(Step(move.kind, names_of(network, move), left, float(error)))
    if choice.moves:
        steps[-1] = replace(steps[-1], states=reached[0], error=reached[1])
    return tuple(steps)
