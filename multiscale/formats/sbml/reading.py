"""An SBML model as a Model. Reactions move amounts, and a formula sees what SBML says it sees."""

from collections import ChainMap, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sympy as sp

from multiscale.errors import InputError
from multiscale.formats.sbml import mathml
from multiscale.formats.sbml.document import open_document
from multiscale.model.flows import Flow
from multiscale.model.model import Model
from multiscale.model.nodes import TIME, symbol
from multiscale.model.parser import RESERVED
from multiscale.model.reading import derived
from multiscale.model.scales import fresh
from multiscale.model.sizes import TooLarge, written_out

VIEWS = ("amount", "concentration")
FAST_EPS = 1e-10


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"in '{place}', {error}") from None
    except TooLarge as error:
        raise InputError(f"in '{place}', written out in full, {error}. Simplify it.") from None


def read_sbml(text: str, name: str, view: str) -> Model:
    """The id of a species names its `view`. A fast reaction has its rate divided by eps."""
    if view not in VIEWS:
        raise InputError(f"Species are shown as amount or concentration, not {view!r}.")
    document = open_document(text)
    try:
        return _Builder(document.getModel(), view).model(name)
    except RecursionError:
        raise InputError("its definitions build on each other too deeply.") from None


class _Builder:
    """`meaning` is what an id stands for in a formula. It is `own` over `divisor`."""

    def __init__(self, sbml: Any, view: str) -> None:
        self.sbml, self.read = sbml, mathml.Reader(sbml)
        self.rules = {rule.getVariable(): rule for rule in sbml.getListOfRules()}
        self.assigned = {a.getSymbol(): a for a in sbml.getListOfInitialAssignments()}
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
        self.outputs = [self._name_species(species, view) for species in sbml.getListOfSpecies()]
        self.meaning = dict(self.own)
        self.meaning |= {n: self.own[n] / size for n, size in self.divisor.items() if size != 1}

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
            return part.getStoichiometry()
        return part.getValue() if part.isSetValue() else float("nan")

    def _add_part(self, name: str, part: Any, reacting: set[str]) -> None:
        own, rule, species = (
            self.own[name],
            self.rules.get(name),
            part.getElementName() == "species",
        )
        if rule and not species:
            self.outputs.append(own.name)
        if rule and rule.isAssignment():
            self.definitions[own] = self.read(rule.getMath(), self.meaning)
            return
        if name in self.assigned:
            start = self.read(self.assigned[name].getMath(), self.meaning) * self.divisor[name]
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
        if rule or name in reacting:
            self.equations[own] += self.read(rule.getMath(), self.meaning) if rule else 0

    def _changes(self, reaction: Any) -> list[tuple[str, sp.Expr]]:
        """How much of each species' amount one unit of the reaction makes."""
        changes = []
        for sign, ends in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for end in ends:
                species = self.parts[end.getSpecies()]
                if species.getBoundaryCondition():
                    continue
                if end.isSetStoichiometryMath():
                    count = self.read(end.getStoichiometryMath().getMath(), self.meaning)
                else:
                    count = (
                        self.meaning[end.getId()]
                        if end.isSetId()
                        else mathml.number(end.getStoichiometry())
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
        if law is None:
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

    def model(self, name: str) -> Model:
        flows, reacting, eps = list[Flow](), set[str](), self._new("eps")
        for reaction in self.reactions:
            with _within(reaction.getId()):
                changes = self._changes(reaction)
                flows += self._add_reaction(reaction, changes, eps)
                reacting.update(species for species, _ in changes)
        for key, part in self.parts.items():
            with _within(key):
                self._add_part(key, part, reacting)
        known = {TIME: sp.S.Zero}
        with _within("the initial values"):
            starts = {s: self._at_start(expr, known) for s, expr in self.starts.items()}
        initial = {s: expr for s, expr in starts.items() if s in self.equations}
        moved = {symbol(n) for flow in flows for n in flow.sources + flow.targets}
        equations = {s: e for s, e in self.equations.items() if e != 0 or s not in moved}
        if not initial:
            initial = equations = {self._new("unchanging"): sp.S.Zero}
        fast = any(reaction.getFast() for reaction in self.reactions)
        return Model(
            derived(equations),
            derived(initial),
            self.parameters | ({eps.name: FAST_EPS} if fast else {}),
            small=eps.name if fast else None,
            definitions=derived(
                self.definitions | {s: e for s, e in starts.items() if s not in initial}
            ),
            flows=flows,
            outputs=self.outputs or None,
            name=self.sbml.getId() or name,
            description=self.sbml.getName(),
        )
