"""What a stochastic run needs of a model: flows alone, and whole counts."""

import numpy as np

from multiscale.errors import InputError
from multiscale.model.model import Model
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.start import start_of

# Counts are floats, which hold every whole number up to 9e15.
MAX_COUNT = 1e15
# A start is whole if it is this near to it, absolutely or relatively, as 0.98*100 is.
DECIMALS = 9
_RELATIVE_ROUNDING = 1e-14


def check_flows(model: Model) -> None:
    written = [*(name for name, rate in model.equations.items() if rate != 0), *model.constraints]
    if written or not model.flows:
        raise InputError(
            f"'{model.name}' has an equation for {next(iter(written or model.states))}, which does "
            "not say what events there are. Write the whole model as [[flows]]."
        )


def counted(model: Model) -> list[str]:
    """The states that are counts. One that only events change, such as a rate, is any number."""
    moved = {name for flow in model.flows for name in flow.sources + flow.targets}
    targets = {name for event in model.events for name in event.targets}
    return [name for name in model.states if name in moved or name not in targets]


def whole_starts(model: Model, runs: range, seed: int, draw: bool) -> Values:
    """(runs,) or (runs, cells). With `draw`, each run rounds the fractions at random."""
    counts = counted(model)
    starts = {}
    for number, (name, value) in enumerate(start_of(model).items()):
        shape = (len(runs), *np.shape(value))
        if name not in counts:
            starts[name] = np.broadcast_to(value, shape)
            continue

        whole = np.round(value)
        is_whole = np.allclose(value, whole, rtol=_RELATIVE_ROUNDING, atol=10.0**-DECIMALS)
        is_in_range = np.all((value > -(10.0**-DECIMALS)) & (value < MAX_COUNT))
        if not (is_in_range and (is_whole or draw)):
            raise InputError(
                f"[initial] {name}: a count is a whole number from 0 to {MAX_COUNT:g}. Give one, "
                "or let each run round fractions at random with --draw-start (draw_start=True)."
            )
        if is_whole:
            starts[name] = np.broadcast_to(whole, shape)
        else:
            # Each state of each run has a generator of its own, so no run depends on another.
            offsets = [np.random.default_rng([seed, number, run]).random() for run in runs]
            starts[name] = _drawn(value, np.array(offsets)).reshape(shape)
    return starts


def _drawn(value: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(runs, cells), by systematic sampling, which keeps each mean, and a whole total."""
    running = np.round(np.cumsum(value), DECIMALS)
    return np.diff(np.floor(running + offsets[:, None]), prepend=0.0)
