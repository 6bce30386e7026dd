"""Objects from outlines.

In a plane they adjust the U-Net and the merge tree. In a volume they train a second network,
which learns how deep in an object each pixel lies.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage as ndi
from skimage.segmentation import find_boundaries

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._image.view import Image
from napari_mmnn._model.object_scores import with_usual_middle
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.partition import Partition
from napari_mmnn._objects.settings import MAX_RADIUS, ObjectSettings
from napari_mmnn._objects.sizes import ball_size
from napari_mmnn._training.example import Example
from napari_mmnn._training.objects.from_clicks import sizes_and_radii, usual_middle_score
from napari_mmnn._training.objects.hills import Hills
from napari_mmnn._training.objects.in_plane import learn_from_true_objects
from napari_mmnn._training.objects.outlined_pixels import Train, learn_pixels, with_golds
from napari_mmnn._training.objects.outlines import numbered, shells
from napari_mmnn._training.objects.tuning import (
    SADDLES_FROM_OUTLINES,
    plane_settings,
)
from napari_mmnn._training.objects.windows import Window, scores_of, with_scores

# Objects in other images are larger and smaller, paler and darker: (zoom, gain, gamma).
VARIATIONS = ((0.5, 1.0, 0.55), (1.6, 0.75, 1.2), (0.5, 0.6, 1.1))
_VARIED_SIDE = 320  # pixels of a varied image, which bounds the time of its features
_DEPTH_STEPS = 240  # of training; three times as many gain about a point of F1
_DEEPEST = 6  # radii: shells are not told apart farther in
_LEAST_MIDDLE_SCORE = 0.1  # keeps the scaled scores finite for a poor network
_LEAST_BACKGROUND = 0.02  # with less, the objects tile the image
_LOG_DEPTH_FACTORS = np.arange(0, 2.6, 0.5)  # tried on the depth of a neck, in a volume
_DEPTH_COST = 0.04  # the F1 that each unit of those must gain


def learn_from_outlines(
    examples: Sequence[Example],
    windows: Sequence[Window],
    golds: Sequence[np.ndarray],
    train: Train,
    cache: FeatureCache | None,
) -> ModelSpec:
    """Each window has its `read_outlines` in `golds`."""
    sides = windows[0].sides
    measured = [sizes_and_radii(numbered(gold), sides, MAX_RADIUS) for gold in golds]
    size, radius = np.median(np.hstack(measured), axis=1).tolist()
    golds = [_with_walls(gold) for gold in golds]
    spec, golds = learn_pixels(examples, windows, golds, radius, train, cache)
    elongation = size / ball_size(radius, sides)
    spec = spec.changed(middle_score=1)
    if np.isinf(sides[0]):
        evidence = [window.evidence(spec, cache) for window in windows]
        middle = usual_middle_score(evidence, radius)
        evidence = [with_scores(window, scores_of(window) / middle) for window in evidence]
        settings = plane_settings(radius, elongation, sides)
        splitting = learn_from_true_objects(evidence, golds, settings, middle)
        return spec.changed(objects=settings, middle_score=middle, splitting=splitting)

    limit = _DEEPEST * radius
    depths = [shells(gold, sides, limit) for gold in golds]
    lessons = with_golds(examples, windows, depths, object_clicks=False)
    lessons += [_varied(windows[0], golds[0], limit, *variation) for variation in VARIATIONS]
    spec = spec.changed(depth=train(lessons, _DEPTH_STEPS, spec.scale))
    evidence = [window.evidence(spec, cache) for window in windows]
    middle = _middle_score(evidence, depths)
    evidence = [with_scores(w, with_usual_middle(scores_of(w), middle)) for w in evidence]
    settings = SADDLES_FROM_OUTLINES.settings(radius, elongation, sides)
    hills = [Hills(window, settings) for window in evidence]
    return spec.changed(objects=_with_best_depth(settings, hills, golds), middle_score=middle)


def _middle_score(windows: Sequence[Evidence], depths: Sequence[np.ndarray]) -> float:
    """The median score in the innermost shells."""
    pairs = zip(windows, depths, strict=True)
    scores = [scores_of(window)[0][depth == depth.max()] for window, depth in pairs]
    return max(float(np.median(np.concatenate(scores))), _LEAST_MIDDLE_SCORE)


def _with_best_depth(
    settings: ObjectSettings, windows: Sequence[Hills], golds: Sequence[np.ndarray]
) -> ObjectSettings:
    """Never less than usual: the network knows these windows too well to show false necks."""

    def deeper(log_factor: float) -> ObjectSettings:
        depth = min(settings.split_depth * float(np.exp(log_factor)), 100)
        return settings.changed(split_depth=round(depth, 3))

    def merit(log_factor: float) -> float:
        tried = deeper(log_factor)
        pairs = zip(windows, golds, strict=True)
        counts = [_matches(*hills.objects(tried), gold) for hills, gold in pairs]
        matches, found, true = np.sum(counts, axis=0)
        return float(2 * matches / (found + true)) - _DEPTH_COST * log_factor

    return deeper(max(_LOG_DEPTH_FACTORS, key=merit))


def _matches(objects: Partition, counted: np.ndarray, gold: np.ndarray) -> tuple[int, int, int]:
    """The numbers of pairs with an IoU over a half, of objects found, and of true objects.

    An object that lies mostly where the truth is unknown is left out.
    """
    ids = objects.drawn(objects.blocks[0].box)[0].astype(np.int64)
    truth = numbered(gold)
    true_sizes = np.bincount(truth.ravel())
    unknown = np.bincount(ids[gold < 0], minlength=objects.count + 1)[1:]
    counted = counted & (2 * unknown < objects.sizes)
    both = (ids > 0) & (truth > 0)
    pairs, shared = np.unique((ids[both] - 1) * len(true_sizes) + truth[both], return_counts=True)
    found, true = np.divmod(pairs, len(true_sizes))
    matched = counted[found] & (3 * shared > objects.sizes[found] + true_sizes[true])
    return int(matched.sum()), int(counted.sum()), len(true_sizes) - 1


def _with_walls(gold: np.ndarray) -> np.ndarray:
    """Where objects tile the image, the lines on which they meet stand in for the background."""
    if (gold <= 0).mean() > _LEAST_BACKGROUND:
        return gold
    walls = np.stack([find_boundaries(plane, mode="thick") for plane in gold])
    return np.where(walls & (gold > 0), 0, gold)


def _varied(
    window: Window, gold: np.ndarray, limit: float, zoom: float, gain: float, gamma: float
) -> Example:
    """Augmentation: the part of the window with the most objects, at another size and shade."""
    side = max(int(_VARIED_SIDE / zoom), 1)
    sizes = np.minimum(gold.shape, (len(gold), side, side))
    density = ndi.uniform_filter((gold > 0).mean(axis=0), sizes[1:], mode="constant")
    middle = np.array([0, *np.unravel_index(density.argmax(), density.shape)])
    starts = np.clip(middle - sizes // 2, 0, np.subtract(gold.shape, sizes))
    part = tuple(map(slice, starts, starts + sizes))
    # Slices that lie far apart stay as they are.
    factors = np.maximum((zoom if window.sides[0] < 2 else 1, zoom, zoom), 1 / sizes)

    pixels = window.image.read(window.box)[:, 0]
    values: np.ndarray = np.nan_to_num(pixels[:, *part].astype(np.float32), posinf=0, neginf=0)
    values = np.stack([ndi.zoom(channel, factors, order=1) for channel in values])
    low = min(float(values.min()), 0)
    span = max(float(values.max()), 1e-30) - low
    values = low + gain * span * ((values - low) / span) ** gamma
    if pixels.dtype.kind in "ui":
        values = np.clip(np.rint(values), None, np.iinfo(pixels.dtype).max)
    image = Image(values.astype(pixels.dtype), "CZYX", window.image.spacing, window.image.unit)
    return Example(image, gold=shells(ndi.zoom(gold[part], factors, order=0), window.sides, limit))
