"""Objects from outlines: a second network learns how deep in an object each pixel lies."""

import warnings
from collections.abc import Callable, Sequence
from copy import copy

import numpy as np
from scipy import ndimage as ndi
from skimage.segmentation import find_boundaries

from napari_mmnn._errors import MmnnWarning
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._image.tiles import corner_of
from napari_mmnn._image.view import GRID_AXES, Image
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects.filters import distance_inside
from napari_mmnn._objects.partition import Partition
from napari_mmnn._objects.settings import MAX_RADIUS, ObjectSettings
from napari_mmnn._objects.surface import ball_size
from napari_mmnn._training.example import Example
from napari_mmnn._training.objects.from_clicks import sizes_and_radii
from napari_mmnn._training.objects.hills import Hills
from napari_mmnn._training.objects.outlines import WindowedGold, numbered, shells
from napari_mmnn._training.objects.tuning import FROM_OUTLINES, Signs
from napari_mmnn._training.objects.windows import Window

Train = Callable[[Sequence[Example], str], ModelSpec]
"""Fits pixels' classes, given what the gold standards' ids are."""

# Objects in other images are larger and smaller, paler and darker: (zoom, gain, gamma).
VARIATIONS = ((0.5, 1.0, 0.55), (1.6, 0.75, 1.2), (0.5, 0.6, 1.1))
_SOME_MISSING = 0.8  # found outside the outlines, as a share of the area inside them
_UNLEARNED = 0.7  # how far a score can fall because an object was taken for background
_CLICKS = 24
_DEPTHS = np.arange(0, 2.6, 0.5)  # log factors on the depth of a neck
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
    measured = [
        sizes_and_radii(numbered(g), w.sides, MAX_RADIUS)
        for w, g in zip(windows, golds, strict=True)
    ]
    size, radius = (float(np.median(np.concatenate(each))) for each in zip(*measured, strict=True))
    golds = [_with_walls(gold) for gold in golds]
    spec, golds = _pixels(examples, windows, golds, radius, train, cache)

    limit = 6 * radius
    depth = [shells(gold, window.sides, limit) for window, gold in zip(windows, golds, strict=True)]
    lessons = _with_golds(examples, windows, depth, clicks=False)
    lessons += [_varied(windows[0], golds[0], limit, *variation) for variation in VARIATIONS]
    spec = spec.changed(depth=train(lessons, "classes"), middle_score=1)
    middles = [
        w.scores(spec, cache)[0][own == own.max()] for w, own in zip(windows, depth, strict=True)
    ]
    spec = spec.changed(middle_score=max(float(np.median(np.concatenate(middles))), 0.1))
    settings = FROM_OUTLINES.settings(Signs(radius), size / ball_size(radius, sides), sides)
    hills = [Hills(w, w.scores(spec, cache), spec.decision.classes, settings) for w in windows]
    return spec.changed(objects=_with_best_depth(settings, hills, golds))


def _with_best_depth(
    settings: ObjectSettings, hills: Sequence[Hills], golds: Sequence[np.ndarray]
) -> ObjectSettings:
    """Never less than usual: the network knows these windows too well to show false necks."""

    def deeper(log_factor: float) -> ObjectSettings:
        depth = min(settings.split_depth * float(np.exp(log_factor)), 100)
        return settings.changed(split_depth=round(depth, 3))

    def f1(tried: ObjectSettings) -> float:
        each = [_matches(*one.objects(tried), gold) for one, gold in zip(hills, golds, strict=True)]
        matches, found, true = np.sum(each, axis=0)
        return float(2 * matches / (found + true))

    return deeper(max(_DEPTHS, key=lambda step: f1(deeper(step)) - _DEPTH_COST * step))


def _matches(objects: Partition, counted: np.ndarray, gold: np.ndarray) -> tuple[int, int, int]:
    """Pairs that share over half their union; objects found where the truth is known; outlines."""
    ids, truth = objects.drawn(objects.blocks[0].box)[0].astype(np.int64), numbered(gold)
    counted = counted & (
        2 * np.bincount(ids[gold < 0], minlength=objects.count + 1)[1:] < objects.sizes
    )
    both, sizes = (ids > 0) & (truth > 0), np.bincount(truth.ravel())
    pairs, shared = np.unique((ids[both] - 1) * len(sizes) + truth[both], return_counts=True)
    own, true = np.divmod(pairs, len(sizes))
    matched = counted[own] & (3 * shared > objects.sizes[own] + sizes[true])
    return int(matched.sum()), int(counted.sum()), len(sizes) - 1


def _with_walls(gold: np.ndarray) -> np.ndarray:
    """Where objects tile the image, the lines on which they meet stand in for the background."""
    if (gold <= 0).mean() > 0.02:
        return gold
    walls = np.stack([find_boundaries(plane, mode="thick") for plane in gold])
    return np.where(walls & (gold > 0), 0, gold)


