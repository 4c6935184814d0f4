"""Models in fast time, and powers of eps that are not whole.

Both get a new small parameter delta, a power of eps, in which the model is in slow time and has
whole powers only. In fast time the rates are also multiplied by a power of eps/delta. That is 1 at
the model's own values, so the time is still the user's. As delta shrinks with eps fixed, the slow
motion keeps its pace and the fast one quickens.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import sympy as sp

from multiscale.errors import ReductionError
from multiscale.model import nodes, scales
from multiscale.model.calculus import NoExpansion, dependence, leading_power
from multiscale.model.events import Event
from multiscale.model.model import EXPRESSION_SECTIONS, Model, Origin
from multiscale.model.nodes import TIME, symbol
from multiscale.model.printer import to_text
from multiscale.model.reading import derived
from multiscale.model.remarks import remarked
from multiscale.reduction.conservation import conserved_states, without_states
from multiscale.reduction.simplify import linear_terms


@dataclass(frozen=True)
class Scaling:
    """How the small parameters of the model that is reduced follow from the user's.

    Attributes
    ----------
    eps : str
        The user's largest small parameter, whose value is `own`.
    small : tuple of str
        Those of the model that is reduced. The k-th is eps^(k*power).
    slowing : int
        For a model in fast time, the power of delta that its slow rates have. Else 0.
    """

    eps: str
    own: float
    small: tuple[str, ...]
    power: sp.Rational = sp.S.One
    slowing: int = 0

    @property
    def is_plain(self) -> bool:
        """Whether the model is reduced in the user's own small parameters."""
        return self.eps == self.small[0]

    def exponent(self, name: str) -> float:
        """The power of the user's eps that one of `small` is."""
        return float(self.power) * (self.small.index(name) + 1)

    def at(self, model: Model, eps: float) -> Model:
        """A model in these small parameters, at another value of the user's."""
        present = (name for name in self.small if name in model.parameters)
        return model.with_values({name: eps ** self.exponent(name) for name in present})

    def applied(self, model: Model) -> Model:
        """A model in the user's eps, in delta. One that lacks eps has no limit to take."""
        if self.is_plain or self.eps not in model.parameters:
            return model
        if self.small[0] in model.definitions:
            return _freed(model, self)
        return _in_delta(model, self)

    def tied(self, model: Model) -> Model:
        """A reduced model, and each origin, with delta as a definition that follows eps."""
        if self.is_plain:
            return model
        delta = self.small[0]
        value = symbol(self.eps) ** self.power
        origin = model.origin and Origin(self.tied(model.origin.model), model.origin.order)
        if value.is_Symbol and not model.small and not (model.origin and model.origin.order):
            # A reduction of order 0 expands nothing in it, so it needs no name of its own.
            inlined = {n: e.xreplace({symbol(delta): value}) for n, e in model.definitions.items()}
            model = model.replace(definitions=derived(inlined))

        sections = (model.initial, model.derivatives, model.constraints, model.definitions)
        roots = [expr for section in sections for expr in section.values()]
        roots += [expr for event in model.events for _, expr in event.formulas()]
        is_used = delta in model.small or any(expr.has(symbol(delta)) for expr in roots)
        meaning = f"{to_text(value)}, the parameter in which the correction terms are expanded"
        return model.replace(
            parameters={name: v for name, v in model.parameters.items() if name != delta},
            definitions=derived({delta: value} if is_used else {}) | derived(model.definitions),
            description=remarked(model.description, meanings={delta: meaning} if is_used else {}),
            origin=origin,
        )


def in_whole_powers(model: Model) -> tuple[Model, Scaling]:
    """The model in slow time and in whole powers of its small parameter."""
    name = model.small[0]
    scaling = Scaling(name, model.parameters[name], model.small)
    if len(model.small) > 1:
        return model, scaling
    eps = symbol(name)
    if not _has_fast_terms(model):
        model = _with_small_totals_in_the_rates(model)

    rates = list(scales.inlined_field(model).values())
    power = _common_power([*rates, *scales.inlined_start(model).values()], eps)
    delta = symbol(scales.fresh(_name_of(name, power), scales.names_of(model)))
    slowing = _slowing([rate.xreplace({eps: delta ** (1 / power)}) for rate in rates], delta)
    if power == 1 and not slowing:
        return model, scaling
    scaling = replace(scaling, small=(delta.name,), power=power, slowing=slowing)
    return _in_delta(model, scaling).replace(small=delta.name), scaling


def _name_of(eps: str, power: sp.Rational) -> str:
    """A name for delta = eps^power."""
    if power == sp.S.Half:
        return f"sqrt_{eps}"
    return f"{eps}_small" if power == 1 else f"{eps}_power"


def _has_fast_terms(model: Model) -> bool:
    eps = symbol(model.small[0])
    try:
        return any(leading_power(rate, eps)[0] < 0 for rate in scales.inlined_field(model).values())
    except NoExpansion:
        return True


def _with_small_totals_in_the_rates(model: Model) -> Model:
    """A start such as E = eps*e0 is a small parameter of the rates, if E + C is conserved."""
    eps = symbol(model.small[0])
    if model.strata or not any(start.has(eps) for start in scales.inlined_start(model).values()):
        return model
    gone = conserved_states(model, scales.inlined_field(model), small_only=True)
    if not gone:
        return model
    formulas = "; ".join(f"{state} = {to_text(expr)}" for state, expr in gone.items())
    note = f"A conserved total that is small has been put in the rates: {formulas}."
    outputs = tuple(dict.fromkeys([*model.outputs, *model.states]))
    changed = without_states(model, gone, outputs)
    return changed.replace(description=remarked(model.description, note))


