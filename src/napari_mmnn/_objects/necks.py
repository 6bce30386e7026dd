"""Cutting objects at their necks, by their shape alone: the setting `split`."""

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
    cells = np.ravel_multi_index(tuple((clumps.low // cell).T), -(-np.array(clumps.grid) // cell))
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
    if np.isinf(sides[0]):
        solid, mask, sides = solid[0], mask[0], sides[1:]
    if (holes := solid & ~mask).any():
        solid = solid & ~_gaps(holes, *_parts(mask, depth, sides)[::2], sides)
    parts, markers, _ = _parts(solid, depth, sides)
    block, peaks = Block.of(box, parts, class_id), Block.of(box, markers)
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
    """The holes that lie between objects and not in one: round ones that barely touch ring them."""
    numbered, count = ndi.label(holes)
    size = int(parts.max()) + 1
    outline, contact, rims = np.zeros(size), np.zeros(size), []
    for axis in range(parts.ndim):
        own, hole = np.moveaxis(parts, axis, 0), np.moveaxis(numbered, axis, 0)
        for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
            edge = (own[here] != own[there]) & (own[here] > 0)
            part, other, beyond = own[here][edge], own[there][edge], hole[there][edge]
            outline += np.bincount(part, minlength=size)
            contact += np.bincount(part[other > 0], minlength=size)
            rims.append(beyond[beyond > 0].astype(np.int64) * size + part[beyond > 0])
    radius = np.zeros(size)
    np.maximum.at(radius, parts[parts > 0], distance[parts > 0])
    ball = np.pi * radius**2 if parts.ndim == 2 else 4 / 3 * np.pi * radius**3
    whole = (np.bincount(parts.ravel()) * sides.prod() <= 2 * ball) & (radius >= 3)
    whole &= contact <= outline / 3
    pairs, lengths = np.unique(np.concatenate(rims), return_counts=True)
    hole, part = np.divmod(pairs, size)
    ringed = np.bincount(hole, whole[part], count + 1) >= 3
    ringed &= np.bincount(hole, lengths * (whole[part] - 0.6), count + 1) > 0
    return np.asarray(ringed[numbered])
