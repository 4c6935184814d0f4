"""Opening an SBML document, and refusing by name what it has that we do not support."""

import re
import warnings
from typing import Any
from xml.parsers import expat

from multiscale import limits
from multiscale.errors import InputError

_REMARKS = ("notes", "annotation")


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise InputError("SBML needs the extra sbml. Run: pip install python-libsbml") from None
    return libsbml


class _Screen:
    """One pass of expat over a document, before libsbml sees it.

    It refuses a DOCTYPE, which could name other files, and a depth that could crash libsbml. It
    finds the packages that are required, and the notes and annotations. Those have no bearing on
    the equations, and take most of libsbml's time.
    """

    def __init__(self, document: bytes) -> None:
        self.required: list[str] = []
        self._document = document
        self._depth = 0
        # The depth and first byte of the remark being read, and the spans of those before it.
        self._open: tuple[int, int] | None = None
        self._remarks: list[tuple[int, int]] = []

        self._parser = parser = expat.ParserCreate("utf-8")
        parser.StartElementHandler = self._enter
        parser.EndElementHandler = self._leave
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        try:
            parser.Parse(document, True)
        except expat.ExpatError as error:
            raise InputError(f"not valid XML: {error}. Is the file cut short?") from None

    def _enter(self, name: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > limits.XML_DEPTH:
            raise InputError(f"the XML is nested over {limits.XML_DEPTH} deep. Flatten it.")
        if self._open is not None:
            return
        if name in _REMARKS:
            self._open = self._depth, self._parser.CurrentByteIndex
        elif name.rpartition(":")[2] == "sbml":
            self.required += [
                key.removesuffix(":required")
                for key, value in attributes.items()
                if key.endswith(":required") and value.strip() in ("true", "1")
            ]

    def _leave(self, name: str) -> None:
        if self._open is not None and self._open[0] == self._depth:
            closing = self._parser.CurrentByteIndex
            # An element such as <notes/> has no closing tag of its own, and may as well stay.
            if self._document.startswith(f"</{name}".encode(), closing):
                self._remarks.append((self._open[1], self._document.index(b">", closing) + 1))
            self._open = None
        self._depth -= 1

    def _refuse_doctype(self, *_: Any) -> None:
        raise InputError("SBML has no DOCTYPE, and this file has one. Remove it.")

    def without_remarks(self) -> str:
        """Every line that is left keeps its number."""
        parts, position = [], 0
        for first, end in self._remarks:
            parts += [
                self._document[position:first],
                b"\n" * self._document.count(b"\n", first, end),
            ]
            position = end
        return b"".join([*parts, self._document[position:]]).decode()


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
    tags = text.count("<") - text.count("</")
    limits.check(tags, limits.FILE_ENTRIES, "XML elements", "Remove annotations, or split it.")
    screen = _Screen(text.encode(errors="replace"))
    text = screen.without_remarks()
    document = library().readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    # Before the check, which would follow a package's references to other files.
    for package in screen.required:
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
