"""The equations of a right-hand side f(t, y, p).

The function is first called with Terms, which record plain arithmetic and NumPy's. jax.numpy
takes no such objects. So a function that uses it is traced by JAX, and that program is run on them.
"""

import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from multiscale.errors import InputError, suggest
from multiscale.model.nodes import symbol
from multiscale.model.reading import read_name
from multiscale.model.tracing.arguments import NamedTerms, NamedTracers
from multiscale.model.tracing.terms import NO_BRANCHES, NO_FLOATS, Term, Untraceable, expression_of

_LIBRARIES = ("multiscale.model", "numpy", "scipy", "sympy", "jax", "jaxlib", "contextlib")


def named(values: Any, letter: str, argument: str) -> dict[str, Any]:
    """A dictionary as it is, or a list with the names y0, y1 and so on."""
    if hasattr(values, "_asdict"):
        values = values._asdict()
    if values is None or isinstance(values, Mapping):
        return {read_name(name, argument): value for name, value in (values or {}).items()}
    if np.ndim(values) != 1:
        raise InputError(f'{argument}: expected a dictionary such as {{"x": 1.0}}, or a list.')
    return {f"{letter}{i}": value for i, value in enumerate(np.asarray(values).tolist())}


def equations_of(f: Any, states: Sequence[str], parameters: Sequence[str]) -> dict[str, sp.Expr]:
    """The derivative of each state, as an expression."""
    f = _with_three_arguments(f, parameters)
    t = Term(symbol("t"))
    y, p = (NamedTerms(names, [Term(symbol(n)) for n in names]) for names in (states, parameters))

    try:
        try:
            # The function may write into its y.
            rates = _by_state(f(t, NamedTerms(states, list(y)), p), states)
        except (Exception, Untraceable) as error:
            if not _is_from_jax(error):
                raise
            rates = _through_jax(f, [t, y, p], states, parameters)
        return {name: expression_of(rate) for name, rate in zip(states, rates, strict=True)}
    except InputError:
        raise
    except (Exception, Untraceable) as error:
        raise InputError(f"Cannot read the function{_place(error)}\n{_advice(error)}") from error


def _with_three_arguments(f: Any, parameters: Sequence[str]) -> Callable[[Any, Any, Any], Any]:
    """A function for `solve_ivp` may also take (t, y), or each parameter as an argument."""
    if not callable(f):
        raise InputError(f"Expected a function f(t, y, p), not {type(f).__name__}.")
    try:
        arguments = inspect.signature(f).parameters
    except ValueError:
        return f
    names = list(arguments)
    if len(names) > 1 and names[1] in ("t", "time"):
        raise InputError(
            "The function takes (y, t), as for odeint, and must take (t, y, p). Pass "
            "lambda t, y, p: f(y, t, *p)."
        )

    kinds = [argument.kind for argument in arguments.values()]
    positional = sum(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds)

    def call(t: Any, y: Any, p: Any) -> Any:
        if names[2:] and names[2] in parameters:
            return f(t, y, **{n: p[parameters.index(n)] for n in names[2:] if n in parameters})
        if positional == 2:
            return f(t, y, *p) if inspect.Parameter.VAR_POSITIONAL in kinds else f(t, y)
        return f(t, y, p)

    return call


def _by_state(rates: Any, states: Sequence[str]) -> list[Any]:
    """What the function has returned, in the order of the states."""
    if isinstance(rates, Mapping):
        for name in (*rates, *states):
            if name not in states:
                raise InputError(f"The function returns '{name}'. {suggest(str(name), states)}")
            if name not in rates:
                raise InputError(f"The function returns no derivative for '{name}'. Add one.")
        return [rates[name] for name in states]
    if rates is None:
        raise InputError("The function returns nothing. Return the list of the derivatives.")

    has_entries = isinstance(rates, Sequence) or getattr(rates, "ndim", 0) > 0
    entries = list(rates) if has_entries else [rates]
    if len(entries) != len(states):
        raise InputError(
            f"The function returns {len(entries)} derivatives, and there are {len(states)} "
            "starts. Return one for each, in the order of the starts."
        )
    return entries


def _through_jax(
    f: Any, terms: list[Any], states: Sequence[str], parameters: Sequence[str]
) -> list[Any]:
    """An array of JAX cannot also have names, so y and p are tried in several forms."""
    import jax

    from multiscale.model.tracing.programs import run

    def as_array(names: Sequence[str], values: Any) -> Any:
        return values

    def as_dict(names: Sequence[str], values: Any) -> Any:
        return dict(zip(names, values, strict=True))

    def traced(as_y: Any, as_p: Any) -> Any:
        def rates(t: Any, y: Any, p: Any) -> list[Any]:
            return _by_state(f(t, as_y(states, y), as_p(parameters, p)), states)

        return jax.make_jaxpr(rates)(np.zeros(()), np.zeros(len(states)), np.zeros(len(parameters)))

    failures = []
    with jax.enable_x64(True):
        for choice in product((as_array, NamedTracers), (NamedTracers, as_array, as_dict)):
            try:
                program = traced(*choice)
            except (TypeError, AttributeError, LookupError) as error:
                failures.append(error)
            else:
                return run(program, [np.array(values, object) for values in terms])
    # An error about a tracer shows that the arguments were of the right kind.
    raise next((e for e in failures if type(e).__module__.startswith("jax")), failures[0])


def _is_from_jax(error: BaseException) -> bool:
    """JAX hides its own frames in some errors, and says so in a note. Only its arrays have `at`."""
    text = " ".join([str(error), *getattr(error, "__notes__", ())])
    if "jax" in text.lower() or (isinstance(error, AttributeError) and error.name == "at"):
        return True
    return any(module.startswith("jax") for module, _ in _frames(error))


def _frames(error: BaseException) -> list[tuple[str, traceback.FrameSummary]]:
    """The calls that led to an error, each with its module."""
    calls = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    modules = [frame.f_globals.get("__name__", "") for frame in calls]
    return list(zip(modules, traceback.extract_tb(error.__traceback__), strict=True))


def _place(error: BaseException) -> str:
    """The user's last line on the way to an error."""
    for module, frame in reversed(_frames(error)):
        if not f"{module}.".startswith(tuple(f"{library}." for library in _LIBRARIES)):
            line = f"\n    {frame.line}" if frame.line else ""
            return f" at line {frame.lineno} of {Path(frame.filename).name}:{line}"
    return "."


def _advice(error: BaseException) -> str:
    if isinstance(error, Untraceable):
        return str(error)
    kind = type(error).__name__
    if kind == "TracerBoolConversionError":
        return NO_BRANCHES.replace("np.", "jnp.")
    if kind == "TracerArrayConversionError":
        return "It uses both numpy and jax.numpy on the states. Keep to one of them."
    if kind in ("ConcretizationTypeError", "TracerIntegerConversionError"):
        return NO_FLOATS.replace("np.", "jnp.")
    return f"It raises {kind}: {error!s:.300}"
