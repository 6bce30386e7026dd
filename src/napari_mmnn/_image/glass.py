"""Finding the parts of a slide that show only the noise of empty glass.

The slide is cut into squares of 64 pixels. Every pixel is read. In each square and channel, the
means over blocks of 1, 2, 4, 8 and 16 pixels are compared with the square's own mean. A square is
*empty* if no block differs by more than the noise of the glass allows, and if its mean is that of
the glass. Large blocks average the noise away, so they show even a cell that is fainter than it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_mmnn._image.tiles import corner_of, tile_at, tiles
from napari_mmnn._image.view import Box, Image

SQUARE = 64
_BLOCK_SIDES = (1, 2, 4, 8, 16)
_CHUNK = (1, 1, 1024, 1024)

# In standard deviations of the blocks' means.
_LIMIT = 6.0  # normal noise exceeds it once in 500 million blocks
_LARGEST_IN_SAMPLE = 8.0  # a sample with more than this holds dust or a cell
_BEYOND_SAMPLE = 1.3  # photon noise has longer tails, so the limit also exceeds what was seen
# The largest blocks' standard deviation over the pixels' is 0.06 for white noise, and more after
# JPEG compression. Tissue lies above this.
_COARSEST_NOISE = 0.4
# In standard deviations of the pixels.
_LEVEL_SLACK = 0.5  # on either side of the levels that were seen
_FARTHEST_LEVEL = 5.0  # uneven light moves the level of the glass, but no further


@dataclass(frozen=True, eq=False)
class Glass:
    """What the glass of one slide looks like.

    `sample` is (C, Y, X) pixels of it. `limits` is (block sides, C): how far a block's mean may
    lie from its square's. `lowest` and `highest` are (C,) bounds for the mean of a square.
    """

    sample: np.ndarray
    limits: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    def empty_squares(self, pixels: np.ndarray) -> np.ndarray:
        """(rows, columns) for (C, Y, X) pixels. A square with a NaN is not empty."""
        padding = [(0, -size % SQUARE) for size in pixels.shape[1:]]
        is_empty = np.ones([-(-size // SQUARE) for size in pixels.shape[1:]], bool)
        for channel, plane in enumerate(pixels):
            means, extremes = _square_statistics(np.pad(plane, padding, "symmetric"))
            is_empty &= (means >= self.lowest[channel]) & (means <= self.highest[channel])
            is_empty &= (extremes <= self.limits[:, channel, None, None]).all(axis=0)
            if not is_empty.any():
                break
        return is_empty


def find_glass(samples: Sequence[np.ndarray]) -> Glass | None:
    """From (C, Y, X) boxes spread over a slide. None if none of them shows noise alone.

    Boxes that the slide's border has cut to no whole number of squares are not used.
    """
    noise = [
        (sample, found)
        for sample in samples
        if not any(size % SQUARE for size in sample.shape[1:]) and (found := _noise_of(sample))
    ]
    if not noise:
        return None
    sample, smoothest = min(noise, key=lambda pair: pair[1].deviations[-1].sum())
    pixel_noise = smoothest.deviations[0]
    level = smoothest.means.mean(axis=1, keepdims=True)
    means = np.hstack([found.means for _, found in noise])
    alike = (np.abs(means - level) <= _FARTHEST_LEVEL * pixel_noise[:, None]).all(axis=0)
    means = np.hstack([level, means[:, alike]])
    return Glass(
        sample=sample,
        limits=np.maximum(_LIMIT * smoothest.deviations, _BEYOND_SAMPLE * smoothest.extremes),
        lowest=means.min(axis=1) - _LEVEL_SLACK * pixel_noise,
        highest=means.max(axis=1) + _LEVEL_SLACK * pixel_noise,
    )


class GlassMap:
    """Which squares of a slide are empty. A part is read when it is first asked for."""

    def __init__(self, image: Image, glass: Glass) -> None:
        self.image = image
        self.glass = glass
        self._by_chunk: dict[tuple[int, ...], np.ndarray] = {}

    def empty_around(self, box: Box, reach: int) -> np.ndarray:
        """(rows, columns) of the squares that `box` touches: is all within `reach` pixels empty?"""
        around = -(-reach // SQUARE)
        first_row, first_column = (span.start // SQUARE - around for span in box[2:])
        stop_row, stop_column = (-(-span.stop // SQUARE) + around for span in box[2:])
        is_empty = self._empty(slice(first_row, stop_row), slice(first_column, stop_column))
        window = (2 * around + 1,) * 2
        neighbourhoods = np.lib.stride_tricks.sliding_window_view(is_empty, window)
        return np.asarray(neighbourhoods.all(axis=(2, 3)))

    def _empty(self, rows: slice, columns: slice) -> np.ndarray:
        """Squares beyond the border count as empty, since filters see a mirror image there."""
        is_empty = np.ones((rows.stop - rows.start, columns.stop - columns.start), bool)
        in_pixels = [
            slice(max(span.start, 0) * SQUARE, min(span.stop * SQUARE, size))
            for span, size in zip((rows, columns), self.image.grid[2:], strict=True)
        ]
        for part in tiles((slice(0, 1), slice(0, 1), *in_pixels), _CHUNK):
            chunk = tile_at(corner_of(part), _CHUNK, self.image.grid)
            in_chunk = _squares(part, chunk[2].start, chunk[3].start)
            in_result = _squares(part, rows.start * SQUARE, columns.start * SQUARE)
            is_empty[in_result] = self._chunk(chunk)[in_chunk]
        return is_empty

    def _chunk(self, chunk: Box) -> np.ndarray:
        corner = corner_of(chunk)
        if corner not in self._by_chunk:
            self._by_chunk[corner] = self.glass.empty_squares(self.image.read(chunk)[:, 0, 0])
        return self._by_chunk[corner]


def _squares(box: Box, top: int, left: int) -> tuple[slice, ...]:
    """The rows and columns of the squares in `box`, counted from the pixel at `top` and `left`."""
    return tuple(
        slice((span.start - start) // SQUARE, -((start - span.stop) // SQUARE))
        for span, start in zip(box[2:], (top, left), strict=True)
    )


@dataclass(frozen=True, eq=False)
class _Noise:
    """`means` is (C, squares). `deviations` and `extremes` are (block sides, C)."""

    means: np.ndarray
    deviations: np.ndarray
    extremes: np.ndarray


def _noise_of(sample: np.ndarray) -> _Noise | None:
    """None for a box with any structure, and for one that the scanner has filled with one value."""
    means, deviations, extremes = [], [], []
    for plane in sample:
        square_means, square_extremes = _square_statistics(plane)
        with np.errstate(invalid="ignore"):
            residuals = plane - square_means.repeat(SQUARE, axis=0).repeat(SQUARE, axis=1)
            deviation = np.array([blocks.std() for blocks in _block_means(residuals)])
        extreme = square_extremes.max(axis=(1, 2))
        is_fine_grained = deviation[-1] <= _COARSEST_NOISE * deviation[0]
        if not (is_fine_grained and (extreme <= _LARGEST_IN_SAMPLE * deviation).all()):
            return None
        means.append(square_means.ravel())
        deviations.append(deviation)
        extremes.append(extreme)
    if not np.any(deviations):
        return None
    return _Noise(np.array(means), np.transpose(deviations), np.transpose(extremes))


def _block_means(plane: np.ndarray) -> list[np.ndarray]:
    """The plane itself, and then its means over blocks of each of the other `_BLOCK_SIDES`."""
    levels = [plane]
    for _ in _BLOCK_SIDES[1:]:
        pairs_of_rows = np.add(levels[-1][::2], levels[-1][1::2], dtype=np.float32)
        levels.append((pairs_of_rows[:, ::2] + pairs_of_rows[:, 1::2]) * np.float32(0.25))
    return levels


def _square_statistics(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each square's mean, and (block sides, rows, columns) how far its farthest block lies off."""
    rows, columns = (size // SQUARE for size in plane.shape)

    def by_square(combine: np.ufunc, blocks: np.ndarray) -> np.ndarray:
        # Along Y first, which runs over whole rows at the speed of the memory.
        along_y = combine.reduce(blocks.reshape(rows, len(blocks) // rows, -1), axis=1)
        return np.asarray(combine.reduce(along_y.reshape(rows, columns, -1), axis=2))

    with np.errstate(invalid="ignore", over="ignore"):
        levels = _block_means(plane)
        means = by_square(np.add, levels[-1]) / (SQUARE // _BLOCK_SIDES[-1]) ** 2
        above = [by_square(np.maximum, blocks) - means for blocks in levels]
        below = [means - by_square(np.minimum, blocks) for blocks in levels]
    return means, np.maximum(above, below)
