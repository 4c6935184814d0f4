"""What an attempt at a proof finds, as plain values."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """What became of the bound for every eps."""

    PROVED = "proved"
    NOT_CLOSED = "not closed"
    OUT_OF_SCOPE = "out of scope"


@dataclass(frozen=True, kw_only=True)
class Proof:
    """Khalil's bound with its constants, or the reason why there is none.

    Errors are against the reduced solution of order 0, in the model's units.

    Attributes
    ----------
    proved : bool
        Whether the two constants hold for every eps in (0, `eps_max`]. If not, all three are None.
    status : {"proved", "not closed", "out of scope"}
        How the attempt has ended.
    eps_max : float or None
        The largest eps that the two constants are proved for.
    slow_constant : float or None
        The error of each of the `slow_sums` is at most this times eps, on the whole horizon.
    outer_constant : float or None
        The error of every state is at most this times eps, from `t_b` on.
    t_b : float or None
        The time from which the layer no longer counts.
    error_at_most : float or None
        A bound on the error of every state from `t_b` on, at the model's own eps. It may be there
        when `proved` is false.
    slow_sums : tuple of str
        The states, or sums of states, that the layer leaves unchanged.
    detail : str
        What was proved, or where and why the proof did not close.
    """

    proved: bool = False
    status: Status
    eps_max: float | None = None
    slow_constant: float | None = None
    outer_constant: float | None = None
    t_b: float | None = None
    error_at_most: float | None = None
    slow_sums: tuple[str, ...] = ()
    detail: str
