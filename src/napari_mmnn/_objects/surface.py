"""The surface whose hills are learned objects. A pixel's height does not depend on its tile."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage as ndi

from napari_mmnn._areas.areas import missing_pixels
from napari_mmnn._image.tiles import grown, shape_of, within
from napari_mmnn._image.view import Box
from napari_mmnn._objects.basins import Basins, basins_of
from napari_mmnn._objects.blocks import FULL_CONFIDENCE, Block
from napari_mmnn._objects.blurs import box_mean, gaussian
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.distance import distance_inside
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.partition import clipped, sides_of
from napari_mmnn._objects.settings import ObjectSettings

# In radii. They bound the halo.
_DEEPEST, _WIDEST_HOLE, _HEIGHT_BLUR, _NEAR, _FAR = 3.0, 2.0, 0.065, 1.0, 2.0
# How much a pixel gains by its lead over those near it, and by a low lead further around.
_BY_NEAR, _BY_FAR = 1.15, 0.5
_SURELY_GROUND = -0.75  # a lower lead gains nothing
_GAIN_IN_HEIGHT, _GAIN_IN_CONFIDENCE = 0.25, 0.45
HOLE_SIZE = 0.6  # of a ball of the radius
CLEAR_GAP = -0.7  # a hole whose mean lead is lower is background between objects


class Surface(NamedTuple):
    """(Z, Y, X) images, which but for `distance` are about 1 in a middle; and the NaN pixels."""

    classes: np.ndarray
    distance: np.ndarray
    confidence: np.ndarray
    height: np.ndarray
    missing: int


def learned_sides(evidence: Evidence) -> np.ndarray:
    """A voxel's sides in the units of the settings."""
    sides = sides_of(dict(evidence.image.spacing), evidence.image.grid)
    return np.asarray(sides / (sides[2] * evidence.zoom[2]) * max(sides[2], 1))


def halo_of(evidence: Evidence, settings: ObjectSettings) -> list[int]:
    """Along Z, Y and X, how far from a tile a change of class can change it."""
    radius = settings.radius or 1
    reach = 3 * max(_HEIGHT_BLUR * radius, 1) + (_DEEPEST + _WIDEST_HOLE) * radius
    return list((np.ceil(reach / learned_sides(evidence)).astype(int) + 5).tolist())


def basins_in(evidence: Evidence, settings: ObjectSettings, paint: Corrections, box: Box) -> Basins:
    rim = clipped(grown(box, (1, 1, 1)), evidence.image.grid)
    surface = surface_in(evidence, settings, paint, rim, box)
    basins = basins_of(box, rim, surface.classes, surface.height, learned_sides(evidence))
    # Whole numbers add up to the same in any order.
    levels = np.rint(surface.confidence[within(box, rim)[1:]] * FULL_CONFIDENCE)
    block = replace(basins.block, confidence=basins.block.sums(levels))
    return basins._replace(block=block, missing=surface.missing)