def _pixels(
    examples: Sequence[Example],
    windows: Sequence[Window],
    golds: Sequence[np.ndarray],
    radius: float,
    train: Train,
    cache: FeatureCache | None,
) -> tuple[ModelSpec, list[np.ndarray]]:
    """The model of pixels, and the outlines with unknown where objects seem to be left out."""
    pairs = list(zip(windows, golds, strict=True))
    away = [distance_inside(gold <= 0, window.sides, 2 * radius) for window, gold in pairs]
    class_id = min({int(k) for example in examples for k in example.classes} - {0}, default=1)
    if any(getattr(e.corrections, "fixed", None) is not None for e in examples):
        return train(examples, "classes"), list(golds)
    if any((gold < 0).any() for gold in golds) and any((gold == 0).any() for gold in golds):
        # The background was painted too. What lies right beside an outline is added to it.
        known = [np.where((g < 0) & (far <= 2), 0, g) for g, far in zip(golds, away, strict=True)]
        classes = [np.where(gold > 0, class_id, gold) for gold in known]
        return train(_with_golds(examples, windows, classes), "classes"), known

    def trained(known: Sequence[np.ndarray]) -> ModelSpec:
        classes = [np.where(gold > 0, class_id, gold) for gold in known]
        return train(_with_golds(examples, windows, classes), "classes")

    def excess(spec: ModelSpec) -> list[np.ndarray]:
        return [window.scores(spec.changed(middle_score=1), cache)[0] for window in windows]

    def unlined(scores: Sequence[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            _unlined(own, far, radius, windows[0].sides)
            for own, far in zip(scores, away, strict=True)
        ]

    known = [np.maximum(gold, 0) for gold in golds]
    scores = excess(spec := trained(known))
    if not (golds[0] < 0).any():
        missed = sum(int(sure.sum()) for sure, _ in unlined(scores))
        if missed < _SOME_MISSING * sum(int((gold > 0).sum()) for gold in golds):
            return spec, known
        warnings.warn(
            "Only some objects seem to be outlined, so what looks like them was not learned "
            "as background. If all are outlined, the rest of the image is too like them.",
            MmnnWarning,
            stacklevel=2,
        )
    # That network has learned many of the other objects as background. A few clicks cannot.
    rough = excess(train(_as_clicks(examples, windows, golds, away, radius, class_id), "classes"))
    scores = [
        np.maximum(own, np.minimum(other, own + _UNLEARNED))
        for own, other in zip(scores, rough, strict=True)
    ]
    for turn in range(2):
        scores = excess(spec) if turn else scores
        known = [
            np.where(maybe, -1, np.maximum(gold, 0))
            for gold, (_, maybe) in zip(golds, unlined(scores), strict=True)
        ]
        spec = trained(known)
    return spec, known


def _as_clicks(
    examples: Sequence[Example],
    windows: Sequence[Window],
    golds: Sequence[np.ndarray],
    away: Sequence[np.ndarray],
    radius: float,
    class_id: int,
) -> list[Example]:
    """Prototypes inside the outlines, and counter-prototypes just outside them."""
    rng, twins = np.random.default_rng(0), _with_golds(examples, [], [])
    for window, gold, far in zip(windows, golds, away, strict=True):
        depth = distance_inside(gold > 0, window.sides, radius / 3)
        twin, ring = twins[window.example], (far > 0) & (np.abs(far - radius / 4 - 2) <= 1)
        for own, where in ((class_id, depth == depth.max()), (0, ring)):
            places = rng.permutation(np.argwhere(where))[: _CLICKS // len(windows)]
            twin = _with_clicks(twin, np.pad(places, ((0, 0), (1, 0))) + corner_of(window.box), own)
        twins[window.example] = twin
    return twins


def _with_clicks(example: Example, pixels: np.ndarray, class_id: int) -> Example:
    """(n, 4) `pixels` come after the example's own points."""
    twin, axes = copy(example), [GRID_AXES.index(axis) for axis in example.view.label_axes]
    twin.points = np.vstack([example.points, pixels[:, axes]])
    twin.classes = np.append(example.classes, np.full(len(pixels), class_id))
    return twin


def _unlined(
    excess: np.ndarray, away: np.ndarray, radius: float, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Away from the outlines: where objects seem to be, and where they may be."""
    like = (excess > -0.1) & (away > 2)
    cores = distance_inside(like, sides, radius) > radius / 3
    near = distance_inside(~cores, sides, radius)
    return like & (near <= radius / 3 + 1), (near <= radius / 2 + 1) & (away > 2)


def _with_golds(
    examples: Sequence[Example],
    windows: Sequence[Window],
    golds: Sequence[np.ndarray],
    clicks: bool = True,
) -> list[Example]:
    twins = []
    for k, example in enumerate(examples):
        own = [(w, gold) for w, gold in zip(windows, golds, strict=True) if w.example == k]
        twin = copy(example)
        twin.gold = WindowedGold(example.view, own) if own else None
        if not clicks:
            ground = example.classes == 0
            twin.points, twin.classes = example.points[ground], example.classes[ground]
        twins.append(twin)
    return twins


def _varied(
    window: Window, gold: np.ndarray, limit: float, zoom: float, gain: float, gamma: float
) -> Example:
    """The window with objects of another size and shade; enlarged, only its richest part."""
    pixels, image = window.image.read(window.box)[:, 0], window.image
    sizes = np.minimum(gold.shape, (gold.shape[0], *[max(int(410 / zoom), 1)] * 2))
    richest = ndi.uniform_filter((gold > 0).mean(axis=0), sizes[1:], mode="constant").argmax()
    middle = np.array([0, *np.unravel_index(richest, gold.shape[1:])])
    starts = np.clip(middle - sizes // 2, 0, np.subtract(gold.shape, sizes))
    part = tuple(map(slice, starts, starts + sizes))
    factors = np.maximum((zoom if window.sides[0] < 2 else 1, zoom, zoom), 1 / sizes)
    values: np.ndarray = np.nan_to_num(pixels[:, *part].astype(np.float32), posinf=0, neginf=0)
    values = np.stack([ndi.zoom(channel, factors, order=1) for channel in values])
    low, top = min(float(values.min()), 0), max(float(values.max()), 1e-30)
    values = low + gain * (top - low) * ((values - low) / (top - low)) ** gamma
    if pixels.dtype.kind in "ui":
        values = np.clip(np.rint(values), None, np.iinfo(pixels.dtype).max)
    view = Image(values.astype(pixels.dtype), "CZYX", image.spacing, image.unit)
    return Example(view, gold=shells(ndi.zoom(gold[part], factors, order=0), window.sides, limit))
