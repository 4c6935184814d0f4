"""An SBML model as a Model. Reactions move amounts, and a formula sees what SBML says it sees."""

import math
from collections import ChainMap, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import sympy as sp

from multiscale.errors import InputError
from multiscale.formats.sbml import algebraic, events, mathml
from multiscale.formats.sbml.digits import is_denormal
from multiscale.formats.sbml.document import open_document
from multiscale.formats.sbml.events import formula_of
from multiscale.model.calculus import along
from multiscale.model.checks import in_dependency_order
from multiscale.model.events import Event
from multiscale.model.explicit import explicit
from multiscale.model.flows import Flow, flow_terms
from multiscale.model.model import Model
from multiscale.model.nodes import TIME, symbol
from multiscale.model.parser import RESERVED
from multiscale.model.reading import derived
from multiscale.model.scales import fresh
from multiscale.model.sizes import TooLarge, written_out

VIEWS = ("amount", "concentration")
# SBML's fast reactions are infinitely fast. With this eps they are so to any tolerance of use.
FAST_EPS = 1e-10
# A flow lists a state once for each unit of it. A larger stoichiometry is written as an equation.
_LARGEST_COUNT = 20
# For a variable that an algebraic rule fixes, and that has no value.
_FIRST_GUESS = sp.S.One


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Adds the place to the message of an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in '{place}', {error}") from None
    except TooLarge as error:
        raise InputError(f"in '{place}', written out in full, {error}. Simplify it.") from None


def read_sbml(text: str, path: Path, view: str) -> Model:
    """The id of a species names its `view`. A fast reaction has its rate divided by eps."""
    if view not in VIEWS:
        raise InputError(f"Species are shown as amount or concentration, not {view!r}.")
    document = open_document(text, path.parent)
    try:
        return _Builder(document.getModel(), view).model(path.stem)
    except RecursionError:
        raise InputError("its definitions build on each other too deeply.") from None


