from multiscale.cli.common import AsJson, ModelName, Settings, Time, load_model


def equilibria(
    model: ModelName, as_json: AsJson = False, settings: Settings = None, time: Time = None
) -> None:
    """Find equilibria, with their eigenvalues and types.

    Example: multiscale equilibria hiv7 --set alpha=0
    """
    import multiscale
    from multiscale.formats.provenance import record
    from multiscale.formats.results import to_json

    chosen = load_model(model, settings, time)
    found = multiscale.equilibria(chosen)
    if not as_json:
        print(found)
        return
    listed = [
        vars(point) | {"eigenvalues": [[value.real, value.imag] for value in point.eigenvalues]}
        for point in found
    ]
    document = {"model": chosen.name, "conserved": found.conserved, "equilibria": listed}
    print(to_json(document | record(chosen)))
