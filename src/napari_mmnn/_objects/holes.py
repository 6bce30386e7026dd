"""Filling the background that a class encloses, however many tiles a hole covers."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_mmnn._image.tiles import Progress, checksum, corner_of, map_on_cores
from napari_mmnn._objects.blocks import MISSING_CLASS, Block
from napari_mmnn._objects.components import connected_pieces, joined_across_faces
from napari_mmnn._objects.memo import Memo
from napari_mmnn._objects.partition import Partition, column, first_pieces


def with_holes_filled(
    tiles: Sequence[Block], grid: Sequence[int], memo: Memo, progress: Progress | None
) -> list[Block]:
    """Only background is filled, and a hole in two classes goes to the lower."""
    filled = list(tiles)
    for class_id in np.setdiff1d(column(tiles, "classes"), MISSING_CLASS).tolist():
        others = list(map_on_cores(partial(_others, class_id, memo), tiles, progress))
        parts = Partition(grid, others, joined_across_faces(others))
        enclosed = ~parts.on_border()[parts.owner - 1]
        holes = np.split(enclosed, first_pieces(others)[1:-1])
        work = list(zip(filled, others, holes, strict=True))
        filled = list(map_on_cores(partial(_filled, class_id, memo), work, progress))
    return filled


def _others(class_id: int, memo: Memo, tile: Block) -> Block:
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
