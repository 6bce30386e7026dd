"""Learned objects in a plane of any size, by the merge tree of its fragments.

A clump that lies inside one tile is split there. Only the fragments of the clumps that reach a
tile's side are kept, and split when all tiles are done. Both ways give the same objects.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_mmnn._image.glass import SQUARE
from napari_mmnn._image.tiles import corner_of, grown, shape_of, trimmed, within
from napari_mmnn._image.view import Box
from napari_mmnn._objects.basins import no_basins
from napari_mmnn._objects.blocks import FULL_CONFIDENCE, Block
from napari_mmnn._objects.components import linked
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.fragments import (
    MAP_COUNT,
    Borders,
    Exits,
    Fragments,
    Sum,
    concatenated,
    fragments_in,
)
from napari_mmnn._objects.merge_tree import Usual, best_cut, candidate_features, merge_tree
from napari_mmnn._objects.partition import Partition, clipped
from napari_mmnn._objects.plane_surface import is_skipped_glass, plane_surface
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.sizes import learned_sides, usual_sizes

USUAL_DEPTH = 0.08  # the `split_depth`, in radii, that leaves the choice to the perceptron
_CONFIDENCE_PER_LOG_SIZE = 2  # in units of `min_confidence`
_ALWAYS_SURE = 0.6  # such an object counts however small it is


class TileFragments(NamedTuple):
    """The first pieces of `block` are the `waiting` fragments, and the rest are whole objects.

    `confidence` is that of the whole objects. `missing` is the number of pixels without a value.
    """

    block: Block
    waiting: Fragments
    exits: Exits
    confidence: np.ndarray
    missing: int

    @property
    def box(self) -> Box:
        return self.block.box


def tile_fragments(
    evidence: Evidence, settings: ObjectSettings, paint: Corrections, box: Box
) -> TileFragments:
    """If the box is the whole image, all fragments wait, so that `cut_settings` can change."""

    def rim_of(part: Box) -> Box:
        return clipped(grown(part, (1, 1, 1)), evidence.image.grid)

    def is_glass(part: Box) -> bool:
        # A neighbour's hole that gets filled can reach into the glass. No other object can.
        return is_skipped_glass(evidence, paint, rim_of(part) if settings.fill_holes else part)

    is_whole = box == evidence.image.whole
    searched = box if is_whole else trimmed(box, is_glass, SQUARE)
    if searched is None:
        return _empty_tile(box, 0)
    rim = rim_of(searched)
    surface = plane_surface(evidence, settings, paint, rim, searched)
    if not surface.classes[within(searched, rim)[1:]].any():
        return _empty_tile(box, surface.missing)
    block, fragments, exits = fragments_in(searched, rim, surface, learned_sides(evidence))
    if is_whole:
        return TileFragments(block, fragments, exits, np.empty(0), surface.missing)

    clumps = linked(len(block), *fragments.borders.pairs)
    at_side = (block.low == 0) | (block.high == np.subtract(shape_of(searched)[1:], 1))
    waits = np.isin(clumps, clumps[at_side[:, 1:].any(axis=1)])
    objects, confidence = _objects_of(fragments.take(~waits), evidence, settings)
    pieces = np.cumsum(waits) - 1
    pieces[~waits] = waits.sum() + objects
    block = Block.of(box, block.drawn(pieces + 1, box), block.drawn(block.classes, box))
    exits = exits._replace(borders=exits.borders._replace(pairs=pieces[exits.borders.pairs]))
    return TileFragments(block, fragments.take(waits), exits, confidence, surface.missing)


def _empty_tile(box: Box, missing: int) -> TileFragments:
    block = no_basins(box, box).block
    borders = Borders(
        np.empty((2, 0), np.int64), np.empty((0, MAP_COUNT)), np.empty((0, 2), np.float32)
    )
    sums = np.empty((0, len(Sum)))
    fragments = Fragments(sums, borders.sums, borders.tops, block.classes, block.keys, borders)
    exits = Exits(borders, np.empty((0, 3), np.int64))
    return TileFragments(block, fragments, exits, np.empty(0), missing)


def cut_settings(settings: ObjectSettings) -> tuple[float, float]:
    """The settings that act on the fragments, and not on the surface."""
    return settings.split_depth, settings.elongation


def objects_from(
    tiles: Sequence[TileFragments],
    tile_shape: Sequence[int],
    evidence: Evidence,
    settings: ObjectSettings,
) -> Partition:
    """Each block of the result has its objects' confidence."""
    firsts = np.cumsum([0, *(len(tile.waiting.keys) for tile in tiles)])
    fragments = concatenated([tile.waiting for tile in tiles], _links(tiles, firsts, tile_shape))
    climbs_on = np.isinf(fragments.borders.tops[:, 0])
    basins = linked(firsts[-1], *fragments.borders.pairs[:, climbs_on])
    objects, confidence = _objects_of(fragments.joined(basins), evidence, settings)

    blocks = []
    groups = []
    count = len(confidence)
    for tile, waiting in zip(tiles, np.split(objects[basins], firsts[1:-1]), strict=True):
        steps = np.rint(FULL_CONFIDENCE * np.append(confidence[waiting], tile.confidence))
        blocks.append(replace(tile.block, confidence=steps * tile.block.sizes))
        groups += [waiting, count + np.arange(len(tile.confidence))]
        count += len(tile.confidence)
    return Partition(evidence.image.grid, blocks, np.concatenate(groups))


