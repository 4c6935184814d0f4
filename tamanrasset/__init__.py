"""The epidemic models of Tamanrasset, written on the public API of `multiscale`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tamanrasset import formulas, stochastic
    from tamanrasset.hiv import model

__all__ = ["formulas", "model", "stochastic"]


def __getattr__(name: str) -> Any:
    """These load on first use, so that the command starts quickly."""
    if name == "model":
        return import_module("tamanrasset.hiv").model
    if name in __all__:
        return import_module(f"tamanrasset.{name}")
    raise AttributeError(f"module 'tamanrasset' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
