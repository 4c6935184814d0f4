"""Fast exchange between cells, which conserves a total of the fast states.

This is aggregation of variables (Auger and Poggiale, 1998). The total becomes a state of its own,
whose rate has the slow terms alone. The fast terms are then made to pull the cells towards that
total, which changes nothing, since they have it from the start. The model is now in standard form:
the total is slow, and the state of every cell is fast.

A total may be conserved only because of the numbers in the table, as when shares add up to 1. So
totals are found by trying the fast terms at random states.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from multiscale.errors import ReductionError
from multiscale.model import nodes, scales
from multiscale.model.calculus import dependence
from multiscale.model.evaluate import Evaluator, beside_times, constants
from multiscale.model.events import Event
from multiscale.model.model import Model, cell_symbols
from multiscale.model.nodes import symbol
from multiscale.model.printer import to_text
from multiscale.model.reading import derived
from multiscale.model.remarks import remarked
from multiscale.model.scales import Field
from multiscale.model.strata import with_states
from multiscale.reduction.forms.rewritten import Rewritten, restoring_rate
from multiscale.reduction.invariants import linear_invariants
from multiscale.reduction.simplify import linear_terms, split_totals
from multiscale.solvers.layer import Layer

# A total is conserved if its rate is below this share of the rates that it adds up. The weights of
# its states are fractions with denominators up to the second figure.
_CONSERVED, _LARGEST_DENOMINATOR = 1e-11, 100
# At other values than the model's own, it still counts as conserved up to this share.
_STILL_CONSERVED = sp.Rational(1, 10**9)
# So many more random states are tried than there are states in a cell.
_SPARE_TRIALS = 3
# The cells end alike if they differ by less than this share.
_ALIKE = 1e-8

# Adds an expression up over all cells, or over those of a class.
Sum = Callable[[sp.Expr], sp.Expr]


class _Law(NamedTuple):
    """The fast terms conserve `over(weight * the sum of the shares times their states)`."""

    over: Sum
    weight: sp.Expr
    shares: Field

    @property
    def state(self) -> sp.Symbol:
        return list(self.shares)[-1]

    def of(self, values: Field | None = None) -> sp.Expr:
        """The total, or that of some values for the states."""
        parts = (share * (values or {}).get(s, s) for s, share in self.shares.items())
        return self.over(self.weight * sp.Add(*parts))


def with_totals(model: Model, layer: Layer) -> Rewritten | None:
    """None if the fast terms conserve no total over cells."""
    laws = list(_laws(model, layer))
    if not laws:
        return None
    large = symbol(model.small[-1]) ** -scales.depth(model)
    fast = {
        w: split_totals(rate, cell_symbols(model)) for w, rate in scales.layer_field(model).items()
    }
    slow = _slow_terms(model, large)
    rate = restoring_rate(model, layer.end())

    taken, starts, totals, meanings = scales.names_of(model), Field(), {}, {}
    for law in laws:
        size = _size(model, law)
        is_mean = len(law.shares) == 1 and _ends_alike(model, law, layer)
        unit = size if is_mean else sp.S.One
        name = scales.fresh(f"{law.state}_{'mean' if is_mean else 'total'}", taken)
        taken.add(name)
        state = symbol(name)
        totals[state], meanings[name] = (law, unit), to_text(law.of() / unit)
        starts[state] = (law.of() + _guard(model, law, layer)) / unit

        if any(term.has(law.of()) for term in fast.values()):
            fast = {w: term.xreplace({law.of(): unit * state}) for w, term in fast.items()}
        else:
            fast[law.state] += rate * (unit * state - law.of()) / size

    equations = {w: large * fast[w] + slow[w] for w in fast}
    equations |= {state: law.of(slow) / unit for state, (law, unit) in totals.items()}
    in_cells = [s.name for s, (law, _) in totals.items() if nodes.varies_by_cell(law.of(), ())]
    assert model.strata is not None
    note = (
        f"The fast exchange between cells conserves {'; '.join(meanings.values())}, which is slow."
    )
    rewritten = model.replace(
        equations=derived(equations),
        flows=None,
        initial=derived(model.initial) | derived(starts),
        events=[_keeping_totals(model, event, totals) for event in model.events],
        strata=with_states(model.strata, (*model.strata.states, *in_cells)),
        outputs=model.outputs,
        description=remarked(model.description, note, meanings),
    )
    return Rewritten(rewritten, identities=_identities(model))


def _slow_terms(model: Model, large: sp.Expr) -> Field:
    """The rates without the terms of the layer."""
    eps, slow = symbol(model.small[-1]), Field()
    for state, rate in scales.inlined_field(model).items():
        # A sum over cells is linear, so eps comes out of it.
        rate = rate.replace(lambda e: isinstance(e, nodes.Coupling) and e.has(eps), _outside(eps))
        terms = linear_terms(rate, dependence({eps}))
        slow[state] = sp.Add(*(key * value for key, value in terms.items() if key != large))
        if (slow[state] / large).expand(deep=False).xreplace({eps: sp.S.Zero}) != 0:
            raise ReductionError(
                f"[equations] {state}: for fast exchange between cells, write the fast terms as a "
                f"plain multiple of {to_text(large)}."
            )
    return slow


def _outside(eps: sp.Symbol) -> Callable[[nodes.Coupling], sp.Expr]:
    def moved(coupling: nodes.Coupling) -> sp.Expr:
        terms = linear_terms(coupling.operand, dependence({eps}))
        if any(key.free_symbols - {eps} for key in terms):
            return coupling
        return sp.Add(*(key * coupling.of(value) for key, value in terms.items()))

    return moved


def _sums(model: Model, field: Field) -> list[Sum]:
    """Over the classes within which the fast terms couple cells, and then over all cells."""
    assert model.strata is not None
    axes, found = set(model.strata.axes), set()
    for coupling in set().union(*(rate.atoms(nodes.Coupling) for rate in field.values())):
        if isinstance(coupling, nodes.TotalBy):
            found.add(frozenset(axes - set(coupling.names)))
        elif isinstance(coupling, nodes.TotalOver | nodes.Previous | nodes.Following):
            found.add(frozenset(coupling.names))
    found.add(frozenset().union(*found))

    def over(names: list[str]) -> Sum:
        return lambda operand: nodes.TotalOver(operand, *map(Str, names))

    partial = sorted((sorted(names) for names in found if set() < names < axes), key=_by_length)
    return [*map(over, partial), nodes.Total]


def _by_length(names: list[str]) -> tuple[int, list[str]]:
    return len(names), names


def _laws(model: Model, layer: Layer) -> Iterator[_Law]:
    """Each has a last state that no other has, nor any sum that is conserved within a cell."""
    field = scales.layer_field(model)
    within = linear_invariants([field], cell_symbols(model))
    spoken_for = {list(invariant.weights)[-1] for invariant in within}
    states = [
        w for w in field if w in cell_symbols(model) and w not in spoken_for and field[w] != 0
    ]

    used = set().union(*(rate.free_symbols for rate in field.values()))
    columns = list(sp.ordered(used & cell_symbols(model) - field.keys()))
    weights = [sp.S.One, *columns, *(1 / column for column in columns)]
    evaluate = _at_random_states(model, layer, len(states) + _SPARE_TRIALS)
    for over in _sums(model, field):
        for weight in weights:
            for shares in _cancelling(evaluate, over, {w: weight * field[w] for w in states}):
                yield _Law(over, weight, shares)
                states.remove(list(shares)[-1])


def _at_random_states(model: Model, layer: Layer, trials: int) -> Evaluator:
    random = np.random.default_rng(0)
    states = {
        name: layer.scales[name] * random.uniform(0.5, 1.5, (*np.shape(value), trials))
        for name, value in layer.end().items()
    }
    return Evaluator(model, beside_times(constants(model)) | states | {"t": np.zeros(trials)})


def _cancelling(evaluate: Evaluator, over: Sum, rates: Field) -> list[Field]:
    """The combinations of rates whose sum is zero at every trial. The last share of each is 1."""
    found = []
    basis: dict[sp.Symbol, np.ndarray] = {}
    for state, rate in rates.items():
        net, gross = (np.ravel(evaluate(over(e))) for e in (rate, nodes.Absolute(rate)))
        if not np.isfinite(gross).all() or not gross.any():
            continue
        gross = np.where(gross > 0, gross, gross.max())
        matrix = np.reshape([*basis.values()], (len(basis), len(net))).T
        solved = np.linalg.lstsq(matrix / gross[:, None], -net / gross)[0]
        shares = [Fraction(x).limit_denominator(_LARGEST_DENOMINATOR) for x in solved]
        if np.all(np.abs(net + matrix @ np.array(shares, float)) <= _CONSERVED * gross):
            others = {w: sp.Rational(x) for w, x in zip(basis, shares, strict=True) if x}
            found.append(others | {state: sp.S.One})
        else:
            basis[state] = net
    return found


def _size(model: Model, law: _Law) -> sp.Expr:
    """The total of the weights."""
    size = law.over(law.weight)
    return sp.Integer(len(model.strata or ())) if size == nodes.Total(1) else size


def _ends_alike(model: Model, law: _Law, layer: Layer) -> bool:
    """Whether the exchange evens the cells out, so that their mean is the natural state."""
    evaluate = Evaluator(model, constants(model) | layer.end() | {"t": np.float64(0)})
    values, mean = evaluate(law.state), evaluate(law.of() / _size(model, law))
    return bool(np.all(np.abs(values - mean) <= _ALIKE * np.abs(mean)) and np.any(mean))


def _guard(model: Model, law: _Law, layer: Layer) -> sp.Expr:
    """0, or undefined at other values of the parameters at which the total is not conserved."""
    field = scales.layer_field(model)
    probe = {w: sp.Rational(f"{layer.scales[w.name]:.1e}") for w in field}
    rates = {w: field[w].xreplace(probe) for w in law.shares}
    terms = (linear_terms(field[w], dependence(set(field))).items() for w in law.shares)
    sizes = (
        nodes.Absolute((key * value).xreplace(probe)) for pairs in terms for key, value in pairs
    )
    gross = law.over(nodes.Absolute(law.weight) * sp.Add(*sizes))
    return sp.log(nodes.LessEqual(nodes.Absolute(law.of(rates)), _STILL_CONSERVED * gross))


def _identities(model: Model) -> dict[sp.Expr, sp.Expr]:
    """The totals of columns that are 1, as those of shares are."""
    field, evaluate = scales.layer_field(model), Evaluator(model, constants(model))
    used = set().union(*(rate.free_symbols for rate in field.values()))
    totals = (nodes.Total(column) for column in used & cell_symbols(model) - field.keys())
    return {total: sp.S.One for total in totals if abs(evaluate(total) - 1) < _CONSERVED}


def _keeping_totals(
    model: Model, event: Event, totals: dict[sp.Symbol, tuple[_Law, sp.Expr]]
) -> Event:
    values = {symbol(name): value for name, value in event.assignments}
    changed = {s: pair for s, pair in totals.items() if values.keys() & pair[0].shares.keys()}
    if changed and any(
        nodes.varies_by_cell(expr, cell_symbols(model)) for _, expr in event.timing()
    ):
        raise ReductionError(
            "An event that fires in each cell on its own changes a total that the fast exchange "
            "conserves. Give it the same times in all cells, and let a column say where it acts."
        )
    more = ((state.name, law.of(values) / unit) for state, (law, unit) in changed.items())
    return replace(event, assignments=(*event.assignments, *more))
