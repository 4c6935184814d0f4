"""Opening an SBML document, and refusing by name what it has that we do not support."""

import re
import warnings
from typing import Any
from xml.parsers import expat

from multiscale import limits
from multiscale.errors import InputError


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise InputError("SBML needs the extra sbml. Run: pip install python-libsbml") from None
    return libsbml


def _check_xml(text: str) -> None:
    """Before libsbml sees it, since a DOCTYPE could name other files and depth could crash it."""
    tags = text.count("<") - text.count("</")
    limits.check(tags, limits.FILE_ENTRIES, "XML elements", "Remove annotations, or split it.")
    parser, depth = expat.ParserCreate(), 0

    def enter(*_: Any) -> None:
        nonlocal depth
        if (depth := depth + 1) > limits.XML_DEPTH:
            raise InputError(f"the XML is nested over {limits.XML_DEPTH} deep. Flatten it.")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def doctype(*_: Any) -> None:
        raise InputError("SBML has no DOCTYPE, and this file has one. Remove it.")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"not valid XML: {error}. Is the file cut short?") from None


def first_error(document: Any) -> str | None:
    """By libsbml's own check, which here leaves out units, style and annotations."""
    libsbml = library()
    for category in ("UNITS_CONSISTENCY", "MODELING_PRACTICE", "SBO_CONSISTENCY"):
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{category}"), False)
    if not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR):
        document.checkConsistency()
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            detail = error.getMessage().strip().splitlines()[-1].strip()
            return f"line {error.getLine()}: {error.getShortMessage()}. {detail}"
    return None


def open_document(text: str) -> Any:
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    _check_xml(text)
    document = library().readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    # Before the check, which would follow a package's references to other files.
    for package in re.findall(r"([\w.-]+):required\s*=\s*[\"'](?:true|1)", text):
        raise InputError(f"the SBML package '{package}' is not supported. Flatten the model first.")
    if re.search(r"/sbml/level3/version\d/comp/", text):
        raise InputError("the SBML package 'comp' is not supported. Flatten the model first.")
    model = document.getModel()
    count = model.getNumSpecies() if model is not None else 0
    limits.check(count, limits.STATES, "species", "Split the model.")
    if problem := first_error(document):
        raise InputError(f"not valid SBML, {problem}")
    if model is None or document.getLevel() < 2:
        raise InputError("the file holds no model of SBML level 2 or 3. Convert it to one.")
    if model.getNumEvents():
        raise InputError("SBML events are not supported. Write a timed one as a piecewise rule.")
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise InputError("SBML algebraic rules are not supported. Solve each for an assignment.")
    if model.getNumConstraints():
        warnings.warn(
            "The file's SBML constraints change no path, and are not checked.", stacklevel=2
        )
    return document