def _links(
    tiles: Sequence[TileFragments], firsts: np.ndarray, tile_shape: Sequence[int]
) -> list[Borders]:
    """The borders between tiles, with the waiting fragments numbered through all tiles."""
    tile_at_corner = {corner_of(tile.box): k for k, tile in enumerate(tiles)}
    links = []
    for first, tile in zip(firsts, tiles, strict=False):
        borders, places = tile.exits
        corners = places // tile_shape[1:] * tile_shape[1:]
        for corner in np.unique(corners, axis=0).tolist():
            k = tile_at_corner[(tile.box[0].start, *corner)]
            exits = (corners == corner).all(axis=1)
            neighbours = firsts[k] + tiles[k].block.pieces_at(places[exits])
            pairs = np.stack([first + borders.pairs[0, exits], neighbours])
            links.append(borders.take(exits)._replace(pairs=pairs))
    return links


def least_probability(objects: Partition, settings: ObjectSettings) -> np.ndarray:
    """The confidence that each object needs: min_confidence × (1 + 2 log(small_size / size)).

    Debris and stray pieces of objects are small. An object that the border cuts may seem so.
    `small_size` does not hold for a class with a size of its own.
    """
    small = settings.small_size * (settings.scales_of(objects.classes) == 1)
    smallness = np.log(np.maximum(small / np.where(objects.on_border(), 2, 1) / objects.sizes, 1))
    raised = settings.min_confidence * (1 + _CONFIDENCE_PER_LOG_SIZE * smallness)
    return np.asarray(np.minimum(raised, max(_ALWAYS_SURE, settings.min_confidence)))


def usual_for(classes: np.ndarray, evidence: Evidence, settings: ObjectSettings) -> Usual:
    sides = learned_sides(evidence)
    radii = (settings.radius or 1) * settings.scales_of(classes)
    side = math.sqrt(sides[1] * sides[2])
    return Usual(usual_sizes(settings, sides, classes), radii, settings.elongation, side)


def _objects_of(
    fragments: Fragments, evidence: Evidence, settings: ObjectSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Each fragment's object, counted from 0, and the probability that each object is one."""
    assert evidence.splitting is not None
    usual = usual_for(fragments.classes, evidence, settings)
    depth_factor = settings.split_depth / (USUAL_DEPTH * (settings.radius or 1))
    tree = merge_tree(fragments, usual, evidence.splitting.pairs, depth_factor)
    is_whole, is_object = evidence.splitting.candidates.log_odds(candidate_features(tree, usual)).T
    owners = best_cut(tree, is_whole, depth_factor)[: len(fragments.keys)]
    chosen, objects = np.unique(owners, return_inverse=True)
    # What the user has painted, or given as labels, is an object whatever it looks like.
    sums = tree.candidates.sums[chosen]
    is_drawn = evidence.drawn | (2 * sums[:, Sum.BY_HAND] > sums[:, Sum.COUNT])
    return objects, np.where(is_drawn, 1, expit(is_object[chosen]))
