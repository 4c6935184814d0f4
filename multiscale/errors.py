"""The three ways in which a job ends without a result, and the two warnings."""

from collections.abc import Iterable
from difflib import get_close_matches


class MultiscaleError(Exception):
    """Base of every error that this package raises on purpose."""

    exit_status = 1


class InputError(MultiscaleError, ValueError):
    """A model, table or argument is wrong. The message names the place and a likely fix."""

    exit_status = 2


class SolveError(MultiscaleError, RuntimeError):
    """An integration stopped early. `time` is how far it got."""

    def __init__(self, message: str, time: float = 0.0, out_of_steps: bool = False) -> None:
        super().__init__(message)
        self.time = time
        # On the solver's clock, which starts at 0 whatever the model's `begin`.
        self._elapsed = time
        self._out_of_steps = out_of_steps


class ReductionError(MultiscaleError):
    """The model is not reduced.

    `hypotheses` names those of the theorem that are false. It is empty when the theorem may well
    apply, and it is the method that falls short.
    """

    exit_status = 3

    def __init__(self, message: str, *hypotheses: str) -> None:
        super().__init__(message)
        self.hypotheses = hypotheses


class ReductionWarning(UserWarning):
    """A reduced model was made, but it does not hold on the whole horizon."""


class AccuracyWarning(UserWarning):
    """A solution was found, but it may miss its tolerance. The result's record says so too."""


def stopped_solve(message: str, begin: float, elapsed: float, out_of_steps: bool) -> SolveError:
    """The error of a solve that stopped when `elapsed` had passed since the model's `begin`."""
    error = SolveError(message, begin + elapsed, out_of_steps)
    error._elapsed = elapsed
    return error


def elapsed_at(error: SolveError) -> float:
    """When the solve stopped, on the solver's clock. `time - begin` would have lost digits."""
    return error._elapsed


def ran_out_of_steps(error: SolveError) -> bool:
    """Whether the solve stopped at its limit on steps, and might else have gone on."""
    return error._out_of_steps


def suggest(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """A sentence that offers the nearest known name, or `otherwise` if none is near."""
    names = list(known)
    same_letters = [other for other in names if other.casefold() == name.casefold()]
    near = same_letters or get_close_matches(name, names, n=1)
    if near:
        return f"Did you mean '{near[0]}'?"
    return otherwise or f"Choose from: {', '.join(names[:30]) or 'nothing is declared'}."
