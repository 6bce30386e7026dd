"""The measured columns of the table, for all objects, counted or not.

`MEASUREMENTS`, at the end, lists them. A new column is a function there, and then appears in the
tables, the limits, the layers' colours and the exported outlines.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_mmnn._areas.areas import pixel_size
from napari_mmnn._image.tiles import Progress, checksum, corner_of, shape_of
from napari_mmnn._image.view import Image
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.editing import Edited
from napari_mmnn._objects.intensities import channel_suffixes, piece_sums, pooled, statistics
from napari_mmnn._objects.memo import Memo
from napari_mmnn._objects.nesting import level_of, nested
from napari_mmnn._objects.partition import Partition
from napari_mmnn._objects.rings import Rings
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.shapes import shape_measures
from napari_mmnn._objects.skeletons import Skeletons, skeletons_of

Run = Callable[[Callable[[Any], Any], Sequence[Any], Progress | None], Iterable[Any]]
"""Gives the result of some work for each item, in any order, as `map_on_cores` does."""

Columns = dict[str, np.ndarray]
"""A value for each object, by the column's heading."""


@dataclass(frozen=True, eq=False)
class Selection:
    """What the columns depend on besides the objects. Both masks have an entry for each object.

    An object is `detected` unless it is too small or too faint to be one at all. It is `counted`
    if it has also passed the limits so far.
    """

    settings: ObjectSettings
    detected: np.ndarray
    counted: np.ndarray
    progress: Progress | None = None


