"""`auto_reduce`: the smallest model found whose error, beside the full one, is within a bound."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from multiscale.errors import InputError, ReductionError, suggest
from multiscale.model import scales
from multiscale.model.model import Model, check_model, horizon_of
from multiscale.model.reading import derived, read_names, read_number
from multiscale.reduction.reduce import ReducedModel
from multiscale.scaling.modes import check_plain
from multiscale.scaling.paths import with_horizon
from multiscale.scaling.search.greedy import Greedy
from multiscale.scaling.search.network import conserved, needed_by, network_of, only_needed
from multiscale.scaling.search.reach import Reach, reach_of
from multiscale.scaling.search.realise import Realised, Realiser
from multiscale.scaling.search.screen import Screen
from multiscale.scaling.search.steps import Step, names_of, steps_of
from multiscale.scaling.search.yardstick import Yardstick, times_at_switches, yardstick_of
from multiscale.solvers.start import start_of
from multiscale.sweeps.batches import count
from multiscale.sweeps.designs import Design, read_design

# Each trial of the search is solved under every condition.
MAX_CONDITIONS = 200


@dataclass(frozen=True, repr=False)
class Proposal:
    """What `auto_reduce` returns.

    Attributes
    ----------
    reduced : ReducedModel
        The model found. Its `full` is the given one with an eps that is 1, whose limit it is.
    fast : tuple of str
        The states that follow the others.
    error : float
        The largest error of any output on the `interval`, relative to that output's largest value.
    interval : tuple of float
        The first and the last time at which the errors hold.
    tolerance : float
        The error that was allowed.
    states_before : int
        The number of states of the full model.
    errors : mapping of str to float
        The error of each output.
    steps : tuple of Step
        What was done. All their errors but the last are the search's estimates.
    reach : tuple of Reach
        How often it stays within the tolerance at other parameters and starts.
    conditions : int
        Under how many conditions it holds, beside the model's own values.
    cut_short : bool
        Whether the search met its limit on trials.
    negative : tuple of str
        The outputs that only the reduced model takes below 0, before the interval.
    paths : xarray.Dataset
        The full and the reduced solution.
    """

    reduced: ReducedModel
    fast: tuple[str, ...]
    error: float
    interval: tuple[float, float]
    tolerance: float = 0.01
    states_before: int = 0
    errors: Mapping[str, float] = field(default_factory=dict)
    steps: tuple[Step, ...] = ()
    reach: tuple[Reach, ...] = ()
    conditions: int = 0
    cut_short: bool = False
    negative: tuple[str, ...] = ()
    paths: xr.Dataset | None = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The result as values for JSON.

        Returns
        -------
        dict
            Every field, with the counts `states` and `algebraic_states` for the reduced model.

        Examples
        --------
        >>> import multiscale
        >>> model = multiscale.Model({"x": "-x", "z": "100*(x - z)"}, {"x": 1, "z": 0}, time=3)
        >>> multiscale.auto_reduce(model, 0.05).to_dict()["states"]
        1
        """
        paths = {str(name): pair.values for name, pair in (self.paths or {}).items()}
        return {
            "fast": self.fast,
            "error": self.error,
            "interval": self.interval,
            "tolerance": self.tolerance,
            "states_before": self.states_before,
            "conditions": self.conditions,
            "cut_short": self.cut_short,
            "states": len(self.reduced.derivatives),
            "algebraic_states": len(self.reduced.constraints),
            "negative": self.negative,
            "errors": dict(self.errors),
            "steps": list(map(asdict, self.steps)),
            "reach": list(map(asdict, self.reach)),
            "times": [] if self.paths is None else self.paths["t"].values,
            "paths": {name: {"full": pair[0], "reduced": pair[1]} for name, pair in paths.items()},
        }

    def __str__(self) -> str:
        left = len(self.reduced.derivatives)
        algebraic = len(self.reduced.constraints)
        beside = f", beside {algebraic} algebraic" if algebraic else ""
        cause = f"With {', '.join(self.fast)} fast, the" if self.fast else "The"
        others = f" and under {self.conditions} more conditions" if self.conditions else ""
        begin, end = self.interval

        text = (
            f"Differential states: {left} of {self.states_before}{beside}. "
            f"{cause} relative error at the model's own values{others} is at most "
            f"{self.error:.3g} for t from {begin:.3g} to {end:g}."
        )
        if self.negative:
            text += f" Before then it makes {', '.join(self.negative)} negative."
        if self.cut_short:
            text += " The search was cut short by its limit on trials."
        return text

    __repr__ = __str__


