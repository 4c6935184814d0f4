"""A singular orbit and its verdict, as plain values in the user's names and times."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import ArrayLike

from multiscale.analysis.judgement import INCONCLUSIVE
from multiscale.formats.provenance import attributes, record
from multiscale.formats.results import plain
from multiscale.model.clock import shown_time
from multiscale.model.evaluate import can_evaluate
from multiscale.model.model import Model, check_model, horizon_of
from multiscale.model.nodes import symbol
from multiscale.model.remarks import notes_in
from multiscale.model.scales import inlined_definitions
from multiscale.orbits import arcs, convergence, distance
from multiscale.orbits.closing import Course, follow_orbit
from multiscale.orbits.convergence import Convergence
from multiscale.orbits.distance import Distance
from multiscale.orbits.exits import Kind, Passage
from multiscale.orbits.field import Field, Vector
from multiscale.orbits.forms import prepared
from multiscale.orbits.groups import Supply
from multiscale.simulation import DEFAULT_POINTS, labelled
from multiscale.solvers.integrate import Path
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.options import read_times


@dataclass(frozen=True)
class Jump:
    """A fast jump of a singular orbit.

    Attributes
    ----------
    time : float
        When it happens.
    kind : str
        Why the orbit leaves its branch, such as "fold" or "delayed exit".
    before, after : mapping
        Each state by name, with an array for one that is per cell.
    """

    time: float
    kind: str
    before: Mapping[str, Any]
    after: Mapping[str, Any]


@dataclass(frozen=True)
class Stop:
    """What the orbit could not be followed through."""

    time: float
    kind: str
    detail: str


@dataclass(frozen=True)
class Error:
    """The full model against the orbit at one eps.

    `states` is a share of a state's size, and `lag` is a time. `missed` counts the jumps that the
    full model has not made by the end. `total` is the larger of the states' error and the lags, as
    shares of a typical arc. Below `noise_floor` it may be the solver's.
    """

    eps: float
    states: float
    lag: float
    missed: int
    total: float
    noise_floor: float


@dataclass(frozen=True, kw_only=True, repr=False)
class SingularOrbit:
    """The fields of an `Orbit`, with nothing that prints or draws."""

    model: Model
    path: xr.Dataset
    start: Mapping[str, Any] | None
    jumps: tuple[Jump, ...]
    period: float | None
    stop: Stop | None
    verdict: str
    reason: str
    order: float | None
    expected_order: float
    expected_rate: str
    errors: tuple[Error, ...]
    own_eps: Error | None
    notes: tuple[str, ...]
    _course: Course

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that make strict JSON.

        Returns
        -------
        dict
            The fields but the path, with the record of the model.

        Examples
        --------
        >>> import multiscale
        >>> multiscale.orbit(multiscale.load("van_der_pol")).to_dict()["jumps"][0]["kind"]
        'fold'
        """
        simple = ["verdict", "reason", "period", "order", "expected_order", "expected_rate"]
        document = {name: getattr(self, name) for name in [*simple, "notes"]}
        document |= {
            "time": self.model.time,
            "start": self.start and _listed(self.start),
            "jumps": [
                vars(jump) | {"before": _listed(jump.before), "after": _listed(jump.after)}
                for jump in self.jumps
            ],
            "stop": self.stop and asdict(self.stop),
            "errors": [asdict(error) for error in self.errors],
            "own_eps": self.own_eps and asdict(self.own_eps),
        }
        return plain(document | record(self.model, rtol=arcs.RTOL, full_rtol=distance.RTOL))


