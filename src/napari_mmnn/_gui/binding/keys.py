"""Keyboard shortcuts, on keys that napari leaves free."""

from collections.abc import Callable, Mapping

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
        self._bound = [
            KeyBinding.from_str(KEYS[name]) for name in actions if KEYS[name] not in taken
        ]
        for name, action in actions.items():
            if KEYS[name] not in taken:
                viewer.bind_key(
                    KeyBinding.from_str(KEYS[name]), lambda _viewer, action=action: action()
                )

    def close(self) -> None:
        for key in self._bound:
            self._viewer.keymap.pop(key, None)
