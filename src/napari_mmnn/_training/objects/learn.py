"""From examples to a model that counts objects."""

from collections.abc import Callable, Sequence

import numpy as np

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._image.tiles import corner_of
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._training.example import Example, clicked_pixels
from napari_mmnn._training.objects.from_clicks import (
    Clicks,
    saddle_settings,
    sizes_from_clicks,
)
from napari_mmnn._training.objects.from_corrections import corrected, lessons_of
from napari_mmnn._training.objects.from_outlines import learn_from_outlines
from napari_mmnn._training.objects.in_plane import learn_from_clicks
from napari_mmnn._training.objects.outlines import (
    are_outlines,
    deepest_pixels,
    marked_pixels,
    read_outlines,
)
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
    middles = [np.column_stack([clicked_pixels(e), e.classes]) for e in examples]
    for window, gold in zip(windows, golds, strict=True):
        on_background = deepest_pixels((gold == 0).astype(np.int8), window.sides)
        deepest = np.vstack([deepest_pixels(gold, window.sides), on_background])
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
    in_objects = [rows[rows[:, 4] > 0, :4] for rows in middles]
    windows = windows_around([example.view for example in examples], in_objects)
    clicks = []
    for window in windows:
        rows = middles[window.example]
        places = window.places_of(rows[:, :4])
        classes = rows[window.holds(rows[:, :4]), 4]
        clicks.append(Clicks(places[classes > 0], classes[classes > 0], places[classes == 0]))
    evidence = [window.evidence(spec, cache) for window in windows]
    sizes, middle = sizes_from_clicks(evidence, clicks)
    evidence = [with_scores(window, scores_of(window) / middle) for window in evidence]
    # The U-Net serves planes only. It judges objects much by their shape, so it would hardly
    # follow what the corrections of an older project have taught about their look.
    if np.isfinite(windows[0].sides[0]) or any(map(lessons_of, examples)):
        return spec.changed(objects=saddle_settings(evidence, sizes), middle_score=middle)
    objects, splitting = learn_from_clicks(evidence, clicks, sizes, middle)
    return spec.changed(objects=objects, middle_score=middle, splitting=splitting)
