"""Keyboard shortcuts, on keys that napari leaves free."""

from collections.abc import Callable, Mapping
from typing import Any

from app_model.types import KeyBinding
from napari.components import ViewerModel
from napari.settings import get_settings

KEYS = {"swap": "Q", "class": "W", "overlay": "H", "next": "N", "undo": "U", "redo": "Shift+U"}


class Keys:
    """A key that the user has given to napari or to another plugin is left to it."""

    def __init__(self, viewer: ViewerModel, actions: Mapping[str, Callable[[], None]]) -> None:
        self._viewer = viewer
        shortcuts = get_settings().shortcuts.shortcuts.values()
        taken = {
            str(key) for keys in (*shortcuts, viewer.keymap, viewer.class_keymap) for key in keys
        }
        self._bound: dict[KeyBinding, Any] = {
            KeyBinding.from_str(KEYS[name]): lambda _viewer, action=action: action()
            for name, action in actions.items()
            if KEYS[name] not in taken
        }
        for key, function in self._bound.items():
            viewer.bind_key(key, function)

    def close(self) -> None:
        for key, function in self._bound.items():
            if self._viewer.keymap.get(key) is function:
                del self._viewer.keymap[key]
