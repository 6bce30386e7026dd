"""From examples to a model that counts objects."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._image.tiles import corner_of
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._training.example import Example, clicked_pixels
from napari_mmnn._training.objects.from_clicks import (
    Clicks,
    clicked_confidence,
    settings_from_clicks,
)
from napari_mmnn._training.objects.from_corrections import corrected, lessons_of
from napari_mmnn._training.objects.from_outlines import learn_from_outlines
from napari_mmnn._training.objects.outlines import (
    are_outlines,
    deepest_pixels,
    marked_pixels,
    read_outlines,
)
from napari_mmnn._training.objects.stains import learn_stains
from napari_mmnn._training.objects.tuning import fitted_perceptrons, least_probability, situation
from napari_mmnn._training.objects.windows import Window, scores_of, windows_around, with_scores
from napari_mmnn._training.settings import Settings

TrainPixels = Callable[[Sequence[Example], Settings, int | None], ModelSpec]
"""Fits the pixels' classes. The number limits the steps on masks, unless the settings give them."""


def learn_objects(
    examples: Sequence[Example],
    settings: Settings,
    train_pixels: TrainPixels,
    cache: FeatureCache | None,
) -> ModelSpec:
    """The examples hold only the channels that are segmented on."""
    return corrected(_learn(examples, settings, train_pixels, cache), examples, cache)


def _learn(
    examples: Sequence[Example],
    settings: Settings,
    train_pixels: TrainPixels,
    cache: FeatureCache | None,
) -> ModelSpec:
    images = [example.view for example in examples]
    windows = windows_around(images, [marked_pixels(example) for example in examples])
    golds = [read_outlines(examples[window.example], window.box) for window in windows]
    if windows and are_outlines(examples, golds, settings.gold_ids):

        def train(lessons: Sequence[Example], most_steps: int, scale: int | None) -> ModelSpec:
            changed = settings.changed(gold_ids="classes", scale=settings.scale or scale)
            return train_pixels(lessons, changed, most_steps)

        return learn_from_outlines(examples, windows, golds, train, cache)

    spec = train_pixels(examples, settings, None).changed(middle_score=1)
    return _from_clicks(spec, examples, _middles(examples, windows, golds), cache)


def _middles(
    examples: Sequence[Example], windows: Sequence[Window], golds: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """For each example, (n, 5): the T, Z, Y, X and class of its clicks and its strokes' middles."""
    middles = [np.column_stack([clicked_pixels(e), e.classes])[e.classes > 0] for e in examples]
    for window, gold in zip(windows, golds, strict=True):
        deepest = deepest_pixels(gold, window.sides)
        pixels = np.pad(deepest, ((0, 0), (1, 0))) + corner_of(window.box)
        painted = np.column_stack([pixels, gold[tuple(deepest.T)]])
        middles[window.example] = np.vstack([middles[window.example], painted])
    return middles


def _from_clicks(
    spec: ModelSpec,
    examples: Sequence[Example],
    middles: Sequence[np.ndarray],
    cache: FeatureCache | None,
) -> ModelSpec:
    windows = windows_around([example.view for example in examples], [m[:, :4] for m in middles])
    clicks = []
    for window in windows:
        rows = middles[window.example]
        clicks.append(Clicks(window.places_of(rows[:, :4]), rows[window.holds(rows[:, :4]), 4]))
    evidence = [window.evidence(spec, cache) for window in windows]
    objects, middle = settings_from_clicks(evidence, clicks)
    spec = spec.changed(objects=objects, middle_score=middle)
    # The merge tree serves planes only. It judges objects mostly by their shape, so it would
    # hardly follow what the corrections of an older project have taught about their look.
    if np.isfinite(windows[0].sides[0]) or any(map(lessons_of, examples)):
        return spec
    evidence = [with_scores(window, scores_of(window) / middle) for window in evidence]
    stains = learn_stains(evidence, objects)
    splitting = fitted_perceptrons().splitting(stains, situation(middle, outlined=False))
    if not objects.class_scales:  # one limit serves all classes, and the smaller ones score lower
        evidence = [replace(window, splitting=splitting) for window in evidence]
        least = least_probability(clicked_confidence(evidence, clicks, objects))
        objects = objects.changed(min_confidence=least)
    return spec.changed(objects=objects, splitting=splitting)
