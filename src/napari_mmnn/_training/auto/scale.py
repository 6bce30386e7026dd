"""Finding the scale at which the classes can be told apart."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from napari_mmnn._features.recipe import MAX_SCALE
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.dabs import Dabs, dabs_around
from napari_mmnn._training.auto.from_dabs import distances, doubts, representatives
from napari_mmnn._training.auto.gains import as_gains, plain_log_gains
from napari_mmnn._training.auto.tuning import Tuning
from napari_mmnn._training.gold import Pixels

_JUDGED = 64
_FEWEST = 4  # dabs a class
_APART = 12  # binned pixels between those of one class
_CLICK_GAP, _PAINT_GAP = 10, 4  # binned pixels between marks of different classes
_LEAST_SIDE = 48  # of the binned image


def best_scale(
    look: Callable[[int], tuple[Surveyed, Dabs]], annotations: Annotations, tuning: Tuning
) -> int:
    """The finest scale, unless a coarser one foretells each dab from the others far better.

    A coarse scale blurs every border, and clicks cannot show that, so it must win clearly.
    """

    def doubt(scale: int, judged: np.ndarray) -> float:
        surveyed, dabs = look(scale)
        if scale == 1:
            dabs = dabs.take(judged)
        else:  # paint is cut into other dabs at each scale
            dabs = dabs_around(look(1)[1].pixels.take(judged), annotations, surveyed.recipe)
        return float(doubts(dabs, as_gains(plain_log_gains(dabs, surveyed, tuning))).mean())

    surveyed, dabs = look(1)
    some = representatives(dabs.pixels.classes, _JUDGED)
    pixels, best = dabs.pixels.take(some), 1
    apart = distances(pixels, pixels, 1, surveyed.recipe.voxel)
    apart[pixels.classes != pixels.classes[:, None]] = np.inf
    for scale in (4, 8, MAX_SCALE):
        # Neighbours share their coarse features, and would foretell each other for that alone.
        kept: list[int] = []
        for k in range(len(some)):
            kept += [k] * bool((apart[k, kept] > _APART * scale).all())
        counts = np.unique(pixels.classes[kept], return_counts=True)[1]
        if len(counts) < 2 or counts.min() < _FEWEST:
            break
        needed = doubt(best, some[kept]) - tuning.scale_luck / np.sqrt(len(kept))
        if needed <= 0 or scale > _coarsest(annotations):
            break
        if doubt(scale, some[kept]) < needed:
            best = scale
    return best


def _coarsest(annotations: Annotations) -> float:
    """Someone who marks different classes close together wants them resolved."""
    side = min(min(image.grid[2:]) for image in annotations.images)
    limits = [side / _LEAST_SIDE]
    if gaps := _gaps(annotations.clicks):
        limits.append(np.percentile(np.concatenate(gaps), 25) / _CLICK_GAP)
    if annotations.gold.sizes:
        gaps = _gaps(annotations.gold.sample(20_000, np.random.default_rng(0)))
        limits += [np.percentile(own, 25) / _PAINT_GAP for own in gaps]
    return float(min(limits))


def _gaps(pixels: Pixels) -> list[np.ndarray]:
    """For each class, from its pixels to the nearest of another class in their plane."""
    places = np.column_stack([pixels.examples, pixels.places]) * (1e6, 1e6, 1e6, 1, 1)
    members = [pixels.classes == k for k in np.unique(pixels.classes)]
    return [KDTree(places[~own]).query(places[own][:500])[0] for own in members if not own.all()]
