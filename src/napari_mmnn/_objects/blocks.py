"""Run-length encoding of the objects in a box, so that memory grows with outlines and not areas.

A piece is the part of an object, or of a watershed basin, that lies in one box. A run is a row of
its pixels along X.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_mmnn._image.tiles import corner_of, shape_of
from napari_mmnn._image.view import Box

FULL_CONFIDENCE = 256  # confidence is summed in whole steps, which add up alike in any order
MISSING_CLASS = 2**31 - 1  # of pixels that are NaN: neither object nor background


class Runs(NamedTuple):
    """In the image's coordinates. `stop` is past the last pixel."""

    z: np.ndarray
    y: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    ids: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Runs":
        return Runs(*(column[which] for column in self))

    def inside(self, box: Box) -> "Runs":
        _, slices, rows, columns = box
        start = np.maximum(self.start, columns.start)
        stop = np.minimum(self.stop, columns.stop)
        kept = (start < stop) & (self.y >= rows.start) & (self.y < rows.stop)
        kept &= (self.z >= slices.start) & (self.z < slices.stop)
        return self._replace(start=start, stop=stop).take(kept)

    def draw(self, out: np.ndarray, box: Box) -> None:
        """Write the ids into `out`, which is contiguous and holds `box`."""
        runs = self.inside(box)
        _, z, y, x = corner_of(box)
        *_, height, width = out.shape
        lengths = runs.stop - runs.start
        firsts = ((runs.z - z) * height + runs.y - y) * width + runs.start - x
        out.reshape(-1)[pixels_of(firsts, lengths)] = np.repeat(runs.ids, lengths)


def all_runs(parts: Sequence[Runs]) -> Runs:
    none = [Runs(*np.empty((5, 0), np.int64))]
    return Runs(*map(np.concatenate, zip(*(parts or none), strict=True)))


def pixels_of(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The flat index of every pixel of the runs, in order."""
    lengths = lengths.astype(np.int64)
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


@dataclass(frozen=True, eq=False)
class Block:
    """One time point of `box`. Its pieces count from 0.

    `starts`, `lengths` and `pieces` describe the runs, in raster order. The other arrays describe
    the pieces: `low` and `high` are their first and last (Z, Y, X) within the box, and objects
    are numbered in the order of `keys`. Learned pieces have their pixels' summed `confidence`.
    """

    box: Box
    starts: np.ndarray
    lengths: np.ndarray
    pieces: np.ndarray
    classes: np.ndarray
    sizes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    keys: np.ndarray
    confidence: np.ndarray | None = None

    @classmethod
    def of(cls, box: Box, ids: np.ndarray, classes: np.ndarray | int = 1) -> "Block":
        """A piece for each value of `ids` above 0, in their order. `classes` is an image too."""
        shape = shape_of(box)[1:]
        flat = ids.reshape(-1)
        # A run starts where the id changes, and at the start of each row.
        changes = np.empty(flat.size, bool)
        np.not_equal(flat[1:], flat[:-1], out=changes[1:])
        changes[:: shape[-1]] = True
        starts = np.flatnonzero(changes)
        lengths = np.diff(starts, append=flat.size)
        kept = flat[starts] > 0
        starts = starts[kept]
        lengths = lengths[kept]

        _, first, pieces = np.unique(flat[starts], return_index=True, return_inverse=True)
        places = np.array(np.unravel_index(starts, shape))
        low = places[:, first]
        high = low.copy()
        for axis, along in enumerate(places):
            np.minimum.at(low[axis], pieces, along)
            np.maximum.at(high[axis], pieces, along + (lengths - 1) * (axis == 2))
        piece_classes = np.broadcast_to(classes, ids.shape).flat[starts[first]]
        sizes = np.bincount(pieces, lengths, len(first))
        columns = starts, lengths, pieces, piece_classes, sizes, low.T, high.T
        keys = raster_order(places[:, first].T + corner_of(box)[1:])
        return cls(box, *map(_compact, columns), keys)  # type: ignore[call-arg]

    @classmethod
    def empty(cls, box: Box) -> "Block":
        corner = tuple(slice(span.start, span.start + 1) for span in box)
        return replace(cls.of(corner, np.zeros((1, 1, 1), np.uint8)), box=box)

    def __len__(self) -> int:
        return len(self.sizes)

    def runs(self, values: np.ndarray, near: Box | None = None) -> Runs:
        """The runs of the pieces whose value is not 0. With `near`, only in that box's rows."""
        shape = shape_of(self.box)[1:]
        corner = corner_of(self.box)[1:]
        part = slice(None) if near is None else self._runs_in_rows_of(near)
        ids = values[self.pieces[part]]
        kept = ids != 0
        line, x = np.divmod(self.starts[part][kept].astype(np.int64), shape[2])
        z, y = np.divmod(line, shape[1])
        x += corner[2]
        return Runs(z + corner[0], y + corner[1], x, x + self.lengths[part][kept], ids[kept])

    def _runs_in_rows_of(self, box: Box) -> slice:
        """The runs from the first row of `box` to its last, found by bisection."""
        _, depth, height, width = shape_of(self.box)
        _, z, y, _ = corner_of(self.box)
        first_row = max(box[1].start - z, 0) * height + max(box[2].start - y, 0)
        past_last_row = (min(box[1].stop - z, depth) - 1) * height + box[2].stop - y
        return slice(*np.searchsorted(self.starts, [first_row * width, past_last_row * width]))

    def drawn(self, values: np.ndarray, box: Box | None = None) -> np.ndarray:
        """(Z, Y, X): each piece's value, and 0 elsewhere."""
        out = np.zeros(shape_of(box or self.box)[1:], values.dtype)
        self.runs(values, box).draw(out, box or self.box)
        return out

    def sums(self, values: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
        """Of (Z, Y, X) values over each piece; 0 for those that are not `wanted`."""
        kept = slice(None) if wanted is None else wanted[self.pieces]
        lengths = self.lengths[kept]
        in_runs = values.reshape(-1)[pixels_of(self.starts[kept], lengths)]
        return np.bincount(np.repeat(self.pieces[kept], lengths), in_runs, len(self))

    def pieces_at(self, places: np.ndarray) -> np.ndarray:
        """The piece at each of (n, 3) places in the box, or -1."""
        if not len(self):
            return np.full(len(places), -1)
        inside = places - corner_of(self.box)[1:]
        flat = np.ravel_multi_index(tuple(inside.T), shape_of(self.box)[1:])
        run = np.searchsorted(self.starts, flat, side="right") - 1
        hit = (run >= 0) & (flat - self.starts[run] < self.lengths[run])
        return np.where(hit, self.pieces[run].astype(np.int64), -1)


def raster_order(places: np.ndarray) -> np.ndarray:
    """Numbers that sort (n, 3) places by Z, then Y, then X, and stay below 2⁶²."""
    return np.asarray(places @ np.array([2**46, 2**23, 1], np.int64))


def _compact(values: np.ndarray) -> np.ndarray:
    """In the smallest of three integer types that holds them."""
    largest = int(values.max(initial=0))
    return values.astype(np.uint16 if largest < 2**16 else np.uint32 if largest < 2**32 else int)
