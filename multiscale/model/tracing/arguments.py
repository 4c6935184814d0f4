"""The y and the p that a right-hand side is called with: sequences whose entries have names too."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from multiscale.errors import suggest
from multiscale.model.parser import canonical
from multiscale.model.tracing.terms import Terms, Untraceable


class _ByName:
    """Reads as `p["k"]` and `p.k`, beside `p[0]` and `k, m = p`."""

    _names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = canonical(key)
            if key not in self._names:
                raise Untraceable(f"No value is called '{key}'. {suggest(key, self._names)}")
            key = self._names.index(key)
        return super().__getitem__(key)  # type: ignore[misc]

    def __getattribute__(self, name: str) -> Any:
        # A name of the model comes first, since arrays have attributes such as T and size.
        if not name.startswith("_") and name in super().__getattribute__("_names"):
            return self[name]
        return super().__getattribute__(name)

    def __contains__(self, name: Any) -> bool:
        return name in self._names

    def keys(self) -> list[str]:
        return list(self._names)

    def values(self) -> list[Any]:
        return [self[name] for name in self._names]

    def items(self) -> list[tuple[str, Any]]:
        return [(name, self[name]) for name in self._names]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._names else default


class NamedTerms(_ByName, Terms):
    """For plain arithmetic and NumPy."""

    def __new__(cls, names: Sequence[str], terms: Sequence[Any]) -> "NamedTerms":
        array = np.array(terms, object).view(cls)
        array._names = list(names)
        return array


class NamedTracers(_ByName, tuple[Any, ...]):
    """For jax.numpy, whose arrays cannot be given names."""

    def __new__(cls, names: Sequence[str], tracers: Sequence[Any]) -> "NamedTracers":
        entries = super().__new__(cls, tracers)
        entries._names = list(names)
        return entries
