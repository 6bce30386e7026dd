"""Objects from clicks in their middles: their size is read from the scores around the clicks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage as ndi

from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.filters import distance_inside
from napari_mmnn._objects.settings import MAX_RADIUS, ObjectSettings
from napari_mmnn._objects.sizes import ball_size, learned_sides, of_classes
from napari_mmnn._training.objects.hills import Hills
from napari_mmnn._training.objects.tuning import SADDLES_FROM_CLICKS
from napari_mmnn._training.objects.windows import scores_of, with_scores

_RADII = np.geomspace(2, MAX_RADIUS, 21)
# The sigmas, in radii, of the difference of Gaussians that responds most to a disc.
_CENTRE_SIGMA = 0.51
_SURROUND_SIGMA = 1.02
_RADIUS_EXPONENT = -0.2  # a clump responds too, so a larger radius needs a larger response
_VOTE_EXPONENT = 10  # high, so that only the radii near the best one vote
_MOST_CLICKS = 24  # more would cost time and change the radius little
_LEAST_CLICK_SCORE = 0.2  # these two keep the scaled scores finite for a poor network
_LEAST_MIDDLE_SCORE = 0.1
_CLEAR_NECK = 0.25  # of the peak's height
# The radius is often a quarter off, so classes within this ratio are taken to be of one size.
_OTHER_SIZE = 1.8


class Clicks(NamedTuple):
    """In one window: (n, 3) places in objects' middles, and their classes.

    `on_background` has the (m, 3) places of the counter-prototypes.
    """

    places: np.ndarray
    classes: np.ndarray
    on_background: np.ndarray


def sizes_from_clicks(
    windows: Sequence[Evidence], clicks: Sequence[Clicks]
) -> tuple[ObjectSettings, float]:
    """Settings with the classes' radii, and the score of a usual middle. Scores are not scaled."""
    radii = _class_radii(windows, clicks)
    largest = max(radii.values())
    # A ring or a rod is narrow too. With a size of its own, it would be cut into pieces.
    small_area = ball_size(largest, learned_sides(windows[0])) / 2
    smaller = {
        k: radius
        for k, radius in radii.items()
        if radius * _OTHER_SIZE < largest and _clicked_area(windows, clicks, k) < small_area
    }
    class_ids = [k for k in windows[0].class_ids if k not in smaller]
    windows = [_against_background(window, class_ids) for window in windows]
    radius = largest if len(radii) == 1 else _radius(windows, clicks)

    scales = {k: round(small / radius, 4) for k, small in smaller.items()}
    sizes = ObjectSettings(radius=round(min(radius, MAX_RADIUS), 2), class_scales=scales)
    return sizes, usual_middle_score(windows, radius)


def saddle_settings(windows: Sequence[Evidence], sizes: ObjectSettings) -> ObjectSettings:
    """For splitting at saddles. The windows' scores have been divided by a usual middle's."""
    radius = sizes.radius or 1
    sides = learned_sides(windows[0])
    class_ids = [k for k in windows[0].class_ids if k not in sizes.class_scales]
    round_objects = SADDLES_FROM_CLICKS.settings(radius, 1, sides)
    hills = [Hills(_against_background(window, class_ids), round_objects) for window in windows]
    settings = SADDLES_FROM_CLICKS.settings(radius, _usual_elongation(hills), sides)
    return settings.changed(class_scales=sizes.class_scales)


def _against_background(window: Evidence, class_ids: list[int]) -> Evidence:
    """These classes alone, so that smaller objects inside them make no holes."""
    margins = scores_of(window)[1:][np.isin(window.class_ids, class_ids)]
    scores = np.concatenate([margins.max(axis=0, keepdims=True), margins])
    return replace(with_scores(window, scores), class_ids=tuple(class_ids))


def _class_radii(windows: Sequence[Evidence], clicks: Sequence[Clicks]) -> dict[int, float]:
    """The radius of each clicked class, against the background and the other classes."""
    clicked = np.concatenate([window.classes for window in clicks])
    class_ids = [k for k in windows[0].class_ids if k in clicked]
    if len(class_ids) < 2:
        return dict.fromkeys(windows[0].class_ids, _radius(windows, clicks))
    return {k: _radius([of_classes(window, [k]) for window in windows], clicks) for k in class_ids}


