"""Objects from clicks in their middles: their size is read from the prediction around them."""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._measure.objects.corrections import Corrections
from napari_mmnn._measure.objects.distance import distance_inside
from napari_mmnn._measure.objects.settings import MAX_RADIUS, ObjectSettings
from napari_mmnn._measure.objects.surface import ball_size, surface_in
from napari_mmnn._training.objects.tuning import FROM_CLICKS, Tuning
from napari_mmnn._training.objects.windows import Window

_FIRST_RADIUS = 8.0
SLIMNESS_QUANTILE = 0.25  # objects that were not parted are longer, so the median is too high


def settings_from_clicks(
    windows: Sequence[Window],
    scores: Sequence[np.ndarray],
    middles: Sequence[np.ndarray],
    class_ids: Sequence[int],
    tuning: Tuning = FROM_CLICKS,
) -> tuple[ObjectSettings, float]:
    """The settings, and what the usual middle scores. Each window has (n, 3) `middles`."""
    found = [window.found(own, class_ids) for window, own in zip(windows, scores, strict=True)]
    sides, radius = windows[0].sides, _FIRST_RADIUS
    for _ in range(3):
        # Smoothing and the filling of holes go by the radius, so it is found in turns.
        rough = ObjectSettings(radius=radius, smoothing=max(0.12 * radius, 1), level=tuning.level)
        surfaces = [
            surface_in(one.evidence, rough, Corrections(), one.image.whole, one.image.whole)
            for one in found
        ]
        depths = [
            _depth_near(place, surface.distance, sides)
            for surface, places in zip(surfaces, middles, strict=True)
            for place in places
        ]
        inside = [depth for depth in depths if depth] or [radius]
        before, radius = radius, float(np.clip(np.median(inside), 1.5, MAX_RADIUS))
        if abs(np.log(radius / before)) < 0.2:
            break
    cores = [own[0][s.distance >= radius / 2] for own, s in zip(scores, surfaces, strict=True)]
    middle = max(float(np.median(np.concatenate([*cores, [1]]))), 0.1)

    ball = ball_size(radius, sides)
    coarse = tuning.settings(radius, ball, 1).changed(split_depth=min(0.2 * radius, 100))
    slimness = []
    for window, own, places in zip(windows, scores, middles, strict=True):
        objects = window.found(own / middle, class_ids).select(coarse.changed(min_confidence=0))
        ids = objects.ids_in(objects.image.whole)[0]
        sizes, thickness = sizes_and_radii(ids, window.sides, 2 * radius, parted=False)
        usual = np.flatnonzero((thickness > 0.6 * radius) & (thickness < 1.7 * radius))
        clicked = ids[tuple(places.T)].astype(int) - 1
        slimness += [
            sizes[k] / ball_size(thickness[k], sides) for k in (*usual, *clicked[clicked >= 0])
        ]
    slim = max(float(np.quantile(slimness or [1], SLIMNESS_QUANTILE)), 1)
    return tuning.settings(radius, ball * slim, slim), middle


def sizes_and_radii(
    ids: np.ndarray, sides: np.ndarray, limit: float, parted: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """For ids from 1: the pixels, and the radius of the largest ball in it (or in its clump)."""
    inside = ids > 0
    own, count = ids[inside].astype(np.intp) - 1, int(ids.max())
    radii = np.zeros(count, np.float32)
    np.maximum.at(radii, own, distance_inside(ids if parted else inside, sides, limit)[inside])
    return np.bincount(own, minlength=count), radii.astype(float)


def _depth_near(place: np.ndarray, distance: np.ndarray, sides: np.ndarray) -> float:
    """A click is seldom in the very middle."""
    reach = (distance[tuple(place)] / 3 / sides).astype(int) + 1
    return float(distance[tuple(map(slice, np.maximum(place - reach, 0), place + reach + 1))].max())
