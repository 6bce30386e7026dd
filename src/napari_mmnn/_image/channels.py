"""Several arrays as the channels of one image, without copying them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_mmnn._errors import MmnnError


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
