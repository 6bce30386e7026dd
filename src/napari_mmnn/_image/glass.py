"""Finding the parts of a slide that show only the noise of empty glass.

The slide is cut into squares of 64 pixels. Every pixel is read. In each square and channel, the
means over blocks of 1, 2, 4, 8 and 16 pixels are compared with the square's own mean. A square is
*empty* if no block differs by more than the noise of the glass allows, and if its mean is that of
the glass. Large blocks average the noise away, so they show even a cell that is fainter than it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_mmnn._image.tiles import corner_of, tile_at, tiles, within
from napari_mmnn._image.view import Box, Image
from napari_mmnn._kernels.squares import BLOCK_SIDES, SQUARE, square_statistics

SMALLEST_SLIDE = 2**23  # pixels; a camera's image is segmented sooner than its glass is surveyed
_CHUNK = (1, 1, 1024, 1024)
_LONGEST_OVERVIEW = 1024
_FEWEST_PROBES = 8
PROBE = (1, 1, 128, 128)  # a box of this size is enough to tell tissue from glass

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


def is_slide(image: Image) -> bool:
    return image.grid[:2] == (1, 1) and math.prod(image.grid) > SMALLEST_SLIDE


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
        if np.any(padding):
            pixels = np.pad(pixels, [(0, 0), *padding], "symmetric")
        means, extremes = square_statistics(pixels)
        is_empty = (means >= self.lowest[:, None, None]) & (means <= self.highest[:, None, None])
        is_empty &= (extremes <= self.limits[..., None, None]).all(axis=0)
        return np.asarray(is_empty.all(axis=0))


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


def mostly_tissue(probes: Iterator[np.ndarray], count: int) -> list[np.ndarray]:
    """Of (C, Y, X) boxes spread over a slide, the first `count` of tissue, and a few of glass.

    With hardly any tissue, more glass is kept, so that a few specks do not stand for the slide.
    """
    first = list(itertools.islice(probes, count))
    glass = find_glass(first)
    tissue: list[np.ndarray] = []
    empty: list[np.ndarray] = []
    for probe in itertools.chain(first, probes):
        (empty if is_glass(probe, glass) else tissue).append(probe)
        if len(tissue) == count:
            break
    return tissue + empty[: max(len(tissue) // 3, _FEWEST_PROBES - len(tissue))]


def is_glass(pixels: np.ndarray, glass: Glass | None) -> bool:
    """Whether (C, Y, X) pixels are mostly `glass`, or one colour that a scanner has filled in."""
    if (pixels == pixels[:, :1, :1]).all():
        return True
    return glass is not None and bool(glass.empty_squares(pixels).mean() > 0.5)


class GlassMap:
    """Which squares of a slide are empty. A part is read when it is first asked for."""

    def __init__(self, image: Image, glass: Glass) -> None:
        self.image = image
        self.glass = glass
        self._is_empty = np.zeros([-(-size // SQUARE) for size in image.grid[2:]], bool)
        self._is_known = np.zeros_like(self._is_empty)
        self._overview_step = -(-max(image.grid[2:]) // _LONGEST_OVERVIEW)
        self._overview_parts: dict[tuple[int, ...], np.ndarray] = {}

    def overview(self) -> Image | None:
        """Every few pixels of the slide, which spares a thumbnail from reading it all again.

        None unless the whole slide has been read by this process.
        """
        rows, columns = (range(0, size, _CHUNK[-1]) for size in self.image.grid[2:])
        if len(self._overview_parts) < len(rows) * len(columns):
            return None
        parts = [[self._overview_parts[0, 0, y, x] for x in columns] for y in rows]
        return replace(self.image, data=np.block(parts), axes="CYX", spacing={}, content=None)

    def empty_around(self, box: Box, reach: int) -> np.ndarray:
        """(rows, columns) of the squares that `box` touches: is all within `reach` pixels empty?"""
        around = -(-reach // SQUARE)
        first_row, first_column = (span.start // SQUARE - around for span in box[2:])
        stop_row, stop_column = (-(-span.stop // SQUARE) + around for span in box[2:])
        is_empty = self._empty(slice(first_row, stop_row), slice(first_column, stop_column))
        if is_empty.all() or not is_empty.any():  # as for most boxes
            return is_empty[around : len(is_empty) - around, around : is_empty.shape[1] - around]
        window = (2 * around + 1,) * 2
        neighbourhoods = np.lib.stride_tricks.sliding_window_view(is_empty, window)
        return np.asarray(neighbourhoods.all(axis=(2, 3)))

    def _empty(self, rows: slice, columns: slice) -> np.ndarray:
        """Squares beyond the border count as empty, since filters see a mirror image there."""
        is_empty = np.ones((rows.stop - rows.start, columns.stop - columns.start), bool)
        inside = tuple(
            slice(max(span.start, 0), min(span.stop, size))
            for span, size in zip((rows, columns), self._is_empty.shape, strict=True)
        )
        if not self._is_known[inside].all():
            in_pixels = (slice(span.start * SQUARE, span.stop * SQUARE) for span in inside)
            for part in tiles((slice(0, 1), slice(0, 1), *in_pixels), _CHUNK):
                self._read(tile_at(corner_of(part), _CHUNK, self.image.grid))
        is_empty[within(inside, (rows, columns))] = self._is_empty[inside]
        return is_empty

    def _read(self, chunk: Box) -> None:
        squares = tuple(slice(span.start // SQUARE, -(-span.stop // SQUARE)) for span in chunk[2:])
        if not self._is_known[squares].all():
            corner = corner_of(chunk)
            pixels = self.image.read(chunk)[:, 0, 0]
            step = self._overview_step
            y, x = (slice(-start % step, None, step) for start in corner[2:])
            self._overview_parts[corner] = pixels[:, y, x].copy()
            self._is_empty[squares] = self.glass.empty_squares(pixels)
            self._is_known[squares] = True  # last, since other threads look


@dataclass(frozen=True, eq=False)
class _Noise:
    """`means` is (C, squares). `deviations` and `extremes` are (block sides, C)."""

    means: np.ndarray
    deviations: np.ndarray
    extremes: np.ndarray


def _noise_of(sample: np.ndarray) -> _Noise | None:
    """None for a box with any structure, and for one that the scanner has filled with one value."""
    means, square_extremes = square_statistics(sample)
    extremes = square_extremes.max(axis=(2, 3))
    with np.errstate(invalid="ignore", over="ignore"):
        residuals = sample - means.repeat(SQUARE, axis=1).repeat(SQUARE, axis=2)
        block_means = _block_means(np.ascontiguousarray(residuals))
        deviations = np.array([blocks.std(axis=(1, 2), dtype=float) for blocks in block_means])
    is_fine_grained = (deviations[-1] <= _COARSEST_NOISE * deviations[0]).all()
    has_no_outlier = (extremes <= _LARGEST_IN_SAMPLE * deviations).all()
    if not (is_fine_grained and has_no_outlier and deviations.any()):
        return None
    return _Noise(means.reshape(len(means), -1), deviations, extremes)


def _block_means(pixels: np.ndarray) -> list[np.ndarray]:
    """The (C, Y, X) pixels, and then their means over blocks of each of the other `BLOCK_SIDES`."""
    levels = [pixels]
    for _ in BLOCK_SIDES[1:]:
        pairs_of_rows = levels[-1][:, ::2] + levels[-1][:, 1::2]
        levels.append((pairs_of_rows[..., ::2] + pairs_of_rows[..., 1::2]) / 4)
    return levels
