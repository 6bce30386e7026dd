"""How much of an image a layer holds: all of it, or for a huge one the part on screen."""

import math
from typing import NamedTuple

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.channels import Channels
from napari_mmnn._image.sparse import stepped
from napari_mmnn._image.tiles import corner_of, overlap, shape_of
from napari_mmnn._image.view import Box, Image

_MOST_IN_MEMORY = 2**26
_MOST_FROM_DISK = 2**23
_MOST_IN_A_PLANE = 2**25
_MOST_ON_SCREEN = 2**21
_BLOCK = 256
_MOST_PAINTED = 2**26


class BrushMark(NamedTuple):
    """The (T, Z, Y, X) pixels of a layer that a brush changed, from `corner` on."""

    corner: tuple[int, ...]
    mask: np.ndarray
    old: frozenset[int]
    new: int


class Window(NamedTuple):
    """Every `step`-th pixel of `box` along Y and X."""

    box: Box
    step: int = 1

    @property
    def steps(self) -> Box:
        return (*self.box[:2], *(slice(s.start, s.stop, self.step) for s in self.box[2:]))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(range(s.start, s.stop, s.step or 1)) for s in self.steps)

    def part(self, box: Box) -> tuple[Box, Box]:
        """The pixels that it holds of a box inside it: as an index into it, and into the box."""
        return stepped(box, self.box, (1, 1, self.step, self.step))

    def under(self, mark: BrushMark) -> tuple[Box, np.ndarray]:
        """The pixels, at full resolution, that a mark on this window covers."""
        if mark.mask.size * self.step**2 > _MOST_PAINTED:
            raise MmnnError("That covers too much of the image at once: zoom in.")
        mask = mark.mask.repeat(self.step, 2).repeat(self.step, 3)
        starts = corner_of(self.box) + np.multiply(mark.corner, (1, 1, self.step, self.step))
        ends = np.minimum(starts + mask.shape, [span.stop for span in self.box])
        box = tuple(map(slice, starts.tolist(), ends.tolist()))
        return box, mask[tuple(map(slice, shape_of(box)))]


def in_memory(image: Image) -> bool:
    arrays = image.data.arrays if isinstance(image.data, Channels) else [image.data]
    return all(isinstance(array, np.ndarray) for array in arrays)


def is_huge(image: Image) -> bool:
    most = _MOST_IN_MEMORY if in_memory(image) else _MOST_FROM_DISK
    return math.prod(image.grid) > most or math.prod(image.grid[2:]) > _MOST_IN_A_PLANE


def window_on(image: Image, seen: Box, before: Window | None = None) -> Window:
    """`before` is kept while it still serves, so that a small move computes nothing.

    One that is much too large goes, since each click fills all of it.
    """
    if not is_huge(image):
        return Window(image.whole)
    step = 1
    while math.prod(shape_of(seen)) > _MOST_ON_SCREEN * step**2:
        step *= 2
    side = _BLOCK * max(step // 2, 1)
    plane = (
        slice(span.start // side * side, min(-(-span.stop // side) * side, size))
        for span, size in zip(seen[2:], image.grid[2:], strict=True)
    )
    window = Window((*seen[:2], *plane), step)
    if before and before.step == step and overlap(seen, before.box) == seen:
        return before if math.prod(before.shape) <= 2 * math.prod(window.shape) else window
    return window
