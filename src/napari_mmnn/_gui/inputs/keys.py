"""Keyboard shortcuts, on keys that napari leaves free; and the answers of a check."""

from collections.abc import Callable
from functools import partial
from typing import Any

from app_model.types import KeyBinding
from napari.components import ViewerModel
from napari.settings import get_settings
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QAbstractSpinBox, QApplication, QLineEdit, QWidget

from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.view import KEYS

Attempt = Callable[[Callable[[], object]], None]


class Shortcuts:
    """A key that the user has given to napari or to another plugin is left to it."""

    def __init__(self, viewer: ViewerModel, state: DockState, attempt: Attempt) -> None:
        actions = {
            "swap": state.view.swap_tool,
            "class": state.next_class,
            "overlay": state.display.toggle_result,
            "next": state.inspection.suggest_click,
            "undo": state.annotations.undo,
            "redo": partial(state.annotations.undo, 1),
        }
        shortcuts = get_settings().shortcuts.shortcuts.values()
        taken = {str(k) for keys in (*shortcuts, viewer.keymap, viewer.class_keymap) for k in keys}
        self._viewer = viewer
        self._bound: dict[KeyBinding, Any] = {
            KeyBinding.from_str(KEYS[name]): lambda _viewer, action=action: attempt(action)
            for name, action in actions.items()
            if KEYS[name] not in taken
        }
        for key, function in self._bound.items():
            viewer.bind_key(key, function)

    def close(self) -> None:
        for key, function in self._bound.items():
            if self._viewer.keymap.get(key) is function:
                del self._viewer.keymap[key]


class AnswerKeys(QObject):
    """While a question is open, the digits answer it: napari would change tools with them."""

    def __init__(self, window: Any, state: DockState, attempt: Attempt) -> None:
        super().__init__(window)
        self._state = state
        self._attempt = attempt
        self._on = False

    def follow(self, on: bool) -> None:
        application: Any = QApplication.instance()
        if on != self._on:
            self._on = on
            (application.installEventFilter if on else application.removeEventFilter)(self)

    def eventFilter(self, target: Any, event: Any) -> bool:
        if event.type() not in (QEvent.Type.KeyPress, QEvent.Type.ShortcutOverride):
            return False
        owner = target if isinstance(target, QWidget) else None
        while owner is not None and owner is not self.parent():
            owner = None if isinstance(owner, QLineEdit | QAbstractSpinBox) else owner.parent()
        check = self._state.count_check if self._state.count_check.asking else self._state.check
        actions = check.key_actions()
        action = (
            check.take_back if event.key() == Qt.Key.Key_Backspace else actions.get(event.text())
        )
        if owner is None or action is None:
            return False
        event.accept()
        if event.type() == QEvent.Type.KeyPress and not event.isAutoRepeat():
            self._attempt(action)
        return True
