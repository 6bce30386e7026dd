"""The mouse on the canvas: whether a button is down, what it is about to mark, and object tools."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel
from napari.layers import Points, Shapes
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

from napari_mmnn._gui.gui_thread import GuiThread
from napari_mmnn._gui.inputs.keys import Attempt
from napari_mmnn._gui.inputs.viewer_reader import ViewerReader
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.layer_choices import Role
from napari_mmnn._gui.state.view import OBJECT_TOOLS, Tool

Position = Sequence[float]
"""A place in the viewer's world."""

_CLICK_SLACK = 4  # screen pixels that a click may slip before it is a drag
_REST = 50  # milliseconds; work for a brush that moves on would take the cores from it
_POINT_TOOLS: dict[Tool | None, Role] = {
    "prototype": "prototypes",
    "counter-prototype": "counter-prototypes",
}
_OUTSIDE = "That click was outside the image, so it was ignored."
_IN_3D = (
    "That click was ignored, because the 3D view does not show how deep it is. Switch to the 2D "
    "view, go to a slice, and click there."
)
_NO_DRAG = "That made no region. Hold the button down, and drag from corner to corner."
_NO_AREA = "That line encloses no area. Draw all the way around the region, or choose 'rectangle'."


class _Refusal(NamedTuple):
    """Marks that napari has added to `layer`, past its first `keep`, are to be taken back."""

    layer: Points | Shapes
    keep: int
    reason: str


class Mouse:
    """`released` is called whenever the button comes up."""

    def __init__(
        self,
        reader: ViewerReader,
        state: DockState,
        attempt: Attempt,
        released: Callable[[], None],
        thread: GuiThread,
    ) -> None:
        self._reader = reader
        self._state = state
        self._attempt = attempt
        self._released = released
        self._down = False
        self._tool: Tool | None = None
        self._position: Position = ()
        self._refusal: _Refusal | None = None
        self._rest = thread.timer(0, self._anticipate)

    @property
    def down(self) -> bool:
        """Qt is asked too, since a release outside the window may never reach napari."""
        return self._down and QApplication.mouseButtons() != Qt.MouseButton.NoButton

    def on_press(self, viewer: ViewerModel, event: Any) -> Iterator[None]:
        """napari resumes this at every move and at the release, before the layer's own callback."""
        self._down = True
        tool = self._state.view.tool if event.button == 1 else None
        layer = viewer.layers.selection.active
        marks_before = len(layer.data) if isinstance(layer, Points | Shapes) else 0
        on_screen = [np.array(event.pos)]
        path = [event.position]
        dragged = False
        self._moved(tool, event.position)
        yield
        while event.type == "mouse_move":
            on_screen.append(np.array(event.pos))
            path.append(event.position)
            dragged |= bool(np.abs(on_screen[-1] - on_screen[0]).max() > _CLICK_SLACK)
            self._moved(None if dragged and tool in _POINT_TOOLS else tool, event.position)
            yield
        self._down = False

        in_3d = len(event.dims_displayed) == 3
        reason = ""
        if tool in _POINT_TOOLS:
            reason = self._why_no_click(event.position, in_3d)
        elif tool == "region" and isinstance(layer, Shapes):
            reason = _why_no_region(str(layer.mode), np.array(on_screen))
        elif tool and tool in OBJECT_TOOLS and dragged == (tool == "cut"):
            self._attempt(partial(self._use_object_tool, tool, path, in_3d))
        if reason and isinstance(layer, Points | Shapes):
            self._refusal = _Refusal(layer, marks_before, reason)
        self._released()

    def take_back_refused(self) -> None:
        """Remove what the last press added where it cannot be used, before the layers are read."""
        refusal = self._refusal
        self._refusal = None
        if refusal is None:
            return
        added = set(range(refusal.keep, len(refusal.layer.data)))
        if added:
            refusal.layer.selected_data = added
            refusal.layer.remove_selected()
        if added or isinstance(refusal.layer, Shapes):  # napari drops some empty shapes itself
            self._state.status.notify_after_update(refusal.reason)

    def _why_no_click(self, position: Position, in_3d: bool) -> str:
        if in_3d:
            return _IN_3D
        is_outside = self._state.annotations.image and self._reader.pixel_at(position) is None
        return _OUTSIDE if is_outside else ""

    def _use_object_tool(self, tool: Tool, path: Sequence[Position], in_3d: bool) -> None:
        pixels = [pixel for pixel in map(self._reader.pixel_at, path) if pixel is not None]
        if pixels and not in_3d:
            self._state.counting.use_tool(tool, pixels)
        elif tool != "select":
            self._state.status.notify(_IN_3D if in_3d else _OUTSIDE, error=True)

    def _moved(self, tool: Tool | None, position: Position) -> None:
        self._tool = tool
        self._position = position
        self._state.anticipation.drop()
        self._rest.start(0 if tool in _POINT_TOOLS else _REST)

    def _anticipate(self) -> None:
        """Start on the result now, since the button mostly comes up where the pointer rests."""
        reader = self._reader.active
        shown = self._state.annotations.image
        if not (self.down and reader and shown):
            return
        marked = None
        if self._tool in _POINT_TOOLS:
            marked = reader.with_click(shown, _POINT_TOOLS[self._tool], self._position)
        elif self._tool in ("paint", "paint background"):
            marked = reader.with_stroke(shown)
        if marked:
            self._state.anticipation.expect(marked)


def _why_no_region(mode: str, on_screen: np.ndarray) -> str:
    """Why a drag through the (n, 2) screen positions makes no region in a Shapes layer's mode."""
    if mode in ("add_rectangle", "add_ellipse"):
        sides = np.abs(on_screen[-1] - on_screen[0])
        return _NO_DRAG if sides.min() <= _CLICK_SLACK else ""
    length = np.ptp(on_screen, axis=0).max()
    if mode == "add_polygon_lasso" and length > _CLICK_SLACK:
        # The shoelace formula gives the enclosed area; over the length, that is a mean width.
        x, y = on_screen.T
        area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        return _NO_AREA if area / length <= _CLICK_SLACK else ""
    return ""
