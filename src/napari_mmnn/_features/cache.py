"""Recent results, kept so that one more click does not filter the image again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

Value = TypeVar("Value")
_LEAST_BYTES = 4096  # what a value is taken to hold besides its `nbytes`


class FeatureCache:
    """Values that are named by their pixels' content, up to `budget` bytes. Safe across threads.

    The least recently used go first. `reserve` can raise the budget, up to `most`.
    """

    def __init__(self, budget: int, most: int = 0) -> None:
        self._budget = budget
        self._most = most
        self._limit: int | None = None
        self._values: OrderedDict[Hashable, object] = OrderedDict()
        self._used = 0
        self._lock = threading.Lock()

    @property
    def budget(self) -> int:
        return self._budget

    def reserve(self, size: int) -> None:
        """Raises the budget to `size` bytes, unless that is more than it may ever be."""
        if self._budget < size <= self._most:
            self._budget = size

    def limit_to(self, size: int | None) -> None:
        """Holds at most `size` bytes from now on, or with None the whole budget."""
        with self._lock:
            self._limit = size
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        while self._used > min(self.budget, self._limit or self.budget):
            _, oldest = self._values.popitem(last=False)
            self._used -= _size_of(oldest)

    def __reduce__(self) -> tuple[type["FeatureCache"], tuple[int]]:
        return FeatureCache, (self.budget,)  # a worker starts with an empty one

    def __contains__(self, key: Hashable) -> bool:
        with self._lock:
            return key in self._values

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The value under `key`. If there is none, `make` is called, outside the lock."""
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return cast(Value, self._values[key])
        value = make()
        with self._lock:
            if key not in self._values:
                self._values[key] = value
                self._used += _size_of(value)
            self._drop_oldest()
        return value

    def clear(self) -> None:
        with self._lock:
            self._values.clear()
            self._used = 0


def _size_of(value: object) -> int:
    return int(getattr(value, "nbytes", 0)) + _LEAST_BYTES


# For callers that bring none, so that `predict` follows `fit` at once. It changes no result.
# It starts small, since memory that is used again is much quicker than fresh memory.
SHARED_CACHE = FeatureCache(128 * 2**20, 512 * 2**20)
