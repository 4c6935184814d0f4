"""The public docstrings are complete, and their examples print what they show."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import multiscale

ROOT = Path(__file__).parent.parent
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in ("multiscale", "tamanrasset")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    failed, tried = doctest.testmod(module, optionflags=doctest.ELLIPSIS, verbose=False)
    assert tried
    assert not failed


# Users are given these by a function, and do not construct them.
RESULTS = [
    "analysis.reproduction.Reproduction",
    "analysis.steady.result.Equilibria",
    "analysis.steady.result.Equilibrium",
    "fitting.result.Estimate",
    "fitting.result.Profile",
    "formats.tables.Table",
    "orbits.result.Jump",
    "proof.result.Proof",
    "reduction.branches.Branch",
    "reduction.reduce.ReducedModel",
    "scaling.auto.Proposal",
    "scaling.critical.manifolds.Manifold",
    "scaling.critical.sets.CriticalSet",
    "scaling.critical.sets.SmallParameters",
    "scaling.modes.Mode",
    "scaling.search.reach.Reach",
    "scaling.search.steps.Step",
    "shown.fit.Fit",
    "shown.orbit.Orbit",
    "shown.timescales.Timescales",
    "shown.verification.Verification",
]


def located(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"multiscale.{module}"), name)


def public_objects():
    """The names in `__all__`, the classes of results, and the public methods of them all."""
    objects = {name: getattr(multiscale, name) for name in multiscale.__all__}
    objects |= {path.rpartition(".")[2]: located(path) for path in RESULTS}
    for owner, cls in list(objects.items()):
        methods = inspect.getmembers(cls, inspect.isfunction) if inspect.isclass(cls) else []
        objects |= {f"{owner}.{name}": method for name, method in methods if name[0] != "_"}
    return objects


def entries(docstring, title):
    """The names that a section of a numpydoc docstring describes."""
    section = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring, re.M | re.S)
    heads = re.findall(r"^(\S[^:\n]*).*\n    \S", section[1], re.M) if section else []
    return {name.strip(" *") for head in heads for name in head.split(",")}


def gaps_in(item, *, is_result=False, needs_example=True):
    """What the docstring of a function or class lacks."""
    docstring = inspect.cleandoc(item.__doc__ or "")
    function = item.__init__ if inspect.isclass(item) else item
    if is_result:
        fields = getattr(item, "__dataclass_fields__", {})
        # A Model describes its own fields.
        names = () if issubclass(item, multiscale.Model) else fields
        section = "Attributes"
    elif inspect.isfunction(function):
        names, section = inspect.signature(function).parameters, "Parameters"
    else:
        names, section = (), "Parameters"

    described = entries(docstring, section) | {"self"}
    gaps = [name for name in names if name not in described and name[0] != "_"]
    returns = inspect.isfunction(item) and item.__annotations__.get("return") not in (None, "None")
    if returns and not entries(docstring, "Returns"):
        gaps.append("the result")
    if needs_example and ">>> " not in docstring:
        gaps.append("an example")
    if re.search(r"\w\.md\b", docstring):
        gaps.append("points to a page that the wheel lacks")
    return gaps


def test_public_docstrings_are_complete():
    results = [located(path) for path in RESULTS]
    gaps = {}
    for name, item in public_objects().items():
        is_result = item in results
        needs_example = name in multiscale.__all__ or not is_result
        gaps[name] = gaps_in(item, is_result=is_result, needs_example=needs_example)
    assert {name: lacking for name, lacking in gaps.items() if lacking} == {}


def test_gaps_in_a_docstring_are_found():
    def scaled(x, factor, offset, *more) -> float:
        """See docs/scaled.md.

        Parameters
        ----------
        x : float
            It is described.
        factor : float
        *more
            So are these.

        Raises
        ------
        offset
            In the wrong section.
        """

    page = "points to a page that the wheel lacks"
    assert gaps_in(scaled) == ["factor", "offset", "the result", "an example", page]
