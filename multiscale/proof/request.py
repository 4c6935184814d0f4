"""Whether a proof can be asked for, and what is refused by name."""

from multiscale.analysis.verdict import Verdict
from multiscale.errors import InputError
from multiscale.model.scales import depth
from multiscale.reduction.reduce import findings_of

# The work of a step grows as the cube of the states, and the boxes get wider too.
MOST_STATES = 16


def check_installed() -> None:
    try:
        import flint  # noqa: F401
    except ImportError:
        raise InputError(
            "A proof needs the extra prove, for its ball arithmetic. Run: pip install python-flint"
        ) from None


def obstacle(result: Verdict) -> str | None:
    """What puts a verification outside the scope of the proof, with a way round if there is one."""
    model, reduced = result.model, result.reduced
    if result.order:
        return f"it is for order 0, and this reduction has order {result.order}"
    if result.against:
        return "it is for the derived reduction, and not for one given with `against`"
    if model.strata:
        return (
            "the model has strata. If its totals obey a few equations of their own, write those "
            "as a model and prove that"
        )
    if model.events:
        return "the model has events"
    if model.constraints:
        return "the model has algebraic states"
    if len(model.small) > 1:
        return f"the model has nested scales, in {' and '.join(model.small)}"
    if model.size > MOST_STATES:
        return f"the model has {model.size:,} states, and the most is {MOST_STATES}"

    eps = model.small[0]
    if reduced and not findings_of(reduced).derivation.scaling.is_plain:
        return (
            f"the model is in fast time, or its small parameter is really a power or a root of "
            f"{eps}. Write it in slow time, with fast terms of order 1/{eps}"
        )
    if reduced and (depth(model) > 1 or len(findings_of(reduced).stages) > 1):
        return f"the model has more than one fast scale, such as 1/{eps} and 1/{eps}^2"
    return None
