"""A bounded memory of results."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

_Value = TypeVar("_Value")
_ABSENT: Any = object()


class Cache(Generic[_Value]):
    """Keeps the ``size`` values that were used last. A copy or a pickle of it starts empty.

    Threads may share it: at worst, two of them make the same value.

    >>> squares = Cache(2)
    >>> squares.get(3, lambda: 9), squares.get(3, lambda: 0)
    (9, 9)
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, _Value] = {}

    def __reduce__(self) -> tuple:
        return Cache, (self._size,)

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """The value under this key, which is made if it is not held."""
        value = self._values.pop(key, _ABSENT)
        if value is _ABSENT:
            value = make()
            if len(self._values) >= self._size:
                self._values.pop(next(iter(self._values.copy()), None), None)
        self._values[key] = value
        return value
