"""A watershed that needs no queue, and so is the same in tiles: each pixel climbs to its peak.

The basins of the peaks are then merged where only a shallow saddle lies between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._image.tiles import corner_of, shape_of, within
from napari_mmnn._image.view import Box
from napari_mmnn._kernels.compile import kernel
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.components import linked
from napari_mmnn._objects.partition import column, first_pieces

_BY_SIZE = 1.5  # the power by which a saddle must be deeper as a part shrinks
_RIPPLE = 0.25  # of the depth: a shallower saddle parts nothing, however large
_CRUMB, _CRUMB_SADDLE = 0.12, 0.3  # of the usual size; so small a part needs so low a saddle
_LEAST_PEAK = 0.1


class Basins(NamedTuple):
    """Of one tile. A saddle is the highest pass between two pieces.

    `pairs` is (2, n) pieces, with their `saddles`. `exits` is (2, n) pieces and the pixels beside
    them in other tiles, as indices into `rim`, with their `passes`: infinite where a piece's top
    climbs on there.
    """

    block: Block
    peaks: np.ndarray
    pairs: np.ndarray
    saddles: np.ndarray
    rim: Box
    exits: np.ndarray
    passes: np.ndarray
    missing: int = 0

    @property
    def box(self) -> Box:
        return self.block.box


class Landscape(NamedTuple):
    """Whole basins: each piece's basin, their peaks and sizes, and their saddles, highest first."""

    basins: np.ndarray
    peaks: np.ndarray
    sizes: np.ndarray
    pairs: np.ndarray
    saddles: np.ndarray

    def merged(self, depth: float, usual_size: float | None) -> np.ndarray:
        """A group for each piece.

        A saddle parts two objects of the usual size if it lies below the lower peak by the share
        `depth` of it. The smaller one of them is, the deeper the saddle must be. With no usual
        size, sizes do not count.
        """
        sizes, peaks, parent = (
            self.sizes / (usual_size or 1),
            self.peaks.copy(),
            np.arange(len(self.peaks)),
        )
        # Ripples go first, so that sizes are those of whole hills when they are judged.
        turns = [(depth * _RIPPLE, False), (depth, True)] if usual_size else [(depth, False)]
        for least, by_size in turns:
            _merge(self.pairs, self.saddles, parent, peaks, sizes, float(least), by_size)
        return parent[self.basins]