class Measures:
    """The objects after any edits. Costly values are worked out on demand, and kept.

    `labels` holds the ids that another tool gave the objects, before any edit.
    """

    def __init__(
        self,
        edited: Edited,
        labels: np.ndarray | None,
        image: Image,
        memo: Memo,
        run: Run,
        inside: Mapping[int, int],
    ) -> None:
        self.objects, self._parents = nested(edited.objects, inside)
        self.corrected = edited.corrected
        self.vouched = edited.vouched
        self.labels = None if labels is None else np.append(0, labels)[edited.sources]
        self.image = image
        self.inside = inside
        self._as_found: Partition = edited.objects
        self._run = run
        self._piece_memo = memo  # shared with the other edits of the same image
        self._column_memo = Memo()

    @cached_property
    def unit(self) -> str:
        return (self.image.unit or "unit") if pixel_size(self.image) else "px"

    @cached_property
    def sides(self) -> np.ndarray:
        """A voxel's along Z, Y and X, in `unit`. Without a calibration, the shortest is 1."""
        spacing = self.image.spacing
        in_plane = spacing.get("X", spacing.get("Y", 1.0))
        sides = np.array([spacing.get(axis, in_plane) for axis in "ZYX"], float)
        if self.image.size("Z") == 1:
            sides[0] = sides[1:].min()
        return sides if pixel_size(self.image) else sides / sides.min()

    @cached_property
    def confidence(self) -> np.ndarray:
        return self._as_found.confidence()

    @cached_property
    def levels(self) -> np.ndarray:
        """How many classes lie around each object's class."""
        levels = np.zeros(self.objects.count, np.uint8)
        for class_id in self.inside:
            levels[self.objects.classes == class_id] = level_of(class_id, self.inside)
        return levels

    def parents(self, detected: np.ndarray) -> np.ndarray:
        """The number of each object's parent, or 0. Only a `detected` object is a parent."""
        return self._parents * np.append(False, detected)[self._parents]

    def forget_pieces(self) -> None:
        """Free what was kept for other settings and edits. It is worked out again if needed."""
        self._piece_memo.clear()

    def forget_columns(self) -> None:
        self._column_memo.clear()

    def columns(self, selection: Selection) -> Columns:
        columns: Columns = {}
        for measurement in MEASUREMENTS:
            columns |= measurement(self, selection)
        return columns

    def shapes(self) -> Columns:
        measure = partial(shape_measures, self.objects, self.sides, self.unit)
        return self._column_memo.get("shapes", None, measure)

    def middles(self) -> np.ndarray:
        """(objects, 4) centroids along T, Z, Y and X, in pixels."""
        along = [self.shapes()[f"{axis} (px)"] for axis in "zyx"]
        return np.column_stack([self.objects.low[:, 0], *along])

    def intensities(self, progress: Progress | None = None) -> dict[str, np.ndarray]:
        """(channels, objects) values by the name of the statistic."""
        return self._column_memo.get("intensities", None, partial(self._intensities, progress))

    def _intensities(self, progress: Progress | None) -> dict[str, np.ndarray]:
        """The image is read only for the blocks that have changed."""
        owned = list(self.objects.owned())
        seen: Counter[object] = Counter()
        places = []
        for block, _ in owned:
            box = corner_of(block.box), shape_of(block.box)
            seen[box] += 1  # parents and children may have a block each in one box
            places.append(("sums", box, seen[box]))
        sums = [self._piece_memo.held(places[k], block) for k, (block, _) in enumerate(owned)]
        stale = [(k, block) for k, (block, _) in enumerate(owned) if sums[k] is None]
        if stale:
            for k, block_sums in self._run(partial(_summed, self.image), stale, progress):
                self._piece_memo.put(places[k], owned[k][0], block_sums)
                sums[k] = block_sums
        parts = [(owner, sums[k]) for k, (_, owner) in enumerate(owned)]
        # The first of the pooled wholes gathers the pieces that are in no object.
        return statistics(pooled(parts, self.image.channel_count, self.objects.count + 1)[..., 1:])

    def rings(self, selection: Selection) -> Rings:
        detected = selection.detected
        numbers = np.arange(1, self.objects.count + 1) * detected
        return Rings(
            self.objects,
            numbers=np.append(0, numbers).astype(np.uint32),
            parents=np.append(0, self.parents(detected)),
            levels=np.append(0, self.levels),
            width=selection.settings.ring,
            sides=self.sides / self.sides[1:].min(),
        )

    def ring_values(self, selection: Selection) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each ring's number of pixels, and its intensities as `intensities` gives them."""

        def measure() -> tuple[np.ndarray, dict[str, np.ndarray]]:
            pixels, sums = self.rings(selection).measured(self.image, selection.progress)
            return pixels, statistics(sums)

        stamp = selection.settings.ring, checksum(selection.detected)
        return self._column_memo.get("rings", stamp, measure)

    def skeletons(self, selection: Selection) -> Skeletons:
        detected = selection.detected
        trace = partial(skeletons_of, self.objects, detected, self.sides, selection.progress)
        return self._column_memo.get("skeletons", checksum(detected), trace)


def _summed(image: Image, work: tuple[int, Block]) -> tuple[int, np.ndarray]:
    index, block = work
    return index, piece_sums(image, block)


def _size_columns(prefix: str, pixels: np.ndarray, image: Image) -> Columns:
    columns = {f"{prefix}pixels": pixels}
    if calibration := pixel_size(image):
        heading, size = calibration
        columns[prefix + heading] = pixels * size
    return columns


def _channel_names(image: Image) -> list[str]:
    return [named for _, named in channel_suffixes(image)]


def sizes(measures: Measures, selection: Selection) -> Columns:
    return _size_columns("", measures.objects.sizes, measures.image)


def centroids(measures: Measures, selection: Selection) -> Columns:
    headings = [f"{axis.lower()} (px)" for axis in "ZYX" if axis in measures.image.axes]
    return {heading: measures.shapes()[heading] for heading in headings}


def intensities(measures: Measures, selection: Selection) -> Columns:
    """Means and totals by the channels' numbers come first, as in the first release."""
    values = measures.intensities(selection.progress)
    suffixes = channel_suffixes(measures.image)
    columns: Columns = {}
    for channel, (numbered, _) in enumerate(suffixes):
        for statistic in ("mean", "total"):
            columns[f"{statistic} intensity{numbered}"] = values[statistic][channel]
    for channel, (_, named) in enumerate(suffixes):
        for statistic in values:
            columns[f"{statistic} intensity{named}"] = values[statistic][channel]
    return columns


