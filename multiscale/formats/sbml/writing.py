"""A Model as SBML level 3. Its outputs and states are amounts of species in one compartment."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import sympy as sp

from multiscale.errors import InputError
from multiscale.formats.sbml.digits import Digits, is_denormal
from multiscale.formats.sbml.document import library, open_document
from multiscale.formats.sbml.event_writing import as_conditions, uses_trigger_time
from multiscale.formats.sbml.mathml import to_test, to_tree
from multiscale.model.events import Event
from multiscale.model.flows import Flow
from multiscale.model.model import Model
from multiscale.model.nodes import TIME, AtTrigger
from multiscale.model.scales import fresh

# The characters that XML 1.0 cannot hold.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class _Ids(dict[str, str]):
    """SBML's ids are ASCII, so a Greek letter is spelt out."""

    def __init__(self, names: list[str]) -> None:
        super().__init__((name, name) for name in names if name.isascii())
        self.taken = set(self)
        self.update((name, self.new(name)) for name in names if not name.isascii())

    def new(self, name: str) -> str:
        """An id that is not taken, as like the name as can be."""
        spelt = "".join(map(_spelt_out, unicodedata.normalize("NFKD", name)))
        text = re.sub(r"[^A-Za-z0-9_]", "", spelt)
        if not text or text[0].isdigit():
            text = f"_{text}"
        text = fresh(text, self.taken)
        self.taken.add(text)
        return text


def _spelt_out(character: str) -> str:
    """A letter outside ASCII as the last word of its Unicode name, such as "beta"."""
    if character.isascii() or not character.isalpha():
        return character
    return unicodedata.name(character, "x").split()[-1].lower()


def _made(item: Any, **fields: Any) -> Any:
    """An object of libsbml's, with `setField(value)` called for each of the fields."""
    for field, value in fields.items():
        getattr(item, f"set{field}")(value)
    return item


def to_sbml(model: Model, rates: Mapping[str, sp.Expr], initial: Mapping[str, sp.Expr]) -> str:
    """`rates` and `initial` are for every state, with no constraint and no after_layer()."""
    if model.begin:
        warnings.warn(
            f"SBML's time starts at 0, so time 0 in the file is t = {model.begin:g} of the model.",
            stacklevel=4,
        )
    writer = _Writer(model)
    writer.add_parameters()
    # A model of flows alone keeps them as reactions. Any other gets a rate rule for each state.
    as_reactions = not (model.constraints or any(model.equations.values()))
    for name in dict.fromkeys([*model.outputs, *model.states, *model.definitions]):
        writer.add_variable(name, initial.get(name), None if as_reactions else rates.get(name))
    for number, flow in enumerate(model.flows if as_reactions else (), 1):
        writer.add_reaction(flow, flow.name or f"flow{number}")
    writer.add_events()

    text = writer.digits.restored(str(library().writeSBMLToString(writer.document)))
    try:
        open_document(text)
    except InputError as error:
        raise InputError(
            f"'{model.name}' would not open again ({error}) Save it as TOML."
        ) from None
    return text


class _Writer:
    """Fills a `document` of libsbml's, whose numbers are the placeholders of `digits`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._ids = ids = _Ids([*model.parameters, *model.states, *model.definitions])
        self.digits = Digits()
        self.document = library().SBMLDocument(3, 1)
        self._home = ids.new("compartment")
        title = _NOT_IN_XML.sub(" ", model.description or model.name)
        self._sbml = _made(self.document.createModel(), Id=ids.new(model.name), Name=title)
        home = self._sbml.createCompartment()
        _made(home, Id=self._home, Size=1.0, Constant=True, SpatialDimensions=3)

    def _on_its_clock(self, expr: sp.Expr) -> sp.Expr:
        """In SBML's time, which starts at 0."""
        return expr.xreplace({TIME: TIME + sp.Rational(repr(self._model.begin))})

    def _tree(self, expr: sp.Expr) -> Any:
        return to_tree(self._on_its_clock(expr), self._ids, self.digits)

    def _start(self, part: Any, attribute: str, value: sp.Expr) -> None:
        """A number goes in the attribute, and anything else in an initial assignment."""
        if value.is_Number and not is_denormal(float(value)):
            _made(part, **{attribute: self.digits(float(value))})
        else:
            _made(self._sbml.createInitialAssignment(), Symbol=part.getId(), Math=self._tree(value))

    def add_parameters(self) -> None:
        for name, value in self._model.parameters.items():
            part = _made(self._sbml.createParameter(), Id=self._ids[name], Name=name, Constant=True)
            self._start(part, "Value", sp.Rational(repr(value)))

    def add_variable(self, name: str, start: sp.Expr | None, rate: sp.Expr | None) -> None:
        """A definition has no `start`. A state has no `rate` if reactions move it."""
        model = self._model
        sbml = self._sbml
        common = {"Id": self._ids[name], "Name": name, "Constant": False}
        if name in model.outputs or name in model.states:
            part = _made(sbml.createSpecies(), **common, Compartment=self._home)
            _made(part, HasOnlySubstanceUnits=True, BoundaryCondition=False)
        else:
            part = _made(sbml.createParameter(), **common)

        if start is None:
            math = self._tree(model.definitions[name])
            _made(sbml.createAssignmentRule(), Variable=part.getId(), Math=math)
            return
        self._start(part, "InitialAmount", start)
        if rate is not None:
            _made(sbml.createRateRule(), Variable=part.getId(), Math=self._tree(rate))

    def add_reaction(self, flow: Flow, name: str) -> None:
        sbml = self._sbml
        ids = self._ids
        reaction = _made(sbml.createReaction(), Id=ids.new(name), Reversible=True, Fast=False)
        sides = (reaction.createReactant, flow.sources), (reaction.createProduct, flow.targets)
        for create, ends in sides:
            for species, count in Counter(ends).items():
                _made(create(), Species=ids[species], Stoichiometry=float(count), Constant=True)

        # SBML wants every other species that the rate reads to be listed as a modifier.
        read = {s.name for s in flow.rate.free_symbols} - {"t", *flow.sources, *flow.targets}
        for used in sorted(read):
            if sbml.getSpecies(ids[used]):
                _made(reaction.createModifier(), Species=ids[used])
        _made(reaction.createKineticLaw(), Math=self._tree(flow.rate))

    def add_events(self) -> None:
        events, counters = as_conditions(self._model, self._ids.new)
        self._ids.update((name, name) for name in counters)
        for name, start in counters.items():
            counter = _made(self._sbml.createParameter(), Id=name, Constant=False)
            self._start(counter, "Value", start)
        for number, event in enumerate(events, 1):
            self._add_event(event, event.name or f"event{number}")

    def _add_event(self, event: Event, name: str) -> None:
        assert event.when is not None
        is_recorded = uses_trigger_time(self._model, event)
        part = self._sbml.createEvent()
        _made(part, Id=self._ids.new(name), UseValuesFromTriggerTime=is_recorded)

        test = to_test(self._on_its_clock(event.when), self._ids, self.digits)
        trigger = _made(part.createTrigger(), Math=test)
        _made(trigger, Persistent=event.persistent, InitialValue=not event.at_start)
        if event.delay is not None:
            _made(part.createDelay(), Math=self._tree(event.delay))
        if event.priority is not None:
            _made(part.createPriority(), Math=self._tree(event.priority))
        for state, value in event.assignments:
            math = self._tree(value.replace(AtTrigger, lambda operand: operand))
            _made(part.createEventAssignment(), Variable=self._ids[state], Math=math)
