"""What a result records of how it was made."""

import hashlib
import json
from typing import Any

from multiscale import __version__
from multiscale.formats import versions
from multiscale.formats.model_writer import cells_text, equations_text, to_toml
from multiscale.model.model import Model


def _head(model: Model) -> dict[str, Any]:
    return {"format": versions.RESULT, "multiscale": __version__, "model": model.name}


def attributes(model: Model) -> dict[str, Any]:
    """For labelled data, whose attributes hold numbers and text alone.

    Callers add five or more: under ten, xarray unfolds them all in a notebook, model file included.
    """
    parameters = json.dumps(dict(model.parameters), ensure_ascii=False)
    return _head(model) | {"parameters": parameters, "model_file": to_toml(model)}


def record(model: Model, **settings: Any) -> dict[str, Any]:
    """For JSON, which people also read on a terminal, so a digest stands for the table of cells."""
    made_from = {"parameters": dict(model.parameters), "time": model.time, **settings}
    if model.begin:
        made_from["begin"] = model.begin
    made_from["model_file"] = equations_text(model)
    if model.strata:
        made_from["cells_sha256"] = hashlib.sha256(cells_text(model).encode()).hexdigest()
    return _head(model) | {"provenance": made_from}
