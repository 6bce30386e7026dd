"""An image with larger or smaller pixels in the plane, computed where it is read."""

import math
from dataclasses import replace

import numpy as np

from napari_mmnn._image.view import GRID_AXES, Box, Image

Factors = tuple[float, float]
"""How many old pixels a new one spans, along Y and X."""
SAME: Factors = (1, 1)


def resampled(image: Image, factors: Factors) -> Image:
    if factors == SAME:
        return image
    across = image.spacing.get("X") or image.spacing.get("Y") or 1.0
    spacing = {axis: image.spacing.get(axis, across) for axis in "ZYX"}
    spacing.update(Y=spacing["Y"] * factors[0], X=spacing["X"] * factors[1])
    content = image.content and (image.content, image.axes, factors)
    data = _Resampled(image, factors)
    return replace(image, data=data, axes="C" + GRID_AXES, spacing=spacing, content=content)


def resampled_pixels(pixels: np.ndarray, factors: Factors) -> np.ndarray:
    """The new pixels that hold the middles of (n, 4) old ones."""
    return ((pixels + 0.5) / (1, 1, *factors)).astype(np.int64)


def needed(box: Box, factors: Factors, grid: tuple[int, ...]) -> Box:
    """The old pixels, of `grid`, that the new pixels of `box` are made of."""
    spans = []
    for span, factor, size in zip(box[2:], factors, grid[2:], strict=True):
        sources, _ = _taps(np.array([span.start, span.stop - 1]), factor, size)
        spans.append(slice(int(sources.min()), int(sources.max()) + 1))
    return (*box[:2], *spans)


def resample(values: np.ndarray, box: Box, factors: Factors, grid: tuple[int, ...]) -> np.ndarray:
    """The new pixels of `box`, from (..., Y, X) floats that cover what it `needed`.

    Each is the mean over its area, or over one old pixel if that is larger: a linear interpolation.
    """
    for axis, span, factor, size in zip((-2, -1), box[2:], factors, grid[2:], strict=True):
        sources, weights = _taps(np.arange(span.start, span.stop), factor, size)
        weights = weights.astype(values.dtype).reshape(*weights.shape, *(1,) * (-1 - axis))
        parts = (
            values.take(index, axis) * weight
            for index, weight in zip(sources - sources.min(), weights, strict=True)
        )
        with np.errstate(invalid="ignore"):
            values = sum(parts, start=values.dtype.type(0))
    return values


def _taps(new: np.ndarray, factor: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """(taps, len(new)) old pixels and their weights."""
    width = max(factor, 1)
    starts = (new + 0.5) * factor - width / 2
    whole = factor == int(factor)
    old = np.floor(starts) + np.arange(math.ceil(width) + (not whole))[:, None]
    overlaps = np.clip(np.minimum(old + 1, starts + width) - np.maximum(old, starts), 0, 1)
    return np.clip(old, 0, size - 1).astype(np.int64), overlaps / width


class _Resampled:
    def __init__(self, image: Image, factors: Factors) -> None:
        self.image, self.factors = image, factors
        sides = (math.ceil(n / f) for n, f in zip(image.grid[2:], factors, strict=True))
        self.shape = (image.channel_count, *image.grid[:2], *sides)
        self.dtype = np.promote_types(image.dtype, np.float32)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        box, grid = index[1:], self.image.grid
        block = self.image.read(needed(box, self.factors, grid))[index[0]]
        return resample(block.astype(self.dtype, order="C"), box, self.factors, grid)
