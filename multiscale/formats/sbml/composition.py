"""The SBML package comp: a model that is built from others, made into one by libsbml."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from multiscale import limits
from multiscale.errors import InputError
from multiscale.formats.files import read_text


def check_parts(document: Any, folder: Path, parse: Callable[[str], Any]) -> None:
    """Before libsbml follows a reference, or makes a copy for each use of a part.

    Another file must lie in `folder` or below it. It goes through `parse` as the first did.
    """
    documents: dict[Path, Any] = {}
    counts: dict[tuple[Path | None, str], float] = {}

    def opened(source: str, beside: Path) -> Path:
        path = (beside / source).resolve()
        if ":" in source or not path.is_relative_to(folder.resolve()):
            raise InputError(
                f"its part '{source:.200}' is not in the model's own folder, and no other file or "
                "address is opened. Put the part there, and name it by its relative path."
            )
        if path not in documents:
            try:
                documents[path] = parse(read_text(path))
            except InputError as error:
                raise InputError(f"in its part '{source:.200}', {error}") from None
            visit(path)
        return path

    def plugin_of(file: Path | None) -> Any:
        return (documents[file] if file else document).getPlugin("comp")

    def visit(file: Path | None) -> None:
        for part in (
            plugin.getListOfExternalModelDefinitions() if (plugin := plugin_of(file)) else ()
        ):
            opened(part.getSource(), file.parent if file else folder)

    def copies(file: Path | None, name: str) -> float:
        """The submodels that a model stands for, with itself. A circle has no end."""
        if (file, name) not in counts:
            counts[file, name] = float("inf")
            plugin, model = plugin_of(file), (documents[file] if file else document).getModel()
            if plugin and (part := plugin.getExternalModelDefinition(name)):
                other = opened(part.getSource(), file.parent if file else folder)
                counts[file, name] = copies(other, part.getModelRef())
            else:
                model = (plugin and plugin.getModelDefinition(name)) or model
                own = model.getPlugin("comp") if model else None
                uses = own.getListOfSubmodels() if own else ()
                counts[file, name] = 1 + sum(copies(file, use.getModelRef()) for use in uses)
        return counts[file, name]

    visit(None)
    if (count := copies(None, "")) == float("inf"):
        raise InputError("a submodel contains itself, or names no model. Check each modelRef.")
    limits.check(count, limits.STATES, "submodels", "Split the model.")


def flatten(document: Any, libsbml: Any) -> bool:
    """In place. Whether it worked."""
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("leavePorts", False)
    # The document has been checked, and the flat one is checked again.
    options.addOption("performValidation", False)
    return bool(document.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS)
