"""The three ways in which a job ends without a result, and the two warnings."""

from collections.abc import Iterable
from difflib import get_close_matches

# A message lists so many names at most.
_NAMES_LISTED = 30


class MultiscaleError(Exception):
    """Base of every error that this package raises on purpose.

    Attributes
    ----------
    exit_status : int
        With which a command ends on this error.

    Examples
    --------
    >>> import multiscale
    >>> try:
    ...     multiscale.load("no_such_model")
    ... except multiscale.MultiscaleError as error:
    ...     print(type(error).__name__, error.exit_status)
    InputError 2
    """

    exit_status = 1


class InputError(MultiscaleError, ValueError):
    """A model, table or argument is wrong. The message names the place and a likely fix.

    Examples
    --------
    >>> import multiscale
    >>> multiscale.Model({"x": "-rat*x"}, {"x": 1}, {"rate": 2})
    Traceback (most recent call last):
    multiscale.errors.InputError: [equations] x: unknown name 'rat'. Did you mean 'rate'?
    """

    exit_status = 2


class SolveError(MultiscaleError, RuntimeError):
    """An integration stopped early.

    Parameters
    ----------
    message : str
        When it stopped, and why.
    time : float, optional
        How far it got. It is kept as an attribute.
    out_of_steps : bool, optional
        Whether it was the limit on steps that stopped it.

    Examples
    --------
    >>> import multiscale
    >>> blows_up = multiscale.Model({"x": "x^2"}, {"x": 1}, time=2)
    >>> try:
    ...     multiscale.simulate(blows_up)
    ... except multiscale.SolveError as error:
    ...     print(round(error.time, 3))
    1.0
    """

    def __init__(self, message: str, time: float = 0.0, out_of_steps: bool = False) -> None:
        super().__init__(message)
        self.time = time
        # On the solver's clock, which starts at 0 whatever the model's `begin`.
        self._elapsed = time
        self._out_of_steps = out_of_steps


class ReductionError(MultiscaleError):
    """The model is not reduced.

    Parameters
    ----------
    message : str
        What stands in the way.
    *hypotheses : str
        The hypotheses of the theorem that are false, which are kept as an attribute. There are none
        when the theorem may well apply, and it is the method that falls short.

    Examples
    --------
    >>> import multiscale
    >>> equations = {"x": "-x", "z": "(z - x)/eps"}
    >>> repels = multiscale.Model(equations, {"x": 1, "z": 0}, {"eps": 0.01}, small="eps")
    >>> multiscale.reduce(repels)
    Traceback (most recent call last):
    multiscale.errors.ReductionError: ...
    """

    exit_status = 3

    def __init__(self, message: str, *hypotheses: str) -> None:
        super().__init__(message)
        self.hypotheses = hypotheses


class ReductionWarning(UserWarning):
    """A reduced model was made, but it does not hold on the whole horizon.

    Examples
    --------
    The manifold z = 0 attracts only until t = 1.

    >>> import multiscale, warnings
    >>> equations = {"x": "1", "z": "(x - 1)*z/eps"}
    >>> model = multiscale.Model(equations, {"x": 0, "z": 1}, {"eps": 0.01}, small="eps", time=2)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     reduced = multiscale.reduce(model)
    >>> caught[0].category.__name__, round(reduced.valid_until, 3)
    ('ReductionWarning', 1.0)
    """


class AccuracyWarning(UserWarning):
    """A solution was found, but it may miss its tolerance. The result's record says so too.

    Examples
    --------
    To have a doubtful solution raised as an error:

    >>> import multiscale, warnings
    >>> decay = multiscale.Model({"x": "-x"}, {"x": 1}, time=1)
    >>> with warnings.catch_warnings(action="error", category=multiscale.AccuracyWarning):
    ...     paths = multiscale.simulate(decay)
    >>> "warning" in paths.attrs
    False
    """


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
    listed = ", ".join(names[:_NAMES_LISTED]) or "nothing is declared"
    return otherwise or f"Choose from: {listed}."
