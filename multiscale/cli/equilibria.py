from multiscale.cli.common import AsJson, ModelName, Settings, Time, load_model


def equilibria(
    model: ModelName, as_json: AsJson = False, settings: Settings = None, time: Time = None
) -> None:
    """Find equilibria, with their eigenvalues and types.

    Example: multiscale equilibria hiv7 --set alpha=0
    """
    import multiscale
    from multiscale.analysis.rest import conservation_laws
    from multiscale.formats.provenance import record
    from multiscale.formats.results import to_json
    from multiscale.report.text import equilibria_text

    chosen = load_model(model, settings, time)
    found, laws = multiscale.equilibria(chosen), conservation_laws(chosen)
    if not as_json:
        print(equilibria_text(found, laws))
        return
    listed = [
        vars(point) | {"eigenvalues": [[value.real, value.imag] for value in point.eigenvalues]}
        for point in found
    ]
    print(to_json({"model": chosen.name, "conserved": laws, "equilibria": listed} | record(chosen)))
