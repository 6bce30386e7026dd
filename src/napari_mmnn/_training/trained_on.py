"""Counting the annotations of the examples, for the model's record of its training."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from skimage.measure import label

from napari_mmnn._image.tiles import corner_of
from napari_mmnn._image.view import Box
from napari_mmnn._model.trained_on import TrainedOn
from napari_mmnn._training.example import Example
from napari_mmnn._training.gold import boxes_to_read, read_gold
from napari_mmnn._training.objects.outlines import read_outlines


def count_annotations(examples: Sequence[Example], outlined: bool) -> TrainedOn:
    """`outlined` says that the gold standards were read as the outlines of objects."""
    counts = Counter(images=len(examples))
    for example in examples:
        counts["clicks"] += len(example.points)
        if example.gold is None:
            continue
        if outlined:
            counts["outlines"] += _count_outlines(example)
            continue
        painted = sum(
            int(np.count_nonzero(read_gold(example, box) >= 0)) for box in boxes_to_read(example)
        )
        if painted == np.prod(example.view.grid):
            counts["masks"] += 1
        elif painted:
            counts["painted_pixels"] += painted
            counts["strokes"] += _count_strokes(example)
    return TrainedOn(**counts)


def _count_outlines(example: Example) -> int:
    """The number of distinct ids above 0, summed over the time points."""
    objects: set[tuple[int, int]] = set()
    for box in boxes_to_read(example):
        ids = read_outlines(example, box)
        objects.update((box[0].start, object_id) for object_id in np.unique(ids[ids > 0]).tolist())
    return len(objects)


def _count_strokes(example: Example) -> int:
    """The connected components of the paint, class by class; pixels touch by corners too.

    Each tile is labelled alone. Pieces are then joined where their pixels on the borders of
    two tiles are neighbours, so the image is never held whole.
    """
    piece_count = 0
    border_points = []  # (n, 5) for each tile: T, Z, Y, X and class
    border_pieces = []  # (n,) for each tile: the piece that each of those points is in
    for box in boxes_to_read(example):
        classes = read_gold(example, box)[0]
        if classes.max() < 0:
            continue
        pieces = label(np.maximum(classes, -1), background=-1).reshape(classes.shape)
        on_border = (pieces > 0) & _inner_borders(box, example.view.grid)
        places = np.argwhere(on_border) + corner_of(box)[1:]
        # Time and class are doubled, so that points that differ in them are not neighbours.
        times = np.full(len(places), 2 * box[0].start)
        border_points.append(np.column_stack([times, places, 2 * classes[on_border]]))
        border_pieces.append(piece_count + pieces[on_border] - 1)
        piece_count += int(pieces.max())
    pairs = KDTree(np.vstack(border_points)).query_pairs(1, p=np.inf, output_type="ndarray")
    links = np.concatenate(border_pieces)[pairs]
    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), shape=(piece_count, piece_count))
    return int(connected_components(graph, directed=False)[0])


def _inner_borders(box: Box, grid: Sequence[int]) -> np.ndarray:
    """(Z, Y, X) mask of the tile's pixels that lie next to another tile."""
    mask = np.zeros([span.stop - span.start for span in box[1:]], bool)
    for axis, (span, size) in enumerate(zip(box[1:], grid[1:], strict=True)):
        planes = np.moveaxis(mask, axis, 0)
        planes[0] |= span.start > 0
        planes[-1] |= span.stop < size
    return mask
