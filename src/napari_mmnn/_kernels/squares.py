"""The statistics of an image's squares, by which empty glass is told from all else."""

import numpy as np

from napari_mmnn._kernels.compile import inlined_part, lean_kernel

SQUARE = 64
BLOCK_SIDES = (1, 2, 4, 8, 16)
_LEVELS = len(BLOCK_SIDES)


def square_statistics(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (C, Y, X) pixels in whole squares, the (C, rows, columns) means of the squares.

    Also (block sides, C, rows, columns): how far the farthest block's mean lies from its square's.
    A square with a NaN has NaN for both.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if pixels.dtype not in (np.uint8, np.uint16):  # each type costs a compilation
            pixels = pixels.astype(np.float32, copy=False)
        is_interleaved = pixels.strides[0] == pixels.itemsize
        groups = [pixels] if is_interleaved else np.split(pixels, len(pixels))
        sums = np.concatenate([_sums_of(group) for group in groups], axis=2)
        areas = np.square(BLOCK_SIDES, dtype=np.float32)[:, None, None, None]
        means = sums[2, 0] / SQUARE**2
        return means, np.maximum(sums[0] / areas - means, means - sums[1] / areas)


def _sums_of(pixels: np.ndarray) -> np.ndarray:
    """(3, block sides, C, rows, columns): see `_fill`."""
    channels, height, width = pixels.shape
    rows = np.require(np.moveaxis(pixels, 0, -1), requirements=("C", "W")).reshape(height, -1)
    dtype = np.uint16 if pixels.dtype == np.uint8 else np.float32  # 16 × 16 × 255 fits 16 bits
    room = np.zeros((_LEVELS, 4, width * channels), dtype)
    out = np.zeros((3, _LEVELS, channels, height // SQUARE, width // SQUARE), np.float32)
    _fill(rows, room, out)
    return out


@lean_kernel
def _fill(rows: np.ndarray, room: np.ndarray, out: np.ndarray) -> None:
    """`out[0]` gets each square's highest block sums, `out[1]` its lowest, `out[2, 0]` its sum.

    `rows` is (Y, X × C). For each side of block, `room` holds an even and an odd row of block
    sums, and the highest and lowest in each column so far. There is a sum for every pixel at which
    a block could start, though only those on the grid of blocks are used. That wastes additions,
    but lets each loop run over a whole row in vectors.
    """
    channels = out.shape[2]
    for y in range(len(rows)):
        _widen(rows[y], room[0, 2], room[0, 3], y % SQUARE == 0)
        # Every second row completes a row of blocks of 2, every fourth one of 4, and so on.
        level = 1
        while level < _LEVELS and (y + 1) % (1 << level) == 0:
            sums = room[level, (y >> level) % 2]
            if level == 1:
                _add_four(rows[y - 1], rows[y], channels, sums)
            else:
                _add_four(room[level - 1, 0], room[level - 1, 1], channels << (level - 1), sums)
            _widen(sums, room[level, 2], room[level, 3], y % SQUARE < 1 << level)
            level += 1
        if level == _LEVELS:
            _gather(room, y, out)


@inlined_part
def _add_four(upper: np.ndarray, lower: np.ndarray, shift: int, out: np.ndarray) -> None:
    """The sums of blocks twice as large: two rows, and the same two `shift` further along."""
    upper_right = upper[shift:]
    lower_right = lower[shift:]
    for x in range(len(upper_right)):
        out[x] = (upper[x] + lower[x]) + (upper_right[x] + lower_right[x])


@inlined_part
def _widen(values: np.ndarray, high: np.ndarray, low: np.ndarray, is_first: bool) -> None:
    if is_first:
        for x in range(len(values)):
            high[x] = low[x] = values[x]
    for x in range(len(values)):
        high[x] = values[x] if values[x] > high[x] else high[x]
        low[x] = values[x] if values[x] < low[x] else low[x]


@inlined_part
def _gather(room: np.ndarray, y: int, out: np.ndarray) -> None:
    """Add a finished row of the largest blocks to the squares; after their last, the extremes."""
    channels = out.shape[2]
    largest = _LEVELS - 1
    sums = room[largest, (y >> largest) % 2]
    row = y // SQUARE
    for column in range(out.shape[4]):
        for channel in range(channels):
            first = column * SQUARE * channels + channel
            stop = first + SQUARE * channels
            for x in range(first, stop, channels << largest):
                out[2, 0, channel, row, column] += sums[x]
            for level in range(_LEVELS if (y + 1) % SQUARE == 0 else 0):
                high, low = room[level, 2], room[level, 3]
                top, bottom = high[first], low[first]
                for x in range(first, stop, channels << level):
                    top = high[x] if high[x] > top else top
                    bottom = low[x] if low[x] < bottom else bottom
                out[0, level, channel, row, column] = top
                out[1, level, channel, row, column] = bottom
