"""The mouse on the canvas: whether a button is down, and the clicks of the objects' tools."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

from napari_mmnn._gui.inputs.keys import Attempt
from napari_mmnn._gui.inputs.viewer_reader import ViewerReader
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.layer_choices import Role
from napari_mmnn._gui.state.view import OBJECT_TOOLS, Tool

_CLICK_SLACK = 4  # screen pixels that a click may slip before it is a drag
_POINTS: dict[Tool | None, Role] = {
    "prototype": "prototypes",
    "counter-prototype": "counter-prototypes",
}


class Mouse:
    def __init__(
        self, reader: ViewerReader, state: DockState, attempt: Attempt, released: Callable[[], None]
    ) -> None:
        self._reader, self._state, self._attempt = reader, state, attempt
        self._released, self._down = released, False

    @property
    def down(self) -> bool:
        """Qt is asked too, since a release outside the window may never reach napari."""
        return self._down and QApplication.mouseButtons() != Qt.MouseButton.NoButton

    def on_press(self, _viewer: ViewerModel, event: Any) -> Iterator[None]:
        self._down, start, path = True, np.array(event.pos), [event.position]
        tool, dragged = self._state.view.tool if event.button == 1 else None, False
        self._anticipate(tool, event)
        yield
        while event.type == "mouse_move":
            dragged |= bool(np.abs(event.pos - start).max() > _CLICK_SLACK)
            self._anticipate(None if dragged else tool, event)
            path.append(event.position)
            yield
        self._down = False
        if tool in OBJECT_TOOLS and dragged == (tool == "cut") and len(event.dims_displayed) == 2:
            pixels = [p for at in path if (p := self._reader.pixel_at(at)) is not None]
            if pixels:
                self._attempt(partial(self._state.counting.use_tool, tool, pixels))
        self._released()

    def _anticipate(self, tool: Tool | None, event: Any) -> None:
        """napari adds a point where the button comes up, which is mostly where it is now."""
        state, reader, role = self._state, self._reader.active, _POINTS.get(tool)
        if (
            reader
            and role
            and role in reader.layers
            and state.annotations.image
            and not reader.unread
        ):
            clicked = reader.with_click(state.annotations.image, role, event.position)
            state.anticipation.expect(clicked, state.view.seen)
        else:
            state.anticipation.drop()
