"""The one type: symbolic equations, immutable."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from multiscale.errors import InputError, suggest
from multiscale.model import checks, event_checks
from multiscale.model.events import Event, read_events
from multiscale.model.flows import Flow, flow_terms, read_flows
from multiscale.model.latex import Latex, as_text
from multiscale.model.nodes import symbol, varies_by_cell
from multiscale.model.parser import canonical
from multiscale.model.printer import to_text
from multiscale.model.reading import (
    Checked,
    Frozen,
    check_states,
    derived,
    read_expression,
    read_names,
    read_number,
    read_section,
)
from multiscale.model.remarks import meanings_in, warn_of_a_new_start
from multiscale.model.strata import Strata, with_table
from multiscale.model.tracing.function import equations_of, named

EXPRESSION_SECTIONS = ("initial", "definitions", "equations", "constraints")


@dataclass(frozen=True)
class Origin:
    """The model that a reduced model comes from, and the order of the reduction.

    `after_layer(x)` in a start is where this model's fastest layer takes x.
    """

    model: "Model"
    order: int


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model:
    """Differential equations with their parameters, start and horizon.

    A Model is immutable. Its arguments mirror the sections of a model file, and each is kept as
    an attribute of the same name. An expression is a string such as "k*S^2/(1 + S)", a number or
    a sympy expression, and is held as a sympy expression. The time is `t`.

    Parameters
    ----------
    equations : mapping of str to expression, optional
        The derivative of each state. It may be left out if flows or events say everything.
    initial : mapping of str to expression
        The start of each state. That of an algebraic state is a first guess.
    parameters : mapping of str to float, optional
        The constants.
    time : float, optional
        The horizon: the time at which a run ends.
    small : str or sequence of str, optional
        The small parameter, or several from the largest to the smallest. Only reducing needs it.
    definitions : mapping of str to expression, optional
        Named expressions, in any order.
    flows : sequence of mapping, optional
        Each has a "rate", which leaves the states in "from" and enters those in "to". It may have
        a "name", and an axis "along" which it moves to the next class.
    constraints : mapping of str to expression, optional
        For each algebraic state, the expression that it keeps at zero.
    strata : Strata, optional
        The cells, in each of which some of the states exist.
    outputs : sequence of str, optional
        The states and definitions that results hold. By default, the states.
    name : str, optional
        Shown in messages and results.
    description : str, optional
        Shown in reports.
    origin : Origin, optional
        The full model from which a reduced one comes. `reduce` sets it.
    begin : float, optional
        The time of the start.
    events : sequence of mapping, optional
        Each has "set", a mapping of states to their new values. It fires "at" some times, "every"
        so often (with "until" for an end), or "when" a test turns true. Such a test may come with
        "delay", "persistent" and "at_start". Any event may have a "priority" and a "name".

    Raises
    ------
    InputError
        If an expression cannot be read, a name is unknown or used twice, or a state has no start.

    Examples
    --------
    >>> from multiscale import Model
    >>> decay = Model({"x": "-k*x"}, {"x": 1}, {"k": 2}, time=5)
    >>> print(decay)
    x' = -k*x
    >>> recovery = {"from": "I", "to": "R", "rate": "I/7"}
    >>> Model(initial={"I": 1, "R": 0}, flows=[recovery]).derivatives
    {'I': -I/7, 'R': I/7}
    """

    name: str
    description: str
    time: float | None
    small: tuple[str, ...]
    parameters: Mapping[str, float]
    initial: Mapping[str, sp.Expr]
    definitions: Mapping[str, sp.Expr]
    equations: Mapping[str, sp.Expr]
    constraints: Mapping[str, sp.Expr]
    flows: tuple[Flow, ...]
    strata: Strata | None
    outputs: tuple[str, ...]
    origin: Origin | None
    begin: float = 0.0
    events: tuple[Event, ...] = ()

    def __init__(
        self,
        equations: Mapping[Any, Any] | None = None,
        initial: Mapping[Any, Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        *,
        time: float | None = None,
        small: str | Sequence[str] | None = None,
        definitions: Mapping[Any, Any] | None = None,
        flows: Sequence[Any] | None = None,
        constraints: Mapping[Any, Any] | None = None,
        strata: Strata | None = None,
        outputs: Sequence[str] | None = None,
        name: str = "model",
        description: str = "",
        origin: Origin | None = None,
        begin: float = 0.0,
        events: Sequence[Any] | None = None,
    ) -> None:
        if isinstance(equations, Checked):
            vars(self).update(equations)
            return

        if strata is not None and not isinstance(strata, Strata):
            raise InputError("strata: expected multiscale.Strata(table, axes, states).")
        check_states(initial)
        begin = read_number(begin, "begin")
        vars(self).update(
            name=str(name),
            description=str(description),
            begin=begin,
            time=None if time is None else _read_horizon(time, begin),
            small=read_names(small, "small"),
            parameters=read_section(parameters, "parameters", read_number),
            initial=read_section(initial, "initial", read_expression),
            definitions=read_section(definitions, "definitions", read_expression),
            equations=read_section(equations, "equations", read_expression),
            constraints=read_section(constraints, "constraints", read_expression),
            flows=read_flows(flows),
            events=read_events(events),
            strata=strata,
            origin=origin,
        )

        # Each check relies on those before it.
        event_checks.check_targets(self)
        vars(self)["outputs"] = read_names(outputs, "outputs") or self.states
        checks.check_names(self)
        vars(self)["definitions"] = checks.in_dependency_order(self.definitions)
        checks.check_cells(self, self._per_cell)
        checks.check_start(self)
        checks.check_small(self)
        event_checks.check_events(self, self._per_cell)

    @staticmethod
    def from_function(
        f: Callable[..., Any],
        initial: Mapping[str, Any] | Sequence[float],
        parameters: Mapping[str, Any] | Sequence[float] | None = None,
        **settings: Any,
    ) -> "Model":
        """The Model of a right-hand side that is written in Python.

        The function is called once with symbols, and what it computes becomes the equations.

        Parameters
        ----------
        f : callable
            ``f(t, y, p)`` in plain arithmetic, NumPy or jax.numpy. `y` and `p` can be unpacked, or
            read by number or by name. It returns the derivatives in the order of `initial`, or as
            a dictionary. ``f(t, y)`` and ``f(t, y, beta, gamma)`` will also do.
        initial : dict or list
            The start of each state. The states of a list are called y0, y1 and so on.
        parameters : dict or list, optional
            Those of a list are called p0, p1 and so on.
        **settings
            Other arguments of `Model`, such as `time`, `small` and `events`.

        Returns
        -------
        Model
            With the equations that were traced.

        Raises
        ------
        InputError
            If the function cannot be read, as when it has an `if` on a state. The message shows
            the line, and what to write instead.

        Examples
        --------
        >>> import multiscale
        >>> def f(t, y, p):
        ...     x, z = y
        ...     return [-z, (x - z) / p["eps"]]
        >>> print(multiscale.Model.from_function(f, {"x": 1, "z": 0}, {"eps": 0.01}, small="eps"))
        x' = -z
        z' = (x - z)/eps
        """
        initial = named(initial, "y", "initial")
        parameters = named(parameters, "p", "parameters")
        equations = equations_of(f, list(initial), list(parameters))
        return Model(equations, initial, parameters, **settings)

    @cached_property
    def derivatives(self) -> Mapping[str, sp.Expr]:
        """The derivative of each differential state: its equation plus its flows.

        It is 0 for a state that only events change.
        """
        moved = flow_terms(self.flows, self.strata.states if self.strata else ())
        targets = (n for event in self.events for n in event.targets if n not in self.constraints)
        names = dict.fromkeys([*self.equations, *moved, *targets])
        return Frozen((n, self.equations.get(n, sp.S.Zero) + moved.get(n, 0)) for n in names)

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The names of the states, differential and algebraic, in the order of the start."""
        return tuple(n for n in self.initial if n in self.derivatives or n in self.constraints)

    @property
    def size(self) -> int:
        """The number of states, with a per-cell state counted once for each cell."""
        if self.strata is None:
            return len(self.states)
        return len(self.states) + len(self.strata.states) * (len(self.strata) - 1)

    @cached_property
    def _per_cell(self) -> frozenset[sp.Symbol]:
        """The states, columns and definitions that have a value for each cell."""
        if self.strata is None:
            return frozenset()
        found = {symbol(name) for name in (*self.strata.states, *self.strata.columns)}
        for name, expr in self.definitions.items():
            if varies_by_cell(expr, found):
                found.add(symbol(name))
        return frozenset(found)

    @cached_property
    def _memo(self) -> dict[Any, Any]:
        """Work that depends on the equations alone. Copies with new parameters share it."""
        return {}

    def replace(self, **changes: Any) -> "Model":
        """A new Model with whole arguments of the constructor replaced.

        Parameters
        ----------
        **changes
            Arguments of `Model`. A mapping is not merged with the old one.

        Returns
        -------
        Model
            A plain Model, also if this one is a ReducedModel.

        Raises
        ------
        InputError
            If the new model is not well formed.

        Examples
        --------
        >>> from multiscale import Model
        >>> decay = Model({"x": "-k*x"}, {"x": 1}, {"k": 2})
        >>> print(decay.replace(equations={"x": "-k*x^2"}))
        x' = -k*x^2
        """
        given = {field.name: getattr(self, field.name) for field in fields(Model)}
        given |= {section: derived(given[section]) for section in EXPRESSION_SECTIONS}
        if self.outputs == self.states:
            given["outputs"] = None
        return Model(**(given | changes))

    def with_values(
        self, values: Mapping[str, Any] | None = None, *, time: float | None = None
    ) -> "Model":
        """A copy with new values for parameters, starts or whole columns, or a new horizon.

        Parameters
        ----------
        values : mapping of str to float, optional
            By name. A state may also be given an expression, which becomes its start.
        time : float, optional
            The new horizon.

        Returns
        -------
        Model
            A plain Model, also if this one is a ReducedModel.

        Raises
        ------
        InputError
            If a name is unknown, a value is not finite, or a small parameter is not positive.

        Examples
        --------
        >>> from multiscale import Model
        >>> decay = Model({"x": "-k*x"}, {"x": 1}, {"k": 2})
        >>> faster = decay.with_values({"k": 3, "x": 10}, time=1)
        >>> faster.parameters, faster.initial, faster.time
        ({'k': 3.0}, {'x': 10}, 1.0)
        """
        given = {canonical(str(name)): value for name, value in (values or {}).items()}
        _check_settable(self, given)
        starts = {name: value for name, value in given.items() if name in self.states}
        numbers = {n: read_number(value, n) for n, value in given.items() if n not in starts}

        strata = self.strata
        if strata and (columns := numbers.keys() & strata.columns.keys()):
            filled = {name: np.full(len(strata), numbers[name]) for name in columns}
            strata = with_table(strata, Frozen({**strata.table, **filled}))
        horizon = self.time if time is None else _read_horizon(time, self.begin)
        model = _with_numbers(self, {**self.parameters, **numbers}, strata, horizon)
        checks.check_small(model)
        if not starts:
            return model

        # A start is an expression, so this copy shares no work with the original.
        warn_of_a_new_start(self.description)
        return model.replace(initial=derived(model.initial) | starts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and all(
            getattr(self, field.name) == getattr(other, field.name) for field in fields(Model)
        )

    def __hash__(self) -> int:
        return hash((self.name, frozenset(self.derivatives.items())))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_memo"}

    def __repr__(self) -> str:
        cells = f" in {len(self.strata):,} cells" if self.strata else ""
        return f"<Model '{self.name}': {self.size:,} states{cells}>"

    def __str__(self) -> str:
        lines = [f"{n}' = {to_text(expr)}" for n, expr in self.derivatives.items()]
        lines += [f"0 = {to_text(e)}   (fixes {n})" for n, e in self.constraints.items()]
        lines += [f"{n} = {to_text(expr)}" for n, expr in self.definitions.items()]
        return "\n".join([*lines, *legend(self)])

    def _latex_lines(self) -> list[tuple[str, str]]:
        columns = self.strata.columns if self.strata else ()
        to_latex = Latex([*self.states, *self.parameters, *self.definitions, *columns]).doprint
        lines = [(f"{{{to_latex(symbol(n))}}}'", e) for n, e in self.derivatives.items()]
        lines += [("0", expr) for expr in self.constraints.values()]
        lines += [(to_latex(symbol(n)), expr) for n, expr in self.definitions.items()]
        return [(left, to_latex(right)) for left, right in lines]

    def latex(self) -> str:
        r"""The equations as LaTeX.

        Returns
        -------
        str
            An `aligned` block, with a row for each equation, definition and event.

        Examples
        --------
        >>> from multiscale import Model
        >>> print(Model({"x": "-k*x"}, {"x": 1}, {"k": 2}).latex())
        \begin{aligned}
        {x}' &= - k x
        \end{aligned}
        """
        rows = [f"{left} &= {right}" for left, right in self._latex_lines()]
        rows += [f"& {as_text(line)}" for line in legend(self)]
        body = " \\\\\n".join(rows)
        return f"\\begin{{aligned}}\n{body}\n\\end{{aligned}}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


# The functions below serve the other packages. As methods they would be public.


def horizon_of(model: Model) -> float:
    """The length of a run. Solvers and analysis count the time since `begin`.

    Raises InputError if the model has no horizon.
    """
    if model.time is None:
        raise InputError(
            f"The model '{model.name}' has no horizon. Put a line such as time = 10 at the top "
            "of its file, or give --time (in Python, time=)."
        )
    return model.time - model.begin


def cell_symbols(model: Model) -> frozenset[sp.Symbol]:
    """The states, columns and definitions that have a value for each cell."""
    return model._per_cell


def legend(model: Model) -> list[str]:
    """Lines to print under the equations: the events, and what each new name stands for."""
    meanings = meanings_in(model.description) if model.origin else {}
    events = [event.describe() for event in model.events]
    return events + [f"where {name} is {meaning}" for name, meaning in meanings.items()]


def checked_fields(model: Model) -> Checked:
    """The argument with which the constructor copies a model. The copy shares its memo."""
    names = [field.name for field in fields(Model)]
    names += ["derivatives", "states", "_memo"]
    return Checked({name: getattr(model, name) for name in names})


def with_values_of(model: Model, other: Model) -> Model:
    """A model that was derived from `other`, at the parameters and columns that `other` has now."""
    return _with_numbers(model, other.parameters, other.strata, model.time)


def _with_numbers(
    model: Model, parameters: Mapping[str, float], strata: Strata | None, time: float | None
) -> Model:
    """The same equations with other numbers, which its origin gets too."""
    copy = checked_fields(model)
    copy["time"] = time
    copy["parameters"] = Frozen(
        (name, parameters.get(name, value)) for name, value in model.parameters.items()
    )
    if model.strata and strata and strata.table is not model.strata.table:
        copy["strata"] = with_table(model.strata, strata.table)
    if model.origin:
        source = _with_numbers(model.origin.model, parameters, strata, time)
        copy["origin"] = Origin(source, model.origin.order)
    return Model(copy)


def _check_settable(model: Model, names: Iterable[str]) -> None:
    columns = model.strata.columns if model.strata else {}
    known = [*model.parameters, *model.states, *columns]
    for name in names:
        if name in known:
            continue
        if model.origin and name in model.origin.model.parameters:
            raise InputError(
                f"Cannot set '{name}': the manifold of '{model.name}' exists only at {name} = "
                f"{model.origin.model.parameters[name]:g}. Reduce the full model again."
            )
        raise InputError(
            f"Cannot set '{name}': it is not a parameter, a state or a column of "
            f"'{model.name}'. {suggest(name, known)}"
        )


def check_model(model: Any) -> None:
    """Refuse an argument that is not a Model, such as the name of a file."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a Model, not {type(model).__name__}. Read a file with multiscale.load(path)."
        )


def _read_horizon(value: Any, begin: float) -> float:
    time = read_number(value, "time")
    if begin and time <= begin:
        raise InputError(
            f"time: it is the end of the run, not its length, so it must be after begin = "
            f"{begin:g}. Did you mean {begin + abs(time):g}?"
        )
    if time <= begin:
        raise InputError(f"time: the horizon must be positive, not {time:g}. Runs start at t = 0.")
    return time
