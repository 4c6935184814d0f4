"""A model in fast time: its split by powers of eps, and its layer problem to any order."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress

import sympy as sp

from multiscale.errors import InputError, ReductionError
from multiscale.model import checks, nodes
from multiscale.model.budget import Budget, attempt
from multiscale.model.calculus import NoExpansion, dependence, leading_power, taylor
from multiscale.model.memo import remembered
from multiscale.model.model import Model, with_values_of
from multiscale.model.nodes import TIME, symbol
from multiscale.model.printer import to_text
from multiscale.model.rational import RationalFunctions
from multiscale.model.reading import derived
from multiscale.model.sizes import TooLarge, writer
from multiscale.model.strata import with_states

Field = dict[sp.Symbol, sp.Expr]

# In the layer problem of a model with events, the parameter for the time at which a layer begins.
LAYER_BEGIN = "layer_begins_at_"

# The highest power of 1/eps that is reduced. Each needs one more term of the manifold.
MAX_DEPTH = 6

# About a second, to see whether the highest powers of 1/eps in an expression cancel.
_CANCELLING_STEPS = 1_000_000


def fresh(name: str, taken: Collection[str]) -> str:
    """The name, with underscores added until it is not taken."""
    while name in taken:
        name += "_"
    return name


def names_of(model: Model) -> set[str]:
    """All that a model has taken."""
    table = model.strata.table if model.strata else ()
    return {*model.parameters, *model.initial, *model.definitions, *table}


def _inlined(expr: sp.Expr, write: Callable[[sp.Expr], sp.Expr], place: str) -> sp.Expr:
    try:
        return write(expr)
    except TooLarge as error:
        raise InputError(
            f"{place}: written out in full, {error}, which is too much for algebra. Simplify it, "
            "or only simulate the model."
        ) from None


def inlined_definitions(model: Model) -> Field:
    """Each definition that depends on a state, on t or on eps, written out in those.

    The other definitions are constants, and keep their names in derived equations.
    """

    def write_out() -> Field:
        moves = dependence({TIME, *map(symbol, (*model.states, *model.small))})
        written: Field = {}
        write = writer(written)
        for name, expr in model.definitions.items():
            expr = _inlined(expr, write, f"[definitions] {name}")
            if moves(expr):
                written[symbol(name)] = expr
        return written

    return dict(remembered(model, "inlined definitions", write_out))


def inlined_field(model: Model) -> Field:
    """The derivatives, with the definitions written out that depend on a state, t or eps."""
    write = writer(inlined_definitions(model))
    rates = model.derivatives.items()
    return {symbol(name): _inlined(expr, write, f"[equations] {name}") for name, expr in rates}


def _begin(model: Model) -> sp.Expr:
    return sp.Rational(repr(model.begin))


def inlined_start(model: Model) -> Field:
    """The start of each state in terms of constants alone."""
    written: Field = {TIME: _begin(model)}
    write = writer(written)
    moving = inlined_definitions(model)
    for name in checks.start_order(model):
        if name in model.initial or symbol(name) in moving:
            expr = model.initial[name] if name in model.initial else model.definitions[name]
            written |= {end: end for end in expr.atoms(nodes.AfterLayer)}
            written[symbol(name)] = _inlined(expr, write, f"the start of {name}")
    return {symbol(name): written[symbol(name)] for name in model.states}


def needed(definitions: Mapping[str, sp.Expr], roots: Iterable[sp.Expr]) -> dict[str, sp.Expr]:
    """The definitions that `roots` use, directly or through others, in their given order."""
    used: set[str] = set()
    pending = list(roots)
    while pending:
        for name in checks.names_in(checks.outside_layer(pending.pop())):
            if name in definitions and name not in used:
                used.add(name)
                pending.append(definitions[name])
    return {name: expr for name, expr in definitions.items() if name in used}


def _cancelled(expr: sp.Expr, eps: sp.Symbol, place: str) -> sp.Expr:
    algebra = RationalFunctions(Budget(_CANCELLING_STEPS))
    cancelled = attempt(lambda: algebra.expression(algebra.read(expr)))
    if cancelled is None:
        raise ReductionError(
            f"{place}: a term grows too fast as {eps} shrinks, and the expression is too long to "
            "see whether another cancels it. If one does, take both out. If none does, rescale "
            "the state, or give that term a small parameter of its own."
        )
    return cancelled


def times_eps(expr: sp.Expr, eps: sp.Symbol, shift: int, place: str) -> sp.Expr:
    """eps^shift * expr, in a form in which eps can be set to zero."""
    try:
        power, rest = leading_power(expr, eps)
        if power + shift < 0:
            power, rest = leading_power(_cancelled(expr, eps, place), eps)
        taylor(rest, eps, 0)
    except NoExpansion as error:
        raise ReductionError(
            f"{place}: {error}. The theorem needs a model that is smooth in a power of {eps}.",
            "smooth",
        ) from None
    if power + shift >= 0:
        return eps ** (power + shift) * rest
    if shift:
        raise ReductionError(
            f"{place}: a term grows like {eps}^{power}. Beside other small parameters, or past the "
            f"power {MAX_DEPTH}, give such a scale a parameter of its own in `small`."
        )
    raise ReductionError(
        f"{place}: the start grows without bound as {eps} shrinks. Rescale that state.", "smooth"
    )


def depth(model: Model) -> int:
    """The highest power of 1/eps in the rates, for the smallest eps: the fast time has it."""
    return int(remembered(model, "depth", lambda: _find_depth(model)))


def _find_depth(model: Model) -> int:
    eps = symbol(model.small[-1])
    if len(model.small) > 1:
        return 1
    deepest = 1
    for state, rate in inlined_field(model).items():
        with suppress(NoExpansion):
            power = -leading_power(rate, eps)[0]
            if power > 1:
                # The terms of that power may cancel.
                cancelled = _cancelled(rate, eps, f"[equations] {state}")
                power = -leading_power(cancelled, eps)[0]
            deepest = max(deepest, power)
    return min(deepest, MAX_DEPTH)


def singular_parts(model: Model) -> list[Field]:
    """The terms of each negative power, where the k-th small parameter is eps^k."""
    if len(model.small) == 1 and depth(model) == 1:
        return [layer_field(model)]
    eps = symbol(model.small[0])
    nested = {symbol(name): eps**k for k, name in enumerate(model.small, 1)}
    try:
        parts = {w: leading_power(e.xreplace(nested), eps) for w, e in inlined_field(model).items()}
        deepest = -min(power for power, _ in parts.values())
        terms = {
            w: taylor(eps ** (power + deepest) * rest, eps, deepest - 1)
            for w, (power, rest) in parts.items()
        }
    except NoExpansion as error:
        raise ReductionError(f"The nested scales do not separate: {error}.", "smooth") from None
    return [{w: series[k] for w, series in terms.items()} for k in range(deepest)]


def fast_time_field(model: Model) -> Field:
    """The derivatives in the fast time, for the smallest eps: h0 + eps h1 + ..."""

    def rescale() -> Field:
        eps = symbol(model.small[-1])
        return {
            state: times_eps(expr, eps, depth(model), f"[equations] {state}")
            for state, expr in inlined_field(model).items()
        }

    return remembered(model, "fast time", rescale)


def layer_field(model: Model) -> Field:
    """h0, still with its dependence on slow time."""
    zero = {symbol(model.small[-1]): sp.S.Zero}
    return {state: expr.xreplace(zero) for state, expr in fast_time_field(model).items()}


def start_terms(model: Model, order: int) -> dict[sp.Symbol, list[sp.Expr]]:
    """For each state, the coefficients of eps^0 to eps^order in its start."""
    eps = symbol(model.small[-1])
    terms = {}
    for state, expr in inlined_start(model).items():
        regular = times_eps(expr, eps, 0, f"[initial] {state}")
        terms[state] = taylor(regular, eps, order)
    return terms


def term_names(model: Model, order: int) -> dict[str, list[str]]:
    """For each state, the names of its terms of order 0 to `order` in the layer problem."""
    taken = names_of(model)
    names = {}
    for state in model.states:
        names[state] = [state]
        for k in range(1, order + 1):
            names[state].append(fresh(f"{state}_{k}", taken))
            taken.add(names[state][-1])
    return names


def layer_problem(model: Model, order: int = 0) -> Model:
    """The layer problem as a Model, whose time is t/eps.

    With order > 0 it also holds the terms of the inner expansion w + eps w_1 + ...
    """
    key = ("layer problem", order)
    problem = remembered(model, key, lambda: _build_layer_problem(model, order))
    return with_values_of(problem, model)


def _build_layer_problem(model: Model, order: int) -> Model:
    """Put the inner expansion into the field in fast time, and compare the powers of eps."""
    eps = symbol(model.small[-1])
    names = term_names(model, order)
    field = fast_time_field(model)
    parameters = dict(model.parameters)
    begin = _begin(model)
    if model.events and any(expr.has(TIME) for expr in field.values()):
        parameters[LAYER_BEGIN] = model.begin
        begin = symbol(LAYER_BEGIN)

    series = {TIME: begin + eps ** depth(model) * TIME}
    for state, terms in names.items():
        series[symbol(state)] = sum(eps**k * symbol(name) for k, name in enumerate(terms))
    starts = start_terms(model, order)
    equations: dict[str, sp.Expr] = {}
    initial: dict[str, sp.Expr] = {}
    for moving, expr in field.items():
        terms = names[moving.name]
        equations |= dict(zip(terms, taylor(expr.xreplace(series), eps, order), strict=True))
        initial |= dict(zip(terms, starts[moving], strict=True))

    # A model that is itself reduced shows the states that it eliminated in its layer too.
    written = inlined_definitions(model)
    frozen = {eps: sp.S.Zero, TIME: begin}
    shown = {
        name: written.get(symbol(name), model.definitions[name]).xreplace(frozen)
        for name in model.outputs
        if name in model.definitions and model.origin
    }

    roots = [*equations.values(), *initial.values(), *shown.values()]
    strata = model.strata
    if strata:
        strata = with_states(strata, tuple(n for state in strata.states for n in names[state]))
    return Model(
        derived(equations),
        derived({name: initial[name] for terms in names.values() for name in terms}),
        parameters,
        definitions=derived(needed(model.definitions, roots) | shown),
        strata=strata,
        outputs=model.outputs if shown else None,
        name=f"{model.name}_layer",
        description=(
            f"The layer problem of {model.name}. Its time is {to_text(TIME / eps ** depth(model))}."
        ),
        origin=model.origin,
    )
