"""All the objects of an image, kept so that a filter or a correction costs little."""

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_mmnn._areas.areas import missing_pixels
from napari_mmnn._areas.regions import as_regions
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import (
    Progress,
    checksum,
    corner_of,
    grown,
    map_on_cores,
    overlap,
    tile_at,
    tiles,
    within,
)
from napari_mmnn._image.view import Box, Image
from napari_mmnn._notices import Notice
from napari_mmnn._objects import nesting
from napari_mmnn._objects.basins import basin_graph, least_confidence
from napari_mmnn._objects.blocks import MISSING_CLASS, Block
from napari_mmnn._objects.by_tree import (
    cut_settings,
    least_probability,
    objects_from,
    tile_fragments,
)
from napari_mmnn._objects.components import connected_pieces, joined_across_faces, with_holes_filled
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.counted import Objects
from napari_mmnn._objects.doubts import clumps, missing_values, unsure_objects
from napari_mmnn._objects.editing import edited
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.given import given_objects, given_pieces, unused_settings
from napari_mmnn._objects.measures import Measures, Run
from napari_mmnn._objects.memo import Memo
from napari_mmnn._objects.necks import cut_at_necks
from napari_mmnn._objects.partition import Partition, clipped, column, sides_of
from napari_mmnn._objects.plane_surface import plane_halo
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.sizes import learned_sides, usual_sizes
from napari_mmnn._objects.surface import basins_in, halo_of, without_unet

MAX_SIDE = 2**23 - 2
# A model that learned in a plane has a probability as `min_confidence`. In a stack it meets scores.
_SCORE_PER_PROBABILITY = 0.25


def in_one_piece(grid: Sequence[int]) -> bool:
    """Whether learned objects are found with no tiles, whose halos would cost too much."""
    return math.prod(grid[1:]) <= (2**21 if grid[1] == 1 else 2**23)


def check_countable(image: Image) -> None:
    if max(image.grid[2:]) > MAX_SIDE or image.grid[1] >= 2**16:
        raise MmnnError(
            f"Objects are found in up to {MAX_SIDE:,} pixels a side and 65,535 slices: crop the "
            "image."
        )


