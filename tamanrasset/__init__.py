"""The epidemic models of Tamanrasset, written on the public API of `multiscale`."""

from tamanrasset.hiv import model

__all__ = ["model"]