def _listed(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def find_orbit(model: Model, times: ArrayLike | None, say: Callable[[str], None]) -> SingularOrbit:
    """`multiscale.orbit` describes the arguments."""
    check_model(model)
    wanted = read_times(model, times, DEFAULT_POINTS)
    if wanted.max() > (model.begin if model.time is None else model.time):
        model = model.with_values(time=float(wanted.max()))
    horizon = horizon_of(model)
    inner, scaling = prepared(model)
    power = float(scaling.power)

    say("Following the slow arcs and the jumps")
    course = follow_orbit(Field(inner), horizon)
    found = convergence.compare(
        course, lambda eps: say(f"Solving the full model at eps = {eps ** (1 / power):.3g}")
    )

    def error(rung: Distance) -> Error:
        return Error(
            rung.eps ** (1 / power), rung.states, rung.lag, rung.missed, rung.total, rung.floor
        )

    stop = None
    verdict, reason = found.verdict, found.reason
    if course.obstacle:
        stop = Stop(float(model.begin + course.end), *course.obstacle.value)
        verdict, reason = INCONCLUSIVE, _reason_for(stop, course, found)
    jumps = [
        Jump(float(model.begin + p.time), p.kind.value, *_states(model, course, p))
        for p in course.passages
        if p.kind not in (Kind.START, Kind.EXCHANGE, Kind.HOLD)
    ]
    starts = (_states(model, course, p)[1] for p in course.passages[:1])
    path = _path(model, course, wanted[wanted - model.begin <= course.end + course.instant])
    return SingularOrbit(
        model=model,
        path=path,
        start=next(starts, None),
        jumps=tuple(jumps),
        period=float(course.cycle.period) if course.cycle else None,
        stop=stop,
        verdict=verdict,
        reason=reason,
        order=None if found.order is None else found.order * power,
        expected_order=found.rate.order * power,
        expected_rate=_rate_text(found.rate.order * power, found.rate),
        errors=tuple(map(error, found.rungs)),
        own_eps=found.own and error(found.own),
        notes=(*notes_in(inner.description), *_notes(model, path, course, found)),
        _course=course,
    )


def _reason_for(stop: Stop, course: Course, found: Convergence) -> str:
    when = shown_time(course.field.model, course.end, 7)
    reason = f"It stops at t = {when}: {stop.kind}. {stop.detail}"
    return f"{reason} For the part before then: {found.reason}" if found.reason else reason


def _rate_text(order: float, rate: convergence.Rate) -> str:
    def raised(base: str, exponent: float) -> str:
        return base if exponent == 1 else f"{base}^({Fraction(exponent).limit_denominator()})"

    return raised("eps", order) + (
        f" {raised('log(1/eps)', rate.order)}" if rate.has_logarithm else ""
    )


def in_the_limit(model: Model, course: Course, times: Vector, points: Vector) -> Values:
    """The user's states and outputs at `points`, (times, states), with the times as the last axis.

    An output with no value at eps = 0, such as I/eps, is left out.
    """
    inner = course.field.model
    states = course.field.full.named(points.T)
    path = Path(inner, times, states, {}, 0, None)
    values = path.evaluate(_limit_formulas(inner, [*model.states, *model.outputs]))
    return {name: v for name, v in values.items() if name in model.states or np.isfinite(v).all()}


def _limit_formulas(inner: Model, names: list[str]) -> dict[str, sp.Expr]:
    written, zero = inlined_definitions(inner), {symbol(inner.small[0]): sp.S.Zero}
    formulas = {name: written.get(symbol(name), symbol(name)).xreplace(zero) for name in names}
    return {name: formula for name, formula in formulas.items() if can_evaluate(formula)}


def _states(model: Model, course: Course, passage: Passage) -> list[dict[str, Any]]:
    """Before a passage and after it, by name."""
    times = passage.time + course.instant * np.array([-1.0, 1.0])
    values = in_the_limit(model, course, times.clip(0.0), passage.points[[0, -1]])
    columns = ({n: values[n][..., i] for n in model.states} for i in (0, 1))
    return [{n: v.copy() if v.ndim else float(v) for n, v in column.items()} for column in columns]


def _path(model: Model, course: Course, times: Vector) -> xr.Dataset:
    elapsed = times - model.begin
    values = in_the_limit(model, course, elapsed, course.at(elapsed))
    path = labelled(model, times, {n: values[n] for n in model.outputs if n in values})
    settings = {"solution": "singular orbit", "eps": 0.0, "rtol": arcs.RTOL, "solver": "LSODA"}
    return path.assign_attrs(attributes(model) | settings)


def _notes(model: Model, path: xr.Dataset, course: Course, found: Convergence) -> list[str]:
    field, notes = course.field, []

    def when(time: float) -> str:
        return f"t = {shown_time(field.model, time, 7)}"

    exchanges = [p.time for p in course.passages if p.kind is Kind.EXCHANGE]
    if exchanges:
        more = f", and {len(exchanges) - 1:,} times after that" if exchanges[1:] else ""
        notes.append(
            f"At {when(exchanges[0])}{more}, two branches exchange their stability, and the orbit "
            "changes to the other with no jump."
        )

    if holds := [p.time for p in course.passages if p.kind is Kind.HOLD]:
        notes.append(
            f"At {when(holds[0])} the orbit reaches a threshold, and is held on it with no jump. "
            "The full model swings about it, by less and less as eps shrinks."
        )

    sentences = {
        Supply.NEVER: "From exactly 0, nothing feeds {}. So the orbit stays on that branch "
        "even where it repels. Any other start, however small, would leave it.",
        Supply.INFLOW: "An inflow feeds {}, so there is no delayed exit from 0 while it lasts.",
    }
    for supply, sentence in sentences.items():
        groups = (g for arc in course.arcs for g in arc.branch.groups if g.supply is supply)
        if members := [member for group in groups for member in group.members]:
            own = [name for name in field.names(np.array(members)) if name in model.states]
            notes.append(sentence.format(", ".join(own) or "the distance from an invariant branch"))
    if missing := [name for name in model.outputs if name not in path]:
        notes.append(f"Left out of the path, for lack of a value at eps = 0: {', '.join(missing)}.")
    if found.rungs and found.until != course.end:
        why = "Since the orbit repeats, the" if course.cycle else "The"
        notes.append(f"{why} full model was compared up to {when(found.until)}.")
    return notes


def course_of(orbit: SingularOrbit) -> Course:
    """The arcs and the jumps as they were followed, for figures."""
    return orbit._course
