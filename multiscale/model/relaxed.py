"""A reduced model without algebraic states, for programs that take none.

Its fast states get their own fast equations back, at an eps so small that they keep to the
manifold.
"""

import sympy as sp

from multiscale.model import scales
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.reading import derived

# The fast equations are so many times faster than in the full model.
_QUICKER = 10**7


def relaxed(model: Model, start: dict[str, float]) -> Model | None:
    """None unless the origin is in standard form. `start` has every state and definition."""
    if model.origin is None or model.origin.order:
        return None
    source = model.origin.model
    layer = {z.name: rate for z, rate in scales.layer_field(source).items() if rate != 0}
    known = scales.names_of(model) | {"t"}
    fast = {z: rate for z, rate in layer.items() if z in known}
    reads = {s.name for rate in fast.values() for s in rate.free_symbols}
    moves_a_slow_state = fast.keys() & model.derivatives.keys()
    has_other_constraints = model.constraints.keys() - fast
    if moves_a_slow_state or has_other_constraints or not reads <= known:
        return None

    eps = sp.Rational(repr(source.parameters[source.small[-1]])) ** scales.depth(source)
    gain = scales.fresh("fast_rate", known)
    rates = {**model.derivatives, **{z: symbol(gain) * rate for z, rate in fast.items()}}
    return model.replace(
        equations=derived(rates),
        constraints=None,
        definitions=derived({n: e for n, e in model.definitions.items() if n not in fast}),
        initial={name: start[name] for name in rates},
        parameters={**model.parameters, gain: float(_QUICKER / eps)},
        outputs=model.outputs,
        origin=None,
    )