def _common_power(expressions: Iterable[sp.Expr], eps: sp.Symbol) -> sp.Rational:
    """The largest g such that the expressions have whole powers of eps^g alone."""
    exponents: set[sp.Rational] = set()

    def visit(expr: sp.Expr, root: sp.Rational) -> None:
        """`root` is the fractional power to which the surroundings raise `expr`, or 1."""
        if expr == eps:
            exponents.add(root)
            if root.q > 1:
                exponents.add(sp.S.One)
            return
        if expr.is_Pow and expr.base == eps and expr.exp.is_Rational:
            exponents.add(expr.exp)
            if root.q > 1:
                exponents.add(expr.exp * root)
            return
        if not expr.has(eps):
            return
        # A root of a product is a root of each factor. One of a sum need not be.
        if expr.is_Pow and expr.exp.is_Rational and expr.exp.q > 1:
            root = expr.exp * root
        elif not expr.is_Mul:
            root = sp.S.One
        for part in expr.args:
            visit(part, root)

    for expr in expressions:
        visit(expr, sp.S.One)

    # The greatest common divisor of fractions.
    denominator = math.lcm(*(exponent.q for exponent in exponents))
    numerator = math.gcd(*(int(exponent * denominator) for exponent in exponents))
    return sp.Rational(numerator or 1, denominator)


def _slowing(rates: list[sp.Expr], delta: sp.Symbol) -> int:
    """If no term is large: the second lowest power of delta, which is that of the slow terms."""
    powers = set()
    try:
        if any(leading_power(rate, delta)[0] < 0 for rate in rates):
            return 0
        for rate in rates:
            for factor in linear_terms(rate, dependence({delta})):
                power, rest = leading_power(factor, delta)
                powers.add(power)
                if rest.has(delta):
                    # Its Taylor series goes on.
                    powers.add(power + 1)
    except NoExpansion:
        return 0
    return sorted(powers)[1] if len(powers) > 1 else 0


def _in_delta(model: Model, scaling: Scaling) -> Model:
    """The model with delta as a new parameter, which takes the place of eps in every formula."""
    eps = symbol(scaling.eps)
    delta = symbol(scaling.small[0])
    # It is 1 at the model's own values, and speeds up the fast time as delta shrinks.
    factor = (eps**scaling.power / delta) ** scaling.slowing
    new = _substitution(model, scaling, factor)
    sections = {
        section: {name: new(expr) for name, expr in getattr(model, section).items()}
        for section in EXPRESSION_SECTIONS
    }
    sections["equations"] = {name: factor * rate for name, rate in sections["equations"].items()}

    def event_in_delta(event: Event) -> Event:
        # The times of a model in fast time stay where they are on the user's axis.
        changed = event.mapped(new)
        return replace(event, assignments=changed.assignments) if scaling.slowing else changed

    return model.replace(
        **{section: derived(expressions) for section, expressions in sections.items()},
        flows=[replace(flow, rate=factor * new(flow.rate)) for flow in model.flows],
        events=list(map(event_in_delta, model.events)),
        parameters={
            **model.parameters,
            delta.name: model.parameters[eps.name] ** float(scaling.power),
        },
        description=remarked(model.description, _note(scaling)),
    )


def _substitution(model: Model, scaling: Scaling, factor: sp.Expr) -> Callable[[sp.Expr], sp.Expr]:
    """eps in terms of delta, and t as the fast time. A switch in t keeps its place."""
    eps = symbol(scaling.eps)
    delta = symbol(scaling.small[0])
    # sympy simplifies the powers of a positive symbol.
    positive = sp.Dummy(positive=True)
    changes = {eps: positive ** (1 / scaling.power), TIME: TIME * factor}
    written = scales.inlined_definitions(model)
    states = list(map(symbol, model.states))
    states += [name for name, expr in written.items() if expr.has(TIME, eps, *states)]

    def is_a_time(total: sp.Expr) -> bool:
        """As t - t0 is. All of it is stretched, or t0 would be lost in the limit."""
        terms = [term for term in total.args if term.has(TIME)]
        is_linear = terms and not any((term / TIME).has(TIME) for term in terms)
        return bool(is_linear) and not total.has(eps, *states)

    def new(expr: sp.Expr) -> sp.Expr:
        jumps = expr.atoms(nodes.Comparison, nodes.Floor, nodes.Sign) if scaling.slowing else ()
        kept = {jump: jump for jump in jumps if jump.has(TIME) and not jump.has(*states)}
        times = {total: total * factor for total in expr.atoms(sp.Add) if is_a_time(total)}
        return expr.xreplace(changes | times | kept).xreplace({positive: delta})

    return new


def _freed(model: Model, scaling: Scaling) -> Model:
    """The inverse of `Scaling.tied`."""
    delta = scaling.small[0]
    source = model.origin and Origin(scaling.applied(model.origin.model), model.origin.order)
    return model.replace(
        parameters={**model.parameters, delta: scaling.own ** float(scaling.power)},
        definitions=derived({n: e for n, e in model.definitions.items() if n != delta}),
        origin=source,
    )


def _note(scaling: Scaling) -> str:
    eps = symbol(scaling.eps)
    if not scaling.slowing:
        root = to_text(eps**scaling.power)
        return f"The powers of {eps} are whole in {root}, so each order adds one power of that."
    slow_time = to_text(eps ** (scaling.power * scaling.slowing) * TIME)
    return (
        f"No term is large, so the model is read as one in fast time. The limit is taken at a "
        f"fixed slow time {slow_time}, and all times are shown in your own t."
    )


def not_in_fast_time(scaling: Scaling, cause: str) -> ReductionError:
    """eps may also be a plain perturbation, so no hypothesis is said to be false."""
    return ReductionError(
        f"Nothing is fast: no term in 1/{scaling.eps} is other than zero. Read as a model in fast "
        f"time, it is not reduced either. {cause}"
    )
