"""The reduced model of order 0 as a person would print it.

The engine writes definitions out, and keeps the user's own states. Here the same reduction is
derived again with the definitions kept, and if need be with the sums that the layer conserves as
its states. It is then in standard form, so each rate is the sum of the user's own slow terms.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import sympy as sp

from multiscale.errors import ReductionError
from multiscale.model import nodes, scales
from multiscale.model.calculus import NoExpansion, along, dependence, taylor
from multiscale.model.evaluate import Evaluator, beside_times, constants
from multiscale.model.model import Model
from multiscale.model.nodes import TIME, AfterLayer, symbol
from multiscale.model.printer import decimal, to_text
from multiscale.model.remarks import meanings_in
from multiscale.model.scales import Field
from multiscale.reduction import outputs
from multiscale.reduction.assembly import Parts, assembled, slow_start
from multiscale.reduction.charts import Chart
from multiscale.reduction.invariants import Invariant, linear_invariants
from multiscale.reduction.manifold import critical_manifold
from multiscale.reduction.simplify import cost, linear_terms, split_totals
from multiscale.reduction.stage import Stage, is_standard, layer_invariants, workspace_for
from multiscale.reduction.workspace import LONGEST_INLINE
from multiscale.solvers.integrate import Path

STATES = ("auto", "own", "totals")

# The user's own states are kept while their equations cost less than this in all: two lines.
_SHORT = 3 * LONGEST_INLINE
# The formulas of the manifold go into a rate if that makes it no longer, or leaves it this short.
_SHORT_RATE = 18
# A coefficient that costs more than this gets a name.
_LONG_COEFFICIENT = 12
# A fraction with a larger numerator or denominator is hard to read.
_MANY_DIGITS = 10**6
# It is rounded to so many digits, which is well within the tolerance of a solve.
_DIGITS = 12
# The new formulas must give the fast states on the path to this share of their sizes.
_AGREEMENT = 1e-6


def printed(stage: Stage, states: str, path: Path | None) -> Model:
    """The reduced model of a stage as it is shown: derived again, or else the engine's own.

    `states` is one of STATES. The formulas are checked on the `path`, if there is one.
    """
    own = stage.reduced
    if is_standard(stage):
        laws = []
        is_wanted = bool(_moving_definitions(stage.source)) or _is_hard_to_read(stage)
    else:
        laws = _straight_laws(stage)
        if states == "totals" and not laws:
            raise ReductionError(
                "The layer does not move along straight lines, so too few sums of states are slow "
                "to serve as the states. Leave the states on auto."
            )
        wants_totals = states == "totals" or (states == "auto" and _is_hard_to_read(stage))
        is_wanted = bool(laws) and wants_totals and stage.chart is not Chart.AMBIENT
    if not is_wanted or scales.depth(stage.source) > 1 or stage.form.manifold:
        return own

    try:
        other = _Derivation(stage, laws).model()
    except NoExpansion:
        return own

    # Easier reading is not worth more algebraic states, unless totals were asked for.
    if laws:
        is_acceptable = states == "totals" or len(other.constraints) <= len(own.constraints)
    else:
        is_acceptable = other.constraints.keys() == own.constraints.keys()
    return other if is_acceptable and _agrees(other, stage, laws, path) else own


def _is_hard_to_read(stage: Stage) -> bool:
    """Whether the equations are long, or need a helper or a fraction of many digits."""
    own = stage.reduced
    helpers = meanings_in(own.description).keys() - meanings_in(stage.source.description).keys()
    read = scales.needed({**own.definitions, **own.constraints}, own.derivatives.values())
    rates = own.derivatives.values()
    return (
        not helpers.isdisjoint(read)
        or sum(map(cost, rates)) > _SHORT
        or any(_has_many_digits(number) for rate in rates for number in rate.atoms(sp.Rational))
    )


def _has_many_digits(number: sp.Rational) -> bool:
    return max(abs(number.p), number.q) > _MANY_DIGITS and decimal(number) is None


def _rounded(expr: sp.Expr) -> sp.Expr:
    numbers = filter(_has_many_digits, expr.atoms(sp.Rational))
    return expr.xreplace(
        {number: sp.Rational(f"{float(number):.{_DIGITS}g}") for number in numbers}
    )


def _straight_laws(stage: Stage) -> list[Invariant]:
    """The sums of several states that the layer conserves, if there is one for each slow state."""
    invariants = layer_invariants(stage.source, stage.fast)
    slow = {symbol(name) for name in stage.source.states if name not in stage.fast}
    if {invariant.last_state for invariant in invariants} != slow:
        return []
    if any(invariant.expression.has(nodes.Coupling) for invariant in invariants):
        return []
    return [invariant for invariant in invariants if len(invariant.weights) > 1]


def _stem(law: Invariant) -> str:
    """A total is named after its last state, or after what all share, as N0 + N1 + N2 does."""
    names = [str(state) for state in law.weights]
    stems = {name.rstrip("0123456789_") for name in names}
    are_numbered = len(names) > 2 and len(stems) == 1 and names[-1] not in stems
    return stems.pop() if are_numbered else names[-1]


def _moving_definitions(model: Model) -> set[sp.Symbol]:
    """Those that the rates use, and that depend on a state or on t but not on eps."""
    written = scales.inlined_definitions(model)
    eps = symbol(model.small[-1])
    used = map(symbol, scales.needed(model.definitions, model.derivatives.values()))
    return {name for name in used if name in written and not written[name].has(eps)}


class _Derivation:
    """The reduction of order 0 in standard form, with the user's definitions kept.

    Attributes
    ----------
    totals : dict
        The new state that stands for each of the `laws`, with its law.
    sums : Field
        The same states, with their sums.
    moved : set
        The states that the layer moves.
    pinned : Field
        The parameters that the manifold needs at their present values.
    """

    def __init__(self, stage: Stage, laws: list[Invariant]) -> None:
        self.stage = stage
        self.source = stage.source
        self.eps = symbol(stage.eps)
        self.space = workspace_for(stage.source, stage.layer, stage.fast, 0)
        self.space.identities = stage.form.identities
        self.pinned = dict(self.space.definitions)
        self.totals = {self.space.total(law, _stem(law)): law for law in laws}
        self.sums = {new: law.expression for new, law in self.totals.items()}
        self.moved = {w for w, rate in scales.layer_field(self.source).items() if rate != 0}

    def _written_out(self, names: Iterable[sp.Symbol]) -> Field:
        """The definitions that depend on one of these, in terms of those that do not."""
        moves = dependence(set(names))
        written = Field()
        for name, expr in self.source.definitions.items():
            if moves(expr := expr.xreplace(written)):
                written[symbol(name)] = expr
        return written

    def _terms(self, written: Field, power: int) -> Field:
        """The fast terms for the `power` 0, and the slow ones for 1."""
        terms = Field()
        for name, rate in self.source.derivatives.items():
            scaled = scales.times_eps(rate.xreplace(written), self.eps, 1, f"[equations] {name}")
            terms[symbol(name)] = taylor(scaled, self.eps, power)[power].xreplace(self.pinned)
        return terms

    def model(self) -> Model:
        space = self.space
        # The fast terms cancel in the rate of a total, which is so the sum of the slow ones.
        slow_terms = self._terms(self._written_out([self.eps]), 1)
        flow = {x: rate for x, rate in slow_terms.items() if x not in self.moved}
        flow |= {new: total.xreplace(slow_terms) for new, total in self.sums.items()}
        flow = self._in_the_users_order(flow)

        formulas, roots = self._manifold()
        start = slow_start(self.source, 0)
        conserved = self._conserved(flow) if self.totals else {}
        on_manifold = self._on_manifold(formulas)
        flow = {x: self._rate(x, e, on_manifold) for x, e in flow.items() if x not in conserved}

        limits, lost = self._outputs()
        space.definitions = {name: _rounded(expr) for name, expr in space.definitions.items()}
        gone = {w: _rounded(expr) for w, expr in (formulas | conserved).items() if w != expr}
        parts = Parts(
            flow={x: _rounded(rate) for x, rate in flow.items()},
            initial={x: self.sums.get(x, x).xreplace(start) for x in flow},
            formulas=gone | limits,
            guesses={z: AfterLayer(z) for z in roots},
            lost=lost,
        )
        return assembled(self.source, space, 0, parts, more=False)

    def _in_the_users_order(self, flow: Field) -> Field:
        """A total takes the place of the state that it replaces."""

        def place(state: sp.Symbol) -> int:
            own = self.totals[state].last_state if state in self.totals else state
            return self.source.states.index(str(own))

        return {state: flow[state] for state in sorted(flow, key=place)}

    def _manifold(self) -> tuple[Field, Field]:
        """Each state that the layer moves in terms of the new ones, and the equations of roots."""
        if self.totals and (formulas := self._in_proportion()):
            return formulas, {}
        replaced = {}
        for new, law in self.totals.items():
            state = law.last_state
            replaced[state] = new - (law.expression - state)
        fast_terms = self._terms(self._written_out([self.eps, *self.moved]), 0)
        equations = {z: fast_terms[z].xreplace(replaced) for z in map(symbol, self.stage.fast)}

        # In totals, each set of fast states that depends on no other gets a formula of its own.
        groups = _uncoupled(equations) if self.totals else [equations]
        manifold = Field()
        roots = Field()
        for group in groups:
            solved, unsolved = critical_manifold(self.space, group, self.stage.layer.scales, "")
            manifold |= solved
            roots |= unsolved
        return manifold | replaced, roots

    def _in_proportion(self) -> Field | None:
        """If each total's states keep fixed proportions, as in exchange: one is a share of it."""
        own = self.stage.reduced
        written = scales.inlined_definitions(own)
        manifold = {z: written.get(z, z) for z in map(symbol, self.stage.fast)}
        varying = [TIME, *map(symbol, (*self.source.states, *own.states))]

        formulas = Field()
        for new, law in self.totals.items():
            # On the manifold, the total must be a constant factor times its slow state.
            state = law.last_state
            total = law.expression.xreplace(manifold)
            factor = along(total, {state: 1})
            if factor.has(*varying) or total.xreplace({state: sp.S.Zero}) != 0:
                return None
            share = 1 / factor if cost(factor) > LONGEST_INLINE else self.space.tidy(1 / factor)
            formulas[state] = new * self._constant(share, f"{state}_share", f"{state}/{new}")

        is_implicit = any(formula.has(*manifold) for formula in manifold.values())
        if is_implicit or not self._is_plain(own):
            return None
        return formulas | {z: own.definitions[z.name] for z in manifold}

    def _is_plain(self, own: Model) -> bool:
        """Whether the engine's manifold needs no helper."""
        used = scales.needed(own.definitions, map(symbol, self.stage.fast))
        return used.keys() <= {
            *self.source.definitions,
            *self.source.states,
            *map(str, self.pinned),
        }

    def _constant(self, expr: sp.Expr, name: str, meaning: str) -> sp.Expr:
        """A short coefficient as it is, and a long one as a new definition."""
        if cost(expr) <= _LONG_COEFFICIENT:
            return expr
        new = self.space.new(name, self.space.varies(expr), meaning)
        self.space.definitions[new] = expr
        self.space.evaluate.known[new] = self.space.value(expr)
        return new

    def _on_manifold(self, formulas: Field) -> Field:
        """The states that the layer moves, and the definitions that read them, written out."""
        roots = {s: e for s, e in self.space.definitions.items() if s in self.moved}
        written = {w: expr for w, expr in formulas.items() if w != expr} | roots
        # A total's state reads the fast states, which read the roots: two levels.
        for _ in range(2):
            written = {w: expr.xreplace(written) for w, expr in written.items()}
        reading = self._written_out(self.moved)
        return written | {name: expr.xreplace(written) for name, expr in reading.items()}

    def _rate(self, state: sp.Symbol, rate: sp.Expr, on_manifold: Field) -> sp.Expr:
        """In the user's terms, or with the manifold put in, whichever is shorter."""
        space = self.space
        plain = space.tidy(rate)
        written = split_totals(rate.xreplace(on_manifold), space.per_cell)
        if self.totals and cost(plain) > LONGEST_INLINE:
            moves = dependence({TIME, *self.totals, *map(symbol, self.source.states)})
            in_states = written.xreplace(scales.inlined_definitions(self.source))
            monomials = linear_terms(in_states, moves)
            # Each monomial costs a sign and a name more. That must at least halve the rate.
            named_cost = sum(cost(monomial) + 2 for monomial in monomials)
            if named_cost < cost(plain) / 2:
                return self._with_named_coefficients(state, monomials)
        substituted = space.tidy(written)
        return substituted if cost(substituted) <= max(cost(plain), _SHORT_RATE) else plain

    def _with_named_coefficients(
        self, state: sp.Symbol, monomials: Mapping[sp.Expr, sp.Expr]
    ) -> sp.Expr:
        """A rate such as N_k1*N - N_k2*N^2, in which each new constant is positive."""
        stem = state.name.removesuffix("_total")
        terms = []
        for number, monomial in enumerate(sorted(sp.ordered(monomials), key=cost), 1):
            coefficient = monomials[monomial]
            sign = -1 if np.mean(self.space.value(coefficient)) < 0 else 1
            meaning = f"the coefficient of {to_text(sign * monomial)} in {state}'"
            magnitude = sp.factor_terms(sign * coefficient)
            constant = self._constant(magnitude, f"{stem}_k{number}", meaning)
            terms.append(sign * monomial * constant)
        return sp.Add(*terms)

    def _conserved(self, flow: Field) -> Field:
        """One state for each total that never changes, in terms of a constant for that total."""
        source = self.source
        start = {w: terms[0] for w, terms in scales.start_terms(source, 0).items()}
        if source.events or source.strata or any(e.has(AfterLayer) for e in start.values()):
            return {}
        written = scales.inlined_definitions(source)
        rates = {x: rate.xreplace(written) for x, rate in flow.items()}
        # The states that the layer moves are listed, so that they are not taken for constants.
        rates |= dict.fromkeys(self.moved, sp.S.Zero)

        formulas = Field()
        for law in linear_invariants([rates], ()):
            if not law.weights.keys() <= flow.keys():
                continue
            state = law.last_state
            in_own_states = law.expression.xreplace(self.sums)
            value = in_own_states.xreplace(start)
            meaning = f"{to_text(sp.expand_mul(in_own_states))}, which is conserved"
            if len(law.weights) > 1:
                constant = self.space.new("total", False, meaning)
                self.space.definitions[constant] = value
                formulas[state] = constant - (law.expression - state)
            else:
                formulas[state] = value
                if state in self.sums:
                    self.space.meanings[state.name] = meaning
        return formulas

    def _outputs(self) -> tuple[Field, list[str]]:
        """The engine's formulas for the outputs that divide by eps, and those that have none."""
        own = self.stage.reduced
        poles = outputs.poles(self.source)
        with_limits = (symbol(name) for name in poles if name in own.outputs)
        used = scales.needed(own.definitions, with_limits)

        helpers = meanings_in(own.description)
        algebraic = set(map(symbol, own.constraints.keys() & helpers))
        if any(formula.free_symbols & algebraic for formula in used.values()):
            raise NoExpansion("an output needs an algebraic helper")

        self.space.meanings |= {name: helpers[name] for name in used.keys() & helpers}
        formulas = {symbol(n): e for n, e in used.items() if n in poles or n in helpers}
        return formulas, [name for name in poles if name not in own.outputs]


