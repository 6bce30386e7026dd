"""An array in an image's axes whose values are made box by box, as they are read."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_mmnn._image.sparse import stepped
from napari_mmnn._image.tiles import shape_of, tiles
from napari_mmnn._image.view import GRID_AXES, Box, Image, rearrange

_TILE = (1, 16, 1024, 1024)


class BoxArray:
    """`make` gives a box's (T, Z, Y, X) values. It is indexed by integers and forward slices."""

    def __init__(self, make: Callable[[Box], np.ndarray], image: Image, dtype: DTypeLike) -> None:
        self._make = make
        self._axes = image.label_axes
        self.shape = image.label_shape
        self.dtype = np.dtype(dtype)
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        at = next((k for k, part in enumerate(index) if part is Ellipsis), len(index))
        before = index[:at]
        after = index[at + 1 :]
        index = (*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after)
        picked = [range(size)[part] for part, size in zip(index, self.shape, strict=True)]
        spans = [range(part, part + 1) if isinstance(part, int) else part for part in picked]
        if any(span.step < 0 for span in spans):
            raise IndexError("give slices that go forwards")
        along = dict(zip(self._axes, spans, strict=True))
        spans = [along.get(axis, range(1)) for axis in GRID_AXES]
        out = np.zeros(list(map(len, spans)), self.dtype)
        if out.size:
            whole = tuple(slice(span[0], span[-1] + 1) for span in spans)
            for box in tiles(whole, _TILE):
                held, given = stepped(box, whole, [span.step for span in spans])
                if all(shape_of(held)):
                    out[held] = self._make(box)[given]
        kept = tuple(0 if isinstance(part, int) else slice(None) for part in picked)
        return np.asarray(rearrange(out, GRID_AXES, self._axes)[kept])
