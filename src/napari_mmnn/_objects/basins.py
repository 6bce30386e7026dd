"""A watershed by steepest ascent: each pixel climbs to a peak, and a peak's pixels are its basin.

It needs no priority queue, so tiles give the same basins as the whole image. Neighbouring basins
are then merged where the saddle between them is shallow, as in an h-maxima transform.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_mmnn._image.tiles import corner_of, shape_of, within
from napari_mmnn._image.view import Box
from napari_mmnn._kernels.compile import kernel
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.components import linked
from napari_mmnn._objects.partition import Partition, column, first_pieces

# Saved models depend on these constants, so they must not change.
_SIZE_EXPONENT = 1.5  # a part of half the usual size needs a saddle 2.8 times as deep
_RIPPLE_DEPTH = 0.25  # of the depth: a shallower saddle is noise, however large the basins are
_FRAGMENT_SIZE = 0.12  # of the usual size: a smaller part joins its neighbour...
_FRAGMENT_SADDLE = 0.3  # ...unless the saddle is below this share of its peak
_LEAST_PEAK = 0.1  # keeps the relative depth finite for peaks near 0
_SMALL = 0.7  # of the usual size: such an object needs twice the confidence
_SMALLNESS_EXPONENT = 1.25
_SEEN_AT_BORDER = 0.37  # the share of an object that is left where the border cuts it


class TileBasins(NamedTuple):
    """The basins of one tile, as the pieces of `block`, with the height of their `peaks`.

    `pairs` is (2, n) pieces that touch, and `saddles` the highest point on each pair's border.
    `exits` is (2, m): a piece, and a pixel beside it in another tile as a flat index into `rim`.
    `exit_heights` are the heights there, and infinite where the piece's top climbs on.
    `missing` is the number of pixels without a value.
    """

    block: Block
    peaks: np.ndarray
    pairs: np.ndarray
    saddles: np.ndarray
    rim: Box
    exits: np.ndarray
    exit_heights: np.ndarray
    missing: int = 0

    @property
    def box(self) -> Box:
        return self.block.box


class BasinGraph(NamedTuple):
    """The region adjacency graph of a whole image's basins.

    `basins` has the basin of each piece of each tile. `peaks`, `sizes` and `classes` describe them.
    `pairs` is (2, n) basins that touch, in the order of their `saddles`, the highest first.
    """

    basins: np.ndarray
    peaks: np.ndarray
    sizes: np.ndarray
    classes: np.ndarray
    pairs: np.ndarray
    saddles: np.ndarray

    def merged(self, depth: float, usual_sizes: np.ndarray | None) -> np.ndarray:
        """A group for each piece, after merging across shallow saddles.

        With p the lower peak and s the smaller size over its usual size, two groups stay apart if
        (p - saddle) / p × s^1.5 ≥ `depth`. With no usual size, s is 1.
        """
        sizes = self.sizes / (1 if usual_sizes is None else usual_sizes)
        peaks = self.peaks.copy()
        parent = np.arange(len(peaks))
        # Ripples go first, so that sizes are those of whole hills when they are judged.
        ripple = depth if usual_sizes is None else depth * _RIPPLE_DEPTH
        _merge(self.pairs, self.saddles, parent, peaks, sizes, float(ripple), False)
        if usual_sizes is not None:
            _merge(self.pairs, self.saddles, parent, peaks, sizes, float(depth), True)
        return parent[self.basins]


def least_confidence(objects: Partition, least: float, usual_sizes: np.ndarray) -> np.ndarray:
    """The mean score that each merged object needs to count: least × (1 + (small / size)^1.25)."""
    small = _SMALL * usual_sizes * np.where(objects.on_border(), _SEEN_AT_BORDER, 1)
    return np.asarray(least * (1 + (small / objects.sizes) ** _SMALLNESS_EXPONENT))


def tile_basins(
    box: Box, rim: Box, classes: np.ndarray, height: np.ndarray, sides: np.ndarray
) -> TileBasins:
    """`classes` and `height` are (Z, Y, X) in `rim`, which is `box` and one pixel around it."""
    if not classes.any():
        return no_basins(box, rim)
    ids, framed, heights, core, pad, tops, onward = _watershed(box, rim, classes, height, sides)
    flat_ids = ids.ravel()

    # Each border between two pixels is seen once, from the earlier pixel.
    face_strides = (np.array(ids.strides) // ids.itemsize)[pad > 0]
    borders = np.flatnonzero(_borders(framed.ravel(), flat_ids, face_strides))
    axis, here = np.divmod(borders, ids.size)
    there = here + face_strides[axis]
    passes = np.minimum(heights[here], heights[there])
    in_tile = flat_ids[there] > 0
    touching = np.stack([flat_ids[here], flat_ids[there]])[:, in_tile] - 1
    pairs, saddles = _highest(touching, passes[in_tile])

    climbing_on = np.flatnonzero(onward >= 0)
    outside = np.append(there[~in_tile], onward[climbing_on])
    outside_places = np.array(np.unravel_index(outside, ids.shape)) - pad[:, None]
    exit_pixels = np.ravel_multi_index(tuple(outside_places), classes.shape)
    exit_pieces = np.append(flat_ids[here[~in_tile]] - 1, climbing_on)
    return TileBasins(
        block=Block.of(box, ids[core], framed[core]),
        peaks=heights[tops],
        pairs=pairs.astype(np.int32),
        saddles=saddles,
        rim=rim,
        exits=np.stack([exit_pieces, exit_pixels]).astype(np.int32),
        exit_heights=np.append(passes[~in_tile], np.full(len(climbing_on), np.inf, np.float32)),
    )


def climbed(
    box: Box, rim: Box, classes: np.ndarray, height: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The basins alone: their ids in `rim`, from 1 and only in `box`.

    Then for each basin the pixel of another tile that it climbs on to, as a flat index, or -1.
    """
    ids, _, _, _, pad, _, onward = _watershed(box, rim, classes, height, sides)
    places = np.array(np.unravel_index(np.maximum(onward, 0), ids.shape)) - pad[:, None]
    in_rim = np.ravel_multi_index(tuple(places), classes.shape, mode="clip")
    unframed = tuple(map(slice, pad, pad + classes.shape))
    return np.ascontiguousarray(ids[unframed]), np.where(onward >= 0, in_rim, -1)


