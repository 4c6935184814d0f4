"""`load` and `save`. They stand above the formats, since writing SBML may need a solve."""

import os
from pathlib import Path

import sympy as sp

from multiscale.errors import InputError, suggest
from multiscale.formats.bundled import bundled
from multiscale.formats.files import is_netcdf, read_text, write_files
from multiscale.formats.model_file import from_toml
from multiscale.formats.model_writer import to_toml
from multiscale.formats.sbml.reading import read_sbml
from multiscale.formats.sbml.writing import to_sbml
from multiscale.model.calculus import along
from multiscale.model.model import Model, Origin, check_model
from multiscale.model.nodes import TIME, AfterLayer, symbol
from multiscale.model.parser import NAME
from multiscale.model.reading import derived
from multiscale.model.relaxed import relaxed
from multiscale.model.scales import inlined_definitions
from multiscale.model.sizes import tree_size
from multiscale.solvers.numeric.rules import lands

SBML_SUFFIXES = (".xml", ".sbml")
# For SBML, constraints are differentiated if there are so many at most.
_MOST_TO_DIFFERENTIATE = 6
# A reduction has another way, which it takes if their nodes, times the square of their number, are
# over this.
_SHORT_TO_DIFFERENTIATE = 1000


def load(source: str | os.PathLike[str], *, species: str | None = None) -> Model:
    """Read a model from a file, or take a bundled one by name.

    Parameters
    ----------
    source : str or path-like
        A TOML or SBML file, a netCDF result, which records its model, or a name that the command
        `multiscale models` lists.
    species : {"amount", "concentration"}, optional
        What the states of an SBML model stand for. By default, amounts.

    Returns
    -------
    Model
        If an SBML file has fast reactions, they are at equilibrium from the start.

    Raises
    ------
    InputError
        If there is no such file or model, or it cannot be read. The message names the place.

    Examples
    --------
    >>> import multiscale
    >>> multiscale.load("michaelis_menten").small
    ('eps',)
    """
    model, has_fast_reactions = read(source, species)
    return at_equilibrium(model) if has_fast_reactions else model


def at_equilibrium(model: Model) -> Model:
    """Fast reactions as SBML means them: started where their layer ends, and with a tiny eps.

    Unlike the reduced equations, this also follows an equilibrium that jumps to another branch.
    """
    initial = derived({name: AfterLayer(symbol(name)) for name in model.states})
    return model.replace(initial=initial, origin=Origin(model, 0))


def read(source: str | os.PathLike[str], species: str | None) -> tuple[Model, bool]:
    """The model, and whether the file means its limit as eps -> 0."""
    path = Path(source)
    if NAME.fullmatch(str(source)) and not path.is_file():
        if str(source) not in (named := bundled()):
            advice = suggest(str(source), [*named, *(p.name for p in Path().glob("*.toml"))])
            raise InputError(f"'{source}' is not a file or a bundled model. {advice}")
        path = named[str(source)]
    text = _recorded_model(path) if is_netcdf(path) else read_text(path)
    try:
        if text.lstrip().startswith("<") or path.suffix.lower() in SBML_SUFFIXES:
            model = read_sbml(text, path, species or "amount")
            return model, bool(model.small)
        if species:
            raise InputError("amounts and concentrations are for SBML. Leave out the species.")
        return from_toml(text, path), False
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _recorded_model(path: Path) -> str:
    from multiscale.formats.results import load_result

    with load_result(path) as result:
        if not isinstance(text := result.attrs.get("model_file"), str):
            raise InputError(f"{path} records no model. Give a TOML or SBML file.")
    return text


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".toml", *SBML_SUFFIXES):
        raise InputError(
            f"{path}: a model is saved as TOML or SBML. End the name in .toml or .xml."
        )


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model to one file, with its table of cells inside.

    Parameters
    ----------
    model : Model
        A reduced one is saved with the full model that it comes from, if the format is TOML.
    path : str or path-like
        It ends in .toml, or for SBML in .xml or .sbml.

    Raises
    ------
    InputError
        If the suffix is another, the file cannot be written, or the format cannot hold the model.
        SBML has no strata, for instance.

    Examples
    --------
    >>> import multiscale
    >>> decay = multiscale.Model({"x": "-k*x"}, {"x": 1}, {"k": 2}, name="decay")
    >>> multiscale.save(decay, "decay.toml")
    >>> multiscale.load("decay.toml") == decay
    True
    """
    check_model(model)
    check_suffix(path := Path(path))
    if path.suffix.lower() in SBML_SUFFIXES:
        write_files({path: _as_sbml(model)})
        return
    try:
        from_toml(text := to_toml(model), path)
    except InputError as error:
        raise InputError(f"{path} is not saved, since it would not open again: {error}") from None
    write_files({path: text})


def _without_events(model: Model) -> Model:
    """A state that only they change keeps its start."""
    return model.replace(equations=derived(model.derivatives), flows=None, events=None)


def _with_fast_equations(model: Model) -> Model | None:
    from multiscale.simulation import simulate

    start = simulate(model.replace(outputs=[*model.states, *model.definitions]), [model.begin])
    return relaxed(model, {str(name): values.item() for name, values in start.items()})


def _as_sbml(model: Model) -> str:
    """Few programs take algebraic rules, so a constraint is written as a differential equation."""
    from multiscale.simulation import simulate

    if model.strata:
        raise InputError("SBML has no strata. Save this model as TOML.")
    if lands(model) or (model.events and model.constraints):
        raise InputError(
            "SBML cannot say where a layer or a constraint takes the states after an event. Save "
            "this model as TOML."
        )

    # A start that a layer or a constraint fixes is written as the number that it comes to.
    initial = dict(model.initial)
    if fixed := [n for n, e in initial.items() if e.has(AfterLayer) or n in model.constraints]:
        start = simulate(_without_events(model).replace(outputs=fixed), [model.begin])
        initial |= {name: sp.Rational(repr(start[name].item())) for name in fixed}
    if not model.constraints:
        return to_sbml(model, model.derivatives, initial)

    written = inlined_definitions(model)
    residuals = [residual.xreplace(written) for residual in model.constraints.values()]
    count = len(residuals)
    are_many = count > _MOST_TO_DIFFERENTIATE
    are_long = sum(map(tree_size, residuals)) * count**2 > _SHORT_TO_DIFFERENTIATE
    if (are_long or are_many) and (quick := _with_fast_equations(model)):
        return to_sbml(quick, quick.derivatives, quick.initial)
    if are_many:
        raise InputError(
            f"SBML is written with up to {_MOST_TO_DIFFERENTIATE} algebraic states. Save it "
            "as TOML."
        )
    return to_sbml(model, {**model.derivatives, **_algebraic_rates(model, residuals)}, initial)


def _algebraic_rates(model: Model, residuals: list[sp.Expr]) -> dict[str, sp.Expr]:
    """z' = -c_z^-1 (c_x x' + c_t), which keeps the residuals c at zero.

    Berkowitz's method divides by nothing, so no pivot can vanish along the path.
    """
    unknowns = list(map(symbol, model.constraints))
    motion = {symbol(name): rate for name, rate in model.derivatives.items()} | {TIME: sp.S.One}
    slopes = sp.Matrix([[along(residual, {z: 1}) for z in unknowns] for residual in residuals])
    changes = sp.Matrix([along(residual, motion) for residual in residuals])
    rates = -slopes.adjugate("berkowitz") * changes / slopes.det("berkowitz")
    return dict(zip(model.constraints, rates, strict=True))
