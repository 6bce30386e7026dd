"""The setting `split`: a watershed of the distance map, seeded at its h-maxima.

It cuts objects at their necks by shape alone. Saved models depend on the constants here.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage as ndi
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import watershed

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress, checksum, grown, map_on_cores, shape_of
from napari_mmnn._image.view import Box
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.memo import Memo
from napari_mmnn._objects.partition import Partition, clipped

MAX_CLUMP_PIXELS = 2**28
_AT_ONCE = 2**23  # a time point of up to so many pixels is cut in one go
_THIN = 2**62  # objects with no peak are numbered last
# A part is round if it has at most twice the size of the largest ball in it, that ball has a
# radius of 3 pixels or more, and at most a third of its outline touches other parts.
_ROUND_SIZE = 2
_ROUND_RADIUS = 3
_OUTLINE_PER_CONTACT = 3
# A hole is a gap between objects if three round parts border it, along most of its outline.
_PARTS_AROUND_GAP = 3
_ROUND_SHARE_OF_GAP = 0.6


def cut_at_necks(
    clumps: Partition,
    unfilled: Partition | None,
    depth: float,
    sides: np.ndarray,
    tile: Sequence[int],
    memo: Memo,
    progress: Progress | None,
) -> Partition:
    """Every clump is cut whole, along with those that start in the same tile."""
    cell = (1, *clumps.grid[1:]) if math.prod(clumps.grid[1:]) <= _AT_ONCE else tile
    cells_per_axis = -(-np.array(clumps.grid) // cell)
    cells = np.ravel_multi_index(tuple((clumps.low // cell).T), cells_per_axis)
    cells = cells * (int(clumps.classes.max(initial=0)) + 1) + clumps.classes
    order = np.argsort(cells, kind="stable")
    batches = [b for b in np.split(order + 1, np.flatnonzero(np.diff(cells[order])) + 1) if len(b)]
    boxes = [clipped(grown(clumps.box_of(batch), (1, 1, 1)), clumps.grid) for batch in batches]
    if (pixels := max((math.prod(shape_of(box)) for box in boxes), default=0)) > MAX_CLUMP_PIXELS:
        raise MmnnError(
            f"Touching objects form a clump that spans {pixels:,} pixels, past the limit of "
            f"{MAX_CLUMP_PIXELS:,} for cutting at necks: learn the objects instead (objects=True)."
        )

    def cut(work: tuple[np.ndarray, Box]) -> Block:
        batch, box = work
        class_id = int(clumps.classes[batch[0] - 1])
        chosen = np.zeros(clumps.count + 1, bool)
        chosen[batch] = True
        solid = mask = clumps.drawn(box, chosen)[0]
        if unfilled is not None:
            mask = solid & unfilled.drawn(box, np.append(False, unfilled.classes == class_id))[0]
        place = "cut", int(cells[batch[0] - 1])
        stamp = box, depth, checksum(np.packbits(solid)), checksum(np.packbits(mask))
        return memo.get(place, stamp, partial(_cut, box, class_id, solid, mask, depth, sides))

    blocks = list(map_on_cores(cut, list(zip(batches, boxes, strict=True)), progress))
    return Partition(clumps.grid, blocks, np.arange(sum(map(len, blocks))))


def _cut(
    box: Box, class_id: int, solid: np.ndarray, mask: np.ndarray, depth: float, sides: np.ndarray
) -> Block:
    """`solid` and `mask` are the (Z, Y, X) clumps with their holes filled, and as they were."""
    if np.isinf(sides[0]):
        solid = solid[0]
        mask = mask[0]
        sides = sides[1:]
    if (holes := solid & ~mask).any():
        parts, _, distance = _parts(mask, depth, sides)
        solid = solid & ~_gaps(holes, parts, distance, sides)
    parts, markers, _ = _parts(solid, depth, sides)
    block = Block.of(box, parts, class_id)
    peaks = Block.of(box, markers)
    return replace(block, keys=np.append(peaks.keys, block.keys[len(peaks) :] + _THIN))


def _parts(
    mask: np.ndarray, depth: float, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parts, their peaks, and the distance from the background."""
    distance = ndi.distance_transform_edt(mask, sampling=sides)
    # Levelling every peak by `depth` merges those with no deeper saddle between them.
    levelled = reconstruction(distance - depth, distance)
    peaks = local_maxima(levelled) & mask
    markers, count = ndi.label(peaks, np.ones((3,) * mask.ndim))
    parts = watershed(-distance, markers, mask=mask)
    thin, _ = ndi.label(mask & (parts == 0))  # too thin to have a peak
    return np.where(thin > 0, thin + count, parts), markers, distance


def _gaps(
    holes: np.ndarray, parts: np.ndarray, distance: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """The mask of the holes that lie between round objects, and not inside one object."""
    hole_ids, hole_count = ndi.label(holes)
    part_count = int(parts.max()) + 1
    outline = np.zeros(part_count)
    contact = np.zeros(part_count)
    hole_borders = []  # hole × part_count + part, for each face between a part and a hole
    for axis in range(parts.ndim):
        parts_along = np.moveaxis(parts, axis, 0)
        holes_along = np.moveaxis(hole_ids, axis, 0)
        for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
            edge = (parts_along[here] != parts_along[there]) & (parts_along[here] > 0)
            part = parts_along[here][edge]
            hole = holes_along[there][edge]
            outline += np.bincount(part, minlength=part_count)
            contact += np.bincount(part[parts_along[there][edge] > 0], minlength=part_count)
            hole_borders.append(hole[hole > 0].astype(np.int64) * part_count + part[hole > 0])

    radius = np.zeros(part_count)
    np.maximum.at(radius, parts[parts > 0], distance[parts > 0])
    ball = np.pi * radius**2 if parts.ndim == 2 else 4 / 3 * np.pi * radius**3
    is_round = np.bincount(parts.ravel()) * sides.prod() <= _ROUND_SIZE * ball
    is_round &= radius >= _ROUND_RADIUS
    is_round &= contact <= outline / _OUTLINE_PER_CONTACT

    pairs, lengths = np.unique(np.concatenate(hole_borders), return_counts=True)
    hole, part = np.divmod(pairs, part_count)
    is_gap = np.bincount(hole, is_round[part], hole_count + 1) >= _PARTS_AROUND_GAP
    surplus = lengths * (is_round[part] - _ROUND_SHARE_OF_GAP)
    is_gap &= np.bincount(hole, surplus, hole_count + 1) > 0
    return np.asarray(is_gap[hole_ids])
