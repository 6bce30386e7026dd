"""The height map whose hills are learned objects, or their parts. It does not depend on the tiles.

The network gives each pixel a middle score, `scores[0]`, and a margin for each class: the class's
score less the background's. Both are about 1 in an object's middle, and a margin is about -1 in the
background. With r the objects' radius, and the settings' names, the steps are:

1. gain = local_contrast × (1.15 (margin - its mean within r) - 0.5 (its mean within 2 r)).
   The last mean is clipped to ±1, and a pixel that is surely background gains nothing.
2. Mask: the pixels where margin + gain, smoothed, is above `level`. Small holes are filled.
3. height = (1 - learned_share) × distance to the outline / r + learned_share × middle + gain / 4.

This serves volumes, objects inside objects, and the models of older releases. The rest have
`plane_surface`.

If the user gave a whole label image (`Evidence.drawn`), that is the mask. Corrections by brush
(`paint`) are laid over either mask. A tile's halo is the padding around it that its result needs.

Saved models depend on the constants here, so they must not change.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_mmnn._areas.areas import missing_pixels
from napari_mmnn._image.tiles import grown, shape_of, within
from napari_mmnn._image.view import Box
from napari_mmnn._objects.basins import TileBasins, no_basins, tile_basins
from napari_mmnn._objects.blocks import FULL_CONFIDENCE
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.filters import distance_inside, gaussian
from napari_mmnn._objects.masks import (
    FAR_REACH,
    FAR_WEIGHT,
    SURELY_BACKGROUND,
    WIDEST_HOLE,
    around,
    fill_holes,
    local_gain,
)
from napari_mmnn._objects.partition import clipped
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.sizes import (
    learned_sides,
    of_classes,
    size_groups,
)

# Lengths in radii. Together they set the halo that a tile needs.
_LONGEST_DISTANCE = 3.0
_HEIGHT_BLUR = 0.065

_WIDEST_SMOOTHED = 16  # pixels: in `without_unet`, a larger radius gets no more smoothing
_GAIN_IN_HEIGHT = 0.25
_GAIN_IN_CONFIDENCE = 0.45


class Surface(NamedTuple):
    """(Z, Y, X) images of a box, and its number of pixels without a value.

    `distance` is to the mask's outline. `confidence` and `height` are about 1 in a usual middle.
    """

    missing: int
    classes: np.ndarray
    distance: np.ndarray
    confidence: np.ndarray
    height: np.ndarray


def without_unet(settings: ObjectSettings) -> ObjectSettings:
    """For a model that learned in a plane, where the U-Net is not used: in stacks and for children.

    The network's own scores need local contrast and more smoothing, and show middles less well.
    """
    changes = {
        "local_contrast": settings.local_contrast + 1,
        "smoothing": max(
            settings.smoothing, _HEIGHT_BLUR * min(settings.radius or 1, _WIDEST_SMOOTHED)
        ),
        "learned_share": settings.learned_share / 3,
    }
    return settings.model_copy(update=changes)


def halo_of(evidence: Evidence, settings: ObjectSettings) -> list[int]:
    """Along Z, Y and X, from how far away paint can change a tile's surface."""
    radius = settings.at_scale(max([1, *settings.class_scales.values()])).radius or 1
    reach = 3 * _height_blur(radius) + (_LONGEST_DISTANCE + WIDEST_HOLE) * radius
    return list((np.ceil(reach / learned_sides(evidence)).astype(int) + 5).tolist())


def basins_in(
    evidence: Evidence, settings: ObjectSettings, paint: Corrections, box: Box
) -> TileBasins:
    """The watershed of one tile's surface."""
    rim = clipped(grown(box, (1, 1, 1)), evidence.image.grid)
    if is_bare_glass(evidence, settings, paint, rim):
        return no_basins(box, rim)
    surface = surface_in(evidence, settings, paint, rim, box)
    basins = tile_basins(box, rim, surface.classes, surface.height, learned_sides(evidence))
    steps = np.rint(surface.confidence[within(box, rim)[1:]] * FULL_CONFIDENCE)
    block = replace(basins.block, confidence=basins.block.sums(steps))
    return basins._replace(block=block, missing=surface.missing)


