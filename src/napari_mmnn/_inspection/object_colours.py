"""Objects drawn in the colours of one column of their table."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._image.view import Box
from napari_mmnn._objects.counted import Objects

if TYPE_CHECKING:
    import pandas as pd

_LEVELS = 64
_NEIGHBOURS = (np.s_[..., 1:], np.s_[..., :-1]), (np.s_[..., 1:, :], np.s_[..., :-1, :])


def coloured_by(
    objects: Objects, column: "pd.Series", named: Mapping[str, str]
) -> tuple[Callable[[Box], np.ndarray], dict[int, str]]:
    """A reader of boxes, and the colour of each value that it gives.

    Numbers run from dark blue to yellow between their 1st and 99th percentiles, and a missing one
    is grey. Words get the colours in `named`, or ones of their own.
    """
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    values = column.to_numpy()
    if values.dtype.kind in "fiu" and np.isfinite(values).any():
        low, high = np.nanpercentile(values, (1, 99))
        scaled = np.clip((values - low) / ((high - low) or 1), 0, 1) * (_LEVELS - 1)
        levels = np.nan_to_num(np.rint(scaled), nan=_LEVELS)
        colours = [*map(to_hex, colormaps["viridis"](np.linspace(0, 1, _LEVELS))), "#888888"]
    else:
        words, levels = np.unique(values.astype(str), return_inverse=True)
        colours = [named.get(w) or to_hex(colormaps["tab10"](k % 10)) for k, w in enumerate(words)]
    table = np.append(0, levels + 1).astype(np.uint32)

    def read(box: Box) -> np.ndarray:
        ids = objects.ids_in(box)
        drawn = table[ids]
        # A gap keeps two that touch apart, even where they have one colour.
        for own, other in _NEIGHBOURS:
            drawn[own][(ids[own] != ids[other]) & (ids[other] > 0)] = 0
        return drawn

    return read, dict(enumerate(colours, 1))
