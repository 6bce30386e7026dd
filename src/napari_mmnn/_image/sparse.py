"""An array that stores only the tiles that were written to: paint on an image of any size."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from napari_mmnn._image.tiles import checksum, corner_of, overlap, shape_of, tile_at, tiles, within
from napari_mmnn._image.view import Box

SIDE = 256
_versions = itertools.count(1)


class SparseArray:
    """Zero wherever nothing was written. It is indexed by slices and integers, or by coordinates.

    A write replaces the tiles that it touches and never changes one, so a `copy` is cheap, and
    safe to read on another thread. Two arrays with one `version` hold the same values.
    """

    def __init__(self, shape: Sequence[int], dtype: Any) -> None:
        self.shape, self.dtype = tuple(int(size) for size in shape), np.dtype(dtype)
        widest = np.argsort(self.shape, kind="stable")[-2:]
        self.tile = tuple(SIDE if axis in widest else 1 for axis in range(self.ndim))
        self.version = 0
        self._tiles: dict[tuple[int, ...], np.ndarray] = {}

    @classmethod
    def of(cls, array: Any, like: "SparseArray | None" = None) -> "SparseArray":
        """Tiles that are as in `like` share its memory."""
        sparse = cls(array.shape, array.dtype)
        if like is not None and (like.shape, like.dtype) == (sparse.shape, sparse.dtype):
            sparse = like.copy()
        for box in tiles(tuple(slice(0, size) for size in sparse.shape), sparse.tile):
            corner, values = corner_of(box), np.asarray(array[box])
            if not np.array_equal(values, sparse._tiles.get(corner, ())):
                sparse._write(corner, ..., values)
        return sparse

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def blank(self) -> bool:
        return not self._tiles

    def digest(self) -> int:
        """The same for the same values, however they came about."""
        return hash(tuple((corner_of(box), checksum(values)) for box, values in self.blocks()))

    def to_saved(self) -> dict[str, np.ndarray]:
        blocks = list(self.blocks())
        corners = np.array([corner_of(box) for box, _ in blocks], np.int64)
        flat = [np.empty(0, self.dtype), *(values.ravel() for _, values in blocks)]
        layout = np.vstack([self.shape, self.tile, corners.reshape(-1, self.ndim)])
        return {"layout": layout, "values": np.concatenate(flat)}

    @classmethod
    def from_saved(cls, layout: np.ndarray, values: np.ndarray) -> "SparseArray":
        shape, tile, *corners = layout.tolist()
        sparse, start = cls(shape, values.dtype), 0
        for box in (tile_at(corner, tile, shape) for corner in corners):
            stop = start + math.prod(shape_of(box))
            sparse[box], start = values[start:stop].reshape(shape_of(box)), stop
        return sparse

    def copy(self) -> "SparseArray":
        twin = SparseArray(self.shape, self.dtype)
        twin._tiles, twin.version = dict(self._tiles), self.version
        return twin

    def blocks(self) -> Iterator[tuple[Box, np.ndarray]]:
        """Each tile that holds anything but zeros, in order, with its place."""
        for corner, values in sorted(self._tiles.items(), key=lambda item: item[0]):
            yield tile_at(corner, self.tile, self.shape), values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        if (places := self._coordinates(index)) is not None:
            values = np.zeros(places[0].shape, self.dtype)
            for corner, members, inside in self._by_tile(places):
                if corner in self._tiles:
                    values.flat[members] = self._tiles[corner][inside]
            return values
        box, rest = self._box(index)
        # Only the pixels asked for are laid out, so that a whole slide can be read in steps.
        steps = [abs(part.step or 1) if isinstance(part, slice) else 1 for part in rest]
        block = np.zeros(
            [-(-n // k) for n, k in zip(shape_of(box), steps, strict=True)], self.dtype
        )
        for place, values in self._near(box):
            if shared := overlap(place, box):
                held, given = stepped(shared, box, steps)
                block[held] = values[within(shared, place)][given]
        signs = (p if p == 0 else slice(None, None, -1 if (p.step or 1) < 0 else 1) for p in rest)
        return block[tuple(signs)]

    def __setitem__(self, index: Any, values: Any) -> None:
        if (places := self._coordinates(index)) is not None:
            flat = np.broadcast_to(values, places[0].shape).ravel()
            for corner, members, inside in self._by_tile(places):
                self._write(corner, inside, flat[members])
            return
        box, rest = self._box(index)
        block = self[box]
        block[rest] = values
        for part in tiles(box, self.tile):
            place = tile_at([span.start for span in part], self.tile, self.shape)
            self._write(
                tuple(span.start for span in place), within(part, place), block[within(part, box)]
            )

    def _write(self, corner: tuple[int, ...], index: Any, values: np.ndarray) -> None:
        if corner not in self._tiles and not values.any():
            return
        tile = self[tile_at(corner, self.tile, self.shape)]
        tile[index] = values
        tile.flags.writeable = False
        if tile.any():
            self._tiles[corner] = tile
        else:
            self._tiles.pop(corner, None)
        self.version = next(_versions)

    def _near(self, box: Box) -> Iterator[tuple[Box, np.ndarray]]:
        """Goes through the box's tiles or the stored ones, whichever are fewer."""
        starts = [
            range(span.start - span.start % step, span.stop, step)
            for span, step in zip(box, self.tile, strict=True)
        ]
        stored = self._tiles
        few = math.prod(map(len, starts)) < len(stored)
        for corner in itertools.product(*starts) if few else list(stored):
            if (values := stored.get(corner)) is not None:
                yield tile_at(corner, self.tile, self.shape), values

    def _box(self, index: Any) -> tuple[Box, tuple[Any, ...]]:
        """The box that an index touches, and the same index within that box."""
        index = index if isinstance(index, tuple) else (index,)
        at = next((k for k, part in enumerate(index) if part is Ellipsis), len(index))
        before, after = index[:at], index[at + 1 :]
        index = (*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after)
        box: list[slice] = []
        rest: list[Any] = []
        for part, size in zip(index, self.shape, strict=True):
            picked = range(size)[part]
            if isinstance(picked, int):
                box.append(slice(picked, picked + 1))
                rest.append(0)
            else:
                ends = (picked[0], picked[-1]) if picked else (0, -1)
                box.append(slice(min(ends), max(ends) + 1) if picked else slice(0, 0))
                rest.append(slice(None, None, picked.step))
        return tuple(box), tuple(rest)

    def _coordinates(self, index: Any) -> tuple[np.ndarray, ...] | None:
        parts = index if isinstance(index, tuple) else (index,)
        if not any(isinstance(part, np.ndarray | list) and np.ndim(part) for part in parts):
            return None
        if len(parts) != self.ndim or any(np.asarray(p).dtype.kind not in "iu" for p in parts):
            raise IndexError("give whole-number coordinates along every axis")
        places = np.broadcast_arrays(*parts)
        if any(((p < 0) | (p >= size)).any() for p, size in zip(places, self.shape, strict=True)):
            raise IndexError("a coordinate is outside the array")
        return tuple(places)

    def _by_tile(
        self, places: tuple[np.ndarray, ...]
    ) -> Iterator[tuple[tuple[int, ...], np.ndarray, tuple[np.ndarray, ...]]]:
        flat = np.stack([place.ravel() for place in places]).astype(np.int64)
        cells, inside = np.divmod(flat, np.array(self.tile)[:, None])
        owner = np.ravel_multi_index(tuple(cells), -(-np.array(self.shape) // self.tile))
        order = np.argsort(owner, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
            if members.size:
                corner = tuple((cells[:, members[0]] * self.tile).tolist())
                yield corner, members, tuple(inside[:, members])


def stepped(inner: Box, outer: Box, steps: Sequence[int]) -> tuple[Box, Box]:
    """Of every `steps`-th pixel of `outer`, those in `inner`: indices into them, and into it."""
    held, given = [], []
    for span, whole, step in zip(inner, outer, steps, strict=True):
        first, last = (-(-(at - whole.start) // step) for at in (span.start, span.stop))
        held.append(slice(first, last))
        given.append(slice(whole.start + first * step - span.start, None, step))
    return tuple(held), tuple(given)
