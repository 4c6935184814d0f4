"""Certificates for the paths: the layer with its end, the reduced solution and the full one."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from flint import arb

from multiscale.proof.core.balls import Matrix, NotClosed, radii
from multiscale.proof.core.equations import Equations, Local
from multiscale.proof.core.layer import Basin, layer_end
from multiscale.proof.core.paths import Flow, FullFlow, Piece, ReducedFlow
from multiscale.proof.core.theorem import LimitCertificate, last_time
from multiscale.proof.search.frames import decay_rate, frame_for
from multiscale.proof.search.pieces import Accuracy, Tracker
from multiscale.proof.search.stepping import OutOfWork, Stuck, Work, floats, in_a_tube, vector

# What one piece may add to an enclosure, in coordinates of size 1. Within these limits it is the
# given share of the model's own eps over the slow time, so that theorem B is sharp.
_LOOSEST, _TIGHTEST, _SHARE_OF_EPS = 1e-9, 1e-12, 1e-6
# The share by which the variation of the Jacobian over a piece may widen an enclosure: at the first
# try, and at the second.
_FEEDBACK, _LOW_FEEDBACK = 0.25, 0.03
# The first piece is this share of the fastest time.
_FIRST_SPAN = 0.05
# A layer that has not settled after so many pieces will not.
_MOST_LAYER_PIECES = 3000
# The layer has ended when what is left of it is at most this times the width of its enclosure.
_SETTLED = 10.0
_BASIN_MARGIN = 2.0
# A basin that fails is tried again after the next piece, so many times.
_MOST_BASINS = 30


def in_the_layer(time: float) -> str:
    return f"in the layer, at t/eps = {time:.4g}"


def on_the_path(equations: Equations, which: str = "reduced") -> Callable[[float], str]:
    """Puts a time since the start into words, with digits enough for a late `begin`."""
    problem = equations.problem
    digits = 4 + max(0, int(np.log10(1 + abs(float(problem.begin / problem.horizon)))))
    return lambda time: f"on the {which} solution, at t = {float(problem.begin) + time:.{digits}g}"


def _tolerance(equations: Equations) -> float:
    return float(np.clip(_SHARE_OF_EPS * float(equations.own_eps), _TIGHTEST, _LOOSEST))


def _fastest_time(equations: Equations) -> float:
    """That of the layer at the start. 1 if nothing moves there."""
    try:
        start, _ = equations.start(arb(0))
        (jacobian,) = equations.jacobian(start, arb(0))
    except NotClosed as error:
        raise Stuck(f"at the start, {error}") from None
    return 1 / (float(np.abs(floats(jacobian)).max()) or 1.0)


def limit_certificate(equations: Equations, work: Work) -> LimitCertificate:
    """Raises Stuck if the layer or the reduced solution cannot be enclosed."""
    layer, basin, landing = _layer(equations, work)
    flow, place = ReducedFlow(equations), on_the_path(equations)
    reduced = _to_the_horizon(equations, flow, landing, np.inf, work, place)
    return LimitCertificate(layer, basin, reduced)


def full_pieces(equations: Equations, work: Work) -> list[Piece]:
    """Those of the full solution at the model's own eps. Raises Stuck if there are none."""
    eps = equations.own_eps
    flow, place = FullFlow(equations, eps, eps), on_the_path(equations, "full")
    first = _FIRST_SPAN * float(eps) * _fastest_time(equations)
    try:
        start, _ = equations.start(eps)
    except NotClosed as error:
        raise Stuck(f"at the start, {error}") from None
    return _to_the_horizon(equations, flow, start, first, work, place)


def _to_the_horizon(
    equations: Equations,
    flow: Flow,
    start: Matrix,
    first_span: float,
    work: Work,
    place: Callable[[float], str],
) -> list[Piece]:
    last = last_time(equations.problem)

    def pieces(accuracy: Accuracy) -> list[Piece]:
        tracker = Tracker(equations, flow, start, accuracy, work, place)
        tracker.extend(min(first_span, _FIRST_SPAN * last), last)
        while tracker.front.time < last:
            tracker.extend(np.inf, last)
        return tracker.pieces

    try:
        return pieces(Accuracy(_tolerance(equations), _FEEDBACK))
    except Stuck as error:
        if isinstance(error, OutOfWork):
            raise
        # A flow that magnifies errors may yet be enclosed from smaller ones.
        with suppress(Stuck):
            return pieces(Accuracy(_TIGHTEST, _LOW_FEEDBACK))
        raise


def _layer(equations: Equations, work: Work) -> tuple[list[Piece], Basin, Matrix]:
    """Follow the layer until a basin holds it. The box holds its limit.

    The tolerance is the tightest, since a basin magnifies what is left by the spread of the rates.
    """
    span = _FIRST_SPAN * _fastest_time(equations)
    flow = FullFlow(equations, arb(0), arb(1))
    start, _ = equations.start(arb(0))
    tracker = Tracker(equations, flow, start, Accuracy(_TIGHTEST, _FEEDBACK), work, in_the_layer)

    reason, tries = "it had not settled on an attracting manifold", 0
    while len(tracker.pieces) < _MOST_LAYER_PIECES and tries < _MOST_BASINS:
        tracker.extend(span, np.inf)
        span = tracker.front.time
        last = tracker.front.states.box()
        width = _SETTLED * max(_TIGHTEST, vector(radii(last)).max())
        if _distance_left(equations, last) < width:
            try:
                return tracker.pieces, *_basin(equations, last, width)
            except NotClosed as error:
                reason, tries = str(error), tries + 1
    raise Stuck(f"{in_the_layer(tracker.front.time)}, {reason}")


def _distance_left(equations: Equations, last: Matrix) -> float:
    """From the middle of a box to an attracting manifold, roughly."""
    try:
        local = Local(equations, last.mid(), arb(0))
        decay_rate(floats(local.b))
    except NotClosed:
        return np.inf
    return float(np.abs(vector(local.fibres * local.g)).max())


def _basin(equations: Equations, last: Matrix, width: float) -> tuple[Basin, Matrix]:
    frame = frame_for(floats(Local(equations, last.mid(), arb(0)).b))

    def attempt(tube: list[float]) -> tuple[Basin, Matrix]:
        return Basin(tube, frame), layer_end(equations, last, Basin(tube, frame))

    return in_a_tube(attempt, np.full(equations.size, width), _BASIN_MARGIN, size=1.0)
