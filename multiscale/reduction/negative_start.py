"""A corrected start may be negative where the full model never is."""

from collections.abc import Mapping

import numpy as np

from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model, horizon_of
from multiscale.model.nodes import symbol
from multiscale.solvers.arithmetic.intervals import Interval
from multiscale.solvers.arithmetic.state import mapped
from multiscale.solvers.numeric.form import NumericalForm
from multiscale.solvers.start import start_of

# Less than this share of a state's size below zero is the error of the layer's solve.
_NEGLIGIBLE = 1e-8
# A sentence names so many states.
_NAMED = 4


def negative_start(reduced: Model, full: Model, sizes: Mapping[str, float]) -> dict[str, float]:
    """The states that `full` keeps non-negative and `reduced` starts below 0, with their least."""
    evaluate = Evaluator(reduced, constants(reduced) | start_of(reduced) | {"t": np.float64(0)})
    # The start of an algebraic state is only a guess, and so is what follows from it.
    known = reduced.derivatives if reduced.constraints else full.states
    least = {name: float(np.min(evaluate(symbol(name)))) for name in known if name in sizes}

    negative = {name: value for name, value in least.items() if value < -_NEGLIGIBLE * sizes[name]}
    kept = _never_negative(full) if negative else set()
    return {name: value for name, value in negative.items() if name in kept}


def sentence(negative: Mapping[str, float], order: int) -> str:
    """The warning for what `negative_start` has found."""
    listed = ", ".join(f"{name} = {value:.3g}" for name, value in [*negative.items()][:_NAMED])
    return (
        f"The reduced model of order {order} starts at {listed}, though the full model is never "
        "negative there. Its start leaves out the layer, so its values mean nothing until that has "
        "ended. For the whole path use the composite solution: simulate --composite."
    )


def _never_negative(model: Model) -> set[str]:
    """The states whose losses all vanish with them, at the model's own values."""
    form = NumericalForm(model)
    system = form.system
    parameters, columns, _ = form.constants
    start = system.pack(start_of(model))
    # The proof of signs takes a batch of runs.
    one_run = mapped(lambda values: values[None], (parameters, columns, start))
    span = np.inf if model.time is None else horizon_of(model)
    pattern = system.signs.patterns(*one_run, Interval(0.0, span))
    proved = system.signs.proved(pattern[:, 0]).states
    return {name for name, kept in zip(system.shared + system.cells, proved, strict=True) if kept}
