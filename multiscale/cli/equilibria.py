"""`multiscale equilibria`."""

from multiscale.cli import common


def equilibria(
    model: common.ModelName,
    as_json: common.AsJson = False,
    settings: common.Settings = None,
    time: common.Time = None,
) -> None:
    """Find equilibria, with their eigenvalues and types.

    Example: multiscale equilibria hiv7 --set alpha=0
    """
    import multiscale
    from multiscale.formats.provenance import record
    from multiscale.formats.results import to_json

    chosen = common.load_model(model, settings, time)
    points = multiscale.equilibria(chosen)
    if not as_json:
        common.show(points)
        return

    entries = []
    for point in points:
        # JSON has no complex numbers.
        pairs = [[value.real, value.imag] for value in point.eigenvalues]
        entries.append(vars(point) | {"eigenvalues": pairs})

    document = {"model": chosen.name, "conserved": points.conserved, "equilibria": entries}
    common.show(to_json(document | record(chosen)))