def basins_of(
    box: Box, rim: Box, classes: np.ndarray, height: np.ndarray, sides: np.ndarray
) -> Basins:
    """`classes` and `height` are (Z, Y, X) in `rim`, which is `box` and one pixel around it."""
    pad = np.array([len(classes) > 1, 1, 1])
    own = np.pad(classes.astype(np.int32, copy=False), pad[:, None])
    level = np.pad(height.astype(np.float32, copy=False), pad[:, None])
    core = tuple(
        slice(s.start + p, s.stop + p) for s, p in zip(within(box, rim)[1:], pad, strict=True)
    )
    ids = np.zeros(own.shape, np.int32)
    ids[core] = -1
    steps = np.array([(0, y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])
    steps = np.vstack([(-1, 0, 0), steps, (1, 0, 0)]) if len(classes) > 1 else steps
    lengths = np.linalg.norm(steps * np.where(np.isinf(sides), 1, sides), axis=1)
    strides = np.array(ids.strides) // ids.itemsize
    # A diagonal step needs one of the two pixels that it passes, or it would leak across a corner.
    moves = np.column_stack([steps @ strides, steps[:, :2] @ strides[:2], steps[:, 2]])
    tops, beyond = _climb(own.ravel(), level.ravel(), ids.ravel(), moves, 1 / lengths)
    faces = strides[int(len(classes) == 1) :].copy()
    axis, here = np.divmod(np.flatnonzero(_borders(own.ravel(), ids.ravel(), faces)), ids.size)
    there = here + faces[axis]
    flat, level = ids.ravel(), level.ravel()
    passes, inner = np.minimum(level[here], level[there]), flat[there] > 0
    pairs, saddles = _highest(np.stack([flat[here], flat[there]])[:, inner] - 1, passes[inner])
    leaving = np.flatnonzero(beyond >= 0)
    outside = np.array(np.unravel_index(np.append(there[~inner], beyond[leaving]), ids.shape))
    places = np.ravel_multi_index(tuple(outside - pad[:, None]), classes.shape)
    exits = np.stack([np.append(flat[here[~inner]] - 1, leaving), places]).astype(np.int32)
    passes = np.append(passes[~inner], np.full(len(leaving), np.inf, np.float32))
    block = Block.of(box, ids[core], own[core])
    return Basins(block, level[tops], pairs.astype(np.int32), saddles, rim, exits, passes)


def landscape_of(tiles: Sequence[Basins], tile: Sequence[int]) -> Landscape:
    """Basins that tiles cut are made whole, so nothing that follows depends on the tiles."""
    blocks = [one.block for one in tiles]
    firsts, index = first_pieces(blocks), {corner_of(b.box): k for k, b in enumerate(blocks)}
    links = [(np.empty((2, 0), np.int32), np.empty(0, np.float32))]
    for first, one in zip(firsts.tolist(), tiles, strict=False):
        links.append((one.pairs + first, one.saddles))
        places = np.transpose(np.unravel_index(one.exits[1], shape_of(one.rim))) + corner_of(
            one.rim
        )
        corners = places // tile * tile
        towards = np.sign(corners - corner_of(one.box)) @ [0, 9, 3, 1]
        for direction in np.unique(towards):
            own = np.flatnonzero(towards == direction)
            k = index[tuple(corners[own[0]].tolist())]
            met = firsts[k] + blocks[k].pieces_at(places[own, 1:])
            pairs = np.stack([one.exits[0, own] + first, met]).astype(np.int32)
            links.append(_highest(pairs, one.passes[own]))
    pairs, saddles = (np.concatenate(part, axis=-1) for part in zip(*links, strict=True))
    cut = np.isinf(saddles)
    basins = linked(firsts[-1], *pairs[:, cut])
    count = int(basins.max(initial=-1)) + 1
    peaks, keys = np.full(count, -np.inf, np.float32), np.full(count, 2**62)
    np.maximum.at(peaks, basins, np.concatenate([one.peaks for one in tiles]))
    np.minimum.at(keys, basins, column(blocks, "keys"))
    pairs, saddles = basins.astype(np.int32)[pairs[:, ~cut]], saddles[~cut]
    ends = keys[pairs]
    order = np.lexsort((ends.max(axis=0), ends.min(axis=0), -saddles))
    sizes = np.bincount(basins, column(blocks, "sizes"), count).astype(float)
    return Landscape(
        basins, peaks, sizes, np.ascontiguousarray(pairs[:, order], np.int64), saddles[order]
    )


def _highest(pairs: np.ndarray, passes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair once, with the highest of its passes."""
    codes = pairs.min(axis=0).astype(np.int64) * 2**32 + pairs.max(axis=0)
    _, first, own = np.unique(codes, return_index=True, return_inverse=True)
    highest = passes[first]
    np.maximum.at(highest, own, passes)
    return pairs[:, first], highest


@kernel
def _climb(
    classes: np.ndarray, height: np.ndarray, ids: np.ndarray, moves: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Number the pixels that are -1 in `ids` by their top. Gives the tops, and where they lead.

    Of equal heights the later pixel is the higher, so that a plateau drains to few tops.
    """
    up, tops, count = np.empty(len(ids), np.int32), np.empty(len(ids), np.int32), 0
    for p in range(len(ids)):
        own = classes[p]
        if ids[p] == 0 or own == 0:
            continue
        best, to = -1.0, -1
        for m in range(len(moves)):
            q = p + moves[m, 0]
            if classes[q] == own and (height[q] > height[p] or (height[q] == height[p] and q > p)):
                slope = (height[q] - height[p]) * slopes[m]
                if slope > best and own in (classes[p + moves[m, 1]], classes[p + moves[m, 2]]):
                    best, to = slope, q
        up[p] = to
        if to < 0 or ids[to] == 0:
            tops[count] = p
            count += 1
            ids[p] = count
    for p in range(len(ids)):
        if classes[p] == 0:
            ids[p] = 0
        top = p
        while ids[top] < 0:
            top = up[top]
        on = p
        while ids[on] < 0:
            ids[on] = ids[top]
            on = up[on]
    return tops[:count].copy(), up[tops[:count]]


@kernel
def _borders(classes: np.ndarray, ids: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """For each stride: whether a pixel is in a basin, and the next is of its class but is not."""
    meets = np.zeros((len(strides), len(ids)), np.bool_)
    for k, stride in enumerate(strides):
        next_classes, next_ids, out = classes[stride:], ids[stride:], meets[k]
        for p in range(len(next_ids)):
            out[p] = (ids[p] > 0) & (next_classes[p] == classes[p]) & (next_ids[p] != ids[p])
    return meets


@kernel
def _merge(
    pairs: np.ndarray,
    saddles: np.ndarray,
    parent: np.ndarray,
    peaks: np.ndarray,
    sizes: np.ndarray,
    depth: float,
    by_size: bool,
) -> None:
    for k in range(len(saddles)):
        a, b = _root(parent, pairs[0, k]), _root(parent, pairs[1, k])
        lower, size = min(peaks[a], peaks[b]), min(sizes[a], sizes[b]) if by_size else 1.0
        shallow = (lower - saddles[k]) * size**_BY_SIZE < depth * max(lower, _LEAST_PEAK)
        if a != b and (shallow or (size < _CRUMB and saddles[k] > _CRUMB_SADDLE * lower)):
            parent[b] = a
            peaks[a], sizes[a] = max(peaks[a], peaks[b]), sizes[a] + sizes[b]
    for a in range(len(parent)):
        parent[a] = _root(parent, a)


@kernel
def _root(parent: np.ndarray, a: int) -> int:
    while parent[a] != a:
        parent[a] = parent[parent[a]]
        a = parent[a]
    return a
