"""`multiscale models`."""

import json
import textwrap

from multiscale.cli import common

# The columns of the list: the longest bundled name fits the first.
_NAME_WIDTH = 19
_LINE_WIDTH = 96


def models(as_json: common.AsJson = False) -> None:
    """List the bundled models, with their sources.

    Example: multiscale models
    """
    from multiscale.formats.bundled import bundled, summary

    descriptions = {name: summary(path) for name, path in bundled().items()}
    if as_json:
        entries = [{"name": name, "description": text} for name, text in descriptions.items()]
        common.show(json.dumps(entries, indent=2))
        return

    for name, text in descriptions.items():
        paragraph = textwrap.fill(
            text,
            _LINE_WIDTH,
            initial_indent=name.ljust(_NAME_WIDTH) + " ",
            subsequent_indent=" " * (_NAME_WIDTH + 1),
        )
        common.show(paragraph)
