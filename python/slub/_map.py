"""Map, a dictionary that processes share."""

from __future__ import annotations

import math
from collections.abc import ItemsView, Iterator, MutableMapping, ValuesView
from typing import Any, TypeVar

from . import _core
from ._heap import Heap, Part, default_heap

DEFAULT_CAPACITY = 100_000
LONGEST_TTL = 1e9  # in seconds; a longer one is for ever

_Value = TypeVar("_Value")

_ABSENT: Any = object()
_FIRST_CURSOR = 0, 0


def _milliseconds(ttl: float | None) -> int:
    if ttl is not None and not ttl > 0:
        raise ValueError("ttl must be above 0, or None for ever")
    return 0 if ttl is None or ttl > LONGEST_TTL else math.ceil(ttl * 1000)


class Map(Part, MutableMapping[str | bytes, _Value]):
    """A mapping from str or bytes to picklable values. Arrays come back as read-only views.

    It is opened with the limits that it has if it exists, and stays until destroy(). Beyond
    `capacity` keys or `max_bytes`, a write raises OSError, or with `evict` drops entries that were
    not used lately.
    """

    _endpoint: _core.Table
    _popped_until = _FIRST_CURSOR

    def __init__(
        self: Map[Any],
        name: str,
        capacity: int = DEFAULT_CAPACITY,
        *,
        max_bytes: int | None = None,
        evict: bool = False,
        heap: Heap | None = None,
    ) -> None:
        if capacity < 1 or (max_bytes is not None and max_bytes < 1):
            raise ValueError("capacity and max_bytes must be at least 1")
        heap = heap or default_heap()
        table = _core.open_table(heap._use(), name, capacity, max_bytes or 0, evict)
        self._attach(heap, name, table)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        heap, name = state
        self._attach(heap, name, _core.open_table(heap._use(), name, 0, 0, False))

    def __getitem__(self, key: str | bytes) -> _Value:
        value: _Value = self._endpoint.get(key, _ABSENT)
        if value is _ABSENT:
            raise KeyError(key)
        return value

    def get(self, key: str | bytes, default: Any = None) -> Any:
        return self._endpoint.get(key, default)

    def __contains__(self, key: object) -> bool:
        return isinstance(key, (str, bytes)) and self._endpoint.version(key) != 0

    def __setitem__(self, key: str | bytes, value: _Value) -> None:
        self._endpoint.set(key, value, 0, False)

    def set(self, key: str | bytes, value: _Value, ttl: float | None = None) -> None:
        """The entry expires after `ttl` seconds."""
        self._endpoint.set(key, value, _milliseconds(ttl), False)

    def setdefault(self, key: str | bytes, default: Any = None, ttl: float | None = None) -> Any:
        """Of racing callers, one sets the key, and all get its value."""
        ttl_ms = _milliseconds(ttl)
        while (value := self._endpoint.get(key, _ABSENT)) is _ABSENT:
            if self._endpoint.set(key, default, ttl_ms, True):
                return default
        return value

    def __delitem__(self, key: str | bytes) -> None:
        if not self._endpoint.delete(key, 0):
            raise KeyError(key)

    def pop(self, key: str | bytes, default: Any = _ABSENT) -> Any:
        """Of racing callers, one gets the value."""
        while version := self._endpoint.version(key):
            # A version never comes back, so the delete proves that this value had it.
            value = self._endpoint.get(key, _ABSENT)
            if self._endpoint.delete(key, version):
                return value
        if default is _ABSENT:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[str | bytes, _Value]:
        nothing = object()
        # Going on from the last call's key keeps the emptying of a map from taking quadratic time.
        for cursor in self._popped_until, _FIRST_CURSOR:
            while step := self._endpoint.next(cursor):
                key, cursor = step
                if (value := self.pop(key, nothing)) is not nothing:
                    self._popped_until = cursor
                    return key, value
        raise KeyError("the map is empty")

    def clear(self) -> None:
        for key in self:
            self._endpoint.delete(key, 0)

    def __len__(self) -> int:
        return self._endpoint.count()

    def __iter__(self) -> Iterator[str | bytes]:
        """Others may write meanwhile. A key that is there throughout comes exactly once."""
        cursor = _FIRST_CURSOR
        while step := self._endpoint.next(cursor):
            key, cursor = step
            yield key

    def items(self) -> ItemsView[str | bytes, _Value]:
        return _Items(self)

    def values(self) -> ValuesView[_Value]:
        return _Values(self)

    def destroy(self) -> None:
        """Frees the name and the entries, and closes. Other users get BrokenPipeError."""
        _core.destroy_table(self._heap._use(), self._name)
        self.close()


class _Items(ItemsView[str | bytes, _Value]):
    """Passes over a key that goes before its value is read, where the usual view would raise."""

    _mapping: Map[_Value]

    def __iter__(self) -> Iterator[tuple[str | bytes, _Value]]:
        for key in self._mapping:
            if (value := self._mapping.get(key, _ABSENT)) is not _ABSENT:
                yield key, value


class _Values(ValuesView[_Value]):
    _mapping: Map[_Value]

    def __iter__(self) -> Iterator[_Value]:
        return (value for _, value in self._mapping.items())

    def __contains__(self, value: object) -> bool:
        return any(each is value or each == value for each in self)
