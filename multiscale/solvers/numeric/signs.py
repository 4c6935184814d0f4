"""Which states the equations keep from going negative.

A set of states that start at or above 0 stays there if the rate of each is at least 0 wherever
that state is 0 and the others are not negative (Nagumo's condition). This is checked by the rules
of signs on the graph. No event may set it below 0 either. A state that fails is dropped from the
set, until all that are left pass.

The signs of the coefficients, such as 1 - p, come from the numbers of each run. What the rules
cannot prove is taken to be free to go negative.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce
from itertools import chain
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.arithmetic.intervals import Interval, Intervals, as_interval
from multiscale.solvers.numeric.equations import (
    Equations,
    at_least,
    downstream,
    substituted,
    with_arguments,
)

# The signs that a value may have are the bits of a number. A test is ZERO if false.
NEGATIVE, ZERO, POSITIVE = 1, 2, 4
ANY = NEGATIVE | ZERO | POSITIVE
NOT_NEGATIVE = ZERO | POSITIVE
# After a division by zero, even a product with zero may be anything.
UNBOUNDED = ANY | 8

# The functions that have the sign of their argument, and those that are always positive.
ODD = ("sign", "arcsin", "arctan", "sinh", "tanh", "arcsinh", "arctanh")
_POSITIVE = ("exp", "cosh")
ROOTS = ("sqrt", "power")


class Proved(NamedTuple):
    """What cannot be negative, as flags for the `states` and for the bases of the `roots`.

    A state that is `trapped` has the rate 0 at 0, so it keeps whichever sign it starts with.
    """

    states: tuple[bool, ...]
    roots: tuple[bool, ...]
    trapped: tuple[bool, ...]


def roots_of(equations: Equations) -> list[Node]:
    """The roots and powers of the states, which are undefined for a negative base."""
    moving = downstream(equations.nodes, equations.states)
    return [node for node in equations.nodes if node.kind in ROOTS and node.args[0] in moving]


def with_safe_roots(equations: Equations) -> Equations:
    """Give each root a parameter, below which its base is not taken.

    That is 0 where the base is proved not to be negative, since a stage of a step may still
    overshoot. Elsewhere it is minus infinity, and a negative base stays an error.
    """
    graph = equations.graph
    least = {root: graph.input(f"least base {i}") for i, root in enumerate(roots_of(equations))}
    new: dict[Node, Node] = {}
    for node in equations.nodes:
        args = [new[arg] for arg in node.args]
        if node in least:
            args[0] = at_least(args[0], least[node])
        new[node] = with_arguments(node, args)
    rates = {state: new[rate] for state, rate in equations.rates.items()}
    return replace(equations, rates=rates, parameters=(*equations.parameters, *least.values()))


class Signs:
    """The rules of signs for some Equations.

    Attributes
    ----------
    coefficients : list of Node
        The largest parts of the rates that hold no state and no coupling.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        # The values that events give to each state. What was recorded has the signs that it had.
        self._set_to = defaultdict(list)
        for rule in equations.rules:
            values = substituted(list(rule.values.values()), rule.recorded)
            for state, value in zip(rule.values, values, strict=True):
                self._set_to[state].append(value)

        roots = [*equations.rates.values(), *chain(*self._set_to.values())]
        order = upstream(roots) if equations.rules else equations.nodes
        couplings = [node for node in order if node.op == "coupling"]
        moving = downstream(order, [*equations.states, *couplings])
        self._moving = [node for node in order if node in moving and node.args]
        used = [*roots, *(arg for node in self._moving for arg in node.args)]
        self.coefficients = [node for node in dict.fromkeys(used) if node not in moving]

        self._order = upstream(self.coefficients)
        self._roots = roots_of(equations)
        self._proved: dict[bytes, Proved] = {}

    def patterns(
        self, parameters: np.ndarray, columns: Sequence[np.ndarray], start: Any, span: Interval
    ) -> np.ndarray:
        """The signs of the coefficients and then of the starts, with a column for each run.

        The arguments are those of a Batch, and `span` holds its times.
        """
        equations, runs = self._equations, len(parameters)
        # Every value broadcasts to (runs, cells).
        given: dict[Node, Any] = {equations.time: span}
        given |= zip(equations.parameters, parameters.T[:, :, None], strict=True)
        given |= zip(equations.columns, columns, strict=True)
        values = equations.replay(Intervals(), self._order, given)

        found = [values[node] for node in self.coefficients]
        found += [*start.shared.T[:, :, None], *start.cells]
        patterns = np.empty((len(found), runs), np.uint8)
        for row, ends in zip(patterns, map(as_interval, found), strict=True):
            row[:] = _signs_between(_over_cells(np.min, ends.low), _over_cells(np.max, ends.high))

        # That a start is 0 makes no difference, and would only split a sweep.
        patterns[len(self.coefficients) :] |= NOT_NEGATIVE
        return patterns

    def proved(self, pattern: np.ndarray) -> Proved:
        """For one column of `patterns`."""
        key = pattern.tobytes()
        if key not in self._proved:
            self._proved[key] = self._prove(pattern.tolist())
        return self._proved[key]

    def _prove(self, pattern: list[int]) -> Proved:
        equations = self._equations
        signs = dict(zip([*self.coefficients, *equations.states], pattern, strict=True))
        landed = (state for rule in equations.rules for state in rule.landed)
        signs |= dict.fromkeys([*equations.algebraic, *landed], ANY)
        users = defaultdict(list)
        for node in self._moving:
            signs[node] = self._sign(node, [signs[arg] for arg in node.args])
            for arg in node.args:
                users[arg].append(node)

        cones = self._cones()
        readers = defaultdict(list)
        for state, cone in cones.items():
            ends = [equations.rates[state], *self._set_to[state]]
            for read in {*ends, *(arg for node in cone for arg in node.args)}:
                readers[read].append(state)

        waiting = list(equations.states)
        while waiting:
            state = waiting.pop()
            if signs[state] == ANY:
                continue
            at_zero = self._rate_at_zero(state, cones[state], signs)
            if not reduce(or_, (signs[value] for value in self._set_to[state]), at_zero) & NEGATIVE:
                continue
            # What follows from this state may now have more signs, and so may its readers' rates.
            signs[state] = ANY
            changed = [state]
            while changed:
                source = changed.pop()
                waiting += readers[source]
                for node in users[source]:
                    wider = signs[node] | self._sign(node, [signs[arg] for arg in node.args])
                    if wider != signs[node]:
                        signs[node] = wider
                        changed.append(node)

        return Proved(
            tuple(not signs[state] & NEGATIVE for state in equations.states),
            tuple(not signs[root.args[0]] & NEGATIVE for root in self._roots),
            tuple(self._rate_at_zero(state, cones[state], signs) == ZERO for state in cones),
        )

    def _cones(self) -> dict[Node, list[Node]]:
        """For each state, the nodes between it and its rate.

        A coupling is not among them, since it also reads the cells in which the state is not 0.
        """
        equations = self._equations
        bit = {state: 1 << i for i, state in enumerate(equations.states)}
        reads = defaultdict(int, bit)
        for node in self._moving:
            if node.op != "coupling":
                reads[node] = reduce(or_, map(reads.__getitem__, node.args))

        def cone(state: Node) -> list[Node]:
            own = bit[state]
            return upstream([equations.rates[state]], lambda n: n is state or not reads[n] & own)

        return {state: cone(state) for state in equations.states}

    def _rate_at_zero(self, state: Node, cone: list[Node], signs: dict[Node, int]) -> int:
        here = {state: ZERO}
        for node in cone:
            here[node] = self._sign(node, [here.get(arg) or signs[arg] for arg in node.args])
        rate = self._equations.rates[state]
        return here.get(rate) or signs[rate]

    def _sign(self, node: Node, args: list[int]) -> int:
        if node.op == "coupling":
            mixing = self._equations.links[node.label].mixing
            keeps_signs = mixing is None or (mixing >= 0).all()
            return args[0] | ZERO if keeps_signs else args[0] | ANY
        if node.kind == "multiply" and node.args[0] is node.args[1]:
            return _rule("abs", args[0])
        return _rule(node.kind, *args)


