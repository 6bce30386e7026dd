"""The colours of objects: one for each, or those of one column of their table."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._image.view import Box
from napari_mmnn._objects.counted import Objects

if TYPE_CHECKING:
    import pandas as pd

_LEVELS = 64
_NEIGHBOURS = (np.s_[..., 1:], np.s_[..., :-1]), (np.s_[..., 1:, :], np.s_[..., :-1, :])
_MOST_REMEMBERED = 100_000  # objects that are gone, and that an undo may bring back


class LastingColours:
    """Numbers colours so that an object keeps its own when a correction renumbers the ids.

    An object is known by its size and centroid. New ones get the next numbers in turn, so the
    parts of a split object differ in a palette whose neighbouring colours do.
    """

    def __init__(self) -> None:
        self._keys = np.empty(0, np.uint64)
        self._numbers = np.empty(0, np.int64)
        self._next = 0

    def numbers_for(self, table: "pd.DataFrame") -> np.ndarray:
        """For each row of an objects' table."""
        import pandas as pd

        columns = [name for name in ("pixels", "t", "z (px)", "y (px)", "x (px)") if name in table]
        hashes = pd.util.hash_pandas_object(table[columns].round(3), index=False).to_numpy()
        rows, keys = pd.factorize(hashes)
        known_at = pd.Index(self._keys).get_indexer(pd.Index(keys))
        is_new = known_at < 0
        numbers = np.empty(len(keys), np.int64)
        numbers[~is_new] = self._numbers[known_at[~is_new]]
        numbers[is_new] = self._next + np.arange(is_new.sum())
        self._next += int(is_new.sum())

        gone = np.setdiff1d(np.arange(len(self._keys)), known_at)[:_MOST_REMEMBERED]
        self._keys = np.append(keys, self._keys[gone])
        self._numbers = np.append(numbers, self._numbers[gone])
        return np.asarray(numbers[rows])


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
        for here, beside in _NEIGHBOURS:
            drawn[here][(ids[here] != ids[beside]) & (ids[beside] > 0)] = 0
        return drawn

    return read, dict(enumerate(colours, 1))
