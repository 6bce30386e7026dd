"""The pixel classifier from outlines, which may leave some of the objects out.

An object with no outline must not be learned as background. So what looks like the outlined objects
is set to unknown, and the classifier is trained again (learning from positive and unlabelled data).
"""

import warnings
from collections.abc import Callable, Sequence
from copy import copy

import numpy as np

from napari_mmnn._errors import MmnnWarning
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._image.tiles import corner_of
from napari_mmnn._image.view import GRID_AXES
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects.filters import distance_inside
from napari_mmnn._training.example import Example
from napari_mmnn._training.objects.outlines import WindowedGold
from napari_mmnn._training.objects.windows import Window

Train = Callable[[Sequence[Example], int, int | None], ModelSpec]
"""Fits the classes of the gold standards, in at most so many steps, and at a scale if given."""

_STEPS = 80  # the network of depth has the larger say in the objects, so this one needs few
_BESIDE = 2  # pixels: so near an outline there is background, or the outline is a little off
_MUCH_LEFT_OUT = 0.8  # objects found outside the outlines, as a share of the area inside them
_OBJECT_LIKE = -0.1  # a margin
_UNLEARNED = 0.7  # how far a margin can fall because an object was taken for background
_CLICKS = 24  # of each class
_RETRAININGS = 2


def learn_pixels(
    examples: Sequence[Example],
    windows: Sequence[Window],
    golds: Sequence[np.ndarray],
    radius: float,
    train: Train,
    cache: FeatureCache | None,
) -> tuple[ModelSpec, list[np.ndarray]]:
    """The model of pixels, and the outlines with unknown where objects seem to be left out."""
    if any(getattr(example.corrections, "fixed", None) is not None for example in examples):
        return train(examples, _STEPS, None), list(golds)
    sides = windows[0].sides
    class_id = min({int(k) for example in examples for k in example.classes} - {0}, default=1)
    distances = [distance_inside(gold <= 0, sides, 2 * radius) for gold in golds]

    def trained_on(known: Sequence[np.ndarray]) -> ModelSpec:
        classes = [np.where(gold > 0, class_id, gold) for gold in known]
        return train(with_golds(examples, windows, classes), _STEPS, None)

    def margins_of(spec: ModelSpec) -> list[np.ndarray]:
        return [window.scores(spec.changed(middle_score=1), cache)[0] for window in windows]

    def cores_of(margins: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The distance to the nearest core of an object that has no outline."""
        pairs = zip(margins, distances, strict=True)
        return [_distance_to_cores(margin, distance, radius, sides) for margin, distance in pairs]

    if any((gold < 0).any() for gold in golds) and any((gold == 0).any() for gold in golds):
        # The background was painted too. What lies right beside an outline is added to it.
        pairs = zip(golds, distances, strict=True)
        known = [np.where((gold < 0) & (distance <= _BESIDE), 0, gold) for gold, distance in pairs]
        return trained_on(known), known

    known = [np.maximum(gold, 0) for gold in golds]
    spec = trained_on(known)
    margins = margins_of(spec)
    if not (golds[0] < 0).any():
        left_out = sum(
            np.count_nonzero((margin > _OBJECT_LIKE) & (away > _BESIDE) & (core <= radius / 3 + 1))
            for margin, away, core in zip(margins, distances, cores_of(margins), strict=True)
        )
        if left_out < _MUCH_LEFT_OUT * sum(np.count_nonzero(gold) for gold in known):
            return spec, known
        warnings.warn(
            "Only some objects seem to be outlined, so what looks like them was not learned "
            "as background. If all are outlined, the rest of the image is too like them.",
            MmnnWarning,
            stacklevel=2,
        )

    # That network has learned many of the other objects as background. A few clicks cannot.
    clicked = _as_clicks(examples, windows, golds, distances, radius, class_id)
    margins = [
        np.clip(by_clicks, by_outlines, by_outlines + _UNLEARNED)
        for by_outlines, by_clicks in zip(
            margins, margins_of(train(clicked, _STEPS, None)), strict=True
        )
    ]
    for turn in range(_RETRAININGS):
        cores = cores_of(margins_of(spec) if turn else margins)
        known = [
            np.where((core <= radius / 2 + 1) & (away > _BESIDE), -1, np.maximum(gold, 0))
            for gold, away, core in zip(golds, distances, cores, strict=True)
        ]
        spec = trained_on(known)
    return spec, known


def _distance_to_cores(
    margin: np.ndarray, from_outlines: np.ndarray, radius: float, sides: np.ndarray
) -> np.ndarray:
    """A core is what is left of an object-like area after an erosion by a third of the radius."""
    is_object_like = (margin > _OBJECT_LIKE) & (from_outlines > _BESIDE)
    cores = distance_inside(is_object_like, sides, radius) > radius / 3
    return distance_inside(~cores, sides, radius)


def _as_clicks(
    examples: Sequence[Example],
    windows: Sequence[Window],
    golds: Sequence[np.ndarray],
    distances: Sequence[np.ndarray],
    radius: float,
    class_id: int,
) -> list[Example]:
    """Prototypes inside the outlines, and counter-prototypes on a ring just outside them."""
    rng = np.random.default_rng(0)
    clicked = with_golds(examples, [], [])
    for window, gold, distance in zip(windows, golds, distances, strict=True):
        depth = distance_inside(gold > 0, window.sides, radius / 3)
        ring = (distance > 0) & (np.abs(distance - radius / 4 - _BESIDE) <= 1)
        for click_class, where in ((class_id, depth == depth.max()), (0, ring)):
            places = rng.permutation(np.argwhere(where))[: _CLICKS // len(windows)]
            pixels = np.pad(places, ((0, 0), (1, 0))) + corner_of(window.box)
            clicked[window.example] = _with_clicks(clicked[window.example], pixels, click_class)
    return clicked


def _with_clicks(example: Example, pixels: np.ndarray, class_id: int) -> Example:
    """A copy with the (n, 4) `pixels` after its points."""
    axes = [GRID_AXES.index(axis) for axis in example.view.label_axes]
    changed = copy(example)
    changed.points = np.vstack([example.points, pixels[:, axes]])
    changed.classes = np.append(example.classes, np.full(len(pixels), class_id))
    return changed


def with_golds(
    examples: Sequence[Example],
    windows: Sequence[Window],
    golds: Sequence[np.ndarray],
    object_clicks: bool = True,
) -> list[Example]:
    """Copies whose gold standard is the windows' classes, and unknown elsewhere."""
    copies = []
    for number, example in enumerate(examples):
        pairs = [pair for pair in zip(windows, golds, strict=True) if pair[0].example == number]
        changed = copy(example)
        changed.gold = WindowedGold(example.view, pairs) if pairs else None
        if not object_clicks:
            is_background = example.classes == 0
            changed.points = example.points[is_background]
            changed.classes = example.classes[is_background]
        copies.append(changed)
    return copies
