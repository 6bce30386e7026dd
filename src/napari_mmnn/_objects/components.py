"""Connected pixels of one class: labelled in each tile, then joined across the tiles' faces."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

from napari_mmnn._image.tiles import corner_of
from napari_mmnn._image.view import Box
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.partition import column, first_pieces


def connected_pieces(box: Box, classes: np.ndarray) -> Block:
    """Pixels touch by faces, not by corners."""
    if classes.min() == classes.max():
        return Block.of(box, classes, classes)
    return Block.of(box, label(classes, connectivity=1).reshape(classes.shape), classes)


def joined_across_faces(tiles: Sequence[Block]) -> np.ndarray:
    """A group for each piece of tiles that lie on one grid."""
    firsts, classes = first_pieces(tiles), column(tiles, "classes")
    index = {corner_of(tile.box): k for k, tile in enumerate(tiles) if len(tile)}
    pairs = []
    for corner, k in index.items():
        box = tiles[k].box
        for axis in (1, 2, 3):
            end = box[axis].stop
            if (beyond := index.get((*corner[:axis], end, *corner[axis + 1 :]))) is None:
                continue
            before, after = (
                _face(tiles[n], firsts[n], axis, at) for n, at in ((k, end - 1), (beyond, end))
            )
            both = (before > 0) & (after > 0)
            codes = np.unique((before[both] - 1) * firsts[-1] + after[both] - 1)
            pairs.append(np.array(np.divmod(codes, firsts[-1])))
    a, b = np.hstack([np.empty((2, 0), np.int64), *pairs])
    alike = classes[a] == classes[b]
    return linked(len(classes), a[alike], b[alike])


def _face(tile: Block, first: int, axis: int, at: int) -> np.ndarray:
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
