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

# A total is conserved if its rate is below this share of the rates that it adds up, which leaves
# room for the rounding of a sum over many cells.
_CONSERVED = 1e-11
# The shares of its states are fractions with denominators up to this, as stoichiometry is.
_LARGEST_DENOMINATOR = 100
# At other values than the model's own, it still counts as conserved up to this share.
_STILL_CONSERVED = sp.Rational(1, 10**9)
# So many more random states are tried than there are states in a cell, so that no fit is by chance.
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
        """The one after which the total is named. Its share is 1."""
        return list(self.shares)[-1]

    def of(self, values: Field | None = None) -> sp.Expr:
        """The total, or that of some values for the states."""
        parts = (share * (values or {}).get(s, s) for s, share in self.shares.items())
        return self.over(self.weight * sp.Add(*parts))


def with_totals(model: Model, layer: Layer) -> Rewritten | None:
    """The model with a slow state for each conserved total. None if the fast terms have none."""
    laws = list(_laws(model, layer))
    if not laws:
        return None
    per_cell = cell_symbols(model)
    large = symbol(model.small[-1]) ** -scales.depth(model)
    fast = {w: split_totals(rate, per_cell) for w, rate in scales.layer_field(model).items()}
    slow = _slow_terms(model, large)
    pull = restoring_rate(model, layer.end())

    taken = scales.names_of(model)
    starts = Field()
    meanings = {}
    # Each new state is the total of its law, divided by its unit.
    totals = {}
    for law in laws:
        size = _size(model, law)
        is_mean = len(law.shares) == 1 and _ends_alike(model, law, layer)
        unit = size if is_mean else sp.S.One
        name = scales.fresh(f"{law.state}_{'mean' if is_mean else 'total'}", taken)
        taken.add(name)

        state = symbol(name)
        total = law.of()
        totals[state] = law, unit
        meanings[name] = to_text(total / unit)
        starts[state] = (total + _guard(model, law, layer)) / unit

        # The fast terms must read the new state, or its direction would stay neutral.
        if any(term.has(total) for term in fast.values()):
            fast = {w: term.xreplace({total: unit * state}) for w, term in fast.items()}
        else:
            fast[law.state] += pull * (unit * state - total) / size

    equations = {w: large * fast[w] + slow[w] for w in fast}
    in_cells = []
    for state, (law, unit) in totals.items():
        equations[state] = law.of(slow) / unit
        if nodes.varies_by_cell(law.of(), ()):
            in_cells.append(state.name)

    assert model.strata is not None
    conserved = "; ".join(meanings.values())
    note = f"The fast exchange between cells conserves {conserved}, which is slow."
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
    """The rates without the terms of the layer, which are multiples of `large`."""
    eps = symbol(model.small[-1])

    def hides_eps(part: sp.Expr) -> bool:
        return isinstance(part, nodes.Coupling) and part.has(eps)

    def with_eps_outside(coupling: nodes.Coupling) -> sp.Expr:
        """A sum over cells is linear, so eps comes out of it."""
        terms = linear_terms(coupling.operand, dependence({eps}))
        if any(power.free_symbols - {eps} for power in terms):
            return coupling
        return sp.Add(*(power * coupling.of(factor) for power, factor in terms.items()))

    slow = Field()
    for state, rate in scales.inlined_field(model).items():
        terms = linear_terms(rate.replace(hides_eps, with_eps_outside), dependence({eps}))
        slow[state] = sp.Add(*(power * factor for power, factor in terms.items() if power != large))

        in_fast_time = (slow[state] / large).expand(deep=False)
        if in_fast_time.xreplace({eps: sp.S.Zero}) != 0:
            raise ReductionError(
                f"[equations] {state}: for fast exchange between cells, write the fast terms as a "
                f"plain multiple of {to_text(large)}."
            )
    return slow


def _sums(model: Model, field: Field) -> list[Sum]:
    """Over the classes within which the fast terms couple cells, and then over all cells."""
    assert model.strata is not None
    axes = set(model.strata.axes)
    couplings = set().union(*(rate.atoms(nodes.Coupling) for rate in field.values()))

    # The axes along which each coupling reaches, and then along which they all do together.
    reaches = set()
    for coupling in couplings:
        if isinstance(coupling, nodes.TotalBy):
            reaches.add(frozenset(axes - set(coupling.names)))
        elif isinstance(coupling, nodes.TotalOver | nodes.Previous | nodes.Following):
            reaches.add(frozenset(coupling.names))
    reaches.add(frozenset().union(*reaches))

    def over(names: list[str]) -> Sum:
        return lambda operand: nodes.TotalOver(operand, *map(Str, names))

    partial = [sorted(names) for names in reaches if set() < names < axes]
    partial.sort(key=lambda names: (len(names), names))
    return [*map(over, partial), nodes.Total]


def _laws(model: Model, layer: Layer) -> Iterator[_Law]:
    """Each has a last state that no other has, nor any sum that is conserved within a cell."""
    field = scales.layer_field(model)
    per_cell = cell_symbols(model)
    spoken_for = {invariant.last_state for invariant in linear_invariants([field], per_cell)}
    states = [w for w in field if w in per_cell and w not in spoken_for and field[w] != 0]

    # A total may be plain, or weighted by a column or its inverse, as by a volume.
    columns = list(sp.ordered(_columns_in(model, field)))
    weights = [sp.S.One, *columns, *(1 / column for column in columns)]

    evaluate = _at_random_states(model, layer, len(states) + _SPARE_TRIALS)
    for over in _sums(model, field):
        for weight in weights:
            weighted = {state: weight * field[state] for state in states}
            for shares in _cancelling(evaluate, over, weighted):
                law = _Law(over, weight, shares)
                yield law
                states.remove(law.state)


