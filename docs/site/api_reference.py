"""The API reference, from the docstrings of the names in each module's `__all__`.

A line `<!-- reference: MODULE -->` in a page marks the place. A viewer of Markdown hides it.
"""

import inspect
import re
from importlib import import_module

from sphinx.application import Sphinx

_MARKER = re.compile(r"^<!-- reference: ([\w.]+) -->$", re.MULTILINE)
_PAGE = re.compile(r"`?\b(docs/[\w-]+)\.md\b`?")


def reference(module_name: str) -> str:
    """A table of the module's public names, and then an entry for each, as MyST."""
    module = import_module(module_name)
    public = {name: getattr(module, name) for name in module.__all__}
    # A submodule has a marker of its own.
    names = [name for name, value in public.items() if not inspect.ismodule(value)]
    names.sort(key=lambda name: (_kind(public[name]) != "function", name))

    lines = [f".. currentmodule:: {module_name}", ""]
    lines += [".. autosummary::", "   :nosignatures:", ""]
    lines += [f"   {name}" for name in names]
    for name in names:
        kind = _kind(public[name])
        lines += ["", f".. auto{kind}:: {name}"]
        if kind == "class":
            lines += ["   :members:"]
            lines += _inherited(public[name], list(public.values()))
    return "\n".join(["```{eval-rst}", *lines, "```"])


def _kind(value: object) -> str:
    if not inspect.isclass(value):
        return "function"
    return "exception" if issubclass(value, Exception) else "class"


def _inherited(cls: type, public: list[object]) -> list[str]:
    """A class shows what it has from an internal base. A public base has an entry of its own."""
    shown_elsewhere = [base.__name__ for base in cls.__mro__[1:] if base in public]
    if shown_elsewhere:
        return ["   :show-inheritance:"]
    return ["   :inherited-members: object, tuple, list, dict"]


def _fill(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = _MARKER.sub(lambda marker: reference(marker[1]), source[0])


def _link_pages(
    app: Sphinx, what: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """A page that a docstring names, such as docs/events.md, becomes a link that is checked."""
    lines[:] = [_PAGE.sub(r":doc:`/\1`", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill)
    app.connect("autodoc-process-docstring", _link_pages)