def _signs_between(low: Any, high: Any) -> Any:
    """For each run, or as one number if it is positive in all. An end that is NaN allows any."""
    if np.min(low) > 0 and np.min(high) > 0:
        return POSITIVE
    negative = np.logical_not(low >= 0)
    positive = np.logical_not(high <= 0)
    zero = np.logical_not((low > 0) | (high < 0))
    return negative * np.uint8(NEGATIVE) | zero * np.uint8(ZERO) | positive * np.uint8(POSITIVE)


def _over_cells(extreme: Any, values: Any) -> Any:
    """Values that broadcast to (runs, cells), as a number or one for each run."""
    if not np.ndim(values):
        return values
    return values[:, 0] if values.shape[1] == 1 else extreme(values, axis=1)


@cache
def _rule(op: str, *args: int) -> int:
    """The signs that an operation may give, from those of its arguments."""
    if op == "where":
        test, then, otherwise = args
        return (then if test & POSITIVE else 0) | (otherwise if test & ZERO else 0)
    if UNBOUNDED in args or (op == "divide" and args[1] == ZERO):
        return UNBOUNDED
    if op == "divide":
        # A denominator that merely may be 0, such as a total, is taken not to be.
        return _rule("multiply", args[0], args[1] & ~ZERO)
    if op == "power" and args[0] == ZERO and args[1] & NEGATIVE:
        return UNBOUNDED

    signs = [[sign for sign in (-1, 0, 1) if bits & _bit(sign)] for bits in args]
    if len(args) == 1:
        return reduce(or_, (_of_one(op, a) for a in signs[0]))
    return reduce(or_, (_of_two(op, a, b) for a in signs[0] for b in signs[1]))


def _bit(value: float) -> int:
    return POSITIVE if value > 0 else NEGATIVE if value < 0 else ZERO


def _of_one(op: str, a: int) -> int:
    match op:
        case _ if op in ODD:
            return _bit(a)
        case _ if op in _POSITIVE:
            return POSITIVE
        case "negative":
            return _bit(-a)
        case "abs" | "sqrt":
            return _bit(abs(a))
        case "logical_not":
            return _bit(not a)
        case "floor":
            return NOT_NEGATIVE if a > 0 else _bit(a)
        case "sin" | "tan" if a == 0:
            return ZERO
    return ANY


def _of_two(op: str, a: int, b: int) -> int:
    match op:
        case "add":
            return ANY if a * b < 0 else _bit(a + b)
        case "subtract":
            return _of_two("add", a, -b)
        case "multiply" | "logical_and":
            return _bit(a * b)
        case "maximum" | "logical_or":
            return _bit(max(a, b))
        case "minimum":
            return _bit(min(a, b))
        case "power" if a >= 0:
            return ZERO if a == 0 and b > 0 else POSITIVE
        case "less" | "less_equal" | "equal" | "not_equal":
            # Two values of one sign may lie either way round.
            return NOT_NEGATIVE if a == b != 0 else _bit(getattr(np, op)(a, b))
    return ANY
