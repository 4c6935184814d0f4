"""A model as exact formulas, in the form of "The setting" in docs/proof.md.

    eps w' = F(w, eps),    F(w, 0) = N(w) g(w)

Time is one more state if the model reads it. The formulas are in the coordinates v = A w.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import sympy as sp
from flint import arb

from multiscale.model.model import Model
from multiscale.model.nodes import ELAPSED, TIME, symbol
from multiscale.model.scales import inlined_field, inlined_start
from multiscale.model.sizes import writer
from multiscale.proof.core.balls import Ball, Matrix, exact, identity, inverse
from multiscale.proof.core.formulas import Formulas, Graph, Node, OutOfScope


class Problem:
    """What a theorem is about: a model with each number as the decimal that it prints as.

    Attributes
    ----------
    variables : list of Symbol
        w: the model's states, and then the time since `begin` if the rates read it.
    field, start : sympy.Matrix
        F and w(0), in a form in which eps can be 0.
    sums : sympy.Matrix
        The weights of each slow sum, as a row.
    """

    def __init__(self, model: Model, sums: Sequence[sp.Expr]) -> None:
        if model.strata or model.events or model.constraints or len(model.small) != 1:
            raise OutOfScope("the model is not a plain ODE with one small parameter")
        self.eps = symbol(model.small[0])
        self.own_eps = Fraction(repr(model.parameters[self.eps.name]))
        self.begin = Fraction(repr(model.begin))
        self.horizon = Fraction(repr(model.time)) - self.begin

        known = {symbol(name): sp.Rational(repr(x)) for name, x in model.parameters.items()}
        del known[self.eps]
        known[TIME] = sp.Rational(self.begin) + ELAPSED
        self.written = writer(known)
        for name, expr in model.definitions.items():
            known[symbol(name)] = self.written(expr)

        self.states = [symbol(name) for name in model.states]
        rates = [self.written(inlined_field(model)[state]) for state in self.states]
        starts = [self.written(inlined_start(model)[state]) for state in self.states]
        clock = [ELAPSED] if any(rate.has(ELAPSED) for rate in rates) else []
        self.variables = self.states + clock
        rates += [sp.S.One for _ in clock]
        starts += [sp.S.Zero for _ in clock]
        self.field = sp.Matrix([self._regular(self.eps * rate) for rate in rates])
        self.start = sp.Matrix([self._regular(start) for start in starts])
        self.layer_field = self.field.xreplace({self.eps: sp.S.Zero})

        weights = [self.written(total).diff(w) for total in sums for w in self.variables]
        self.sums = sp.Matrix(len(sums), len(self.variables), weights)
        if self.sums.free_symbols:
            raise OutOfScope("the weights of a slow sum are not constant")

    def _regular(self, expr: sp.Expr) -> sp.Expr:
        power, rest = _split(expr, self.eps)
        if power < 0 and rest != 0:
            raise OutOfScope(f"a rate is larger than 1/{self.eps}, or a start larger than 1")
        return self.eps**power * rest


def _split(expr: sp.Expr, eps: sp.Symbol) -> tuple[int, sp.Expr]:
    """k and r such that expr = eps^k r, where r divides by eps only inside other functions."""
    if expr == eps:
        return 1, sp.S.One
    if expr.is_Pow and expr.exp.is_Integer and expr.has(eps):
        power, rest = _split(expr.base, eps)
        return power * int(expr.exp), rest**expr.exp
    if not ((expr.is_Add or expr.is_Mul) and expr.has(eps)):
        return 0, expr
    parts = [_split(part, eps) for part in expr.args]
    if expr.is_Mul:
        return sum(power for power, _ in parts), sp.Mul(*(rest for _, rest in parts))
    lowest = min(power for power, _ in parts)
    return lowest, sp.Add(*(eps ** (power - lowest) * rest for power, rest in parts))


class Form(NamedTuple):
    """Proposed: the constant matrix A, and the factors N and g as functions of w."""

    coordinates: sp.Matrix
    directions: sp.Matrix
    constraints: sp.Matrix


def _vanishes(matrix: sp.Matrix) -> bool:
    return all(x == 0 or sp.expand(sp.numer(sp.together(x))) == 0 for x in matrix)


def _linear_parts(matrices: Sequence[sp.Matrix], variables: list[sp.Symbol]) -> list[sp.Expr]:
    """The variables, and the sums in the matrices that are linear in them."""
    linear = {sp.S.One, *variables}
    totals = {total for matrix in matrices for total in matrix.atoms(sp.Add)}
    found = (s for s in totals if all(term.as_coeff_Mul()[1] in linear for term in s.args))
    return [*variables, *sp.ordered(found)]


def _tall(nodes: Sequence[Node]) -> list[list[Node]]:
    return [[node] for node in nodes]


class Equations:
    """The formulas that the proof evaluates, in the coordinates v.

    Here h stands for dF/deps. Its mean over [0, eps] is (F(w, eps) - F(w, 0))/eps.

    Attributes
    ----------
    to_states, to_sums : Matrix
        From v to the model's states, and to its slow sums.
    start : eps -> v(0), dv(0)/deps
    field, jacobian : v, eps -> F, and dF/dv
    inner : v, eps -> dF/dv at eps = 0, h
    factors : v, eps -> N, g, Dg, B = Dg N, h
    turning : v, a direction -> the derivatives of N and of B in that direction
    lifted : v, eta, eps, lambda -> V = N eta + h above Y = Dg V + lambda g
    lifted_slopes : the same, and a direction -> dV/dv, dV/deps, D(Dg direction + lambda g)
    """

    def __init__(self, problem: Problem, form: Form) -> None:
        _check(problem, form)
        self.problem = problem
        self.size, self.fast = form.directions.shape
        self.own_eps = exact(problem.own_eps)
        graph = Graph()
        v, direction = graph.inputs(self.size), graph.inputs(self.size)
        eta, (eps, pull) = graph.inputs(self.fast), graph.inputs(2)
        known = {problem.eps: eps}

        def table(matrix: sp.Matrix) -> list[list[Node]]:
            return [[graph.read(x, known) for x in row] for row in matrix.tolist()]

        def vector(matrix: sp.Matrix) -> list[Node]:
            return [graph.read(x, known) for x in matrix]

        def constant(matrix: sp.Matrix) -> Matrix:
            # Where there is no slow sum, the sum 0 stands in.
            return Formulas(graph, [], table(matrix if matrix.rows else sp.zeros(1, len(v))))()[0]

        forth, back = form.coordinates, form.coordinates.inv()
        self.to_states = constant(back[: len(problem.states), :])
        self.to_sums = constant(problem.sums * back)
        start = vector(forth * problem.start)
        self.start = Formulas(graph, [eps], _tall(start), graph.jacobian(start, [eps]))

        # Linear sums of states are worked out in v first, since balls would not see terms cancel.
        names = sp.symbols(f"v:{self.size}", cls=sp.Dummy)
        known.update(zip(names, v, strict=True))
        in_v = dict(zip(problem.variables, back * sp.Matrix(names), strict=True))
        for total in _linear_parts([problem.field, problem.layer_field, *form[1:]], [*in_v]):
            known[total] = graph.read(total.xreplace(in_v), known)
        field = vector(forth * problem.field)
        # As the model has them, since a term with no value may cancel in a sum of rates.
        rates = vector(problem.field)
        self.field = Formulas(graph, [*v, eps], _tall(field), defined=rates)
        self.jacobian = Formulas(graph, [*v, eps], graph.jacobian(field, v), defined=rates)

        (h,) = graph.along([field], {eps: graph.one})
        layer_jacobian = graph.jacobian(vector(forth * problem.layer_field), v)
        self.inner = Formulas(graph, [*v, eps], layer_jacobian, _tall(h), defined=rates)

        n, g = table(forth * form.directions), vector(form.constraints)
        dg = graph.jacobian(g, v)
        b = [[graph.dot(row, column) for column in zip(*n, strict=True)] for row in dg]
        self.factors = Formulas(graph, [*v, eps], n, _tall(g), dg, b, _tall(h), defined=rates)
        moving = dict(zip(v, direction, strict=True))
        self.turning = Formulas(graph, v + direction, *(graph.along(x, moving) for x in (n, b)))

        velocity = [graph.add(graph.dot(row, eta), x) for row, x in zip(n, h, strict=True)]
        drift = [graph.dot([*row, x], [*velocity, pull]) for row, x in zip(dg, g, strict=True)]
        inputs = [*v, *eta, eps, pull]
        self.lifted = Formulas(graph, inputs, _tall(velocity + drift))
        frozen = [graph.dot([*row, x], [*direction, pull]) for row, x in zip(dg, g, strict=True)]
        slopes = graph.jacobian(velocity, v), graph.jacobian(velocity, [eps])
        self.lifted_slopes = Formulas(graph, inputs + direction, *slopes, graph.jacobian(frozen, v))


def _check(problem: Problem, form: Form) -> None:
    """The identities that the argument needs, in exact algebra."""
    if form.coordinates.free_symbols:
        raise OutOfScope("the coordinates are not linear")
    factors = form.directions.free_symbols | form.constraints.free_symbols
    product = form.directions * form.constraints
    if not (factors <= set(problem.variables) and _vanishes(problem.layer_field - product)):
        raise OutOfScope("its fast terms could not be factored by the equations of the manifold")
    if not _vanishes(problem.sums * form.directions.row_join(problem.layer_field)):
        raise OutOfScope("the layer could not be shown to conserve the slow sums")


class Local:
    """N, g, Dg, B, h, G = N B^-1 and P = I - G Dg on a box, for every eps in a ball."""

    def __init__(self, equations: Equations, box: Matrix, eps: Ball) -> None:
        self.equations, self.box, self.eps = equations, box, eps
        self.n, self.g, self.dg, self.b, self.h = equations.factors(box, eps)
        self.b_inverse = inverse(self.b, "an eigenvalue across the manifold may be zero")
        self.fibres = self.n * self.b_inverse
        self.projection = identity(equations.size) - self.fibres * self.dg

    def resting_eta(self, pull: float) -> Matrix:
        """Where Y is 0."""
        return -(self.b_inverse * (self.dg * self.h + self.g * arb(pull)))

    def reduced_slopes(self, pull: float) -> tuple[Matrix, Matrix]:
        """The derivatives of the reduced field R in v and in eps."""
        velocity = self.projection * self.h - self.fibres * self.g * arb(pull)
        by_state, by_eps, curvature = self.equations.lifted_slopes(
            self.box, self.resting_eta(pull), self.eps, arb(pull), velocity
        )
        # R has the mean of h over [0, eps], which changes half as fast as h.
        return self.projection * by_state - self.fibres * curvature, self.projection * by_eps / 2

    def twist(self, direction: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """DN and DB in a direction, and DN - G DB with the G of any point of the box."""
        dn, db = self.equations.turning(self.box, direction)
        return dn, db, dn - self.fibres * db