def _columns_in(model: Model, field: Field) -> set[sp.Symbol]:
    """The per-cell constants that a field reads."""
    used = set().union(*(rate.free_symbols for rate in field.values()))
    return used & (cell_symbols(model) - field.keys())


def _at_random_states(model: Model, layer: Layer, trials: int) -> Evaluator:
    """Each state is within a half of its size. The trials are the last axis."""
    random = np.random.default_rng(0)
    states = {
        name: layer.scales[name] * random.uniform(0.5, 1.5, (*np.shape(value), trials))
        for name, value in layer.end().items()
    }
    return Evaluator(model, beside_times(constants(model)) | states | {"t": np.zeros(trials)})


def _cancelling(evaluate: Evaluator, over: Sum, rates: Field) -> list[Field]:
    """The combinations of rates whose sum is zero at every trial. The last share of each is 1.

    Each rate's sum is fitted by least squares to the independent ones before it. The shares are
    rounded to simple fractions, and count only if they then still cancel it.
    """
    combinations = []
    independent: dict[sp.Symbol, np.ndarray] = {}
    for state, rate in rates.items():
        net = np.ravel(evaluate(over(rate)))
        gross = np.ravel(evaluate(over(nodes.Absolute(rate))))
        if not np.isfinite(gross).all() or not gross.any():
            continue
        gross = np.where(gross > 0, gross, gross.max())

        # Shape (trials, independent rates).
        matrix = np.reshape([*independent.values()], (len(independent), len(net))).T
        fitted = np.linalg.lstsq(matrix / gross[:, None], -net / gross)[0]
        shares = [Fraction(x).limit_denominator(_LARGEST_DENOMINATOR) for x in fitted]
        residual = net + matrix @ np.array(shares, float)

        if np.all(np.abs(residual) <= _CONSERVED * gross):
            pairs = zip(independent, shares, strict=True)
            others = {other: sp.Rational(share) for other, share in pairs if share}
            combinations.append(others | {state: sp.S.One})
        else:
            independent[state] = net
    return combinations


def _size(model: Model, law: _Law) -> sp.Expr:
    """The total of the weights."""
    size = law.over(law.weight)
    return sp.Integer(len(model.strata or ())) if size == nodes.Total(1) else size


def _ends_alike(model: Model, law: _Law, layer: Layer) -> bool:
    """Whether the exchange evens the cells out, so that their mean is the natural state."""
    evaluate = Evaluator(model, constants(model) | layer.end() | {"t": np.float64(0)})
    values = evaluate(law.state)
    mean = evaluate(law.of() / _size(model, law))
    are_alike = np.abs(values - mean) <= _ALIKE * np.abs(mean)
    return bool(np.all(are_alike) and np.any(mean))


def _guard(model: Model, law: _Law, layer: Layer) -> sp.Expr:
    """0, or undefined at other values of the parameters at which the total is not conserved.

    It is the logarithm of a test, which compares the net and the gross rate of the total at one
    point. As part of a start, it goes wherever the reduced model goes, into files too.
    """
    field = scales.layer_field(model)
    probe = {w: sp.Rational(f"{layer.scales[w.name]:.1e}") for w in field}
    net = law.of({w: field[w].xreplace(probe) for w in law.shares})

    magnitudes = []
    for state in law.shares:
        terms = linear_terms(field[state], dependence(set(field)))
        for factor, coefficient in terms.items():
            magnitudes.append(nodes.Absolute((factor * coefficient).xreplace(probe)))
    gross = law.over(nodes.Absolute(law.weight) * sp.Add(*magnitudes))
    return sp.log(nodes.LessEqual(nodes.Absolute(net), _STILL_CONSERVED * gross))


def _identities(model: Model) -> dict[sp.Expr, sp.Expr]:
    """The totals of columns that are 1, as those of shares are."""
    evaluate = Evaluator(model, constants(model))
    totals = map(nodes.Total, _columns_in(model, scales.layer_field(model)))
    return {total: sp.S.One for total in totals if abs(evaluate(total) - 1) < _CONSERVED}


def _keeping_totals(
    model: Model, event: Event, totals: dict[sp.Symbol, tuple[_Law, sp.Expr]]
) -> Event:
    """The event, which now also sets each total whose states it changes."""
    values = {symbol(name): value for name, value in event.assignments}
    more = [
        (state.name, law.of(values) / unit)
        for state, (law, unit) in totals.items()
        if values.keys() & law.shares.keys()
    ]
    per_cell = cell_symbols(model)
    if more and any(nodes.varies_by_cell(expr, per_cell) for _, expr in event.timing()):
        raise ReductionError(
            "An event that fires in each cell on its own changes a total that the fast exchange "
            "conserves. Give it the same times in all cells, and let a column say where it acts."
        )
    return replace(event, assignments=(*event.assignments, *more))
