"""The mask and the height map that a plane's fragments are cut from, for any tiles alike.

For each class, with p the U-Net's probability of being inside and r the objects' radius:

1. Mask: the pixels where 2 p - 1, smoothed, is above `level`. `local_contrast` acts as in a volume.
2. height = learned_share × (depth + core) / 2 + (1 - learned_share) × distance to the outline / r.
   The hills are only parts of objects, which `merge_tree` joins. So r is at most 16 pixels here.

Where classes overlap, the likelier one wins. A class of smaller objects lies over the others
wherever the network itself chose it.

If the user gave a whole label image (`Evidence.drawn`), that is the mask. Corrections by brush
(`paint`) are laid over either mask. Saved models depend on the constants here.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_mmnn._areas.areas import missing_pixels
from napari_mmnn._image.glass import SQUARE
from napari_mmnn._image.tiles import shape_of, tiles, within
from napari_mmnn._image.view import Box
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.filters import distance_inside, gaussian
from napari_mmnn._objects.masks import FAR_REACH, WIDEST_HOLE, around, fill_holes, local_gain
from napari_mmnn._objects.outlining import Outlining, outlining_in
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.sizes import learned_sides, of_classes, size_groups, usual_sizes

_LARGEST_DETAIL = 16  # pixels; the radius of a clump must not blur the small objects in it
_HEIGHT_BLUR = 0.08  # of that radius
_CORE_DEPTH = 0.25  # of the radius: the core of a painted object starts here


class PlaneSurface(NamedTuple):
    """(1, Y, X) images of a box, and its number of pixels without a value.

    `distance` is to the mask's outline. `by_hand` marks what the user has put in the mask.
    """

    missing: int
    classes: np.ndarray
    distance: np.ndarray
    height: np.ndarray
    by_hand: np.ndarray
    outlining: Outlining


class _Boxes(NamedTuple):
    """Nested boxes around a tile. The height needs a wider mask, and that a wider outlining."""

    height: Box  # before it is blurred
    mask: Box
    outlining: Box


def plane_halo(evidence: Evidence, settings: ObjectSettings) -> list[int]:
    """Along Z, Y and X, from how far away paint can change a tile's surface."""
    radius = _largest(settings).radius or 1
    reach = 3 * _height_blur(radius) + _longest_distance(radius)
    return list((np.ceil(reach / learned_sides(evidence)).astype(int) + 5).tolist())


def is_skipped_glass(evidence: Evidence, paint: Corrections, box: Box) -> bool:
    """Whether a box holds no object because the model skips it, and nothing is painted on it."""
    if evidence.is_glass is None or evidence.drawn or not evidence.is_glass(box):
        return False
    return not (paint and paint.paint_in(evidence.image, box).any())


def plane_surface(
    evidence: Evidence, settings: ObjectSettings, paint: Corrections, box: Box, core: Box
) -> PlaneSurface:
    """The surface in `box`. Missing pixels are counted in `core`, which lies within it."""
    sides = learned_sides(evidence)
    boxes = _boxes_around(box, evidence, _largest(settings))
    classes, outlining = _learned_mask(evidence, settings, boxes)
    by_hand = np.zeros(classes.shape, bool)
    if evidence.drawn:
        given = evidence.classes(boxes.mask).astype(np.int32)
        by_hand = (given > 0) & (given != classes)
        classes = given
    else:
        _clear_glass(evidence, boxes.mask, classes)
    if settings.fill_holes:
        fill_holes(boxes.mask, classes, None, _largest(settings).radius or 1, sides)
    if paint:
        strokes = paint.paint_in(evidence.image, boxes.mask)[0]
        np.copyto(classes, strokes.astype(np.int32) - 1, where=strokes > 0)
        by_hand |= strokes > 1
    missing_count = 0
    if (missing := missing_pixels(evidence.image, boxes.mask)) is not None:
        classes[missing[0]] = 0
        missing_count = int(missing[within(core, boxes.mask)].sum())

    distance = distance_inside(classes, sides, _longest_distance(_largest(settings).radius or 1))
    if by_hand.any():
        _outline_by_shape(outlining, by_hand, classes, distance, settings, sides)
    in_mask = within(boxes.height, boxes.mask)[1:]
    by_look = (outlining.depth[in_mask] + outlining.core[in_mask]) * (settings.learned_share / 2)
    tile = within(box, boxes.mask)[1:]
    height = np.zeros(shape_of(box)[1:], np.float32)
    for number, (scale, class_ids) in enumerate(size_groups(settings, evidence.class_ids).items()):
        radius = settings.at_scale(scale).radius or 1
        by_shape = distance[in_mask] * ((1 - settings.learned_share) / min(radius, _LARGEST_DETAIL))
        blurred = gaussian(by_look + by_shape, _height_blur(radius) / sides)
        applies = np.isin(classes[tile], class_ids) if number else True
        np.copyto(height, blurred[within(box, boxes.height)[1:]], where=applies)
    outlining = Outlining(*(np.ascontiguousarray(values[tile]) for values in outlining))
    classes = np.ascontiguousarray(classes[tile])
    return PlaneSurface(
        missing_count, classes, distance[tile].copy(), height, by_hand[tile], outlining
    )