def surface_in(
    evidence: Evidence, settings: ObjectSettings, paint: Corrections, box: Box, core: Box
) -> Surface:
    """Missing pixels are counted in `core`."""
    image, sides, radius = evidence.image, learned_sides(evidence), settings.radius or 1
    blur = max(_HEIGHT_BLUR * radius, 1)

    def around(inner: Box, reach: float) -> Box:
        return clipped(grown(inner, np.ceil(reach / sides).astype(int).tolist()), image.grid)

    smoothed, contrast = around(box, 3 * settings.smoothing), settings.local_contrast
    blurred = around(box, 3 * blur)
    window = around(around(blurred, _DEEPEST * radius), _WIDEST_HOLE * radius + sides[1:].max())
    window = clipped(grown(window, (1, 0, 0)), image.grid)
    read = around(around(window, 3 * settings.smoothing), _FAR * radius * bool(contrast))
    scores, gain = None, np.zeros((1, 1, 1), np.float32)
    if evidence.scores is not None:
        # Empty glass is spared its halo. A hole can reach into a box, but not cover a wide one.
        wide = max(np.multiply(shape_of(box)[2:], sides[1:])) > _WIDEST_HOLE * radius + 2
        spare = wide and not (evidence.drawn or paint or read == smoothed)
        ground = min(settings.level, _SURELY_GROUND) - 1e-3
        # A halo that is scored apart costs more, so a glance says whether that is likely to pay.
        spare = spare and evidence.scores(_glance(box))[1:].max() < ground
        scores = evidence.scores(smoothed if spare else read)
        if spare and scores[1:].max() < ground:
            flat = np.zeros(shape_of(box)[1:], np.float32)
            missing = missing_pixels(image, core)
            return Surface(flat.astype(np.int32), flat, flat, flat, _count(missing))
        if spare:
            scores = _widened(evidence, scores, smoothed, read)
        if contrast:
            gain = _local_gain(scores[1:], radius / sides, contrast)

    gain = np.broadcast_to(gain, shape_of(read)[1:])
    inside, lead = within(window, read)[1:], None
    if scores is None or evidence.drawn:
        classes = evidence.classes(window).astype(np.int32)
    else:
        classes = np.zeros(shape_of(window)[1:], np.int32)
        lead = np.asarray(settings.level, np.float32)
        for class_id, own in zip(evidence.class_ids, scores[1:], strict=True):
            own = gaussian(own + gain, settings.smoothing / sides)[inside]
            np.copyto(classes, class_id, where=own > lead)
            lead = own if len(evidence.class_ids) == 1 else np.maximum(lead, own)
    if settings.fill_holes or lead is not None:
        _fill_holes(window, classes, None if settings.fill_holes else lead, radius, sides)
    strokes = paint.paint_in(image, window)[0] if paint else None
    if strokes is not None:
        np.copyto(classes, strokes.astype(np.int32) - 1, where=strokes > 0)
    if (missing := missing_pixels(image, window)) is not None:
        classes[missing[0]] = 0

    near = within(blurred, window)[1:]
    distance = distance_inside(classes, sides, _DEEPEST * radius)[near]
    gain, share = gain[inside][near], settings.learned_share
    look = np.minimum(distance / radius, 1) if scores is None else scores[0][inside][near]
    if strokes is not None:
        look = np.where(strokes[near] > 1, np.maximum(look, np.minimum(distance / radius, 1)), look)
    height = (1 - share) / radius * distance
    height += share * look
    height += _GAIN_IN_HEIGHT * gain
    height = gaussian(height, blur / sides)
    confidence = (
        np.ones_like(look)
        if scores is None or evidence.drawn
        else look + _GAIN_IN_CONFIDENCE * gain
    )
    own = within(box, blurred)[1:]
    lost = 0 if missing is None else _count(missing[within(core, window)])
    return Surface(classes[near][own], distance[own], confidence[own], height[own], lost)


def _glance(box: Box) -> Box:
    """The middle fifth along each axis."""
    cuts = [2 * size // 5 for size in shape_of(box)]
    return tuple(slice(s.start + cut, s.stop - cut) for s, cut in zip(box, cuts, strict=True))


def _local_gain(leads: np.ndarray, radii: np.ndarray, contrast: float) -> np.ndarray:
    """What is added to the leads, so that a faint object counts, and a faint gap between two."""
    lead = leads[0] if len(leads) == 1 else leads.max(axis=0)
    near, far = (box_mean(lead, np.rint(reach * radii).astype(int)) for reach in (_NEAR, _FAR))
    gain = np.subtract(lead, near, out=near)
    gain *= contrast * _BY_NEAR
    gain -= np.multiply(np.clip(far, -1, 1, out=far), contrast * _BY_FAR, out=far)
    return np.asarray(np.minimum(gain, 0, out=gain, where=lead < _SURELY_GROUND))


def _count(missing: np.ndarray | None) -> int:
    return 0 if missing is None else int(missing.sum())


def _widened(evidence: Evidence, scores: np.ndarray, known: Box, wanted: Box) -> np.ndarray:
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


def _fill_holes(
    box: Box, classes: np.ndarray, lead: np.ndarray | None, radius: float, sides: np.ndarray
) -> None:
    """With `lead`, only holes that are small and not clearly background."""
    numbered, count = ndi.label(classes[0] == 0 if len(classes) == 1 else classes == 0)
    if count == 0:
        return
    holes, axes = Block.of(box, numbered), np.isfinite(sides)
    low, high = holes.low[:, axes].astype(int), holes.high[:, axes].astype(int)
    filled = ((low > 0) & (high + 1 < np.array(classes.shape)[axes])).all(axis=1)
    filled &= ((high - low) * sides[axes] <= _WIDEST_HOLE * radius).all(axis=1)
    if lead is not None:
        filled &= holes.sizes <= HOLE_SIZE * ball_size(radius, sides)
        filled &= holes.sums(np.rint(lead * 256), filled) >= 256 * CLEAR_GAP * holes.sizes
    if filled.any():
        runs = holes.runs(filled)
        at = [np.subtract(along, span.start) for along, span in zip(runs, box[1:], strict=False)]
        runs._replace(ids=classes[at[0], at[1], at[2] - 1]).draw(classes, box)


def ball_size(radius: float, sides: np.ndarray) -> float:
    """In pixels, or in voxels where Z has a finite side."""
    if np.isinf(sides[0]):
        return math.pi * radius**2 / float(sides[1:].prod())
    return 4 / 3 * math.pi * radius**3 / float(sides.prod())
