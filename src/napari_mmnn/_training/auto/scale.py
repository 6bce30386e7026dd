"""Choosing how much to bin the image, by the leave-one-out error at each scale."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from napari_mmnn._features.recipe import MAX_SCALE
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.gains import as_gains, initial_log_gains
from napari_mmnn._training.auto.ridge import leave_one_out_errors
from napari_mmnn._training.auto.samples import (
    Samples,
    balanced_subset,
    pairwise_distances,
    samples_around,
)
from napari_mmnn._training.auto.tuning import Tuning
from napari_mmnn._training.gold import Pixels

_COARSE_SCALES = (4, 8, MAX_SCALE)  # the filters at scale 1 already cover what 2 would add
_MOST_SAMPLES = 64  # bounds the time of the comparison
_FEWEST_PER_CLASS = 4  # with fewer, the leave-one-out error is mostly chance
# In binned pixels:
_INDEPENDENT_DISTANCE = 12  # samples of one class that lie closer share their features
_LEAST_CLICK_GAP = 10  # between clicks of different classes
_LEAST_PAINT_GAP = 4  # between paint of different classes, which users put nearer to borders
_LEAST_IMAGE_SIDE = 48
# The gaps between classes are judged by their lower quartile, on a sample of the paint.
_GAP_PERCENTILE = 25
_GAP_PIXELS = 20_000
_GAP_QUERIES = 500


def best_scale(
    sampled_at: Callable[[int], tuple[Surveyed, Samples]], annotations: Annotations, tuning: Tuning
) -> int:
    """Scale 1, unless a coarser one has a far lower leave-one-out error.

    A coarse scale blurs every border. Clicks cannot show that cost, so it must win clearly.
    """
    surveyed, samples = sampled_at(1)

    def mean_error(scale: int, indices: np.ndarray) -> float:
        surveyed_at_scale, _ = sampled_at(scale)
        judged = samples.take(indices)
        if scale > 1:  # the same centres, since paint is cut into other samples at each scale
            judged = samples_around(judged.pixels, annotations, surveyed_at_scale.recipe)
        gains = as_gains(initial_log_gains(judged, surveyed_at_scale, tuning))
        return float(leave_one_out_errors(judged, gains).mean())

    subset = balanced_subset(samples.pixels.classes, _MOST_SAMPLES)
    centres = samples.pixels.take(subset)
    distances = pairwise_distances(centres, 1, surveyed.recipe.voxel)
    distances[centres.classes != centres.classes[:, None]] = np.inf
    best = 1
    for scale in _COARSE_SCALES:
        # Neighbours would predict each other only because they share their coarse features.
        independent = subset[_thinned(distances, _INDEPENDENT_DISTANCE * scale)]
        _, counts = np.unique(samples.pixels.classes[independent], return_counts=True)
        if len(counts) < 2 or counts.min() < _FEWEST_PER_CLASS:
            break
        to_beat = mean_error(best, independent) - tuning.scale_evidence / np.sqrt(len(independent))
        if to_beat <= 0 or scale > _coarsest_allowed(annotations):
            break
        if mean_error(scale, independent) < to_beat:
            best = scale
    return best


def _thinned(distances: np.ndarray, least_distance: float) -> list[int]:
    """A greedy choice of points that all lie farther apart than `least_distance`."""
    kept: list[int] = []
    for index in range(len(distances)):
        if (distances[index, kept] > least_distance).all():
            kept.append(index)
    return kept


def _coarsest_allowed(annotations: Annotations) -> float:
    """Someone who marks different classes close together wants them resolved."""
    shortest_side = min(min(image.grid[2:]) for image in annotations.images)
    limits = [shortest_side / _LEAST_IMAGE_SIDE]
    if click_gaps := _gaps_between_classes(annotations.clicks):
        limits.append(np.percentile(np.concatenate(click_gaps), _GAP_PERCENTILE) / _LEAST_CLICK_GAP)
    if annotations.gold.sizes:
        paint = annotations.gold.sample(_GAP_PIXELS, np.random.default_rng(0))
        for gaps in _gaps_between_classes(paint):
            limits.append(np.percentile(gaps, _GAP_PERCENTILE) / _LEAST_PAINT_GAP)
    return float(min(limits))


def _gaps_between_classes(pixels: Pixels) -> list[np.ndarray]:
    """For each class, the distances from its pixels to the nearest other class in their plane."""
    points = np.column_stack([pixels.examples, pixels.places]) * (1e6, 1e6, 1e6, 1, 1)
    gaps = []
    for class_id in np.unique(pixels.classes):
        in_class = pixels.classes == class_id
        if not in_class.all():
            distances, _ = KDTree(points[~in_class]).query(points[in_class][:_GAP_QUERIES])
            gaps.append(distances)
    return gaps
