"""Listening to napari's events, and ceasing to."""

from collections.abc import Callable
from typing import Any


class Links:
    def __init__(self) -> None:
        self._links: list[tuple[Any, Callable[..., None]]] = []

    def add(self, owner: Any, names: str, callback: Callable[..., None]) -> None:
        """`names` are those of the owner's events, with spaces between them."""
        for name in names.split():
            event = getattr(owner.events, name)
            event.connect(callback)
            self._links.append((event, callback))

    def clear(self) -> None:
        for event, callback in self._links:
            event.disconnect(callback)
        self._links.clear()
