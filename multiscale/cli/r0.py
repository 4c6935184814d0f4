from typing import Annotated

from multiscale.cli import common


def r0(
    model: common.ModelName,
    infected: Annotated[str, common.option("A,B,...", "The states that carry the infection.")],
    as_json: common.AsJson = False,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """The basic reproduction number, by the next-generation matrix.

    Example: multiscale r0 seir --infected E,I
    """
    import multiscale
    from multiscale.formats.provenance import record
    from multiscale.formats.results import to_json

    chosen = common.load_model(model, settings, time)
    found = multiscale.r0(chosen, infected)
    print(to_json(found.to_dict() | record(chosen, infected=infected)) if as_json else found)
