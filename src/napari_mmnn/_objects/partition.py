"""The pieces of all blocks, joined into objects."""

from collections.abc import Iterator, Sequence

import numpy as np

from napari_mmnn._image.tiles import corner_of, shape_of
from napari_mmnn._image.view import Box
from napari_mmnn._objects.blocks import FULL_CONFIDENCE, Block


class Partition:
    """Objects count from 1, by time point, class and place. Arrays have a row for each.

    `groups` names the object of every piece of every block, in any numbering, or is -1 for none.
    `owner` then has each piece's object, or 0.
    `low` and `high` are an object's first and last (T, Z, Y, X).
    """

    def __init__(self, grid: Sequence[int], blocks: Sequence[Block], groups: np.ndarray) -> None:
        self.grid = tuple(grid)
        self.blocks = list(blocks)
        self._firsts = first_pieces(blocks)
        spans = [[(span.start, span.stop) for span in block.box] for block in blocks]
        self._limits: np.ndarray = np.reshape(spans, (-1, 4, 2))

        # Objects are numbered in the order of their first pieces.
        classes = column(blocks, "classes")
        times = np.repeat(self._limits[:, 0, 0], np.diff(self._firsts))
        order = np.lexsort((column(blocks, "keys"), classes, times))
        order = order[groups[order] >= 0]
        first_rank = np.full(groups.max(initial=0) + 1, len(order))
        np.minimum.at(first_rank, groups[order], np.arange(len(order)))
        first_of_object = order[np.sort(first_rank[first_rank < len(order)])]
        self.count = len(first_of_object)
        self.groups = groups[first_of_object]
        numbers = np.zeros(len(first_rank) + 1, np.uint32)  # the last entry serves group -1
        numbers[self.groups] = np.arange(1, self.count + 1)
        self.owner = numbers[groups]

        self.classes = classes[first_of_object].astype(np.int32)
        sizes = np.bincount(self.owner, column(blocks, "sizes"), self.count + 1)
        self.sizes = sizes[1:].astype(np.int64)
        self.low, self.high = self._bounding_boxes()

    def _bounding_boxes(self) -> tuple[np.ndarray, np.ndarray]:
        low = np.full((4, self.count + 1), 2**31 - 1, np.int32)
        high = np.zeros_like(low)
        for block, owner in self.owned():
            corner = np.array(corner_of(block.box), np.int32)
            low[0, owner] = high[0, owner] = corner[0]
            piece_low = block.low.astype(np.int32) + corner[1:]
            piece_high = block.high.astype(np.int32) + corner[1:]
            for axis in range(3):
                np.minimum.at(low[axis + 1], owner, piece_low[:, axis])
                np.maximum.at(high[axis + 1], owner, piece_high[:, axis])
        return low.T[1:], high.T[1:]

    def owned(self, box: Box | None = None) -> Iterator[tuple[Block, np.ndarray]]:
        """Each block that has pieces and reaches into `box`, with their objects (0 for none)."""
        near = np.diff(self._firsts) > 0
        if box is not None:
            starts, stops = np.transpose([(span.start, span.stop) for span in box])
            near &= ((self._limits[..., 0] < stops) & (self._limits[..., 1] > starts)).all(axis=1)
        for k in np.flatnonzero(near):
            yield self.blocks[k], self.owner[self._firsts[k] : self._firsts[k + 1]]

    def drawn(self, box: Box, values: np.ndarray | None = None) -> np.ndarray:
        """(T, Z, Y, X): each object's number, or its entry of `values`, which starts with a 0."""
        out = np.zeros(shape_of(box), np.uint32 if values is None else values.dtype)
        for block, owner in self.owned(box):
            runs = block.runs(owner if values is None else values[owner], box)
            runs.draw(out[block.box[0].start - box[0].start], box)
        return out

    def box_of(self, objects: int | np.ndarray) -> Box:
        """The smallest box around one object or several."""
        rows = np.atleast_1d(objects) - 1
        low = self.low[rows].min(axis=0)
        high = self.high[rows].max(axis=0) + 1
        return tuple(map(slice, low.tolist(), high.tolist()))

    def confidence(self) -> np.ndarray:
        """Each object's mean. What was not learned counts as 1."""
        total = np.zeros(self.count + 1)
        for block, owner in self.owned():
            sure = block.sizes * float(FULL_CONFIDENCE)
            np.add.at(total, owner, sure if block.confidence is None else block.confidence)
        return np.asarray(total[1:] / self.sizes / FULL_CONFIDENCE)

    def on_border(self) -> np.ndarray:
        """The first and last slices are border too, unless there is only one."""
        axes = slice(1 if self.grid[1] > 1 else 2, None)
        ends = (self.low == 0) | (self.high == np.subtract(self.grid, 1))
        return np.asarray(ends[:, axes].any(axis=1))


def first_pieces(blocks: Sequence[Block]) -> np.ndarray:
    """Where each block's pieces start among those of all blocks, and then their number."""
    return np.cumsum([0, *map(len, blocks)])


def column(blocks: Sequence[Block], name: str) -> np.ndarray:
    """One of the arrays that describe pieces, through all blocks."""
    return np.concatenate([np.empty(0, np.uint16), *(getattr(block, name) for block in blocks)])


def clipped(box: Box, grid: Sequence[int]) -> Box:
    return tuple(
        slice(max(span.start, 0), min(span.stop, size))
        for span, size in zip(box, grid, strict=True)
    )


def sides_of(spacing: dict[str, float], grid: Sequence[int]) -> np.ndarray:
    """A voxel's sides along Z, Y and X, with the shortest as 1. A plane's Z is infinite."""
    plane = spacing.get("X", spacing.get("Y", 1.0))
    sides = np.array([spacing.get(axis, plane) for axis in "ZYX"])
    sides[0] = sides[0] if grid[1] > 1 else np.inf
    return np.asarray(sides / sides.min())
