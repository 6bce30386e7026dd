"""Objects that another tool found, given as an id for each."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from napari_mmnn._image.view import Box
from napari_mmnn._notices import Notice
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.components import connected_pieces, joined_across_faces
from napari_mmnn._objects.doubts import scattered_ids
from napari_mmnn._objects.partition import Partition, column


def given_pieces(read: Callable[[Box], np.ndarray], box: Box) -> Block:
    """The pieces' classes are their ids."""
    return connected_pieces(box, read(box))


def given_objects(
    grid: Sequence[int], tiles: Sequence[Block]
) -> tuple[Partition, np.ndarray, list[Notice]]:
    """The objects, their ids, and any warning.

    Pixels of one id at one time point are one object, whether or not they touch. But a mask, with
    one id for all, is taken as its connected areas.
    """
    ids, own = np.unique(column(tiles, "classes").astype(np.int64), return_inverse=True)
    patches = joined_across_faces(tiles)
    blocks = [replace(tile, classes=np.ones(len(tile), np.uint16)) for tile in tiles]
    if len(ids) < 2:
        objects = Partition(grid, blocks, patches)
        return objects, np.repeat(ids, objects.count), []
    times = np.repeat([tile.box[0].start for tile in tiles], list(map(len, tiles)))
    pairs, groups = np.unique(times * len(ids) + own, return_inverse=True)
    blocks = [
        replace(b, keys=t.classes.astype(np.int64)) for b, t in zip(blocks, tiles, strict=True)
    ]
    objects, owners = Partition(grid, blocks, groups), np.zeros(patches.max() + 1, np.int64)
    owners[patches] = groups
    warnings = scattered_ids(owners, np.bincount(patches, column(tiles, "sizes")))
    return objects, ids[pairs[objects.groups] % len(ids)], warnings
