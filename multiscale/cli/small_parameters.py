from typing import Annotated

from multiscale.cli import common


def small_parameters(
    model: common.ModelName,
    slow: Annotated[
        int | None, common.option("N", "The states to be left. By default, all but one.")
    ] = None,
    as_json: common.AsJson = False,
) -> None:
    """List the sets of parameters whose smallness gives a reduction.

    Example: multiscale small-parameters sir_births
    """
    import multiscale
    from multiscale.formats.results import to_json

    found = multiscale.small_parameters(common.load_model(model, None, None, full=True), slow)
    common.show(to_json(found.to_dict()) if as_json else found)
