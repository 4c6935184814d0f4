"""`multiscale r0`."""

from typing import Annotated

from multiscale.cli import common


def r0(
    model: common.ModelName,
    infected: Annotated[str, common.option("A,B,...", "The states that carry the infection.")],
    as_json: common.AsJson = False,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """Find the basic reproduction number.

    It is the spectral radius of the next-generation matrix.

    Example: multiscale r0 seir --infected E,I
    """
    import multiscale
    from multiscale.formats.provenance import record
    from multiscale.formats.results import to_json

    chosen = common.load_model(model, settings, time)
    result = multiscale.r0(chosen, infected)
    if as_json:
        common.show(to_json(result.to_dict() | record(chosen, infected=infected)))
    else:
        common.show(result)
