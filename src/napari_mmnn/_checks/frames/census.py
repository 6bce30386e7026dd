"""The start of a count check: what the model found everywhere, and the blocks for the frames."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._areas.regions import Regions
from napari_mmnn._checks.checker import checked_seed
from napari_mmnn._checks.frames.cutting import PER_OBJECT, Node, shortfall
from napari_mmnn._checks.frames.record import (
    MAX_FRAMES,
    Block,
    CountRecord,
    Label,
    Total,
    as_bounds,
)
from napari_mmnn._checks.record import CheckedImage
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import corner_of, overlap, shape_of, tiles
from napari_mmnn._image.view import Box

_TILE = (1, 1, 1024, 1024)
_MOST_KEPT_OBJECTS = 5000  # beyond this, the record keeps a random sample of blocks
_BLOCK_SIZE = 32  # of such a block, in expected objects: room for a frame to grow
_FEWEST_EXPECTED = 10  # objects, where the model found fewer
_MOST_SEPARATE_REGIONS = 64  # more than this are searched in one box around them all
_SHORTFALL_WEIGHT = 1.0  # an image in which nothing was found has twice the chance of its size
_UNKNOWN_DIAMETER = 16.0  # pixels, where the model found no object


class Census(NamedTuple):
    """The model's objects in one image.

    `centroids` is (n, 4) along T, Z, Y and X. `labels` is (n, 2): the index of each object's
    class, and that of its class of objects or -1. `sizes` is (n,), in pixels. `sides` is a
    pixel's length along Z, Y and X, in widths of a pixel.
    """

    image: CheckedImage
    regions: Regions
    centroids: np.ndarray
    labels: np.ndarray
    sizes: np.ndarray
    sides: tuple[float, float, float] = (1, 1, 1)


class _Survey(NamedTuple):
    """What is kept of a census. Each area has a box and its (n, 5) objects, as in a `Block`."""

    image: CheckedImage
    totals: list[Total]
    areas: list[tuple[Box, np.ndarray]]
    sides: tuple[float, float, float]
    diameter: float | None


def new_record(
    censuses: Iterable[Census], labels: Sequence[Label], seed: int, rule: str = ""
) -> CountRecord:
    """A count check with no answers yet."""
    seed = checked_seed(seed)
    surveys = [_survey(number, census, len(labels)) for number, census in enumerate(censuses)]
    totals = [total for survey in surveys for total in survey.totals]
    if not totals:
        raise MmnnError("There is nothing to check: no pixel of the image lies in the regions.")
    object_count = sum(len(objects) for survey in surveys for _, objects in survey.areas)
    pixel_count = sum(total.pixels for total in totals)
    per_pixel = (1 - PER_OBJECT) * max(object_count, _FEWEST_EXPECTED) / pixel_count
    diameters = [survey.diameter for survey in surveys if survey.diameter]
    usual_diameter = float(np.median(diameters)) if diameters else _UNKNOWN_DIAMETER

    numbered = [
        (number, Node(box, objects, survey.sides, survey.diameter or usual_diameter, per_pixel))
        for number, survey in enumerate(surveys)
        for box, objects in survey.areas
    ]
    # In this order, evenly spread frames give each group its share, and likewise the images in
    # which the model found little.
    numbered.sort(key=lambda pair: (surveys[pair[0]].image.group, pair[1].density))
    numbers, nodes = zip(*numbered, strict=True)
    found = np.array([len(node.objects) for node in nodes])
    weights = 1 + _SHORTFALL_WEIGHT * shortfall(found, np.array([node.pixels for node in nodes]))
    weights *= _group_weights([surveys[number].image.group for number in numbers], nodes, weights)
    chosen = list(zip(numbers, nodes, weights.tolist(), strict=True))
    if object_count > _MOST_KEPT_OBJECTS or len(nodes) > 2 * MAX_FRAMES:
        chosen = _sampled_blocks(chosen, np.random.default_rng([seed, 1]))
    blocks = [
        Block(
            image=number,
            box=as_bounds(node.box),
            objects=node.objects,
            sides=node.sides,
            diameter=node.diameter,
            weight=weight,
        )
        for number, node, weight in chosen
    ]
    return CountRecord(
        seed=seed,
        images=tuple(survey.image for survey in surveys),
        labels=tuple(labels),
        rule=rule,
        per_pixel=per_pixel,
        totals=tuple(totals),
        blocks=tuple(blocks),
    )


def label_counts(labels: np.ndarray, label_count: int) -> tuple[int, ...]:
    """How often each label occurs in an array of label indices, in which -1 stands for none."""
    indices = labels[labels >= 0].astype(np.int64)
    return tuple(np.bincount(indices, minlength=label_count).tolist())


def in_box(places: np.ndarray, box: Box) -> np.ndarray:
    """Which of (n, k) places lie in a box of k slices."""
    offsets = places - corner_of(box)
    return np.asarray(((offsets >= 0) & (offsets < shape_of(box))).all(axis=1))


def _survey(number: int, census: Census, label_count: int) -> _Survey:
    regions = census.regions
    # Rounded as `Objects.members` does, so that the totals are those of the counts' table.
    pixels = np.floor(census.centroids + 0.5).astype(np.int64).reshape(-1, 4)
    pixel_counts, found, boxes = _tally_regions(regions, pixels, census.labels, label_count)
    totals = [
        Total(
            image=number, region=region, t=t, pixels=count, found=tuple(found[region, t].tolist())
        )
        for (region, t), count in sorted(pixel_counts.items())
    ]
    objects = np.column_stack([pixels[:, 1:], census.labels]).astype(np.int32)
    areas = []
    for t in sorted(boxes):
        rows = np.flatnonzero(pixels[:, 0] == t)
        for box in _without_overlaps(list(boxes[t].values())):
            areas.append((box, objects[rows[in_box(pixels[rows], box)]]))
    names = {total.region: regions.name(total.region) for total in totals}
    image = census.image.changed(regions=names)
    return _Survey(image, totals, areas, census.sides, _usual_diameter(census))


def _usual_diameter(census: Census) -> float | None:
    """That of a disc, or in a stack a ball, of the median size."""
    if not len(census.sizes):
        return None
    size = float(np.median(census.sizes))
    depth, height, width = census.sides
    if census.regions.grid[1] == 1:
        return math.sqrt(4 * size * height * width / math.pi)
    return float((6 * size * depth * height * width / math.pi) ** (1 / 3))


def _tally_regions(
    regions: Regions, pixels: np.ndarray, labels: np.ndarray, label_count: int
) -> tuple[Counter[tuple[int, int]], dict[tuple[int, int], np.ndarray], dict[int, dict[int, Box]]]:
    """By region and time point, the pixels and the objects; and each time point's region boxes."""
    pixel_counts: Counter[tuple[int, int]] = Counter()
    found: dict[tuple[int, int], np.ndarray] = {}
    boxes: dict[int, dict[int, Box]] = {}

    def add(region: int, box: Box, pixel_count: int, members: np.ndarray) -> None:
        t = box[0].start
        pixel_counts[region, t] += pixel_count
        counts = np.array(label_counts(labels[members], label_count))
        found[region, t] = found.get((region, t), 0) + counts
        known = boxes.setdefault(t, {})
        known[region] = _around([known.get(region, box), box])

    whole = tuple(slice(0, size) for size in regions.grid)
    if type(regions) is Regions:  # the whole image, whose pixels need not be looked at
        for box in tiles(whole, (1, *regions.grid[1:])):
            add(1, box, math.prod(shape_of(box)), np.flatnonzero(pixels[:, 0] == box[0].start))
        return pixel_counts, found, boxes
    by_tile: dict[tuple[int, ...], list[int]] = {}
    for row, corner in enumerate((pixels // _TILE * _TILE).tolist()):
        by_tile.setdefault(tuple(corner), []).append(row)
    for tile in tiles(whole, _TILE):
        rows = np.array(by_tile.get(tuple(corner_of(tile)), []), np.int64)
        for part, ids in regions.parts(tile):
            near = rows[in_box(pixels[rows], part)]
            region_of_object = ids[tuple((pixels[near] - corner_of(part)).T)]
            present, counts = np.unique(ids[ids > 0], return_counts=True)
            for region, count in zip(present.tolist(), counts.tolist(), strict=True):
                few = len(present) <= _MOST_SEPARATE_REGIONS
                box = bounding_box(ids == region, part) if few else part
                add(region, box, count, near[region_of_object == region])
    return pixel_counts, found, boxes


def bounding_box(mask: np.ndarray, box: Box) -> Box:
    """The box around the true pixels of a (T, Z, Y, X) mask that covers `box`."""
    spans = []
    for axis, span in enumerate(box):
        others = tuple(k for k in range(mask.ndim) if k != axis)
        present = np.flatnonzero(mask.any(axis=others))
        spans.append(slice(span.start + int(present[0]), span.start + int(present[-1]) + 1))
    return tuple(spans)


def _around(boxes: Sequence[Box]) -> Box:
    return tuple(
        slice(min(span.start for span in spans), max(span.stop for span in spans))
        for spans in zip(*boxes, strict=True)
    )


def _without_overlaps(boxes: Sequence[Box]) -> list[Box]:
    """Boxes that overlap are replaced by one around them, so that no object is asked for twice."""
    if len(boxes) > _MOST_SEPARATE_REGIONS:
        return [_around(boxes)]
    apart: list[Box] = []
    for box in boxes:
        while touched := [other for other in apart if overlap(other, box)]:
            apart = [other for other in apart if other not in touched]
            box = _around([box, *touched])
        apart.append(box)
    return apart


def _group_weights(
    groups: Sequence[str], nodes: Sequence[Node], weights: np.ndarray
) -> list[float]:
    """Half of the frames go to the groups by their size, and half in equal shares."""
    sizes: dict[str, float] = {}
    for group, node, weight in zip(groups, nodes, weights.tolist(), strict=True):
        sizes[group] = sizes.get(group, 0) + node.size * weight
    mean_size = sum(sizes.values()) / len(sizes)
    return [(1 + mean_size / sizes[group]) / 2 for group in groups]


def _sampled_blocks(
    blocks: Sequence[tuple[int, Node, float]], rng: np.random.Generator
) -> list[tuple[int, Node, float]]:
    """A systematic sample of small blocks, with probability proportional to size × weight.

    Each block is an image's number, a node and a weight. The new weights make every draw equally
    likely, so a frame has the same chance as if all the blocks had been kept.
    """
    chances = np.array([node.size * weight for _, node, weight in blocks])
    ends = np.cumsum(chances)
    hits: Counter[tuple[int, str]] = Counter()
    for position in (rng.random() + np.arange(MAX_FRAMES)) / MAX_FRAMES * ends[-1]:
        index = int(np.searchsorted(ends, position))
        _, node, weight = blocks[index]
        position = (position - ends[index] + chances[index]) / weight
        while node.size > _BLOCK_SIZE and node.pixels > 1:
            first, second = node.halves
            if position < first.size:
                node = first
            else:
                node = second
                position -= first.size
        hits[index, node.path] += 1
    sample = []
    for (index, path), count in hits.items():
        number, root, _ = blocks[index]
        node = root.at(path)
        sample.append((number, node, count / node.size))
    return sample