class _Watershed(NamedTuple):
    """Images in a frame of background `pad` wide, which spares the kernels any check of bounds."""

    ids: np.ndarray
    classes: np.ndarray
    flat_heights: np.ndarray
    core: tuple[slice, ...]
    pad: np.ndarray
    tops: np.ndarray
    onward: np.ndarray


def _watershed(
    box: Box, rim: Box, classes: np.ndarray, height: np.ndarray, sides: np.ndarray
) -> _Watershed:
    is_volume = len(classes) > 1
    pad = np.array([is_volume, 1, 1])
    framed = np.pad(classes.astype(np.int32, copy=False), pad[:, None])
    heights = np.pad(height.astype(np.float32, copy=False), pad[:, None]).ravel()
    spans = zip(within(box, rim)[1:], pad, strict=True)
    core = tuple(slice(span.start + shift, span.stop + shift) for span, shift in spans)
    ids = np.zeros(framed.shape, np.int32)
    ids[core] = -1
    moves, lengths = _moves(is_volume, np.array(ids.strides) // ids.itemsize, sides)
    tops, onward = _climb(framed.ravel(), heights, ids.ravel(), moves, 1 / lengths)
    return _Watershed(ids, framed, heights, core, pad, tops, onward)


def no_basins(box: Box, rim: Box) -> TileBasins:
    block = replace(Block.empty(box), confidence=np.empty(0))
    pairs = np.empty((2, 0), np.int32)
    heights = np.empty(0, np.float32)
    return TileBasins(block, heights, pairs, heights, rim, pairs, heights)


def _moves(
    is_volume: bool, strides: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps to the 8 neighbours in the plane and the 2 along Z, and their lengths.

    A step has three flat offsets: its target, and the two pixels that it passes if it is
    diagonal. One of those must be of the same class, or a basin would leak across a corner.
    """
    steps = np.array([(0, y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])
    if is_volume:
        steps = np.vstack([(-1, 0, 0), steps, (1, 0, 0)])
    lengths = np.linalg.norm(steps * np.where(np.isinf(sides), 1, sides), axis=1)
    return np.column_stack([steps @ strides, steps[:, :2] @ strides[:2], steps[:, 2]]), lengths


def basin_graph(tiles: Sequence[TileBasins], tile_shape: Sequence[int]) -> BasinGraph:
    """Join the basins that tiles cut, so that nothing that follows depends on the tiles."""
    blocks = [tile.block for tile in tiles]
    pairs, saddles = _links(tiles, tile_shape)
    same_basin = np.isinf(saddles)
    basins = linked(first_pieces(blocks)[-1], *pairs[:, same_basin])
    count = int(basins.max(initial=-1)) + 1

    peaks = np.full(count, -np.inf, np.float32)
    np.maximum.at(peaks, basins, np.concatenate([tile.peaks for tile in tiles]))
    sizes = np.bincount(basins, column(blocks, "sizes"), count).astype(float)
    classes = np.zeros(count, np.int64)
    classes[basins] = column(blocks, "classes")
    first_pixels = np.full(count, 2**62)
    np.minimum.at(first_pixels, basins, column(blocks, "keys"))

    pairs = basins.astype(np.int32)[pairs[:, ~same_basin]]
    saddles = saddles[~same_basin]
    # Equal saddles are ordered by place in the image, which is the same for any tiles.
    ends = first_pixels[pairs]
    order = np.lexsort((ends.max(axis=0), ends.min(axis=0), -saddles))
    pairs = np.ascontiguousarray(pairs[:, order], np.int64)
    return BasinGraph(basins, peaks, sizes, classes, pairs, saddles[order])


def _links(tiles: Sequence[TileBasins], tile_shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """(2, n) pieces that touch, numbered through all tiles, and the saddles between them."""
    firsts = first_pieces([tile.block for tile in tiles])
    tile_at_corner = {corner_of(tile.box): k for k, tile in enumerate(tiles)}
    all_pairs = [np.empty((2, 0), np.int32)]
    all_saddles = [np.empty(0, np.float32)]
    for first, tile in zip(firsts.tolist(), tiles, strict=False):
        all_pairs.append(tile.pairs + first)
        all_saddles.append(tile.saddles)
        places = np.transpose(np.unravel_index(tile.exits[1], shape_of(tile.rim)))
        places = places + corner_of(tile.rim)
        corners = places // tile_shape * tile_shape
        directions = np.sign(corners - corner_of(tile.box)) @ [0, 9, 3, 1]
        for direction in np.unique(directions):
            exits = np.flatnonzero(directions == direction)
            k = tile_at_corner[tuple(corners[exits[0]].tolist())]
            neighbours = firsts[k] + tiles[k].block.pieces_at(places[exits, 1:])
            pairs = np.stack([tile.exits[0, exits] + first, neighbours]).astype(np.int32)
            pairs, saddles = _highest(pairs, tile.exit_heights[exits])
            all_pairs.append(pairs)
            all_saddles.append(saddles)
    return np.hstack(all_pairs), np.concatenate(all_saddles)


def _highest(pairs: np.ndarray, passes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of the (2, n) pairs once, with the highest of its passes."""
    codes = pairs.min(axis=0).astype(np.int64) * 2**32 + pairs.max(axis=0)
    _, first, pair_of_pass = np.unique(codes, return_index=True, return_inverse=True)
    highest = passes[first]
    np.maximum.at(highest, pair_of_pass, passes)
    return pairs[:, first], highest


@kernel
def _climb(
    classes: np.ndarray,
    height: np.ndarray,
    ids: np.ndarray,
    moves: np.ndarray,
    inverse_lengths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Number the pixels that are -1 in `ids` by the top that they climb to. Arrays are flat.

    Returns the tops, and for each the pixel of another tile that it climbs on to, or -1.
    Of equal heights the later pixel is the higher, so that a plateau drains to few tops.
    """
    uphill = np.empty(len(ids), np.int32)
    tops = np.empty(len(ids), np.int32)
    count = 0
    for p in range(len(ids)):
        class_id = classes[p]
        if ids[p] == 0 or class_id == 0:
            continue
        steepest = -1.0
        target = -1
        for m in range(len(moves)):
            q = p + moves[m, 0]
            higher = height[q] > height[p] or (height[q] == height[p] and q > p)
            if classes[q] == class_id and higher:
                slope = (height[q] - height[p]) * inverse_lengths[m]
                passed = classes[p + moves[m, 1]], classes[p + moves[m, 2]]
                if slope > steepest and class_id in passed:
                    steepest = slope
                    target = q
        uphill[p] = target
        if target < 0 or ids[target] == 0:
            tops[count] = p
            count += 1
            ids[p] = count
    for p in range(len(ids)):
        if classes[p] == 0:
            ids[p] = 0
        # Follow the path up to a pixel that has its number, then give the whole path that number.
        numbered = p
        while ids[numbered] < 0:
            numbered = uphill[numbered]
        q = p
        while ids[q] < 0:
            ids[q] = ids[numbered]
            q = uphill[q]
    return tops[:count].copy(), uphill[tops[:count]]


@kernel
def _borders(classes: np.ndarray, ids: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """(strides, pixels): whether the pixel one stride on is of the same class but another basin."""
    is_border = np.zeros((len(strides), len(ids)), np.bool_)
    for k, stride in enumerate(strides):
        next_classes = classes[stride:]
        next_ids = ids[stride:]
        out = is_border[k]
        for p in range(len(next_ids)):
            out[p] = (ids[p] > 0) & (next_classes[p] == classes[p]) & (next_ids[p] != ids[p])
    return is_border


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
    """One pass of `BasinGraph.merged`, by union-find. It updates `parent`, `peaks` and `sizes`."""
    for k in range(len(saddles)):
        a = _root(parent, pairs[0, k])
        b = _root(parent, pairs[1, k])
        peak = min(peaks[a], peaks[b])
        size = min(sizes[a], sizes[b]) if by_size else 1.0
        shallow = (peak - saddles[k]) * size**_SIZE_EXPONENT < depth * max(peak, _LEAST_PEAK)
        fragment = size < _FRAGMENT_SIZE and saddles[k] > _FRAGMENT_SADDLE * peak
        if a != b and (shallow or fragment):
            parent[b] = a
            peaks[a] = max(peaks[a], peaks[b])
            sizes[a] += sizes[b]
    for a in range(len(parent)):
        parent[a] = _root(parent, a)


@kernel
def _root(parent: np.ndarray, a: int) -> int:
    while parent[a] != a:
        parent[a] = parent[parent[a]]
        a = parent[a]
    return a
