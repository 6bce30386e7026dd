"""The surface whose hills are learned objects. A pixel's height does not depend on its tile."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage as ndi

from napari_mmnn._compile import kernel
from napari_mmnn._image.tiles import grown, shape_of, within
from napari_mmnn._image.view import Box
from napari_mmnn._measure.areas import missing_pixels
from napari_mmnn._measure.objects.basins import Basins, basins_of
from napari_mmnn._measure.objects.blocks import FULL_CONFIDENCE, Block
from napari_mmnn._measure.objects.corrections import Corrections
from napari_mmnn._measure.objects.distance import distance_inside
from napari_mmnn._measure.objects.evidence import Evidence
from napari_mmnn._measure.objects.partition import clipped, sides_of
from napari_mmnn._measure.objects.settings import ObjectSettings

# In radii. The first two bound the halo.
_DEEPEST, _WIDEST_HOLE, _HEIGHT_BLUR = 3.5, 2.0, 0.125
HOLE_SIZE = 0.6  # of a ball of the radius
CLEAR_GAP = -0.7  # a hole whose mean lead is lower is background between objects


class Surface(NamedTuple):
    """(Z, Y, X) images, and the number of NaN pixels in the box."""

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

    smoothed = around(box, 3 * settings.smoothing)
    blurred = around(box, 3 * blur)
    window = around(around(blurred, _DEEPEST * radius), _WIDEST_HOLE * radius + sides[1:].max())
    window = clipped(grown(window, (1, 0, 0)), image.grid)
    read = around(window, 3 * settings.smoothing)
    scores = None
    if evidence.scores is not None:
        # Empty glass is spared its halo. A hole can reach into a box, but not cover a wide one.
        wide = max(np.multiply(shape_of(box)[2:], sides[1:])) > _WIDEST_HOLE * radius + 2
        spare = wide and not (evidence.drawn or paint or read == smoothed)
        scores = evidence.scores(smoothed if spare else read)
        if spare and scores[1:].max() < settings.level - 1e-3:
            flat = np.zeros(shape_of(box)[1:], np.float32)
            missing = missing_pixels(image, core)
            return Surface(flat.astype(np.int32), flat, flat, flat, _count(missing))
        if spare:
            scores = _widened(evidence, scores, smoothed, read)

    inside, lead = within(window, read)[1:], None
    if scores is None or evidence.drawn:
        classes = evidence.classes(window).astype(np.int32)
    else:
        classes = np.zeros(shape_of(window)[1:], np.int32)
        lead = np.asarray(settings.level, np.float32)
        for class_id, own in zip(evidence.class_ids, scores[1:], strict=True):
            own = gaussian(own, settings.smoothing / sides)[inside]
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
    by_shape = np.minimum(distance / np.float32(radius), 1)
    look = by_shape if scores is None else scores[0][inside][near]
    if strokes is not None:
        look = np.where(strokes[near] > 1, np.maximum(look, by_shape), look)
    share = np.float32(settings.learned_share)
    height = gaussian((1 - share) * distance + share * np.float32(radius) * look, blur / sides)
    confidence = np.ones_like(look) if scores is None or evidence.drawn else np.clip(look, 0, 2)
    own = within(box, blurred)[1:]
    lost = 0 if missing is None else _count(missing[within(core, window)])
    return Surface(classes[near][own], distance[own], confidence[own], height[own], lost)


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


def gaussian(values: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """float32, cut at three sigmas, with the edge repeated. It is ten times as quick as SciPy's."""
    reaches = np.where(np.array(values.shape) > 1, 3 * sigmas, 0).astype(int)
    padded = np.pad(values.astype(np.float32, copy=False), [(n, n) for n in reaches], "edge")
    flat, spare = padded.reshape(-1), np.zeros(padded.size, np.float32)
    for sigma, reach, stride in zip(
        sigmas, reaches, np.cumprod([1, *padded.shape[:0:-1]])[::-1], strict=True
    ):
        if reach:
            weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
            _convolve(flat, (weights / weights.sum()).astype(np.float32), stride, spare)
            flat, spare = spare, flat
    return flat.reshape(padded.shape)[tuple(map(slice, values.shape))]


@kernel
def _convolve(values: np.ndarray, weights: np.ndarray, stride: int, out: np.ndarray) -> None:
    """The result is shifted towards the start by the reach, so what was padding ends up last."""
    count = len(values) - (len(weights) - 1) * stride
    for start in range(0, count, 2048):
        own = out[start : min(start + 2048, count)]
        own[:] = 0
        for k in range(len(weights)):
            shifted, weight = values[start + k * stride :], weights[k]
            for i in range(len(own)):
                own[i] += weight * shifted[i]
