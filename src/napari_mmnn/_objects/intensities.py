"""Each object's intensities in every channel, added up from those of its pieces.

"Sums" are a (5, channels, n) array. Its rows are the number of finite values, their total, their
squared deviations from their mean, their minimum and their maximum.
"""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._image.tiles import corner_of, tiles
from napari_mmnn._image.view import Image
from napari_mmnn._objects.blocks import Block, pixels_of

_READ_TILE = (1, 16, 2048, 2048)
_COUNT, _TOTAL, _SQUARES, _MINIMUM, _MAXIMUM = range(5)


def piece_sums(image: Image, block: Block) -> np.ndarray:
    """The sums of each of a block's pieces."""
    parts = []
    for box in tiles(block.box, _READ_TILE):
        runs = block.runs(np.arange(1, len(block) + 1), box).inside(box)
        if not len(runs.ids):
            continue
        runs = runs.take(np.argsort(runs.ids, kind="stable"))
        channels = image.read(box)[:, 0]
        _, z, y, x = corner_of(box)
        starts = np.ravel_multi_index((runs.z - z, runs.y - y, runs.start - x), channels.shape[1:])
        lengths = runs.stop - runs.start
        pixels = pixels_of(starts, lengths)
        first_runs = np.flatnonzero(np.diff(runs.ids, prepend=0))
        first_pixels = (np.cumsum(lengths) - lengths)[first_runs]
        sums = [
            _segment_sums(channel.reshape(-1)[pixels].astype(float), first_pixels)
            for channel in channels
        ]
        parts.append((runs.ids[first_runs] - 1, np.stack(sums, axis=1)))
    return pooled(parts, image.channel_count, len(block))


def _segment_sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """(5, segments), for the segments of `values` that begin at `starts`."""
    sizes = np.diff(starts, append=len(values))
    finite = np.isfinite(values)
    count = sizes
    zero_filled = values
    if not finite.all():
        count = np.add.reduceat(finite, starts, dtype=np.int64)
        zero_filled = np.where(finite, values, 0)
        values = np.where(finite, values, np.nan)
    total = np.add.reduceat(zero_filled, starts)
    deviations = (zero_filled - np.repeat(total / np.maximum(count, 1), sizes)) * finite
    squares = np.add.reduceat(deviations * deviations, starts)
    minimum = np.fmin.reduceat(values, starts)
    maximum = np.fmax.reduceat(values, starts)
    return np.array([count, total, squares, minimum, maximum])


def pooled(parts: Sequence[tuple[np.ndarray, np.ndarray]], channels: int, count: int) -> np.ndarray:
    """The sums of `count` wholes. Each of `parts` has the whole of each piece, and their sums.

    Squared deviations pool as Σ (squares + n × (the piece's mean - the whole's mean)²), which
    loses no digits where the mean is large.
    """
    result = np.zeros((5, channels, count))
    result[_MINIMUM:] = np.nan
    for channel in range(channels):
        number, total, squares, minimum, maximum = result[:, channel]
        for wholes, sums in parts:
            np.add.at(number, wholes, sums[_COUNT, channel])
            np.add.at(total, wholes, sums[_TOTAL, channel])
            np.fmin.at(minimum, wholes, sums[_MINIMUM, channel])
            np.fmax.at(maximum, wholes, sums[_MAXIMUM, channel])
        for wholes, sums in parts:
            piece_count = sums[_COUNT, channel]
            piece_mean = sums[_TOTAL, channel] / np.maximum(piece_count, 1)
            offset = piece_mean - total[wholes] / np.maximum(number[wholes], 1)
            np.add.at(squares, wholes, sums[_SQUARES, channel] + piece_count * offset * offset)
    return result


def statistics(sums: np.ndarray) -> dict[str, np.ndarray]:
    """(channels, n) values by name. They take over the memory of `sums`, which is overwritten."""
    count, total, squares, minimum, maximum = sums
    count[count == 0] = np.nan
    deviation = np.sqrt(np.divide(squares, count, out=squares), out=squares)
    mean = np.divide(total, count, out=count)
    return {"mean": mean, "total": total, "sd": deviation, "min": minimum, "max": maximum}


def channel_suffixes(image: Image) -> list[tuple[str, str]]:
    """The ends of each channel's headings: by its number, and by its name if that is unique."""
    count = image.channel_count
    numbered = [f" c{channel}" if count > 1 else "" for channel in range(count)]
    named = [f" {name}" for name in image.channels] or numbered
    taken = [*named, *numbered, " "]
    return [
        (number, name if taken.count(name) == 1 else number)
        for number, name in zip(numbered, named, strict=True)
    ]
