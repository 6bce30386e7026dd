"""The same picture in another colour mode: grey or RGB, with or without an opaque alpha."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image

PATCH_SIDE = 256


def in_colour_mode(image: Image, channel_count: int) -> Image:
    """The image with `channel_count` channels if that loses nothing, and otherwise as it is.

    A lazy image is judged by its middle, and each block is checked when it is read.
    """
    have = image.channel_count
    # Pictures have 8 or 16 bits, and channels with names are stains.
    is_picture = image.dtype in (np.uint8, np.uint16) and len(image.channels) < 2
    if have == channel_count or not is_picture or max(have, channel_count) > 4:
        return image
    # Grey is more often one stain of several than a picture that was once saved as RGB.
    if have < 3 and channel_count > have:
        return image
    at = image.axes.index("C")
    if not _fits(_middle(image) if image.lazy else image.data, at, channel_count):
        return image
    if image.lazy:
        import dask.array as da

        whole = da.asarray(image.data).rechunk({at: -1})
        chunks = (*whole.chunks[:at], (channel_count,), *whole.chunks[at + 1 :])
        meta = np.empty((0,) * whole.ndim, image.dtype)
        data = whole.map_blocks(_checked, at, channel_count, chunks=chunks, meta=meta)
    else:
        data = _converted(image.data, at, channel_count)
    return replace(image, data=data, content=None, channels=())


def _middle(image: Image) -> np.ndarray:
    def part(axis: str) -> slice:
        half, middle = PATCH_SIDE // 2 if axis in "YX" else 1, image.size(axis) // 2
        return slice(None) if axis == "C" else slice(max(middle - half, 0), middle + half)

    return np.asarray(image.data[tuple(map(part, image.axes))], image.dtype)


def _fits(data: Any, at: int, count: int) -> bool:
    channels = np.moveaxis(data, at, 0)
    if len(channels) in (2, 4):
        if channels[-1].min() < np.iinfo(data.dtype).max:
            return False
        channels = channels[:-1]
    return count >= 3 or (count == 1 and all((other == channels[0]).all() for other in channels))


def _converted(data: Any, at: int, count: int) -> np.ndarray:
    channels = np.moveaxis(data, at, 0)
    if count > len(channels):
        alpha = np.full_like(channels[:1], np.iinfo(data.dtype).max)
        channels = np.concatenate([channels, alpha])
    return np.moveaxis(channels[:count], 0, at)


def _checked(block: np.ndarray, at: int, count: int) -> np.ndarray:
    if block.size and not _fits(block, at, count):
        raise MmnnError(
            f"The model takes {count} channel(s), and this image has {block.shape[at]} that "
            "are more than a colour mode: give it an image like those it was trained on."
        )
    return _converted(block, at, count)
