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
# A fraction with a larger numerator or denominator is rounded to so many digits.
_MANY_DIGITS, _DIGITS = 10**6, 12
# The new formulas must give the fast states on the path to this share of their sizes.
_AGREEMENT = 1e-6


def printed(stage: Stage, states: str, path: Path | None) -> Model:
    """`states` is one of STATES. The formulas are checked on the `path`, if there is one."""
    own = stage.reduced
    wants_totals = states == "totals" or (states == "auto" and _is_hard_to_read(stage))
    laws = [] if is_standard(stage) else _straight_laws(stage)
    if states == "totals" and not (laws or is_standard(stage)):
        raise ReductionError(
            "The layer does not move along straight lines, so too few sums of states are slow to "
            "serve as the states. Leave the states on auto."
        )
    if is_standard(stage):
        is_wanted = bool(_moving_definitions(stage.source)) or _is_hard_to_read(stage)
    else:
        is_wanted = bool(laws) and wants_totals and stage.chart is not Chart.AMBIENT
    if not is_wanted or scales.depth(stage.source) > 1 or stage.form.manifold:
        return own

    try:
        other = _Derivation(stage, laws).model()
    except NoExpansion:
        return own
    keeps_its_unknowns = other.constraints.keys() == own.constraints.keys()
    is_simpler = states == "totals" or len(other.constraints) <= len(own.constraints)
    if (is_simpler if laws else keeps_its_unknowns) and _agrees(other, stage, laws, path):
        return other
    return own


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
    lasts = {list(invariant.weights)[-1] for invariant in invariants}
    slow = {symbol(name) for name in stage.source.states if name not in stage.fast}
    is_plain = not any(invariant.expression.has(nodes.Coupling) for invariant in invariants)
    return [i for i in invariants if len(i.weights) > 1] if lasts == slow and is_plain else []


def _stem(law: Invariant) -> str:
    """A total is named after its last state, or after what all share, as N0 + N1 + N2 does."""
    names = [str(state) for state in law.weights]
    stems = {name.rstrip("0123456789_") for name in names}
    return (
        stems.pop() if len(stems) == 1 and names[-1] not in stems and len(names) > 2 else names[-1]
    )


def _moving_definitions(model: Model) -> set[sp.Symbol]:
    """Those that the rates use, and that depend on a state or on t but not on eps."""
    written, eps = scales.inlined_definitions(model), symbol(model.small[-1])
    used = map(symbol, scales.needed(model.definitions, model.derivatives.values()))
    return {name for name in used if name in written and not written[name].has(eps)}