def _clicked_area(windows: Sequence[Evidence], clicks: Sequence[Clicks], class_id: int) -> float:
    """The median number of pixels of the class's connected areas that were clicked."""
    areas = []
    for window, (places, classes, _) in zip(windows, clicks, strict=True):
        ids, _ = ndi.label(scores_of(of_classes(window, [class_id]))[0] > 0)
        sizes = np.bincount(ids.ravel())
        sizes[0] = 0
        areas += sizes[ids[tuple(places[classes == class_id].T)]].tolist()
    return float(np.median(areas))


def _radius(windows: Sequence[Evidence], clicks: Sequence[Clicks]) -> float:
    """By scale selection: the radius whose difference of Gaussians is highest at the clicks.

    Unlike the width of a mask, this holds where objects touch and where they have holes.
    """
    samples = []
    for window, (places, classes, _) in zip(windows, clicks, strict=True):
        scores = scores_of(window)[0]
        # A network that joins several classes into one has none of the clicks' classes.
        wanted = np.isin(classes, window.class_ids)
        samples += [(scores[z], (y, x)) for z, y, x in places[wanted | ~wanted.any()]]
    samples = samples[:: len(samples) // _MOST_CLICKS + 1]
    scale = max(float(np.median([plane[place] for plane, place in samples])), _LEAST_CLICK_SCORE)
    sides = learned_sides(windows[0])[1:]
    responses = [_blob_responses(plane / scale, place, sides) for plane, place in samples]
    response = np.maximum(np.mean(responses, axis=0), 1e-3)
    votes = (response * _RADII**_RADIUS_EXPONENT) ** _VOTE_EXPONENT
    return math.exp(np.average(np.log(_RADII), weights=votes))


def _blob_responses(plane: np.ndarray, place: tuple[int, int], sides: np.ndarray) -> np.ndarray:
    """The difference of Gaussians at `place` for each of `_RADII`, from the radial profile."""
    y = (np.arange(plane.shape[0]) - place[0]) * sides[0]
    x = (np.arange(plane.shape[1]) - place[1]) * sides[1]
    rings = np.sqrt(y[:, None] ** 2 + x**2).astype(np.intp).ravel()
    counts = np.bincount(rings)
    sums = np.bincount(rings, np.clip(plane, -1, 1.5).ravel())
    sigmas = np.outer((_CENTRE_SIGMA, _SURROUND_SIGMA), _RADII)[..., None]
    weights = np.exp(-0.5 * (np.arange(len(counts)) / sigmas) ** 2)
    centre, surround = weights @ sums / (weights @ counts)
    return np.asarray(centre - surround)


def usual_middle_score(windows: Sequence[Evidence], radius: float) -> float:
    """The median score of the pixels that lie half a radius deep in objects, or else deepest."""
    scores = [scores_of(window)[0] for window in windows]
    sides = learned_sides(windows[0])
    depths = [distance_inside(values > 0, sides, radius / 2) for values in scores]
    deep = 0.99 * max(float(depth.max()) for depth in depths)
    cores = [values[depth >= deep] for values, depth in zip(scores, depths, strict=True)]
    return max(float(np.median(np.concatenate(cores))), _LEAST_MIDDLE_SCORE)


def _usual_elongation(windows: Sequence[Hills]) -> float:
    """The median over the objects that clear necks give. Large and sure ones count more."""
    elongations = [np.ones(1)]  # in case there are no objects
    weights = [np.full(1, 1e-9)]
    for hills in windows:
        objects = hills.split_at(_CLEAR_NECK)
        ids = objects.drawn(hills.block.box)[0]
        sizes, radii = sizes_and_radii(ids, hills.sides, 3 * hills.radius, in_clump=True)
        elongations.append(sizes / np.array([ball_size(radius, hills.sides) for radius in radii]))
        weights.append(np.clip(objects.confidence(), 0, 1) ** 2 * np.sqrt(sizes))
    values = np.concatenate(elongations)
    order = np.argsort(values)
    running = np.cumsum(np.concatenate(weights)[order])
    return float(values[order[np.searchsorted(running, running[-1] / 2)]])


def sizes_and_radii(
    ids: np.ndarray, sides: np.ndarray, limit: float, in_clump: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """For ids from 1: each object's pixels, and the radius of the largest ball centred in it.

    The ball lies in the object, or with `in_clump` in it and the objects that it touches.
    """
    inside = ids > 0
    owners = ids[inside].astype(np.intp) - 1
    radii = np.zeros(int(ids.max()), np.float32)
    depth = distance_inside(inside if in_clump else ids, sides, limit)
    np.maximum.at(radii, owners, depth[inside])
    return np.bincount(owners, minlength=len(radii)), radii.astype(float)
