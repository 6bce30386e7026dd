"""The `auto` preset: a coincidence neuron for each click, and one layer that weighs them."""

from functools import cache

import numpy as np
from skimage.filters import threshold_otsu

from napari_mmnn._features.survey import Surveyed
from napari_mmnn._model.decision import Decision
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._network.layers import NeuronLayer
from napari_mmnn._training.annotations import Annotations, output_names, prototype_names
from napari_mmnn._training.auto import from_gold
from napari_mmnn._training.auto.blank import blank_field
from napari_mmnn._training.auto.dabs import Dabs, clicked, painted
from napari_mmnn._training.auto.from_dabs import (
    MOST_NEURONS,
    Weighed,
    neurons,
    representatives,
    weigh,
    with_background,
)
from napari_mmnn._training.auto.gains import as_gains, plain_log_gains
from napari_mmnn._training.auto.local import local_terms
from napari_mmnn._training.auto.scale import best_scale
from napari_mmnn._training.auto.tuning import TUNING, Tuning
from napari_mmnn._training.monitor import Monitor


def build_auto(annotations: Annotations, monitor: Monitor, tuning: Tuning = TUNING) -> ModelSpec:
    network = annotations.settings.network
    much = from_gold.is_enough(annotations.gold, annotations.settings)

    @cache
    def look(scale: int) -> tuple[Surveyed, Dabs]:
        surveyed = annotations.survey(scale).multiscale(
            tuning.steepness(much), tuning.smoothing, network
        )
        dabs = clicked(annotations, surveyed.recipe)
        if annotations.gold.sizes:
            dabs = dabs.then(painted(annotations, surveyed.recipe))
        return surveyed, dabs

    settings = annotations.settings
    surveyed, dabs = look(settings.scale or best_scale(look, annotations, tuning))
    if much:
        clicks = dabs.take(np.flatnonzero(dabs.clicks >= 0))
        weighed = from_gold.train(annotations, surveyed, clicks, tuning, monitor)
        spec = _weighing(annotations, surveyed, weighed, tuning)
    elif 0 in annotations.classes:
        weighed = weigh(dabs, surveyed, tuning, settings.local)
        if not settings.objects:  # there the gaps between objects must stay
            recipe = surveyed.recipe.more_tolerant(weighed.tolerance)
            surveyed = surveyed._replace(recipe=recipe)
        spec = _weighing(annotations, surveyed, weighed, tuning)
    else:
        spec = _thresholded(surveyed, dabs, annotations.objects, tuning)
    return spec.with_usual_unlikeness(surveyed.codes).changed(stopped=monitor.interrupted)


def _weighing(
    annotations: Annotations, surveyed: Surveyed, weighed: Weighed, tuning: Tuning
) -> ModelSpec:
    local, objects = annotations.settings.local, annotations.objects
    if blank := blank_field(weighed.dabs, surveyed):
        weighed = with_background(weighed, blank)
    prototypes, ids = weighed.dabs.prototypes(), np.array([0, *objects])
    second = NeuronLayer(
        names=output_names(objects),
        similarity="inner",
        weights=weighed.scores[1:] - weighed.scores[0],
        offsets=weighed.bias[1:] - weighed.bias[0],
    )
    return ModelSpec(
        decision=Decision(classes=tuple(objects), threshold=0, sharpness=weighed.sharpness),
        prototypes=tuple(prototypes),
        features=surveyed.recipe,
        network=(weighed.first.changed(names=prototype_names(prototypes)), second),
        local=local_terms(annotations, surveyed.recipe, weighed, ids, tuning) if local else (),
        resamples=True,
    )


def _thresholded(surveyed: Surveyed, dabs: Dabs, objects: list[int], tuning: Tuning) -> ModelSpec:
    """With no counter-prototypes: the nearest prototype's class, if it is near enough."""
    logs = plain_log_gains(dabs, surveyed, tuning)
    dabs = dabs.take(representatives(dabs.pixels.classes, MOST_NEURONS))
    prototypes, classes = dabs.prototypes(), dabs.pixels.classes
    first = neurons(dabs, as_gains(logs, tuning.dropped))
    first = first.changed(names=prototype_names(prototypes), strictness=2)
    links = classes == np.array(objects)[:, None]
    second = NeuronLayer(
        names=output_names(objects), similarity="maximum", weights=links, mask=links
    )
    if len(objects) == 1:
        threshold = similarity_threshold(first.compare(surveyed.sample).max(axis=0))
    else:
        # Background is what is nearly as far from every class as the classes are from each other.
        threshold = float(first.compare(dabs.means)[classes != classes[:, None]].min()) ** 0.8
    return ModelSpec(
        decision=Decision(classes=tuple(objects), threshold=min(threshold, 0.999)),
        prototypes=tuple(prototypes),
        features=surveyed.recipe,
        network=(first, second),
        resamples=True,
    )


def similarity_threshold(similarities: np.ndarray) -> float:
    """Otsu's, with some more pixels at a perfect match so that a rare object has its side."""
    values = np.concatenate([similarities, np.ones(len(similarities) // 20 + 1)])
    counts, edges = np.histogram(values, 256, (min(values.min(), 0.99), 1))
    if np.count_nonzero(counts) < 2:
        return 0.99
    cut = threshold_otsu(hist=(counts, edges[1:]))
    return float(values[values <= cut].max() + values[values > cut].min()) / 2