class _Derivation:
    """`totals` has the state that stands for each of the `laws`."""

    def __init__(self, stage: Stage, laws: list[Invariant]) -> None:
        self.stage, self.source = stage, stage.source
        self.eps = symbol(stage.eps)
        self.space = workspace_for(stage.source, stage.layer, stage.fast, 0)
        self.space.identities = stage.form.identities
        self.pinned = dict(self.space.definitions)
        self.totals = {self.space.total(law, _stem(law)): law for law in laws}
        self.moved = {w for w, rate in scales.layer_field(self.source).items() if rate != 0}

    def _written_out(self, names: Iterable[sp.Symbol]) -> Field:
        """The definitions that depend on one of these, in terms of those that do not."""
        moves, written = dependence(set(names)), Field()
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
        source, space = self.source, self.space
        slow_terms = self._terms(self._written_out([self.eps]), 1)
        flow = {x: rate for x, rate in slow_terms.items() if x not in self.moved}
        flow |= {new: law.expression.xreplace(slow_terms) for new, law in self.totals.items()}
        flow = self._in_the_users_order(flow)

        formulas, roots = self._manifold()
        start = slow_start(source, 0)
        conserved = self._conserved(flow) if self.totals else {}
        on_manifold = self._on_manifold(formulas)
        flow = {x: self._rate(x, e, on_manifold) for x, e in flow.items() if x not in conserved}
        sums = {new: law.expression for new, law in self.totals.items()}

        limits, lost = self._outputs()
        space.definitions = {name: _rounded(expr) for name, expr in space.definitions.items()}
        parts = Parts(
            {x: _rounded(rate) for x, rate in flow.items()},
            initial={x: sums.get(x, x).xreplace(start) for x in flow},
            formulas={w: _rounded(e) for w, e in (formulas | conserved).items() if w != e} | limits,
            guesses={z: AfterLayer(z) for z in roots},
            lost=lost,
        )
        return assembled(source, space, 0, parts, False)

    def _in_the_users_order(self, flow: Field) -> Field:
        own = {new: list(law.weights)[-1] for new, law in self.totals.items()}
        return dict(
            sorted(
                flow.items(),
                key=lambda pair: self.source.states.index(str(own.get(pair[0], pair[0]))),
            )
        )

    def _manifold(self) -> tuple[Field, Field]:
        """Each state that the layer moves in terms of the new ones, and the equations of roots."""
        if self.totals and (formulas := self._in_proportion()):
            return formulas, {}
        replaced = {}
        for new, law in self.totals.items():
            state = list(law.weights)[-1]
            replaced[state] = new - (law.expression - state)
        fast_terms = self._terms(self._written_out([self.eps, *self.moved]), 0)
        equations = {z: fast_terms[z].xreplace(replaced) for z in map(symbol, self.stage.fast)}

        # In totals, each set of fast states that depends on no other gets a formula of its own.
        manifold, roots = Field(), Field()
        for group in _uncoupled(equations) if self.totals else [equations]:
            found, more = critical_manifold(self.space, group, self.stage.layer.scales, "")
            manifold, roots = manifold | found, roots | more
        return manifold | replaced, roots

    def _in_proportion(self) -> Field | None:
        """If each total's states keep fixed proportions, as in exchange: one is a share of it."""
        own, formulas = self.stage.reduced, Field()
        written = scales.inlined_definitions(own)
        manifold = {z: written.get(z, z) for z in map(symbol, self.stage.fast)}
        states = [TIME, *map(symbol, (*self.source.states, *own.states))]
        for new, law in self.totals.items():
            state = list(law.weights)[-1]
            total = law.expression.xreplace(manifold)
            factor = along(total, {state: 1})
            if factor.has(*states) or total.xreplace({state: sp.S.Zero}) != 0:
                return None
            share = 1 / factor if cost(factor) > LONGEST_INLINE else self.space.tidy(1 / factor)
            formulas[state] = new * self._constant(share, f"{state}_share", f"{state}/{new}")
        if any(formula.has(*manifold) for formula in manifold.values()):
            return None
        return (
            formulas | {z: own.definitions[z.name] for z in manifold}
            if self._is_plain(own)
            else None
        )

    def _is_plain(self, own: Model) -> bool:
        """Whether the engine's manifold needs no helper."""
        used = scales.needed(own.definitions, map(symbol, self.stage.fast))
        return used.keys() <= {
            *self.source.definitions,
            *self.source.states,
            *map(str, self.pinned),
        }

    def _constant(self, expr: sp.Expr, name: str, meaning: str) -> sp.Expr:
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
            monomials = linear_terms(
                written.xreplace(scales.inlined_definitions(self.source)), moves
            )
            if sum(cost(key) + 2 for key in monomials) < cost(plain) / 2:
                return self._with_named_coefficients(state, monomials)
        substituted = space.tidy(written)
        return substituted if cost(substituted) <= max(cost(plain), _SHORT_RATE) else plain

    def _with_named_coefficients(
        self, state: sp.Symbol, monomials: Mapping[sp.Expr, sp.Expr]
    ) -> sp.Expr:
        terms = []
        for number, key in enumerate(sorted(sp.ordered(monomials), key=cost), 1):
            sign = -1 if np.mean(self.space.value(monomials[key])) < 0 else 1
            meaning = f"the coefficient of {to_text(sign * key)} in {state}'"
            name = f"{state.name.removesuffix('_total')}_k{number}"
            terms.append(
                sign * key * self._constant(sp.factor_terms(sign * monomials[key]), name, meaning)
            )
        return sp.Add(*terms)

    def _conserved(self, flow: Field) -> Field:
        """One state for each total that never changes, in terms of a constant for that total."""
        source, start = self.source, scales.start_terms(self.source, 0)
        start_values = {w: terms[0] for w, terms in start.items()}
        if source.events or source.strata or any(e.has(AfterLayer) for e in start_values.values()):
            return {}
        sums = {new: law.expression for new, law in self.totals.items()}
        written = scales.inlined_definitions(source)
        rates = {x: rate.xreplace(written) for x, rate in flow.items()}
        formulas = Field()
        for law in linear_invariants([rates | dict.fromkeys(self.moved, sp.S.Zero)], ()):
            state, total = list(law.weights)[-1], law.expression
            if not law.weights.keys() <= flow.keys():
                continue
            value = total.xreplace(sums).xreplace(start_values)
            meaning = f"{to_text(sp.expand_mul(total.xreplace(sums)))}, which is conserved"
            if len(law.weights) == 1:
                formulas[state] = value
                self.space.meanings |= {state.name: meaning} if state in sums else {}
                continue
            constant = self.space.new("total", False, meaning)
            self.space.definitions[constant] = value
            formulas[state] = constant - (total - state)
        return formulas

    def _outputs(self) -> tuple[Field, list[str]]:
        """The engine's formulas for the outputs that divide by eps, and those that have none."""
        own, poles = self.stage.reduced, outputs.poles(self.source)
        used = scales.needed(
            own.definitions, (symbol(name) for name in poles if name in own.outputs)
        )
        helpers = meanings_in(own.description)
        if any(
            symbol(name) in e.free_symbols
            for name in own.constraints.keys() & helpers
            for e in used.values()
        ):
            raise NoExpansion("an output needs an algebraic helper")
        self.space.meanings |= {name: helpers[name] for name in used.keys() & helpers}
        formulas = {symbol(n): e for n, e in used.items() if n in poles or n in helpers}
        return formulas, [name for name in poles if name not in own.outputs]


def _uncoupled(equations: Field) -> list[Field]:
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
    """Whether the formulas of a model give the states of the path, from its slow ones."""
    if path is None or not len(path.times):
        return True
    full = Evaluator(
        path.model, beside_times(constants(path.model)) | path.states | {"t": path.times}
    )
    totals = {to_text(law.expression): law.expression for law in laws}
    meanings = meanings_in(model.description)
    given = {name: full(totals.get(meanings.get(name, ""), symbol(name))) for name in model.states}
    evaluate = Evaluator(model, beside_times(constants(model)) | given | {"t": path.times})
    for name in stage.source.states:
        values = full(symbol(name))
        size = max(np.abs(values).max(), stage.layer.scales[name])
        if not np.all(np.abs(evaluate(symbol(name)) - values) <= _AGREEMENT * size):
            return False
    return True
