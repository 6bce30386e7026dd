"""Objects from clicks in their middles: their size is read from the prediction around them."""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._objects.filters import distance_inside
from napari_mmnn._objects.settings import MAX_RADIUS, ObjectSettings
from napari_mmnn._objects.shapes import shape_measures
from napari_mmnn._objects.surface import ball_size
from napari_mmnn._training.objects.hills import Hills
from napari_mmnn._training.objects.tuning import FROM_CLICKS, Signs, Tuning
from napari_mmnn._training.objects.windows import Window

_RADII = np.geomspace(2, MAX_RADIUS, 21)
_CENTRE, _SURROUND = 0.51, 1.02  # the sigmas, in radii, that answer best to a disc
_BY_SIZE = -0.2  # a clump has contrast too, so a larger radius must have more: this is the power
_KEENNESS = 10  # the power of a radius's contrast that is its say
_MOST_CLICKS = 24
_UNSURE = 0.4  # of a middle's score
_CLEAR_NECK = 0.25


def settings_from_clicks(
    windows: Sequence[Window],
    scores: Sequence[np.ndarray],
    middles: Sequence[np.ndarray],
    class_ids: Sequence[int],
    tuning: Tuning = FROM_CLICKS,
) -> tuple[ObjectSettings, float]:
    """The settings, and what the usual middle scores. Each window has (n, 3) `middles`."""
    clicks = [
        (own[0, z], (y, x), window.sides[1:])
        for window, own, places in zip(windows, scores, middles, strict=True)
        for z, y, x in places
    ]
    clicks = clicks[:: len(clicks) // _MOST_CLICKS + 1]
    scale = max(float(np.median([plane[at] for plane, at, _ in clicks])), 0.2)
    contrast = np.mean([_contrasts(*click, scale) for click in clicks], axis=0)
    votes = (np.maximum(contrast, 1e-3) * _RADII**_BY_SIZE) ** _KEENNESS
    radius = float(np.exp(np.average(np.log(_RADII), weights=votes)))

    depths = [
        distance_inside(own[0] > 0, w.sides, radius / 2)
        for w, own in zip(windows, scores, strict=True)
    ]
    deepest = 0.99 * max(float(depth.max()) for depth in depths)
    cores = [own[0][depth >= deepest] for own, depth in zip(scores, depths, strict=True)]
    middle = max(float(np.median(np.concatenate(cores))), 0.1)
    scores = [own / middle for own in scores]
    unsure = sum(np.count_nonzero(np.abs(own[0]) < _UNSURE) for own in scores)
    sure = sum(np.count_nonzero(own[0] > _UNSURE) for own in scores)
    sides, signs = windows[0].sides, Signs(radius, (int(unsure) + 1) / (int(sure) + 1), middle)
    settings = tuning.settings(signs, 1, sides)
    hills = [Hills(*each, class_ids, settings) for each in zip(windows, scores, strict=True)]
    elongation = _weighted_median([_elongations(one) for one in hills])
    settings = tuning.settings(signs, elongation, sides)
    each = [_solidities(one, settings, own) for one, own in zip(hills, middles, strict=True)]
    clicked, counted = map(np.concatenate, zip(*each, strict=True))
    if len(clicked) and len(counted):
        signs = signs._replace(raggedness=float(clicked.mean() - counted.mean()))
    return tuning.settings(signs, elongation, sides), middle


def _contrasts(
    plane: np.ndarray, at: tuple[int, int], sides: np.ndarray, scale: float
) -> np.ndarray:
    """For each of `_RADII`, how far the scores at a click lie above those around it.

    Unlike the width of a mask, this holds where objects touch and where they have holes.
    """
    y, x = (
        (np.arange(size) - own) * side
        for size, own, side in zip(plane.shape, at, sides, strict=True)
    )
    rings = np.sqrt(y[:, None] ** 2 + x**2).astype(np.intp).ravel()
    counts, sums = np.bincount(rings), np.bincount(rings, np.clip(plane / scale, -1, 1.5).ravel())
    sigmas = np.outer((_CENTRE, _SURROUND), _RADII)[..., None]
    weights = np.exp(-0.5 * (np.arange(len(counts)) / sigmas) ** 2)
    centre, surround = weights @ sums / (weights @ counts)
    return np.asarray(centre - surround)


def _elongations(hills: Hills) -> np.ndarray:
    """Of the objects that clear necks part; then weights, more for the larger and surer."""
    objects = hills.parted(_CLEAR_NECK, None)
    ids = objects.drawn(hills.block.box)[0]
    sizes, radii = sizes_and_radii(ids, hills.sides, 3 * hills.radius, parted=False)
    balls = np.array([ball_size(radius, hills.sides) for radius in radii])
    return np.array([sizes / balls, np.clip(objects.confidence(), 0, 1) ** 2 * np.sqrt(sizes)])


def _solidities(hills: Hills, settings: ObjectSettings, middles: np.ndarray) -> list[np.ndarray]:
    """Of the clicked objects, and of all that would be counted."""
    (objects, counted), pieces = hills.objects(settings), hills.block.pieces_at(middles)
    shapes = shape_measures(objects, np.where(np.isinf(hills.sides), 1, hills.sides), "px")
    solidity = shapes["solidity" if hills.grid[1] == 1 else "sphericity"]
    return [solidity[objects.owner[pieces[pieces >= 0]] - 1], solidity[counted]]


def _weighted_median(parts: Sequence[np.ndarray]) -> float:
    """Of (2, n) values and weights; 1 if there are none."""
    values, weights = np.hstack([np.array([[1], [1e-9]]), *parts])
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(running, running[-1] / 2)]])


def sizes_and_radii(
    ids: np.ndarray, sides: np.ndarray, limit: float, parted: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """For ids from 1: the pixels, and the radius of the largest ball in it (or in its clump)."""
    inside = ids > 0
    own, count = ids[inside].astype(np.intp) - 1, int(ids.max())
    radii = np.zeros(count, np.float32)
    np.maximum.at(radii, own, distance_inside(ids if parted else inside, sides, limit)[inside])
    return np.bincount(own, minlength=count), radii.astype(float)
