"""The mouse on the canvas: whether a button is down, what it is about to mark, and object tools."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

from napari_mmnn._gui.gui_thread import GuiThread
from napari_mmnn._gui.inputs.keys import Attempt
from napari_mmnn._gui.inputs.viewer_reader import ViewerReader
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.layer_choices import Role
from napari_mmnn._gui.state.view import OBJECT_TOOLS, Tool

_CLICK_SLACK = 4  # screen pixels that a click may slip before it is a drag
_REST = 50  # milliseconds; work for a brush that moves on would take the cores from it
_POINTS: dict[Tool | None, Role] = {
    "prototype": "prototypes",
    "counter-prototype": "counter-prototypes",
}


class Mouse:
    def __init__(
        self,
        reader: ViewerReader,
        state: DockState,
        attempt: Attempt,
        released: Callable[[], None],
        thread: GuiThread,
    ) -> None:
        self._reader, self._state, self._attempt = reader, state, attempt
        self._released, self._down = released, False
        self._held: tuple[Tool | None, Sequence[float]] = None, ()
        self._rest = thread.timer(0, self._anticipate)

    @property
    def down(self) -> bool:
        """Qt is asked too, since a release outside the window may never reach napari."""
        return self._down and QApplication.mouseButtons() != Qt.MouseButton.NoButton

    def on_press(self, _viewer: ViewerModel, event: Any) -> Iterator[None]:
        self._down, start, path = True, np.array(event.pos), [event.position]
        tool, dragged = self._state.view.tool if event.button == 1 else None, False
        self._moved(tool, event.position)
        yield
        while event.type == "mouse_move":
            dragged |= bool(np.abs(event.pos - start).max() > _CLICK_SLACK)
            self._moved(None if dragged and tool in _POINTS else tool, event.position)
            path.append(event.position)
            yield
        self._down = False
        if tool in OBJECT_TOOLS and dragged == (tool == "cut") and len(event.dims_displayed) == 2:
            pixels = [p for at in path if (p := self._reader.pixel_at(at)) is not None]
            if pixels:
                self._attempt(partial(self._state.counting.use_tool, tool, pixels))
        self._released()

    def _anticipate(self) -> None:
        """The button mostly comes up where the pointer rests."""
        state, reader = self._state, self._reader.active
        tool, position = self._held
        if not (self.down and reader and (shown := state.annotations.image)):
            return
        marked = None
        if tool in _POINTS:
            marked = reader.with_click(shown, _POINTS[tool], position)
        elif tool in ("paint", "paint background"):
            marked = reader.with_stroke(shown)
        if marked:
            state.anticipation.expect(marked)

    def _moved(self, tool: Tool | None, position: Sequence[float]) -> None:
        self._held = tool, position
        self._state.anticipation.drop()
        self._rest.start(0 if tool in _POINTS else _REST)
