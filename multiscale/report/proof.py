"""A proof in words, for a terminal and for a page."""

import math
from decimal import ROUND_CEILING, Context

from multiscale.model.model import Model
from multiscale.proof.result import Proof

TITLE = "Proof"
METHOD = (
    "The reduced solution here is the exact one of order 0, from the end of the layer. Every "
    "number is rounded outward in ball arithmetic, and each parameter is the decimal that it "
    "prints as. The manual's page on proofs has the argument."
)
# The digits of t_b that are shown, beyond those that the model's `begin` takes.
_DIGITS = 3


def _from_time(model: Model, t_b: float) -> str:
    """Rounded up, since nothing is proved of an earlier time."""
    shared = math.ceil(math.log10(max(abs(t_b) / (t_b - model.begin), 1)))
    return _exactly(float(Context(_DIGITS + shared, ROUND_CEILING).create_decimal(repr(t_b))))


def _exactly(number: float) -> str:
    short = f"{number:g}"
    return short if float(short) == number else repr(number)


def statements(model: Model, proof: Proof) -> list[str]:
    """Each theorem as a paragraph, and the reason for any that is missing."""
    assert model.time is not None
    eps, end = model.small[0], _exactly(model.time)
    outer = f"[{_from_time(model, proof.t_b)}, {end}]" if proof.t_b is not None else ""
    lines = []
    if proof.eps_max is not None:
        line = f"Theorem. For every {eps} in (0, {_exactly(proof.eps_max)}], "
        if proof.slow_sums:
            each = "each of " if len(proof.slow_sums) > 1 else ""
            line += (
                f"the error of {each}{', '.join(proof.slow_sums)} is at most "
                f"{proof.slow_constant:g} {eps} on [{_exactly(model.begin)}, {end}], and "
            )
        line += f"the error of every state is at most {proof.outer_constant:g} {eps} on {outer}."
        lines.append(line)
    if not proof.proved or proof.error_at_most is None:
        lines.append(proof.detail)
    if proof.error_at_most is not None:
        lines.append(
            f"Theorem. At {eps} = {_exactly(model.parameters[eps])}, the error of every state is "
            f"at most {proof.error_at_most:g} on {outer}."
        )
    return lines