def auto_reduce(
    model: Model,
    tolerance: float = 0.01,
    *,
    keep: str | Sequence[str] | None = None,
    conditions: Mapping[str, ArrayLike] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Proposal:
    """The smallest reduced model found whose relative error after the layer is within tolerance.

    The layer may take a tenth of the horizon at most.

    Parameters
    ----------
    model : Model
        It needs no small parameter.
    tolerance : float
        The error allowed in each output, relative to its largest value.
    keep : str or sequence of str, optional
        The states or definitions that must stay within it. By default, the model's outputs.
    conditions : mapping of str to array_like, optional
        A design of parameters and starts, as for `sweep`, under all of which it must hold too.
    progress : callable, optional
        Is given a line of text at each stage.

    Returns
    -------
    Proposal
        The `reduced` model, its `error` on an `interval`, the `steps` that led to it, and its
        `reach` at other values.

    Raises
    ------
    InputError
        If an argument is wrong, or the model has strata, algebraic states or over 200 states.
    ReductionError
        If no state can be removed. The message names the nearest step.

    Examples
    --------
    >>> import multiscale
    >>> model = multiscale.Model({"x": "-z", "z": "1000*(x - z)"}, {"x": 1, "z": 0}, time=3)
    >>> multiscale.auto_reduce(model).fast
    ('z',)
    """
    tolerance = read_number(tolerance, "tolerance")
    if not 0 < tolerance < 1:
        raise InputError(f"The tolerance is a relative error between 0 and 1, not {tolerance:g}.")
    say = progress or (lambda text: None)
    outputs = _checked_outputs(model, keep)
    full, design, numbers = _with_starts_as_parameters(with_horizon(model), conditions)

    say("Solving the full model")
    if needed_by(full, outputs).isdisjoint(full.states):
        raise ReductionError(
            f"No reduction is needed: the outputs ({', '.join(outputs):.80}) depend on no state."
        )
    needed = only_needed(full, outputs)
    switches = times_at_switches(needed, design)
    yardstick = yardstick_of(needed, design, switches)
    of_states = yardstick_of(needed.replace(outputs=None), design, switches)
    of_states.check_solved()

    # The exact steps: states that no output needs have gone, and conservation laws remove more.
    abundance = np.abs(of_states.paths[:, 0, of_states.is_late]).mean(axis=1)
    gone = conserved(needed, dict(zip(needed.states, abundance, strict=True)))

    # The search: the screen estimates errors, greedy chooses, and the realiser derives and checks.
    sizes = of_states.own_sizes()
    screen = Screen(network_of(full, needed, gone), yardstick, sizes, tolerance)
    greedy = Greedy(screen, tolerance, say)
    realiser = Realiser(yardstick, sizes, numbers, tolerance, say)
    found = realiser.best(greedy, of_states.still())

    is_cut_short = greedy.is_spent or realiser.is_spent
    left = len(found.reduced.derivatives)
    errors, first = _errors(found, yardstick, tolerance)
    error = max(errors.values())
    if left >= len(model.states) or error > tolerance:
        raise _none_found(greedy, full, tolerance, is_cut_short)

    say("Trying other parameters and starts")
    unused = [name for name in full.states if name not in needed.states]
    exact = unused, list(map(str, gone))
    return Proposal(
        reduced=found.reduced,
        fast=found.reduced.fast,
        error=error,
        interval=(full.begin + float(yardstick.elapsed[first]), full.begin + horizon_of(full)),
        tolerance=tolerance,
        states_before=len(model.states),
        errors=errors,
        steps=steps_of(found.choice, screen, exact, (left, error)),
        reach=reach_of(needed, found.general, tolerance),
        conditions=yardstick.paths.shape[1] - 1,
        cut_short=is_cut_short,
        negative=_negative(found, yardstick, tolerance),
        paths=yardstick.beside(found.paths, full.begin),
    )


def _checked_outputs(model: Model, keep: str | Sequence[str] | None) -> tuple[str, ...]:
    check_model(model)
    if model.events:
        raise ReductionError(
            "The search cannot measure its errors round events. See what is fast with "
            "timescales, and name it with --fast."
        )
    check_plain(model)
    if keep is None:
        return model.outputs
    names = read_names(keep, "keep")
    known = [*model.states, *model.definitions]
    for name in names or ("",):
        if name not in known:
            raise InputError(f"keep: '{name}' is no state or definition. {suggest(name, known)}")
    return names


def _with_starts_as_parameters(
    model: Model, conditions: Mapping[str, ArrayLike] | None
) -> tuple[Model, Design, dict[str, float]]:
    """A conserved total then follows the start.

    Returns the model, the conditions with its own values first, and the values of the new
    parameters that no condition names.
    """
    given = {} if conditions is None else read_design(model, conditions)[0]
    if given and count(given) > MAX_CONDITIONS:
        raise InputError(
            f"The search takes up to {MAX_CONDITIONS} conditions, not {count(given):,}. Each trial "
            "is solved under all of them, so give the corners of your range."
        )

    start = start_of(model)
    taken = scales.names_of(model)
    aliases = {}
    for name, formula in model.initial.items():
        if name in given or model.origin or (formula.is_Number and formula != 0):
            aliases[name] = scales.fresh(f"{name}_start", taken)
            taken.add(aliases[name])
    values = {alias: float(start[name]) for name, alias in aliases.items()}
    model = model.replace(
        parameters={**model.parameters, **values},
        initial=derived(model.initial) | aliases,
        small=None,
        origin=None,
    )
    columns = {aliases.get(name, name): column for name, column in given.items()}
    design = {name: np.append(model.parameters[name], column) for name, column in columns.items()}
    return model, design, {name: value for name, value in values.items() if name not in design}


def _errors(
    found: Realised, yardstick: Yardstick, tolerance: float
) -> tuple[dict[str, float], int]:
    """The largest error of each output on the interval, and the first time of that interval.

    That is the end of the layer if the tolerance allows. Else the interval reaches back from a
    tenth of the horizon for as long as the error is no larger.
    """
    by_time = found.errors.max(axis=(0, 1))
    late = by_time[yardstick.is_late].max()
    first = int(np.flatnonzero(by_time > late).max(initial=-1)) + 1
    after_layer = int(np.searchsorted(yardstick.elapsed, found.reduced._layer_time))
    if after_layer < first and by_time[after_layer:].max() <= tolerance:
        first = after_layer
    largest = found.errors[..., first:].max(axis=(1, 2))
    return dict(zip(yardstick.outputs, largest.tolist(), strict=True)), first


def _negative(found: Realised, yardstick: Yardstick, tolerance: float) -> tuple[str, ...]:
    """The outputs that only the reduced model takes below 0, by more than the tolerance."""
    is_amount = yardstick.never_negative()
    negative = []
    for i, name in enumerate(yardstick.outputs):
        floor = -tolerance * yardstick.sizes[i]
        if is_amount[i] and (found.paths[name] < floor).any():
            negative.append(name)
    return tuple(negative)


def _none_found(greedy: Greedy, model: Model, tolerance: float, cut_short: bool) -> ReductionError:
    message = (
        f"No reduction found has a relative error within {tolerance:g} up to t = {model.time:g}."
    )
    error, move = greedy.nearest
    if move:
        names = ", ".join(names_of(greedy.screen.network, move))
        message += f" The nearest ({move.kind}: {names}) has {error:.2g}."
    if cut_short:
        return ReductionError(f"{message} The search was cut short by its limit on trials.")
    return ReductionError(f"{message} Allow a larger error, or name fewer outputs with --keep.")
