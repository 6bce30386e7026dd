"""Several arrays as the channels of one image, and some channels of an image as another."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image


class Channels:
    """C comes first, and is indexed by a slice."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        if len({tuple(array.shape) for array in arrays}) > 1:
            raise MmnnError("The channels differ in shape: choose layers of one shape.")
        self.arrays = list(arrays)
        self.shape = (len(arrays), *arrays[0].shape)
        self.dtype = np.result_type(*(array.dtype for array in arrays))

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([np.asarray(array[index[1:]]) for array in self.arrays[index[0]]])


def one_channel(array: Any, axis: int, channel: int) -> Any:
    """The array without its channel axis; it stays lazy if it was."""
    if not isinstance(array, np.ndarray):
        import dask.array as da

        array = da.asarray(array)
    return array[(*[slice(None)] * axis, channel)]


def some_channels(image: Image, order: tuple[int, ...]) -> Image:
    """The image with these channels alone, in this order. It stays lazy if it was."""
    if order == tuple(range(image.channel_count)):
        return image
    return replace(
        image,
        data=_taken(image.data, image.axes.index("C"), order),
        channels=tuple(image.channels[c] for c in order) if image.channels else (),
        content=image.content and (image.content, order),
    )


def _taken(array: Any, axis: int, order: tuple[int, ...]) -> Any:
    if not isinstance(array, np.ndarray):
        return _SomeChannels(array, axis, order)
    step = order[1] - order[0] if len(order) > 1 else 1
    if order != tuple(range(order[0], order[-1] + step, step)):
        return array.take(order, axis)
    stop = order[-1] + step
    return array[(*[slice(None)] * axis, slice(order[0], stop if stop >= 0 else None, step))]


class _SomeChannels:
    """Reads only the chosen channels of a lazy array. It is indexed by a slice for every axis."""

    def __init__(self, array: Any, axis: int, order: tuple[int, ...]) -> None:
        self.array, self.axis, self.order, self.dtype = array, axis, order, array.dtype
        self.shape = (*array.shape[:axis], len(order), *array.shape[axis + 1 :])

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        before, after = index[: self.axis], index[self.axis + 1 :]
        blocks = [self.array[*before, c : c + 1, *after] for c in self.order[index[self.axis]]]
        return np.concatenate(blocks, self.axis)
