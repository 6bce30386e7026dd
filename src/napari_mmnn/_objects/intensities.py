"""Each object's intensities in every channel, added up from those of its pieces."""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._image.tiles import corner_of, tiles
from napari_mmnn._image.view import Image
from napari_mmnn._objects.blocks import Block, pixels_of
from napari_mmnn._objects.partition import Partition

_READ = (1, 16, 2048, 2048)


def piece_sums(image: Image, block: Block) -> np.ndarray:
    """(5, channels, pieces): the count of finite values, their sum, scatter, least and greatest."""
    parts = []
    for box in tiles(block.box, _READ):
        runs = block.runs(np.arange(1, len(block) + 1), box).inside(box)
        if not len(runs.ids):
            continue
        runs = runs.take(np.argsort(runs.ids, kind="stable"))
        pixels, lengths = image.read(box)[:, 0], runs.stop - runs.start
        firsts = np.ravel_multi_index(
            tuple(at - zero for at, zero in zip(runs, corner_of(box)[1:], strict=False)),
            pixels.shape[1:],
        )
        where = pixels_of(firsts, lengths)
        new = np.flatnonzero(np.diff(runs.ids, prepend=0))
        starts = (np.cumsum(lengths) - lengths)[new]
        sums = [_sums(channel.reshape(-1)[where].astype(float), starts) for channel in pixels]
        parts.append((runs.ids[new] - 1, np.stack(sums, axis=1)))
    return pooled(parts, image.channel_count, len(block))


def _sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    sizes = np.diff(starts, append=len(values))
    known, count = values, sizes
    if not (finite := np.isfinite(values)).all():
        values, known = np.where(finite, values, np.nan), np.where(finite, values, 0)
        count = np.add.reduceat(finite, starts, dtype=np.int64)
    total = np.add.reduceat(known, starts)
    off = (known - np.repeat(total / np.maximum(count, 1), sizes)) * finite
    scatter = np.add.reduceat(off * off, starts)
    return np.array(
        [count, total, scatter, np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    )


def pooled(parts: Sequence[tuple[np.ndarray, np.ndarray]], channels: int, count: int) -> np.ndarray:
    """The sums of `count` wholes, from (whole of each part, sums of the parts)."""
    out = np.zeros((5, channels, count))
    out[3:] = np.nan
    for c in range(channels):
        number, total, scatter, least, most = out[:, c]
        for whole, sums in parts:
            np.add.at(number, whole, sums[0, c])
            np.add.at(total, whole, sums[1, c])
            np.fmin.at(least, whole, sums[3, c])
            np.fmax.at(most, whole, sums[4, c])
        for whole, sums in parts:
            off = sums[1, c] / np.maximum(sums[0, c], 1) - total[whole] / np.maximum(
                number[whole], 1
            )
            np.add.at(scatter, whole, sums[2, c] + sums[0, c] * off * off)
    return out


def intensity_measures(
    objects: Partition, sums: Sequence[np.ndarray], image: Image
) -> dict[str, np.ndarray]:
    """`sums` has the `piece_sums` of each block that `objects.owned` gives."""
    parts = [(owner, own) for (_, owner), own in zip(objects.owned(), sums, strict=True)]
    whole = pooled(parts, image.channel_count, objects.count + 1)[..., 1:]
    columns: dict[str, np.ndarray] = {}
    for c, (numbered, named) in enumerate(channel_suffixes(image)):
        number, total, scatter, least, most = whole[:, c]
        number[number == 0] = np.nan
        np.sqrt(np.divide(scatter, number, out=scatter), out=scatter)
        mean = np.divide(total, number, out=number)
        for suffix in (numbered, named):
            columns |= {f"mean intensity{suffix}": mean, f"total intensity{suffix}": total}
        for name, values in (("sd", scatter), ("min", least), ("max", most)):
            columns[f"{name} intensity{named}"] = values
    return columns


def channel_suffixes(image: Image) -> list[tuple[str, str]]:
    """Each channel's by number, which every table has, and by name where it has its own."""
    count = image.channel_count
    numbered = [f" c{c}" if count > 1 else "" for c in range(count)]
    named = [f" {name}" for name in image.channels] or numbered
    taken = [*named, *numbered, " "]
    return [
        (number, name if taken.count(name) == 1 else number)
        for number, name in zip(numbered, named, strict=True)
    ]