class Found:
    """`measured` has the channels for the table. `run` spreads the tiles over cores or workers."""

    def __init__(
        self,
        evidence: Evidence,
        measured: Image,
        settings: ObjectSettings,
        name_of: Callable[[int], str],
        run: Run = map_on_cores,
        tile: Sequence[int] | None = None,
    ) -> None:
        self.evidence, self.image, self.settings = evidence, evidence.image, settings
        check_countable(self.image)
        self._tile = tile or ((1, 1, 1024, 1024) if self.image.grid[1] == 1 else (1, 64, 256, 256))
        self._given_tile = tile
        whole = tile is None and in_one_piece(self.image.grid)
        self._learned_tile = (1, *self.image.grid[1:]) if whole else self._tile
        self.measured, self._name_of, self._run = measured, name_of, run
        self._memo, self._lock = Memo(), threading.RLock()

    def select(
        self,
        settings: ObjectSettings | None = None,
        corrections: Corrections | None = None,
        regions: Any = None,
        progress: Progress | None = None,
    ) -> Objects:
        """The objects that count. Only what differs from the last call is worked out again."""
        settings, corrections = settings or self.settings, corrections or Corrections()
        corrections.check(self.image)
        regions = None if regions is None else as_regions(regions, self.image)
        with self._lock:
            every, labels, warnings = self._all_levels(settings, corrections, progress)

            inside = settings.inside

            def corrected() -> Measures:
                whole = self.evidence.instances or corrections.fixed is not None
                result = edited(every, corrections, self.image, paint=whole)
                return Measures(result, labels, self.measured, self._memo, self._run, inside)

            stamp = every, corrections.digest(), settings.inside
            measures = self._memo.get("edited", stamp, corrected)
        learned = not (
            settings.radius is None or self.evidence.instances or corrections.fixed is not None
        )
        settings = settings.zoomed(self.evidence.zoom)
        is_faint = self._is_faint(measures, settings) if learned else None
        objects = Objects(
            measures, settings, corrections, regions, self.image, self._name_of, is_faint, progress
        )
        objects.warnings += warnings
        objects.warnings += objects.nesting_warnings()
        if self.evidence.instances:
            objects.warnings += unused_settings(settings)
        if not self.evidence.drawn and corrections.fixed is None:
            objects.warnings += self._count_warnings(objects, learned)
        return objects

    def _count_warnings(self, objects: Objects, learned: bool) -> list[Notice]:
        """Signs in the objects themselves that their count is wrong."""
        if learned and self.evidence.has_merge_tree:
            is_outermost = ~np.isin(objects.classes, list(objects.settings.inside))
            return unsure_objects(objects.confidence[is_outermost])
        if learned:
            usual = usual_sizes(objects.settings, learned_sides(self.evidence), objects.classes)
            return clumps(objects.sizes, objects.classes, usual)
        # With specks left in, there is no telling what size is usual.
        return clumps(objects.sizes, objects.classes, None) if objects.settings.min_size else []

    def _is_faint(self, measures: Measures, settings: ObjectSettings) -> np.ndarray:
        """For each learned object, whether its confidence is too low for it to count.

        A child's confidence is its class's mean lead over its parent's class. Any lead is enough.
        """
        objects = measures.objects
        is_child = measures.levels > 0
        is_faint_child = measures.confidence < 0
        if self.evidence.has_merge_tree:
            least = least_probability(objects, settings)
            return np.where(is_child, is_faint_child, measures.confidence < least)
        usual = usual_sizes(settings, learned_sides(self.evidence), objects.classes)
        least = least_confidence(objects, settings.min_confidence, usual)
        if self.evidence.splitting is not None:
            least *= _SCORE_PER_PROBABILITY
        return np.where(is_child, is_faint_child, (measures.confidence < least) & (least > 0))

    def _all_levels(
        self, settings: ObjectSettings, corrections: Corrections, progress: Progress | None
    ) -> tuple[Partition, np.ndarray | None, list[Notice]]:
        """Like `_objects`. Parents and their children get a search each: see `nesting`."""
        inside = settings.inside
        if not inside or self.evidence.instances or corrections.fixed is not None:
            return self._objects(settings, corrections, progress)
        levels = []
        searches = self._memo.get("levels", inside, partial(self._searches, inside))
        for level, search in enumerate(searches):
            paint = Corrections(nesting.paint_for_level(corrections.paint, level, inside))
            on_level = nesting.settings_for_level(settings, level)
            if level and self.evidence.splitting is not None:
                on_level = without_unet(on_level)
            objects, _, warnings = search._objects(on_level, paint, progress)
            levels.append(objects)
        return self._memo.get("stacked", levels, partial(nesting.stacked, levels)), None, warnings

    def _searches(self, inside: dict[int, int]) -> list["Found"]:
        """A search for each level, from the outermost."""
        arguments = self.measured, self.settings, self._name_of, self._run, self._given_tile
        return [Found(level, *arguments) for level in nesting.levels_of(self.evidence, inside)]

    def _objects(
        self, settings: ObjectSettings, corrections: Corrections, progress: Progress | None
    ) -> tuple[Partition, np.ndarray | None, list[Notice]]:
        """The objects before any edit, their ids in another tool's labels, and any warnings."""
        image, memo = self.image, self._memo
        if corrections.fixed is not None:
            stamp = corrections.fixed.digest(), corrections.fixed_classes
            return memo.get("fixed", stamp, partial(self._fixed, corrections)), None, []
        if self.evidence.instances:
            work = partial(given_pieces, self.evidence.classes)
            blocks = self._tiles(work, self._tile, None, Corrections(), progress)
            classes = self.evidence.class_of_id
            return memo.get("given", None, partial(given_objects, image.grid, blocks, classes))
        paint = Corrections(corrections.paint)
        if settings.radius is not None:
            search = self._by_merge_tree if self.evidence.has_merge_tree else self._by_saddles
            objects, missing = search(settings, paint, progress)
            return objects, None, missing_values(missing, image.grid)
        blocks = self._tiles(
            partial(_pieces, self.evidence, paint), self._tile, None, paint, progress
        )
        missing = int(column(blocks, "sizes")[column(blocks, "classes") == MISSING_CLASS].sum())
        objects = plain = memo.get("plain", blocks, partial(_connected, image.grid, blocks))
        if settings.fill_holes:

            def fill() -> Partition:
                return _connected(image.grid, with_holes_filled(blocks, image.grid, memo, progress))

            objects = memo.get("solid", blocks, fill)
        if settings.split:
            unfilled = plain if settings.fill_holes else None
            sides = sides_of(dict(image.spacing), image.grid)
            arguments = objects, unfilled, settings.split_depth, sides, self._tile, memo, progress
            objects = memo.get("split", arguments[:3], lambda: cut_at_necks(*arguments))
        return objects, None, missing_values(missing, image.grid)

    def _by_merge_tree(
        self, settings: ObjectSettings, paint: Corrections, progress: Progress | None
    ) -> tuple[Partition, int]:
        """Learned objects in planes, and the number of missing pixels."""
        tile = self._learned_tile
        in_tiles = tuple(tile) != self.image.grid
        made_with = settings.surface, in_tiles and cut_settings(settings)
        work = partial(tile_fragments, self.evidence, settings, paint)
        parts = self._tiles(
            work, tile, made_with, paint, progress, plane_halo(self.evidence, settings)
        )
        stamp = [part.block for part in parts], cut_settings(settings)
        objects = self._memo.get(
            "cut", stamp, partial(objects_from, parts, tile, self.evidence, settings)
        )
        return objects, sum(part.missing for part in parts)

    def _by_saddles(
        self, settings: ObjectSettings, paint: Corrections, progress: Progress | None
    ) -> tuple[Partition, int]:
        """Learned objects in volumes and of older models, and the number of missing pixels."""
        if self.evidence.splitting is not None:
            settings = without_unet(settings)
        tile = self._learned_tile
        work = partial(basins_in, self.evidence, settings, paint)
        reach = halo_of(self.evidence, settings)
        parts = self._tiles(work, tile, settings.surface, paint, progress, reach)
        blocks = [part.block for part in parts]
        graph = self._memo.get("graph", blocks, partial(basin_graph, parts, tile))

        def merge() -> Partition:
            usual = usual_sizes(settings, learned_sides(self.evidence), graph.classes)
            groups = graph.merged(settings.split_depth / (settings.radius or 1), usual)
            return Partition(self.image.grid, blocks, groups)

        objects = self._memo.get("merged", (blocks, cut_settings(settings)), merge)
        return objects, sum(part.missing for part in parts)

    def _tiles(
        self,
        work: Callable[[Box], Any],
        tile: Sequence[int],
        made_with: Any,
        paint: Corrections,
        progress: Progress | None,
        reach: Sequence[int] = (0, 0, 0),
    ) -> list[Any]:
        """Tiles that were done before a stop are kept, so that asking again goes on from there."""
        image = self.image
        boxes = tiles(image.whole, tile)
        # A tile's stamp has the settings, and the paint within `reach` of it.
        stamps: dict[Hashable, list[Any]] = {corner_of(box): [made_with] for box in boxes}
        for box, values in paint.paint_blocks(image):
            for part in tiles(clipped(grown(box, reach), image.grid), tile):
                cell = tile_at(corner_of(part), tile, image.grid)
                seen = overlap(grown(cell, reach), box)
                if seen and (strokes := values[within(seen, box)]).any():
                    stamps[corner_of(cell)].append((corner_of(seen), checksum(strokes)))
        stale = [
            box
            for box, held in zip(boxes, stamps.items(), strict=True)
            if self._memo.held(*held) is None
        ]
        results: Iterable[Any] = self._run(work, stale, progress) if stale else ()
        for result in results:
            corner = corner_of(result.box)
            self._memo.put(corner, stamps[corner], result)
        return [self._memo.held(corner, stamp) for corner, stamp in stamps.items()]

    def _fixed(self, corrections: Corrections) -> Partition:
        ids, classes = self.image.like(corrections.fixed), np.array((0, *corrections.fixed_classes))
        blocks = [
            given_pieces(lambda box: ids.read(box)[0, 0], box)
            for box in tiles(ids.whole, self._tile)
        ]
        groups = column(blocks, "classes").astype(np.int64)
        blocks = [
            replace(b, keys=b.classes.astype(np.int64), classes=classes[b.classes]) for b in blocks
        ]
        return Partition(self.image.grid, blocks, groups)


def _pieces(evidence: Evidence, paint: Corrections, box: Box) -> Block:
    classes = evidence.classes(box)
    if paint:
        classes = paint.on_box(classes[None], evidence.image, box)[0]
    if (missing := missing_pixels(evidence.image, box)) is not None:
        classes = np.where(missing[0], np.int32(MISSING_CLASS), classes)
    return connected_pieces(box, classes)


def _connected(grid: Sequence[int], blocks: Sequence[Block]) -> Partition:
    known = column(blocks, "classes") != MISSING_CLASS
    return Partition(grid, blocks, np.where(known, joined_across_faces(blocks), -1))
