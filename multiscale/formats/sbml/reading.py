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
FAST_EPS = 1e-10
# For a variable that an algebraic rule fixes, and that has no value.
_FIRST_GUESS = sp.S.One


@contextmanager
def _within(place: str) -> Iterator[None]:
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
    """`meaning` is what an id stands for in a formula. It is `own` over `divisor`."""

    def __init__(self, sbml: Any, view: str) -> None:
        self.sbml, self.read = sbml, mathml.Reader(sbml)
        rules = [rule for rule in sbml.getListOfRules() if formula_of(rule) is not None]
        self.rules = {rule.getVariable(): rule for rule in rules if not rule.isAlgebraic()}
        assignments = sbml.getListOfInitialAssignments()
        self.assigned = {a.getSymbol(): a for a in assignments if formula_of(a) is not None}
        self.targets = {
            a.getVariable()
            for event in sbml.getListOfEvents()
            for a in events.assignments_of(event)
        }
        self.reactions = list(sbml.getListOfReactions())
        ends = [
            e for r in self.reactions for e in (*r.getListOfReactants(), *r.getListOfProducts())
        ]
        parts = [
            *sbml.getListOfCompartments(),
            *sbml.getListOfParameters(),
            *sbml.getListOfSpecies(),
        ]
        self.parts = {part.getId(): part for part in (*parts, *ends) if part.isSetId()}
        free = self._free_variables(ends)
        self.rules |= algebraic.matched([rule for rule in rules if rule.isAlgebraic()], free)
        self.taken = {*RESERVED, *self.parts, *(reaction.getId() for reaction in self.reactions)}
        ids = sorted(
            self.taken - set(RESERVED) | self.parts.keys() | {r.getId() for r in self.reactions}
        )
        self.own = {n: self._new(n) if n in RESERVED else symbol(n) for n in ids}
        self.divisor = dict.fromkeys(ids, sp.S.One)
        self.parameters: dict[str, float] = {}
        self.definitions: dict[sp.Symbol, sp.Expr] = {}
        self.starts: dict[sp.Symbol, sp.Expr] = {}
        self.equations: dict[sp.Symbol, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        self.constraints: dict[sp.Symbol, sp.Expr] = {}
        self.events: list[Event] = []
        self.outputs = [self._name_species(species, view) for species in sbml.getListOfSpecies()]
        self.meaning = dict(self.own)
        self.meaning |= {n: self.own[n] / size for n, size in self.divisor.items() if size != 1}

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
        self.taken.add(name := fresh(name, self.taken))
        return symbol(name)

    def _size(self, species: Any) -> sp.Expr:
        """1 in a compartment that has no size, where there is no concentration.

        Its dimensions have no say: in level 3 even a compartment with none may have a size.
        """
        home = self.parts[species.getCompartment()]
        sized = home.isSetSize() or home.getId() in self.rules or home.getId() in self.assigned
        return self.own[home.getId()] if sized else sp.S.One

    def _name_species(self, species: Any, view: str) -> str:
        name, size, shown = species.getId(), self._size(species), self.own[species.getId()]
        seen = VIEWS[not species.getHasOnlySubstanceUnits()]
        held = seen if name in self.rules else "amount"
        self.divisor[name] = size if held != seen else sp.S.One
        if held != view and size != 1:
            own = self.own[name] = self._new(f"{name}_{held}")
            self.definitions[shown] = own / size if held == "amount" else own * size
        return shown.name

    def _given(self, part: Any) -> float:
        kind = part.getElementName()
        if kind == "species":
            amount = part.isSetInitialAmount()
            known = amount or part.isSetInitialConcentration()
            return (
                (part.getInitialAmount() if amount else part.getInitialConcentration())
                if known
                else float("nan")
            )
        if kind == "compartment":
            return part.getSize() if part.isSetSize() else 1.0
        if kind == "speciesReference":
            return part.getStoichiometry() / part.getDenominator()
        return part.getValue() if part.isSetValue() else float("nan")

    def _add_part(self, name: str, part: Any, reacting: set[str]) -> None:
        own, rule, species = (
            self.own[name],
            self.rules.get(name),
            part.getElementName() == "species",
        )
        if (rule or name in self.targets) and not species:
            self.outputs.append(own.name)
        if rule and rule.isAssignment():
            self.definitions[own] = self.read(rule.getMath(), self.meaning)
            return
        if rule and rule.isAlgebraic():
            self.constraints[own] = self.read(rule.getMath(), self.meaning)
            if name not in self.assigned and not self._has_value(part):
                self.starts[own] = _FIRST_GUESS
                return
        if name in self.assigned:
            start = self.read(self.assigned[name].getMath(), self.meaning) * self.divisor[name]
            is_constant = not (species or rule or name in reacting)
            if is_constant and start.is_Number and is_denormal(float(start)):
                # Only in a formula can a parameter be given such a value.
                self.parameters[own.name], start = float(start), own
        else:
            if rule or name in reacting:
                start = mathml.number(self._given(part))
            else:
                start = self._new(f"{name}_start") if species else own
                self.parameters[start.name] = mathml.finite(self._given(part))
            if species:
                as_amount = not rule or part.getHasOnlySubstanceUnits()
                start *= self._size(part) ** (as_amount - part.isSetInitialAmount())
        if start != own:
            self.starts[own] = start
        if own not in self.constraints and (rule or name in reacting):
            self.equations[own] += self.read(rule.getMath(), self.meaning) if rule else 0

    def _changes(self, reaction: Any) -> list[tuple[str, sp.Expr]]:
        """How much of each species' amount one unit of the reaction makes."""
        changes = []
        for sign, ends in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for end in ends:
                species = self.parts[end.getSpecies()]
                if species.getBoundaryCondition():
                    continue
                if formula_of(end.getStoichiometryMath()) is not None:
                    count = self.read(end.getStoichiometryMath().getMath(), self.meaning)
                else:
                    count = (
                        self.meaning[end.getId()]
                        if end.isSetId()
                        else mathml.number(end.getStoichiometry()) / end.getDenominator()
                    )
                factor = species.getConversionFactor() or self.sbml.getConversionFactor()
                changes.append(
                    (species.getId(), sign * count * (self.meaning[factor] if factor else 1))
                )
        return changes

    def _add_reaction(
        self, reaction: Any, changes: list[tuple[str, sp.Expr]], eps: sp.Symbol
    ) -> Iterator[Flow]:
        law, name = reaction.getKineticLaw(), reaction.getId()
        names = ChainMap({}, self.meaning)
        if formula_of(law) is None:
            raise InputError("the reaction has no kinetic law. Give it one.")
        for local in map(law.getParameter, range(law.getNumParameters())):
            names[local.getId()] = self._new(f"{name}_{local.getId()}")
            self.parameters[names[local.getId()].name] = mathml.finite(self._given(local))
        self.definitions[self.own[name]] = self.read(law.getMath(), names)
        rate = self.own[name] / eps if reaction.getFast() else self.own[name]
        if changes and all(count.is_Integer and 0 < abs(count) <= 20 for _, count in changes):
            sides = [
                tuple(self.own[n].name for n, count in changes for _ in range(sign * count))
                for sign in (-1, 1)
            ]
            yield Flow(sides[0], sides[1], rate, name=name)
            return
        for species, count in changes:
            self.equations[self.own[species]] += count * rate

    def _at_start(self, expr: sp.Expr, known: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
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

        moved, names, rates = flow_terms(flows, ()), {TIME: sp.S.One}, {}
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
        flows, reacting, eps = list[Flow](), set(self.targets), self._new("eps")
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