def _learned_mask(
    evidence: Evidence, settings: ObjectSettings, boxes: _Boxes
) -> tuple[np.ndarray, Outlining]:
    """Step 1, in `boxes.mask`: int32 class ids, and at each pixel the outlining of its class."""
    sides = learned_sides(evidence)
    place = within(boxes.mask, boxes.outlining)[1:]
    classes = np.zeros(shape_of(boxes.mask)[1:], np.int32)
    combined = None
    for scale, class_ids in size_groups(settings, evidence.class_ids).items():
        scaled = settings.at_scale(scale)
        radius = scaled.radius or 1
        is_free = classes == 0
        best = np.full(classes.shape, -np.inf, np.float32)
        for class_id in class_ids:
            outlining = outlining_in(of_classes(evidence, [class_id]), radius, boxes.outlining)
            margin = 2 * outlining.inside - 1
            if settings.local_contrast:
                reaches = min(radius, _LARGEST_DETAIL) / sides
                margin += local_gain(margin[None], reaches, settings.local_contrast)
            margin = gaussian(margin, scaled.smoothing / sides)[place]
            score = outlining.score[place]
            # The U-Net may be sure of two classes. Then the network's own score decides.
            rank = margin + score
            wins = (margin > settings.level) & (rank > best) & (is_free | (score > 0))
            classes[wins] = class_id
            best[wins] = rank[wins]
            if combined is None:
                combined = Outlining(*(values[place] for values in outlining))
            else:
                for target, values in zip(combined, outlining, strict=True):
                    np.copyto(target, values[place], where=wins)
    assert combined is not None
    return classes, combined


def _clear_glass(evidence: Evidence, box: Box, classes: np.ndarray) -> None:
    """Skipped glass has no objects by rule, so leaving it out of the search changes nothing."""
    for square in tiles(box, (1, 1, SQUARE, SQUARE)) if evidence.is_glass else ():
        part = classes[within(square, box)[1:]]
        if part.any() and is_skipped_glass(evidence, Corrections(), square):
            part[:] = 0


def _outline_by_shape(
    outlining: Outlining,
    by_hand: np.ndarray,
    classes: np.ndarray,
    distance: np.ndarray,
    settings: ObjectSettings,
    sides: np.ndarray,
) -> None:
    """In place: what the user has drawn is a sure object of the usual size, whatever it shows."""
    class_ids = classes[by_hand]
    depth = distance[by_hand] / ((settings.radius or 1) * settings.scales_of(class_ids))
    outlining.score[by_hand] = outlining.inside[by_hand] = 1
    outlining.core[by_hand] = np.minimum(depth / _CORE_DEPTH, 1)
    outlining.depth[by_hand] = np.minimum(depth, 1)
    outlining.log_size[by_hand] = np.log(usual_sizes(settings, sides, class_ids) / math.pi) / 2
    outlining.to_y[by_hand] = outlining.to_x[by_hand] = 0


def _largest(settings: ObjectSettings) -> ObjectSettings:
    return settings.at_scale(max([1, *settings.class_scales.values()]))


def _height_blur(radius: float) -> float:
    return max(_HEIGHT_BLUR * min(radius, _LARGEST_DETAIL), 1)


def _longest_distance(radius: float) -> float:
    """Deeper in an object, the U-Net's depth alone gives the height."""
    return 1.25 * radius + 4


def _boxes_around(box: Box, evidence: Evidence, settings: ObjectSettings) -> _Boxes:
    radius = settings.radius or 1
    height = around(box, 3 * _height_blur(radius), evidence)
    mask = around(height, _longest_distance(radius), evidence)
    if settings.fill_holes:
        mask = around(mask, WIDEST_HOLE * radius + learned_sides(evidence)[1:].max(), evidence)
    outlining = around(mask, 3 * settings.smoothing, evidence)
    if settings.local_contrast:
        outlining = around(outlining, FAR_REACH * min(radius, _LARGEST_DETAIL), evidence)
    return _Boxes(height, mask, outlining)