def is_bare_glass(
    evidence: Evidence, settings: ObjectSettings, paint: Corrections, box: Box
) -> bool:
    """Skipped glass has one score throughout, so one pixel shows that none is in the mask."""
    if evidence.is_glass is None or evidence.scores is None or evidence.drawn:
        return False
    largest = settings.at_scale(max([1, *settings.class_scales.values()]))
    seen = _boxes_around(box, evidence, largest).scores
    if not evidence.is_glass(seen) or (paint and paint.paint_in(evidence.image, seen).any()):
        return False
    margin = evidence.scores(tuple(slice(span.start, span.start + 1) for span in box))[1:].max()
    return bool(margin * (1 - FAR_WEIGHT * settings.local_contrast) < settings.level)


def surface_in(
    evidence: Evidence, settings: ObjectSettings, paint: Corrections, box: Box, core: Box
) -> Surface:
    """The surface in `box`. Missing pixels are counted in `core`, which lies within it.

    Classes of different sizes get a surface each, and the smaller are laid over the larger.
    """
    surface = None
    for scale, class_ids in size_groups(settings, evidence.class_ids).items():
        group = of_classes(evidence, class_ids)
        upper = _surface_of_one_size(group, settings.at_scale(scale), paint, box, core)
        if surface is None:
            surface = upper
        else:
            covers = np.isin(upper.classes, class_ids)
            layers = zip(upper[1:], surface[1:], strict=True)
            surface = Surface(upper.missing, *(np.where(covers, *pair) for pair in layers))
    assert surface is not None
    return surface


class _Boxes(NamedTuple):
    """Nested boxes around a tile. The height needs a wider mask, and that needs wider scores."""

    height: Box  # before it is blurred
    mask: Box
    scores: Box


def _surface_of_one_size(
    evidence: Evidence, settings: ObjectSettings, paint: Corrections, box: Box, core: Box
) -> Surface:
    image = evidence.image
    sides = learned_sides(evidence)
    radius = settings.radius or 1
    boxes = _boxes_around(box, evidence, settings)
    flat = np.zeros(shape_of(box)[1:], np.float32)
    scores = None
    gain = np.broadcast_to(np.float32(0), shape_of(boxes.scores)[1:])
    if evidence.scores is not None:
        scores = _scores_unless_empty(evidence, settings, paint, box, boxes.scores)
        if scores is None:
            missing = missing_pixels(image, core)
            missing_count = 0 if missing is None else int(missing.sum())
            return Surface(missing_count, flat.astype(np.int32), flat, flat, flat)
        if settings.local_contrast:
            gain = local_gain(scores[1:], radius / sides, settings.local_contrast)

    classes = _mask(evidence, settings, boxes, scores, gain)
    strokes = paint.paint_in(image, boxes.mask)[0] if paint else None
    if strokes is not None:
        np.copyto(classes, strokes.astype(np.int32) - 1, where=strokes > 0)
    missing_count = 0
    if (missing := missing_pixels(image, boxes.mask)) is not None:
        classes[missing[0]] = 0
        missing_count = int(missing[within(core, boxes.mask)].sum())

    in_mask = within(boxes.height, boxes.mask)[1:]
    in_scores = within(boxes.height, boxes.scores)[1:]
    distance = distance_inside(classes, sides, _LONGEST_DISTANCE * radius)[in_mask]
    gain = gain[in_scores]
    middle = np.minimum(distance / radius, 1) if scores is None else scores[0][in_scores]
    if strokes is not None:
        # A painted object has a middle by its shape, whatever the network makes of it.
        by_shape = np.maximum(middle, np.minimum(distance / radius, 1))
        middle = np.where(strokes[in_mask] > 1, by_shape, middle)
    height = (1 - settings.learned_share) / radius * distance
    height += settings.learned_share * middle
    height += _GAIN_IN_HEIGHT * gain
    height = gaussian(height, _height_blur(radius) / sides)
    if scores is None or evidence.drawn:
        confidence = np.ones_like(middle)
    else:
        confidence = middle + _GAIN_IN_CONFIDENCE * gain

    tile = within(box, boxes.height)[1:]
    images = [classes[in_mask], distance, confidence, height]
    return Surface(missing_count, *(values[tile] for values in images))


