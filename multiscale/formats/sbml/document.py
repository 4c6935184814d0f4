"""Opening an SBML document, and refusing by name what it has that we do not support."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.parsers import expat

from multiscale import limits
from multiscale.errors import InputError
from multiscale.formats.sbml.composition import check_parts, flatten

_REMARKS = ("notes", "annotation")
# The packages for drawings, all of which stand within one list.
_DRAWINGS = ("layout", "render")
_LIST_OF_DRAWINGS = ":listOfLayouts"
# libsbml counts the functions of level 3 version 2 as a package.
_SUPPORTED_PACKAGES = ("comp", "l3v2extendedmath")


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise InputError("SBML needs the extra sbml. Run: pip install python-libsbml") from None
    return libsbml


class _Screen:
    """One pass of expat over a document, before libsbml sees it.

    It refuses a DOCTYPE, which could name other files, and a depth that could crash libsbml. It
    finds the prefixes of the packages that are required, and the notes, annotations and drawings.
    Those have no bearing on the equations, and take most of libsbml's time.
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
        if name in _REMARKS or name.endswith(_LIST_OF_DRAWINGS):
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
        parts = []
        position = 0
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
    if not _errors(document):
        document.getErrorLog().clearLog()
        document.checkConsistency()
    for error in _errors(document):
        detail = error.getMessage().strip().splitlines()[-1].strip()
        return f"line {error.getLine()}: {error.getShortMessage()}. {detail}"
    return None


def _errors(document: Any) -> list[Any]:
    """Less those of a drawing, such as a layout of level 3 that a tool has left in level 2."""
    errors = map(document.getError, range(document.getNumErrors()))
    return [
        error
        for error in errors
        if error.getSeverity() >= library().LIBSBML_SEV_ERROR
        and not any(f"L3 package '{name}" in error.getMessage() for name in _DRAWINGS)
    ]


def _parsed(text: str) -> Any:
    """libsbml's document, unchecked, if it needs no package that we lack."""
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    tags = text.count("<") - text.count("</")
    limits.check(tags, limits.FILE_ENTRIES, "XML elements", "Remove annotations, or split it.")
    screen = _Screen(text.encode(errors="replace"))
    text = screen.without_remarks()
    document = library().readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for package in _required_packages(document, screen.required):
        if package not in _SUPPORTED_PACKAGES:
            raise InputError(
                f"the SBML package '{package}' is not supported, and the file says that its "
                "meaning depends on it. Export the model as core SBML."
            )
    return document


def _required_packages(document: Any, marked: list[str]) -> Iterator[str]:
    """libsbml names those that it knows. Of another it misreads the mark, so `marked` decides."""
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        if document.getLevel() >= 3 and document.getPackageRequired(plugin.getPackageName()):
            yield plugin.getPackageName()
    unknown = map(document.getUnknownPackagePrefix, range(document.getNumUnknownPackages()))
    yield from (prefix for prefix in unknown if prefix in marked)


def open_document(text: str, folder: Path | None = None) -> Any:
    """Checked, and flat. The files of its submodels are looked for in `folder`."""
    document = _parsed(text)
    if is_composed := document.isPackageEnabled("comp"):
        folder = folder or Path()
        check_parts(document, folder, _parsed)
        document.setLocationURI(f"file:{folder.resolve() / 'model.xml'}")
    _check(document)
    if is_composed:
        if not flatten(document, library()):
            raise InputError(f"its submodels cannot be joined. {first_error(document) or ''}")
        _check(document)

    model = document.getModel()
    if model is None or document.getLevel() < 2:
        raise InputError("the file holds no model of SBML level 2 or 3. Convert it to one.")
    if model.getNumConstraints():
        warnings.warn(
            "The file's SBML constraints change no path, and are not checked.", stacklevel=2
        )
    return document


def _check(document: Any) -> None:
    model = document.getModel()
    count = model.getNumSpecies() if model is not None else 0
    limits.check(count, limits.STATES, "species", "Split the model.")
    if problem := first_error(document):
        raise InputError(f"not valid SBML, {problem}")