def calibrated_centroids(measures: Measures, selection: Selection) -> Columns:
    image = measures.image
    columns: Columns = {}
    for axis in "ZYX":
        if axis in image.axes and axis in image.spacing:
            place = measures.shapes()[f"{axis.lower()} (px)"] * image.spacing[axis]
            columns[f"{axis.lower()} ({image.unit or 'unit'})"] = place + image.origin.get(axis, 0)
    return columns


def shapes(measures: Measures, selection: Selection) -> Columns:
    centroid = ("z (px)", "y (px)", "x (px)")
    return {name: values for name, values in measures.shapes().items() if name not in centroid}


def confidence(measures: Measures, selection: Selection) -> Columns:
    is_learned = selection.settings.radius is not None and measures.labels is None
    return {"confidence": measures.confidence} if is_learned else {}


def rings(measures: Measures, selection: Selection) -> Columns:
    """The ratio is NaN for an object with no ring, or with a ring whose mean is not above 0."""
    if not selection.settings.ring:
        return {}
    pixels, values = measures.ring_values(selection)
    inner_means = measures.intensities(selection.progress)["mean"]
    columns = _size_columns("ring ", pixels, measures.image)
    for channel, name in enumerate(_channel_names(measures.image)):
        for statistic in values:
            columns[f"ring {statistic} intensity{name}"] = values[statistic][channel]
        ring_means = values["mean"][channel]
        ratios = inner_means[channel] / np.where(ring_means > 0, ring_means, np.nan)
        columns[f"inside to ring ratio{name}"] = ratios
    return columns


def children(measures: Measures, selection: Selection) -> Columns:
    """Of the counted children. A parent with several classes of them also gets each class's."""
    inside = measures.inside
    if not inside:
        return {}
    columns = _children_columns("children", selection.counted, measures, selection)
    for class_id in sorted(inside):
        if list(inside.values()).count(inside[class_id]) > 1:
            chosen = selection.counted & (measures.objects.classes == class_id)
            prefix = f"children of class {class_id}"
            columns |= _children_columns(prefix, chosen, measures, selection)
    return columns


def _children_columns(
    prefix: str, chosen: np.ndarray, measures: Measures, selection: Selection
) -> Columns:
    parents = measures.parents(selection.detected)[chosen]
    pixels = measures.objects.sizes

    def by_parent(values: np.ndarray) -> np.ndarray:
        return np.bincount(parents, values[chosen], measures.objects.count + 1)[1:]

    columns = {prefix: by_parent(chosen).astype(np.int64)}
    columns |= _size_columns(f"{prefix} ", by_parent(pixels).astype(np.int64), measures.image)
    values = measures.intensities(selection.progress)
    for channel, name in enumerate(_channel_names(measures.image)):
        means = values["mean"][channel]
        known_pixels = by_parent(pixels * np.isfinite(means))
        weighted = by_parent(pixels * np.nan_to_num(means))
        mean = weighted / np.where(known_pixels > 0, known_pixels, np.nan)
        columns[f"{prefix} mean intensity{name}"] = mean
        columns[f"{prefix} total intensity{name}"] = by_parent(values["total"][channel])
    return columns


def skeletons(measures: Measures, selection: Selection) -> Columns:
    if not selection.settings.skeleton:
        return {}
    traced = measures.skeletons(selection)
    return {
        f"length ({measures.unit})": traced.lengths,
        f"mean width ({measures.unit})": traced.widths,
        "branch points": traced.branch_points,
    }


MEASUREMENTS: list[Callable[[Measures, Selection], Columns]] = [
    sizes,
    centroids,
    intensities,
    calibrated_centroids,
    shapes,
    confidence,
    rings,
    children,
    skeletons,
]
"""In the order of the table's columns."""