class _Builder:
    """Gathers the sections of a Model from one of libsbml's.

    Attributes
    ----------
    parts : dict
        By id: the compartments, parameters, species and named species references.
    rules, assigned : dict
        By the id that each sets: the rules, and the initial assignments.
    targets : set
        The ids that events set.
    own : dict
        The symbol that holds each id. That of a species is its amount, unless a rule sets it.
    divisor : dict
        The size of its compartment, for a species that is held as an amount and read in formulas as
        a concentration. Else 1.
    meaning : dict
        What each id stands for in a formula: `own` over `divisor`.
    """

    def __init__(self, sbml: Any, view: str) -> None:
        self.sbml = sbml
        self.read = mathml.Reader(sbml)
        self.reactions = list(sbml.getListOfReactions())
        self._index()

        # The sections of the Model.
        self.parameters: dict[str, float] = {}
        self.definitions: dict[sp.Symbol, sp.Expr] = {}
        self.starts: dict[sp.Symbol, sp.Expr] = {}
        self.equations: dict[sp.Symbol, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        self.constraints: dict[sp.Symbol, sp.Expr] = {}
        self.events: list[Event] = []

        # An id is its own name, unless that is one such as t, which a Model reserves.
        ids = sorted({*self.parts, *(reaction.getId() for reaction in self.reactions)})
        self.taken = {*RESERVED, *ids}
        self.own = {name: self._new(name) if name in RESERVED else symbol(name) for name in ids}
        self.divisor = dict.fromkeys(ids, sp.S.One)
        self.outputs = [self._name_species(species, view) for species in sbml.getListOfSpecies()]
        self.meaning = {name: self.own[name] / self.divisor[name] for name in ids}

    def _index(self) -> None:
        """Find the parts, and what sets each of them."""
        sbml = self.sbml
        ends = []
        for reaction in self.reactions:
            ends += [*reaction.getListOfReactants(), *reaction.getListOfProducts()]
        parts = [
            *sbml.getListOfCompartments(),
            *sbml.getListOfParameters(),
            *sbml.getListOfSpecies(),
            *ends,
        ]
        self.parts = {part.getId(): part for part in parts if part.isSetId()}

        assignments = sbml.getListOfInitialAssignments()
        self.assigned = {a.getSymbol(): a for a in assignments if formula_of(a) is not None}
        self.targets = {
            assignment.getVariable()
            for event in sbml.getListOfEvents()
            for assignment in events.assignments_of(event)
        }

        # An algebraic rule does not say what it sets, so it is matched with what nothing else sets.
        rules = [rule for rule in sbml.getListOfRules() if formula_of(rule) is not None]
        self.rules = {rule.getVariable(): rule for rule in rules if not rule.isAlgebraic()}
        unnamed = [rule for rule in rules if rule.isAlgebraic()]
        self.rules |= algebraic.matched(unnamed, self._free_variables(ends))

    def _free_variables(self, ends: list[Any]) -> dict[str, bool]:
        """What an algebraic rule may fix, and whether each has a value to start with."""
        species = (self.parts[end.getSpecies()] for end in ends)
        reacting = {part.getId() for part in species if not part.getBoundaryCondition()}
        taken = reacting | self.rules.keys() | self.targets
        return {
            name: name in self.assigned or self._has_value(part)
            for name, part in self.parts.items()
            if name not in taken and not part.getConstant()
        }

    def _has_value(self, part: Any) -> bool:
        is_compartment = part.getElementName() == "compartment"
        return part.isSetSize() if is_compartment else not math.isnan(self._given(part))

    def _new(self, name: str) -> sp.Symbol:
        name = fresh(name, self.taken)
        self.taken.add(name)
        return symbol(name)

    def _size(self, species: Any) -> sp.Expr:
        """1 in a compartment that has no size, where there is no concentration.

        Its dimensions have no say: in level 3 even a compartment with none may have a size.
        """
        home = self.parts[species.getCompartment()]
        sized = home.isSetSize() or home.getId() in self.rules or home.getId() in self.assigned
        return self.own[home.getId()] if sized else sp.S.One

    def _name_species(self, species: Any, view: str) -> str:
        """The name of its output, which is a definition unless it is the form that is held."""
        name = species.getId()
        size = self._size(species)
        shown = self.own[name]
        in_formulas = "amount" if species.getHasOnlySubstanceUnits() else "concentration"
        held = in_formulas if name in self.rules else "amount"

        if held != in_formulas:
            self.divisor[name] = size
        if held != view and size != 1:
            own = self.own[name] = self._new(f"{name}_{held}")
            self.definitions[shown] = own / size if held == "amount" else own * size
        return shown.name

    def _given(self, part: Any) -> float:
        """The number that a part has in its own attributes, or NaN."""
        kind = part.getElementName()
        if kind == "species":
            if part.isSetInitialAmount():
                return part.getInitialAmount()
            return part.getInitialConcentration() if part.isSetInitialConcentration() else math.nan
        if kind == "compartment":
            return part.getSize() if part.isSetSize() else 1.0
        if kind == "speciesReference":
            return part.getStoichiometry() / part.getDenominator()
        return part.getValue() if part.isSetValue() else math.nan

    def _add_part(self, name: str, part: Any, reacting: set[str]) -> None:
        """As a definition, a state or a parameter. Reactions or events change the `reacting`."""
        own = self.own[name]
        rule = self.rules.get(name)
        is_species = part.getElementName() == "species"
        if (rule or name in self.targets) and not is_species:
            self.outputs.append(own.name)

        if rule and rule.isAssignment():
            self.definitions[own] = self.read(rule.getMath(), self.meaning)
            return
        if rule and rule.isAlgebraic():
            self.constraints[own] = self.read(rule.getMath(), self.meaning)
            if name not in self.assigned and not self._has_value(part):
                self.starts[own] = _FIRST_GUESS
                return

        changes = bool(rule) or name in reacting
        start = self._start(name, part, changes)
        if start != own:
            self.starts[own] = start
        if changes and own not in self.constraints:
            self.equations[own] += self.read(rule.getMath(), self.meaning) if rule else 0

    def _start(self, name: str, part: Any, changes: bool) -> sp.Expr:
        """The first value of a part. That of a constant is a parameter, which can be set."""
        own = self.own[name]
        is_species = part.getElementName() == "species"
        if name in self.assigned:
            start = self.read(self.assigned[name].getMath(), self.meaning) * self.divisor[name]
            if not (is_species or changes) and start.is_Number and is_denormal(float(start)):
                # Only in a formula can a parameter be given such a value.
                self.parameters[own.name] = float(start)
                return own
            return start

        if changes:
            start = mathml.number(self._given(part))
        else:
            start = self._new(f"{name}_start") if is_species else own
            self.parameters[start.name] = mathml.finite(self._given(part))
        if not is_species:
            return start

        is_held_as_amount = name not in self.rules or part.getHasOnlySubstanceUnits()
        if is_held_as_amount == part.isSetInitialAmount():
            return start
        return start * self._size(part) if is_held_as_amount else start / self._size(part)

    def _changes(self, reaction: Any) -> list[tuple[str, sp.Expr]]:
        """How much of each species' amount one unit of the reaction makes."""
        changes = []
        for sign, ends in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for end in ends:
                species = self.parts[end.getSpecies()]
                if species.getBoundaryCondition():
                    continue
                factor_id = species.getConversionFactor() or self.sbml.getConversionFactor()
                change = sign * self._stoichiometry(end)
                if factor_id:
                    change *= self.meaning[factor_id]
                changes.append((species.getId(), change))
        return changes

    def _stoichiometry(self, end: Any) -> sp.Expr:
        """Level 2 may give it by a formula, and level 3 by an id that rules and events can set."""
        formula = formula_of(end.getStoichiometryMath())
        if formula is not None:
            return self.read(formula, self.meaning)
        if end.isSetId():
            return self.meaning[end.getId()]
        return mathml.number(end.getStoichiometry()) / end.getDenominator()

    def _add_reaction(
        self, reaction: Any, changes: list[tuple[str, sp.Expr]], eps: sp.Symbol
    ) -> Iterator[Flow]:
        """Define its rate. It yields a flow if it can be one, and else adds to the equations."""
        law = reaction.getKineticLaw()
        name = reaction.getId()
        if formula_of(law) is None:
            raise InputError("the reaction has no kinetic law. Give it one.")

        # A local parameter hides any other id, and is named after its reaction.
        names = ChainMap({}, self.meaning)
        for local in map(law.getParameter, range(law.getNumParameters())):
            names[local.getId()] = self._new(f"{name}_{local.getId()}")
            self.parameters[names[local.getId()].name] = mathml.finite(self._given(local))
        self.definitions[self.own[name]] = self.read(law.getMath(), names)
        rate = self.own[name] / eps if reaction.getFast() else self.own[name]

        counts = [count for _, count in changes]
        if counts and all(n.is_Integer and 0 < abs(n) <= _LARGEST_COUNT for n in counts):
            sources: list[str] = []
            targets: list[str] = []
            for species, count in changes:
                side = targets if count > 0 else sources
                side += [self.own[species].name] * abs(int(count))
            yield Flow(tuple(sources), tuple(targets), rate, name=name)
            return
        for species, count in changes:
            self.equations[self.own[species]] += count * rate

    def _at_start(self, expr: sp.Expr, known: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
        """An expression with starts and definitions written out. `known` keeps those that were."""
        for s in expr.free_symbols:
            formula = self.starts.get(s, self.definitions.get(s))
            if formula is not None and s not in known:
                known[s] = self._at_start(formula, known)
        return written_out(expr, known)

    def _written_out(self, expr: sp.Expr, known: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
        """With no definition left in it."""
        for s in expr.free_symbols & self.definitions.keys() - known.keys():
            known[s] = self._written_out(self.definitions[s], known)
        return written_out(expr, known)

    def _add_events(self) -> None:
        def held(name: str) -> tuple[sp.Symbol, sp.Expr]:
            return self.own[name], self.divisor[name]

        ruled = (s for s in self.sbml.getListOfSpecies() if s.getId() in self.rules)
        concentrations = [s for s in ruled if not s.getHasOnlySubstanceUnits()]
        for number, event in enumerate(self.sbml.getListOfEvents(), 1):
            if events.assignments_of(event):
                with _within(event.getId() or f"event {number}"):
                    read = events.read_event(event, partial(self.read, names=self.meaning), held)
                    sizes = {
                        self.own[s.getId()].name: self._written_out(self._size(s), {})
                        for s in concentrations
                        if self.rules[s.getId()].isRate()
                    }
                    self.events.append(events.keeping_amounts(read, sizes))

    def _resolve_rates(self, flows: list[Flow], is_fast: bool) -> None:
        """Put the derivative in place of each rateOf(). That of a state becomes a definition."""
        sections = (self.definitions, self.starts, self.equations, self.constraints)
        formulas = [expr for section in sections for expr in section.values()]
        formulas += [expr for event in self.events for _, expr in event.formulas()]
        if not (wanted := set().union(*(expr.atoms(mathml.RateOf) for expr in formulas))):
            return

        moved = flow_terms(flows, ())
        # The derivative of each state that is met, by its name, and what each rateOf() becomes.
        names = {TIME: sp.S.One}
        rates = {}
        for rate in sp.ordered(wanted):
            operand = self._written_out(rate.args[0], {})
            if is_fast or operand.has(mathml.RateOf, *self.constraints):
                raise InputError(
                    f"rateOf({rate.args[0]}) is not supported with fast reactions, or where an "
                    "algebraic rule or another rate fixes that value."
                )
            for state in sp.ordered(operand.free_symbols & self.equations.keys() - names.keys()):
                names[state] = self._new(f"{state}_rate")
                self.definitions[names[state]] = self.equations[state] + moved.get(state.name, 0)
            rates[rate] = along(operand, names)
        for section in sections:
            section.update({name: expr.xreplace(rates) for name, expr in section.items()})
        self.events = [event.mapped(lambda expr: expr.xreplace(rates)) for event in self.events]

    def _solve_constraints(self) -> None:
        """A rule that is linear in its variable becomes a definition."""
        known: dict[sp.Symbol, sp.Expr] = {}
        residuals = {z: self._written_out(expr, known) for z, expr in self.constraints.items()}
        formulas, self.constraints = explicit(residuals)
        self.definitions |= formulas
        for unknown in formulas:
            del self.starts[unknown]

    def _initial_values(self) -> dict[sp.Symbol, sp.Expr]:
        """In terms of the parameters. An algebraic state has a guess, which nothing may read."""
        known = {TIME: sp.S.Zero} | {z: z for z in self.constraints}
        starts = {s: self._at_start(expr, known) for s, expr in self.starts.items()}
        for name, start in starts.items():
            if unknowns := start.free_symbols & self.constraints.keys():
                if name not in self.constraints:
                    raise InputError(
                        f"the start of {name} needs {min(map(str, unknowns))}, which an algebraic "
                        "rule fixes that is not linear. Give that start as a number."
                    )
                starts[name] = start.xreplace(dict.fromkeys(unknowns, _FIRST_GUESS))
        return starts

    def model(self, name: str) -> Model:
        """`name` serves if the SBML model has no id."""
        flows: list[Flow] = []
        reacting = set(self.targets)
        eps = self._new("eps")
        for reaction in self.reactions:
            with _within(reaction.getId()):
                changes = self._changes(reaction)
                flows += self._add_reaction(reaction, changes, eps)
                reacting.update(species for species, _ in changes)
        for key, part in self.parts.items():
            with _within(key):
                self._add_part(key, part, reacting)
        self._add_events()
        fast = any(reaction.getFast() for reaction in self.reactions)
        with _within("the rules"):
            self._resolve_rates(flows, fast)
            self._solve_constraints()
        with _within("the initial values"):
            starts = self._initial_values()

        initial = {s: e for s, e in starts.items() if s in self.equations or s in self.constraints}
        definitions = self.definitions | {s: e for s, e in starts.items() if s not in initial}
        # A circle is reported here, before anything follows it.
        named = in_dependency_order({s.name: expr for s, expr in definitions.items()})
        moved = {symbol(n) for flow in flows for n in flow.sources + flow.targets}
        equations = {s: e for s, e in self.equations.items() if e != 0 or s not in moved}
        if not initial:
            # A Model needs a state.
            initial = equations = {self._new("unchanging"): sp.S.Zero}
        return Model(
            derived(equations),
            derived(initial),
            self.parameters | ({eps.name: FAST_EPS} if fast else {}),
            small=eps.name if fast else None,
            definitions=derived(definitions),
            constraints=derived(self.constraints),
            flows=flows,
            events=events.recording_less(self.events, named, set(initial)),
            outputs=self.outputs or None,
            name=self.sbml.getId() or name,
            description=self.sbml.getName(),
        )
