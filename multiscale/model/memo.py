"""Keeping work that depends on a model's equations alone."""

from collections.abc import Callable, Hashable
from typing import TypeVar

from multiscale.model.model import Model

T = TypeVar("T")


def remembered(model: Model, key: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, made once for a model and for all its copies that have other numbers."""
    memo = model._memo
    return memo[key] if key in memo else memo.setdefault(key, compute())
