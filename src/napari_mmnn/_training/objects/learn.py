"""From examples to a model that counts objects."""

from collections.abc import Callable, Sequence

import numpy as np

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._training.example import Example, clicked_pixels
from napari_mmnn._training.objects.from_clicks import settings_from_clicks
from napari_mmnn._training.objects.from_corrections import corrected
from napari_mmnn._training.objects.from_outlines import learn_from_outlines
from napari_mmnn._training.objects.outlines import (
    are_outlines,
    deepest_pixels,
    marked_pixels,
    read_outlines,
)
from napari_mmnn._training.objects.windows import windows_around
from napari_mmnn._training.settings import Settings


def learn_objects(
    examples: Sequence[Example],
    settings: Settings,
    train_pixels: Callable[[Sequence[Example], Settings], ModelSpec],
    cache: FeatureCache | None,
) -> ModelSpec:
    """The examples hold only the channels that are segmented on."""
    return corrected(_learn(examples, settings, train_pixels, cache), examples, cache)


def _learn(
    examples: Sequence[Example],
    settings: Settings,
    train_pixels: Callable[[Sequence[Example], Settings], ModelSpec],
    cache: FeatureCache | None,
) -> ModelSpec:
    images, painted = [example.view for example in examples], list(map(marked_pixels, examples))
    windows = windows_around(images, painted)
    golds = [read_outlines(examples[window.example], window.box) for window in windows]
    if windows and are_outlines(examples, golds, settings.gold_ids):

        def train(lessons: Sequence[Example], gold_ids: str) -> ModelSpec:
            return train_pixels(lessons, settings.changed(gold_ids=gold_ids))

        return learn_from_outlines(examples, windows, golds, train, cache)

    spec = train_pixels(examples, settings).changed(middle_score=1)
    middles = [clicked_pixels(example)[example.classes > 0] for example in examples]
    for window, gold in zip(windows, golds, strict=True):
        deepest = np.pad(deepest_pixels(gold, window.sides), ((0, 0), (1, 0)))
        corner = [span.start for span in window.box]
        middles[window.example] = np.vstack([middles[window.example], deepest + corner])
    windows = windows_around(images, middles)
    objects, middle = settings_from_clicks(
        windows,
        [window.scores(spec, cache) for window in windows],
        [window.places_of(middles[window.example]) for window in windows],
        spec.decision.classes,
    )
    return spec.changed(objects=objects, middle_score=middle)
