"""`multiscale small-parameters`."""

from typing import Annotated

from multiscale.cli import common


def small_parameters(
    model: common.ModelName,
    slow: Annotated[
        int | None, common.option("N", "The number of states to be left. By default, all but one.")
    ] = None,
    as_json: common.AsJson = False,
) -> None:
    """List the parameters whose smallness gives a reduction.

    Example: multiscale small-parameters sir_births
    """
    import multiscale
    from multiscale.formats.provenance import record
    from multiscale.formats.results import to_json

    chosen = common.load_model(model, settings=None, time=None, full=True)
    result = multiscale.small_parameters(chosen, slow)
    common.show(to_json(result.to_dict() | record(chosen)) if as_json else result)
