"""Results for parts of an image, kept so that a change to one part leaves the rest alone."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Memo:
    """Holds one value for each place, with a stamp of what it was made from."""

    def __init__(self) -> None:
        self._held: dict[Hashable, tuple[Any, Any]] = {}

    def held(self, place: Hashable, stamp: Any) -> Any:
        """None if there is no value with this stamp."""
        held = self._held.get(place)
        return held[1] if held is not None and held[0] == stamp else None

    def put(self, place: Hashable, stamp: Any, value: Any) -> None:
        self._held[place] = stamp, value

    def clear(self) -> None:
        self._held.clear()

    def get(self, place: Hashable, stamp: Any, make: Callable[[], Value]) -> Value:
        if (value := self.held(place, stamp)) is None:
            self.put(place, stamp, value := make())
        return value
