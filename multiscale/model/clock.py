"""Times in messages. The solvers count from 0, and a user from the model's `begin`."""

from multiscale.model.model import Model


def shown_time(model: Model, elapsed: float, digits: int = 3) -> str:
    """On the model's own axis, with so many digits of the time that has elapsed."""
    text = f"{elapsed:.{digits}g}"
    return f"{model.begin + float(text):.15g}" if model.begin else text
