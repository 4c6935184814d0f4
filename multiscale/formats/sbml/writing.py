"""A Model as SBML level 3. Its outputs and states are amounts of species in one compartment."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import sympy as sp

from multiscale.errors import InputError
from multiscale.formats.sbml.document import first_error, library
from multiscale.formats.sbml.mathml import to_tree
from multiscale.model.flows import Flow
from multiscale.model.model import Model
from multiscale.model.scales import fresh


class _Ids(dict[str, str]):
    """SBML's ids are ASCII, so a Greek letter is spelt out."""

    def __init__(self, names: list[str]) -> None:
        super().__init__((name, name) for name in names if name.isascii())
        self.taken = set(self)
        self.update((name, self.new(name)) for name in names if not name.isascii())

    def new(self, name: str) -> str:
        plain = unicodedata.normalize("NFKD", name)
        letters = (
            c if c.isascii() or not c.isalpha() else unicodedata.name(c, "x").split()[-1].lower()
            for c in plain
        )
        text = re.sub(r"^(?=\d|$)", "_", re.sub(r"[^A-Za-z0-9_]", "", "".join(letters)))
        self.taken.add(text := fresh(text, self.taken))
        return text


def _made(item: Any, **fields: Any) -> Any:
    for field, value in fields.items():
        getattr(item, f"set{field}")(value)
    return item


def to_sbml(model: Model, rates: Mapping[str, sp.Expr], initial: Mapping[str, sp.Expr]) -> str:
    """`rates` and `initial` are for every state, with no constraint and no after_layer()."""
    libsbml, ids = library(), _Ids([*model.parameters, *model.states, *model.definitions])
    document, home = libsbml.SBMLDocument(3, 1), ids.new("compartment")
    sbml = _made(
        document.createModel(), Id=ids.new(model.name), Name=model.description or model.name
    )
    _made(sbml.createCompartment(), Id=home, Size=1.0, Constant=True, SpatialDimensions=3)
    for name, value in model.parameters.items():
        _made(sbml.createParameter(), Id=ids[name], Name=name, Value=value, Constant=True)
    reacting = not (model.constraints or any(model.equations.values()))
    for name in dict.fromkeys([*model.outputs, *model.states, *model.definitions]):
        common = {"Id": ids[name], "Name": name, "Constant": False}
        if name in model.outputs or name in model.states:
            species = _made(sbml.createSpecies(), **common, Compartment=home)
            _made(species, HasOnlySubstanceUnits=True, BoundaryCondition=False)
        else:
            _made(sbml.createParameter(), **common)
        if name in model.definitions:
            math = to_tree(model.definitions[name], ids)
            _made(sbml.createAssignmentRule(), Variable=ids[name], Math=math)
            continue
        if initial[name].is_Number:
            species.setInitialAmount(float(initial[name]))
        else:
            _made(
                sbml.createInitialAssignment(), Symbol=ids[name], Math=to_tree(initial[name], ids)
            )
        if not reacting:
            _made(sbml.createRateRule(), Variable=ids[name], Math=to_tree(rates[name], ids))
    for number, flow in enumerate(model.flows if reacting else (), 1):
        _add_reaction(sbml, flow, ids.new(flow.name or f"flow{number}"), ids)
    if problem := first_error(document):
        raise InputError(f"'{model.name}' makes no valid SBML ({problem}). Save it as TOML.")
    return str(libsbml.writeSBMLToString(document))


def _add_reaction(sbml: Any, flow: Flow, name: str, ids: _Ids) -> None:
    reaction = _made(sbml.createReaction(), Id=name, Reversible=True, Fast=False)
    for create, ends in (
        (reaction.createReactant, flow.sources),
        (reaction.createProduct, flow.targets),
    ):
        for species, count in Counter(ends).items():
            _made(create(), Species=ids[species], Stoichiometry=float(count), Constant=True)
    for used in sorted(
        {s.name for s in flow.rate.free_symbols} - {"t", *flow.sources, *flow.targets}
    ):
        if sbml.getSpecies(ids[used]):
            _made(reaction.createModifier(), Species=ids[used])
    _made(reaction.createKineticLaw(), Math=to_tree(flow.rate, ids))
