"""What the user is looking at and holding, and requests to change that."""

from typing import Literal, NamedTuple, get_args

from psygnal import Signal

from napari_mmnn._image.view import Box

Pixel = tuple[int, ...]
"""Along T, Z, Y and X."""

ObjectTool = Literal["add", "remove", "split", "merge", "cut", "classify", "select"]
Tool = Literal[
    "prototype",
    "counter-prototype",
    "paint",
    "paint background",
    "paint result",
    "erase result",
    "region",
    "pan",
    ObjectTool,
]
OBJECT_TOOLS = get_args(ObjectTool)
RegionShape = Literal["rectangle", "ellipse", "polygon", "freehand"]
KEYS = {"swap": "Q", "class": "W", "overlay": "H", "next": "N", "undo": "U", "redo": "Shift+U"}


class Marker(NamedTuple):
    """A ring round a pixel of the image on show."""

    name: str
    pixel: Pixel


class View:
    """`seen` is the part of the image that is on screen."""

    changed = Signal()
    tool_chosen = Signal(str)
    move_asked = Signal(object, object)  # a pixel, and how many pixels to show around it, or None
    click_chosen = Signal(int)
    overview_asked = Signal()

    def __init__(self) -> None:
        self.seen: Box = ()
        self.tool: Tool | None = None
        self.region_shape: RegionShape = "rectangle"
        self.marker: Marker | None = None
        self.side_by_side = False
        self.theme = "dark"

    def look_at(self, seen: Box) -> None:
        self.seen = seen

    def follow(self, tool: Tool | None, theme: str) -> None:
        self.tool = tool
        self.theme = theme

    def choose_tool(self, tool: Tool) -> None:
        self.tool = tool
        self.tool_chosen.emit(tool)
        self.changed.emit()

    def choose_region_shape(self, shape: RegionShape) -> None:
        self.region_shape = shape
        self.choose_tool("region")

    def swap_tool(self) -> None:
        self.choose_tool("counter-prototype" if self.tool == "prototype" else "prototype")

    def go_to(self, pixel: Pixel, marker: str = "", across: float | None = None) -> None:
        self.move_asked.emit(pixel, across)
        self.mark(Marker(marker, pixel) if marker else None)

    def go_to_overview(self) -> None:
        self.overview_asked.emit()
        self.mark(None)

    def mark(self, marker: Marker | None) -> None:
        self.marker = marker
        self.changed.emit()

    def show_side_by_side(self, on: bool) -> None:
        self.side_by_side = on
        self.changed.emit()
