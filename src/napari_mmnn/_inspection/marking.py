"""Marking the objects of one frame, on a matplotlib figure that the dock and `mmnn check` share."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._checks.frames.census import in_box
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.frames.record import Mark
from napari_mmnn._image.tiles import corner_of, shape_of
from napari_mmnn._inspection.frame_picture import FramePicture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL_COLOURS = ("#00e5ff", "#ff4d4d", "#7dff4d", "#ff9a3d", "#e06bff", "#ffffff")
_FRAME_COLOUR = "#ffe600"
_GAIN_STEP = 1.4
_CLICK_REACH = 0.015  # of the picture's width: a click this near a mark is a click on it
_MOST_LABEL_KEYS = 9


class Marking:
    """The marks that the user has made on the open frame, and how they look at it.

    `label` is the index of the label for the next mark. `z` is the slice on show, and `channel`
    is None while all channels are shown.
    """

    def __init__(self, checker: CountChecker) -> None:
        self._checker = checker
        self.picture: FramePicture | None = None
        self.marks: list[Mark] = []
        self.label = checker.choices[0]
        self.z = 0
        self.channel: int | None = None
        self.channel_names: tuple[str, ...] = ()
        self.is_stack = False
        self.gain = 1.0

    def show(self, picture: FramePicture, marks: Sequence[Mark] = ()) -> None:
        """Go on to another frame. The label, the channel and the brightness stay."""
        self.picture = picture
        self.marks = list(marks)
        self.z = picture.frame.box[1].start
        self.channel_names = picture.channel_names
        self.is_stack = picture.pixels.shape[1] > 1
        if self.channel is not None and self.channel >= len(picture.pixels):
            self.channel = None
        if self.label not in self._checker.choices:
            self.label = self._checker.choices[0]

    def hide(self) -> None:
        """Show nothing, and take no click, until the next frame has been read."""
        self.picture = None
        self.marks = []

    @property
    def labels(self) -> dict[int, str]:
        """The names of the labels that the user chooses from, by their index."""
        return {index: self._checker.record.labels[index].name for index in self._checker.choices}

    @property
    def instructions(self) -> str:
        lines = ["Click the middle of every object that is in the yellow frame or touches it."]
        if self.is_stack:
            lines.append("Go through the slices, and click each object once, where it is widest.")
        return " ".join(filter(None, [*lines, self._checker.record.rule]))

    @property
    def tally(self) -> str:
        words = f"{int(self.counted().sum())} marked in the frame"
        if self.picture and self.is_stack:
            span = self.picture.frame.box[1]
            words += f". Slice {self.z}; the frame is in slices {span.start} to {span.stop - 1}"
        return words + "."

    def colour_of(self, label: int) -> str:
        record = self._checker.record
        peers = record.classes if label in record.classes else record.object_classes
        return _LABEL_COLOURS[peers.index(label) % len(_LABEL_COLOURS)]

    def counted(self) -> np.ndarray:
        """Which marks lie in the frame and in a region. The others do not count."""
        if self.picture is None:
            return np.zeros(0, bool)
        places = self._places()
        in_regions = self.picture.in_regions[tuple((places - corner_of(self.picture.box)[1:]).T)]
        return np.asarray(in_box(places, self.picture.frame.box[1:]) & in_regions)

    def click(self, y: float, x: float) -> bool:
        """Add a mark at this place of the image, or remove the one that is there.

        Returns whether the place is in the picture.
        """
        place = (self.z, round(y), round(x))
        if self.picture is None or not in_box(np.array([place]), self.picture.box[1:])[0]:
            return False
        offsets = self._places() - place
        distances = np.where(offsets[:, 0] == 0, np.hypot(*offsets[:, 1:].T), np.inf)
        reach = max(_CLICK_REACH * max(shape_of(self.picture.box)[2:]), 1)
        if len(distances) and distances.min() <= reach:
            del self.marks[int(distances.argmin())]
        else:
            self.marks.append(Mark(place=place, label=self.label))
        return True

    def choose_label(self, label: int) -> None:
        self.label = label

    def choose_channel(self, channel: int | None) -> None:
        self.channel = channel

    def go_to_slice(self, z: int) -> None:
        if self.picture:
            self.z = int(np.clip(z, self.picture.box[1].start, self.picture.box[1].stop - 1))

    def brighten(self, steps: int) -> None:
        self.gain *= _GAIN_STEP**steps

    def keys(self) -> dict[str, Callable[[], None]]:
        """What each key does to the view."""
        channels = [None, *range(len(self.channel_names)), None]
        actions: dict[str, Callable[[], None]] = {
            "+": partial(self.brighten, 1),
            "-": partial(self.brighten, -1),
            ",": partial(self.go_to_slice, self.z - 1),
            ".": partial(self.go_to_slice, self.z + 1),
            "c": partial(self.choose_channel, channels[channels.index(self.channel) + 1]),
        }
        for number, label in enumerate(list(self.labels)[:_MOST_LABEL_KEYS], 1):
            actions[str(number)] = partial(self.choose_label, label)
        return actions

    def draw(self, axes: "Axes") -> None:
        """The data coordinates of `axes` become the image's x and y."""
        from matplotlib.patches import Rectangle
        from matplotlib.patheffects import withStroke

        for artist in (*axes.images, *axes.patches, *axes.collections):
            artist.remove()
        if self.picture is None:
            return
        frame = self.picture.frame
        *_, rows, columns = self.picture.box
        extent = (columns.start - 0.5, columns.stop - 0.5, rows.stop - 0.5, rows.start - 0.5)
        colours = self.picture.rgb(self.z, self.channel, self.gain)
        axes.imshow(colours, extent=extent, aspect=frame.sides[1], interpolation="bilinear")

        _, slices, rows, columns = frame.box
        outline = Rectangle(
            (columns.start - 0.5, rows.start - 0.5),
            columns.stop - columns.start,
            rows.stop - rows.start,
            fill=False,
            edgecolor=_FRAME_COLOUR,
            linestyle="-" if slices.start <= self.z < slices.stop else ":",
            linewidth=1.5,
            path_effects=[withStroke(linewidth=3, foreground="black")],
            clip_on=False,
        )
        axes.add_patch(outline)
        self._draw_marks(axes, frame.diameter / frame.sides[0])
        axes.set(xlim=extent[:2], ylim=extent[2:])

    def _draw_marks(self, axes: "Axes", object_depth: float) -> None:
        """A dot counts, and a cross does not. Marks in nearby slices are small."""
        places = self._places()
        slices_away = np.abs(places[:, 0] - self.z)
        near = slices_away <= max(object_depth, 1)
        sizes = np.where(slices_away == 0, 90, 20)
        colours = np.array([self.colour_of(mark.label) for mark in self.marks])
        counted = self.counted()
        for symbol, shown in (("o", near & counted), ("X", near & ~counted)):
            if shown.any():
                _, y, x = places[shown].T
                axes.scatter(x, y, sizes[shown], colours[shown], marker=symbol, edgecolors="black")

    def _places(self) -> np.ndarray:
        return np.array([mark.place for mark in self.marks], np.int64).reshape(-1, 3)
