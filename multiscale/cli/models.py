from multiscale.cli.common import AsJson


def models(as_json: AsJson = False) -> None:
    """List the bundled models, with their sources.

    Example: multiscale models
    """
    import json
    import textwrap

    from multiscale.formats.bundled import bundled, summary

    found = {name: summary(path) for name, path in bundled().items()}
    if as_json:
        print(
            json.dumps(
                [{"name": name, "description": text} for name, text in found.items()], indent=2
            )
        )
        return
    for name, text in found.items():
        print(textwrap.fill(text, 96, initial_indent=f"{name:19} ", subsequent_indent=" " * 20))
