"""Listening to napari's events, and ceasing to."""

from collections.abc import Callable
from typing import Any


class Subscriptions:
    def __init__(self) -> None:
        self._connected: list[tuple[Any, Callable[..., None]]] = []

    def add(self, owner: Any, names: str, callback: Callable[..., None]) -> None:
        """`names` are those of the owner's events, with spaces between them."""
        for name in names.split():
            event = getattr(owner.events, name)
            event.connect(callback)
            self._connected.append((event, callback))

    def clear(self) -> None:
        for event, callback in self._connected:
            event.disconnect(callback)
        self._connected.clear()