def _height_blur(radius: float) -> float:
    return max(_HEIGHT_BLUR * radius, 1)


def _boxes_around(box: Box, evidence: Evidence, settings: ObjectSettings) -> _Boxes:
    radius = settings.radius or 1
    height = around(box, 3 * _height_blur(radius), evidence)
    mask = around(height, _LONGEST_DISTANCE * radius, evidence)
    mask = around(mask, WIDEST_HOLE * radius + learned_sides(evidence)[1:].max(), evidence)
    mask = clipped(grown(mask, (1, 0, 0)), evidence.image.grid)
    scores = around(mask, 3 * settings.smoothing, evidence)
    if settings.local_contrast:
        scores = around(scores, FAR_REACH * radius, evidence)
    return _Boxes(height, mask, scores)


def _scores_unless_empty(
    evidence: Evidence, settings: ObjectSettings, paint: Corrections, box: Box, wanted: Box
) -> np.ndarray | None:
    """The scores in `wanted`; or None if `box` holds only background, which skips its halo."""
    assert evidence.scores is not None
    smoothed = around(box, 3 * settings.smoothing, evidence)
    # A hole that gets filled can reach into a box, but cannot cover a wide one.
    width = max(np.multiply(shape_of(box)[2:], learned_sides(evidence)[1:]))
    is_wide = width > WIDEST_HOLE * (settings.radius or 1) + 2
    if not is_wide or evidence.drawn or paint or wanted == smoothed:
        return evidence.scores(wanted)
    # Scoring the halo apart costs more, so a sample says whether that is likely to pay.
    background = min(settings.level, SURELY_BACKGROUND) - 1e-3
    if not evidence.scores(_middle_fifth(box))[1:].max() < background:
        return evidence.scores(wanted)
    scores = evidence.scores(smoothed)
    if scores[1:].max() < background:
        return None
    return _widened(evidence, scores, smoothed, wanted)


def _middle_fifth(box: Box) -> Box:
    cuts = [2 * size // 5 for size in shape_of(box)]
    return tuple(slice(s.start + cut, s.stop - cut) for s, cut in zip(box, cuts, strict=True))


def _widened(evidence: Evidence, scores: np.ndarray, known: Box, wanted: Box) -> np.ndarray:
    """The `scores` of the box `known`, with those of the strips around it up to `wanted`."""
    assert evidence.scores is not None
    out = np.empty((len(scores), *shape_of(wanted)[1:]), np.float32)
    out[:, *within(known, wanted)[1:]] = scores
    for axis in (1, 2, 3):
        ends = (wanted[axis].start, known[axis].start), (known[axis].stop, wanted[axis].stop)
        for start, stop in ends:
            if start < stop:
                strip = (*known[:axis], slice(start, stop), *wanted[axis + 1 :])
                out[:, *within(strip, wanted)[1:]] = evidence.scores(strip)
    return out


def _mask(
    evidence: Evidence,
    settings: ObjectSettings,
    boxes: _Boxes,
    scores: np.ndarray | None,
    gain: np.ndarray,
) -> np.ndarray:
    """Step 2: int32 (Z, Y, X) class ids in `boxes.mask`."""
    sides = learned_sides(evidence)
    radius = settings.radius or 1
    if scores is None or evidence.drawn:
        classes = evidence.classes(boxes.mask).astype(np.int32)
        if settings.fill_holes:
            fill_holes(boxes.mask, classes, None, radius, sides)
        return classes
    inside = within(boxes.mask, boxes.scores)[1:]
    classes = np.zeros(shape_of(boxes.mask)[1:], np.int32)
    best = np.asarray(settings.level, np.float32)
    for class_id, margin in zip(evidence.class_ids, scores[1:], strict=True):
        smoothed = gaussian(margin + gain, settings.smoothing / sides)[inside]
        np.copyto(classes, class_id, where=smoothed > best)
        best = smoothed if len(evidence.class_ids) == 1 else np.maximum(best, smoothed)
    fill_holes(boxes.mask, classes, None if settings.fill_holes else best, radius, sides)
    return classes
