"""Connected components of each class, and the filling of their holes, in an image of any size.

Components are labelled in each tile, then joined across the tiles' faces.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

from napari_mmnn._image.tiles import Progress, checksum, corner_of, map_on_cores
from napari_mmnn._image.view import Box
from napari_mmnn._objects.blocks import MISSING_CLASS, Block
from napari_mmnn._objects.memo import Memo
from napari_mmnn._objects.partition import Partition, column, first_pieces


def connected_pieces(box: Box, classes: np.ndarray) -> Block:
    """Pixels touch by faces, not by corners."""
    if classes.min() == classes.max():
        return Block.of(box, classes, classes) if classes.flat[0] else Block.empty(box)
    return Block.of(box, label(classes, connectivity=1).reshape(classes.shape), classes)


def joined_across_faces(tiles: Sequence[Block]) -> np.ndarray:
    """A group for each piece of tiles that lie on one grid."""
    firsts = first_pieces(tiles)
    classes = column(tiles, "classes")
    index = {corner_of(tile.box): k for k, tile in enumerate(tiles) if len(tile)}
    pairs = []
    for corner, k in index.items():
        box = tiles[k].box
        for axis in (1, 2, 3):
            end = box[axis].stop
            if (beyond := index.get((*corner[:axis], end, *corner[axis + 1 :]))) is None:
                continue
            before = _face(tiles[k], firsts[k], axis, end - 1)
            after = _face(tiles[beyond], firsts[beyond], axis, end)
            both = (before > 0) & (after > 0)
            codes = np.unique((before[both] - 1) * firsts[-1] + after[both] - 1)
            pairs.append(np.array(np.divmod(codes, firsts[-1])))
    a, b = np.hstack([np.empty((2, 0), np.int64), *pairs])
    alike = classes[a] == classes[b]
    return linked(len(classes), a[alike], b[alike])


def _face(tile: Block, first: int, axis: int, at: int) -> np.ndarray:
    """The tile's plane at `at` along `axis`, with its pieces numbered from `first` + 1."""
    along = at - tile.box[axis].start
    reaches = (tile.low[:, axis - 1] <= along) & (tile.high[:, axis - 1] >= along)
    face = (*tile.box[:axis], slice(at, at + 1), *tile.box[axis + 1 :])
    return tile.drawn(np.where(reaches, first + 1 + np.arange(len(tile)), 0), face)


def linked(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A group for each of `count` things, where each of `a` belongs with its entry of `b`."""
    if not len(a):
        return np.arange(count)
    graph = coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def with_holes_filled(
    tiles: Sequence[Block], grid: Sequence[int], memo: Memo, progress: Progress | None
) -> list[Block]:
    """The tiles with the background that each class encloses given to that class.

    A hole is a component of all that is not of the class, and does not touch the image's border.
    Only background is filled, and a hole in two classes goes to the lower.
    """
    filled = list(tiles)
    for class_id in np.setdiff1d(column(tiles, "classes"), MISSING_CLASS).tolist():
        others = list(map_on_cores(partial(_complement, class_id, memo), tiles, progress))
        parts = Partition(grid, others, joined_across_faces(others))
        enclosed = ~parts.on_border()[parts.owner - 1]
        holes = np.split(enclosed, first_pieces(others)[1:-1])
        work = list(zip(filled, others, holes, strict=True))
        filled = list(map_on_cores(partial(_filled, class_id, memo), work, progress))
    return filled


def _complement(class_id: int, memo: Memo, tile: Block) -> Block:
    """The components of all that is not of the class."""

    def find() -> Block:
        return connected_pieces(tile.box, ~tile.drawn(tile.classes == class_id))

    return memo.get(("others", class_id, corner_of(tile.box)), tile, find)


def _filled(class_id: int, memo: Memo, work: tuple[Block, Block, np.ndarray]) -> Block:
    tile, others, holes = work

    def fill() -> Block:
        classes = tile.drawn(tile.classes.astype(np.int32))
        classes[others.drawn(holes) & (classes == 0)] = class_id
        return connected_pieces(tile.box, classes)

    if not holes.any():
        return tile
    return memo.get(("filled", class_id, corner_of(tile.box)), (tile, checksum(holes)), fill)
