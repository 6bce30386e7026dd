"""How an image is shown to the transformer: as a grid of patches, in overlapping windows.

The windows depend on the image's size alone, so a patch's features never depend on the tiles.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_mmnn._features.dinov2.transformer import PATCH_SIDE
from napari_mmnn._image.resampling import Factors, needed, resampled
from napari_mmnn._image.view import Box, Image

# 512 × 512 pixels make one window of 32 × 32 patches. That is two thirds of the work of the
# 37 × 37 patches that the transformer was trained on.
WINDOW_SIDE = 32
_PIXELS_IN_PATCH = 16
_OVERLAP = 4  # patches that two neighbouring windows share, at least
_MOST_IN_ONE_WINDOW = 1200  # patches; an image with no more is seen whole, whatever its shape
_FEWEST_PIXELS_IN_PATCH = 2.5
# The display range is at least this many standard deviations of the noise, so that an empty
# field stays flat.
_LEAST_RANGE = 40


def patch_size_for(image: Image, scale: int) -> float:
    """A patch's side in pixels, for a model that is trained on this image.

    It is 16 pixels at the filters' `scale`. A small image is enlarged until it fills one window.
    """
    filling = math.sqrt(math.prod(image.grid[1:])) / WINDOW_SIDE
    return float(np.clip(filling, _FEWEST_PIXELS_IN_PATCH, _PIXELS_IN_PATCH * scale))


class Span(NamedTuple):
    """The patches of a window along one axis, and each one's share in the blend of the windows."""

    patches: slice
    shares: np.ndarray


class PatchGrid:
    """The patches of one plane. They are stretched a little, so that they fill it exactly.

    `shape` is (rows, columns), and `patch_size` the pixels in a patch along Y and X.
    """

    def __init__(self, plane_shape: tuple[int, ...], wanted_size: Factors) -> None:
        rows = max(round(plane_shape[0] / wanted_size[0]), 1)
        columns = max(round(plane_shape[1] / wanted_size[1]), 1)
        self._plane_shape = plane_shape
        self.shape = (rows, columns)
        self.patch_size = (plane_shape[0] / rows, plane_shape[1] / columns)
        is_small = rows * columns <= _MOST_IN_ONE_WINDOW
        self._spans = [_spans(count, count if is_small else WINDOW_SIDE) for count in self.shape]

    def windows(self, rows: slice, columns: slice) -> list[tuple[Span, Span]]:
        """The windows that hold any of these patches, always in the same order."""
        along_y = [span for span in self._spans[0] if _intersect(span.patches, rows)]
        along_x = [span for span in self._spans[1] if _intersect(span.patches, columns)]
        return [(y, x) for y in along_y for x in along_x]

    def pixels(self, image: Image, time: int, z: int, rows: slice, columns: slice) -> np.ndarray:
        """(C, 14 × rows, 14 × columns) floats: some patches, resampled for the transformer."""
        box = _picture_box(time, z, rows, columns)
        pixels = resampled(image, self._picture_factors).read(box)[:, 0, 0]
        return pixels.astype(np.promote_types(pixels.dtype, np.float32))

    def pixel_box(self, time: int, z: int, rows: slice, columns: slice) -> Box:
        """The part of the image that `pixels` reads."""
        box = _picture_box(time, z, rows, columns)
        return needed(box, self._picture_factors, (1, 1, *self._plane_shape))

    @property
    def _picture_factors(self) -> Factors:
        return self.patch_size[0] / PATCH_SIDE, self.patch_size[1] / PATCH_SIDE


def _picture_box(time: int, z: int, rows: slice, columns: slice) -> Box:
    return (
        slice(time, time + 1),
        slice(z, z + 1),
        slice(rows.start * PATCH_SIDE, rows.stop * PATCH_SIDE),
        slice(columns.start * PATCH_SIDE, columns.stop * PATCH_SIDE),
    )


def _intersect(a: slice, b: slice) -> bool:
    return bool(a.start < b.stop and b.start < a.stop)


def _spans(count: int, longest: int) -> list[Span]:
    """The fewest windows of one length that cover `count` patches, spread evenly.

    Where two overlap, one fades out as the other fades in, so that no seam shows.
    """
    if count <= longest:
        return [Span(slice(0, count), np.ones(count, np.float32))]
    windows = math.ceil((count - _OVERLAP) / (longest - _OVERLAP))
    length = math.ceil((count - _OVERLAP) / windows) + _OVERLAP
    starts = np.linspace(0, count - length, windows).round().astype(int).tolist()
    from_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 1.0
    total = np.zeros(count)
    for start in starts:
        total[start : start + length] += from_edge
    covered = [slice(start, start + length) for start in starts]
    return [Span(part, (from_edge / total[part]).astype(np.float32)) for part in covered]


def display_range(image: Image, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values that are shown as black and as white in each channel, from its `levels_of`.

    A colour picture of 8 bits is shown as it is. Any other image has its contrast stretched.
    """
    if image.channel_count == 3 and image.dtype == np.uint8:
        return np.zeros(3), np.full(3, 255.0)
    darkest = levels[0]
    brightest = levels[-2]
    noise = levels[-1]
    return darkest, np.maximum(brightest, darkest + _LEAST_RANGE * noise)


def as_rgb(pixels: np.ndarray, black: np.ndarray, white: np.ndarray) -> np.ndarray:
    """(3, Y, X) from (C, Y, X), with about 0 for `black` and 1 for `white`.

    One channel is grey. Two are red and green, with their mean as blue. More than three are
    averaged in three groups of neighbours. NaN is black.
    """
    span = np.where(white > black, white - black, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        planes = (pixels - black[:, None, None]) / span[:, None, None]
    # The range comes from a sample, which may have missed the darkest or the brightest things.
    planes = np.clip(np.nan_to_num(planes), -0.5, 1.5).astype(np.float32)
    if len(planes) < 3:
        return np.stack([planes[0], planes[-1], planes.mean(axis=0)])
    return np.stack([group.mean(axis=0) for group in np.array_split(planes, 3)])