def _uncoupled(equations: Field) -> list[Field]:
    """The equations in groups, none of which reads the unknowns of another."""
    groups: list[Field] = []
    for z, equation in equations.items():
        joined = {z: equation}
        for group in list(groups):
            if equation.has(*group) or any(other.has(z) for other in group.values()):
                groups.remove(group)
                joined = group | joined
        groups.append(joined)
    return groups


def _agrees(model: Model, stage: Stage, laws: list[Invariant], path: Path | None) -> bool:
    """Whether the formulas of a model give the states of the path, from its slow ones.

    They were chosen at one point, and might follow another branch further on.
    """
    if path is None or not len(path.times):
        return True

    def along_the_path(owner: Model, states: Mapping[str, np.ndarray]) -> Evaluator:
        return Evaluator(owner, {**beside_times(constants(owner)), **states, "t": path.times})

    full = along_the_path(path.model, path.states)
    # A total is known by its meaning, which is the text of its sum.
    totals = {to_text(law.expression): law.expression for law in laws}
    meanings = meanings_in(model.description)
    given = {name: full(totals.get(meanings.get(name, ""), symbol(name))) for name in model.states}
    reduced = along_the_path(model, given)

    for name in stage.source.states:
        expected = full(symbol(name))
        size = max(np.abs(expected).max(), stage.layer.scales[name])
        error = np.abs(reduced(symbol(name)) - expected)
        if not np.all(error <= _AGREEMENT * size):
            return False
    return True
