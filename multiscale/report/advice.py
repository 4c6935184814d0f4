"""What a verdict means at the model's own eps, in plain sentences."""

from collections.abc import Iterator

from multiscale.analysis.own_eps import ROUGH, OwnEps
from multiscale.analysis.verdict import Verdict
from multiscale.model.clock import shown_time
from multiscale.model.model import Model
from multiscale.orbits.forms import MOST_STATES
from multiscale.reduction.reduce import findings_of
from multiscale.reduction.validity import EXCHANGE, FOLD

# A sentence names so many states, and shows a formula of at most so many characters.
_NAMED, _LONGEST_FORMULA = 4, 300
# An order is worse than the one before it if its error is larger by this factor.
_WORSE = 1.05


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"


def advice(result: Verdict) -> list[str]:
    own = result.own_eps
    if own is None:
        return list(_to_the_orbit(result))
    lines = [
        _layer_and_error(own, result.model),
        *_zero_states(own),
        *_other_orders(own, result.order),
    ]
    if result.tolerance and result.verdict == "holds":
        lines.append(_tolerance(own, result.tolerance))
    return lines


def _to_the_orbit(result: Verdict) -> Iterator[str]:
    """If the reduction ends at something that a singular orbit passes, in a model that it takes."""
    model = result.model
    is_passable = result.valid_until_kind in (FOLD, EXCHANGE)
    has_fixed_times = all(event.when is None and event.priority is None for event in model.events)
    is_taken = len(model.small) == 1 and model.size <= MOST_STATES and has_fixed_times
    if is_passable and is_taken and result.reduced and len(findings_of(result.reduced).stages) == 1:
        yield "To go on past that point, use `multiscale orbit`: it joins slow arcs by fast jumps."


def _layer_and_error(own: OwnEps, model: Model) -> str:
    opening = f"At the model's own eps = {own.eps:g}, the layer"
    constant = f"its time constant is {own.time_constant:.3g}"
    error = f"{percent(own.error)} of a state's size, in {own.state}"
    if own.layer_ends is None:
        span = "the time between events" if model.events else "the horizon"
        return (
            f"{opening} outlasts {span}: {constant}. At the end, the reduced model is off by "
            f"{error}."
        )
    if own.layer_ends == model.begin:
        return f"{opening} adds nothing. The reduced model is off by up to {error}."
    length = float(f"{own.layer_ends - model.begin:.2g}")
    lasts = f"until t = {shown_time(model, length, 6)}"
    if model.events:
        lasts = f"for up to {length:g} after the start or an event"
    return (
        f"{opening} lasts {lasts} ({constant}). After it, the reduced model is off by up to "
        f"{error}."
    )


def _zero_states(own: OwnEps) -> Iterator[str]:
    if not own.first_terms:
        return
    names = list(own.first_terms)
    listed = ", ".join(names[:_NAMED]) + ", ..." * (len(names) > _NAMED)
    line = (
        f"{listed} {'is' if len(names) == 1 else 'are'} 0 at this order, but not in the full model."
    )
    if others := {name: error for name, error in own.errors.items() if name not in names}:
        worst = max(others, key=others.__getitem__)
        line += f" The other states are off by up to {percent(others[worst])}, in {worst}."
    yield line
    terms = ((name, own.first_terms[name]) for name in names[:_NAMED])
    if shown := [f"{n} = {term}" for n, term in terms if term and len(term) <= _LONGEST_FORMULA]:
        yield f"To the first term that is not 0: {'; '.join(shown)}."


def _other_orders(own: OwnEps, order: int) -> Iterator[str]:
    errors = {k: error for k, error in enumerate(own.by_order) if error is not None}
    if len(own.by_order) > 1:
        listed = (
            f"order {k}: {percent(errors[k]) if k in errors else 'no solution'}"
            for k in range(len(own.by_order))
        )
        line = f"That error at {'; at '.join(listed)}."
        worse = [k for k in errors if k and errors[k] > _WORSE * errors.get(k - 1, float("inf"))]
        if worse:
            line += f" At this eps order {worse[0]} is worse than order {worse[0] - 1}."
        yield line
    if own.error > ROUGH and max(errors, default=order) == order and own.first_terms:
        yield f"To see what a higher order gains, use --order {order + 1}."


def _tolerance(own: OwnEps, tolerance: float) -> str:
    if own.largest_eps:
        line = f"This reduced model meets {percent(tolerance)} for eps up to {own.largest_eps:.3g}."
    else:
        line = f"No eps was found at which this reduced model meets {percent(tolerance)}."
    if own.lowest_order is not None:
        line += f" At the model's own eps the lowest order that does is {own.lowest_order}."
    elif own.by_order:
        line += f" At the model's own eps no order up to {len(own.by_order) - 1} does."
    return line
