"""The `auto` preset: a coincidence neuron for each sample, and one layer that weighs them.

The second layer is found in one of four ways: by gradient descent where there are masks
(`from_gold`), by ridge regression for clicks (`ridge`) or for strokes (`strokes`), or by a
threshold on the nearest prototype's similarity where no background was marked.
"""

from functools import cache

import numpy as np
from skimage.filters import threshold_otsu

from napari_mmnn._features.survey import Surveyed
from napari_mmnn._model.decision import Decision
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._network.layers import NeuronLayer
from napari_mmnn._training.annotations import Annotations, output_names, prototype_names
from napari_mmnn._training.auto import from_gold
from napari_mmnn._training.auto.context import train_context, warn_of_no_context
from napari_mmnn._training.auto.gains import as_gains, initial_log_gains
from napari_mmnn._training.auto.local import local_terms
from napari_mmnn._training.auto.object_bias import click_terms, stroke_terms, with_object_bias
from napari_mmnn._training.auto.ridge import (
    MOST_NEURONS,
    Fitted,
    fit_ridge,
    neurons_for,
    with_background_sample,
)
from napari_mmnn._training.auto.samples import (
    NO_CLICK,
    Samples,
    balanced_subset,
    click_samples,
    empty_field_sample,
    paint_samples,
    painted_pixels,
)
from napari_mmnn._training.auto.scale import best_scale
from napari_mmnn._training.auto.strokes import fit_strokes
from napari_mmnn._training.auto.tuning import TUNING, Tuning
from napari_mmnn._training.monitor import Monitor

# With no background marked:
_NEAREST_STRICTNESS = 2  # spreads the similarities out, so that a threshold is easier to find
_BETWEEN_CLASSES_EXPONENT = 0.8  # puts the threshold a little above the classes' similarity
_HIGHEST_THRESHOLD = 0.999  # a prototype must pass it, in spite of rounding
_FLAT_IMAGE_THRESHOLD = 0.99
_PIXELS_PER_ADDED_MATCH = 20


def build_auto(
    annotations: Annotations,
    monitor: Monitor,
    tuning: Tuning = TUNING,
    most_steps: int | None = None,
) -> ModelSpec:
    settings = annotations.settings
    has_masks = from_gold.is_enough(annotations.gold, settings)

    @cache
    def sampled_at(scale: int) -> tuple[Surveyed, Samples]:
        survey = annotations.survey(scale)
        surveyed = survey.multiscale(
            tuning.steepness(has_masks), tuning.smoothing, settings.network
        )
        samples = click_samples(annotations, surveyed.recipe)
        if annotations.gold.sizes:
            samples = samples.followed_by(paint_samples(annotations, surveyed.recipe))
        return surveyed, samples

    surveyed, samples = sampled_at(settings.scale or best_scale(sampled_at, annotations, tuning))
    if has_masks:
        clicks = samples.take(np.flatnonzero(samples.clicks != NO_CLICK))
        fitted = from_gold.train(annotations, surveyed, clicks, tuning, monitor, most_steps)
        spec = _weighted_sum_spec(annotations, surveyed, fitted, tuning, monitor)
    elif 0 in annotations.classes:
        if annotations.gold.sizes:
            painted = painted_pixels(annotations, surveyed.recipe)
            fitted = fit_strokes(samples, painted, surveyed, tuning, settings.local)
            terms = stroke_terms(fitted, surveyed)
            fitted = with_object_bias(fitted, terms, tuning.strokes.object_bias)
        else:
            fitted = fit_ridge(samples, surveyed, tuning, settings.local)
            if not settings.objects:  # learned objects choose their own outlines
                fitted = with_object_bias(fitted, click_terms(fitted, surveyed), tuning.click_bias)
        if not settings.objects:  # more smoothing would close the gaps between objects
            recipe = surveyed.recipe.more_tolerant(fitted.tolerance_factor)
            surveyed = surveyed._replace(recipe=recipe)
        spec = _weighted_sum_spec(annotations, surveyed, fitted, tuning, monitor)
    else:
        warn_of_no_context(settings)
        spec = _nearest_prototype_spec(surveyed, samples, annotations.objects, tuning)
    return spec.with_usual_unlikeness(surveyed.codes).changed(stopped=monitor.interrupted)


def _weighted_sum_spec(
    annotations: Annotations, surveyed: Surveyed, fitted: Fitted, tuning: Tuning, monitor: Monitor
) -> ModelSpec:
    """Each output is the margin of one class of object: its score less the background's."""
    context, votes = train_context(annotations, surveyed.recipe, fitted, monitor)
    if empty_field := empty_field_sample(fitted.samples, surveyed):
        fitted = with_background_sample(fitted, empty_field)
    objects = annotations.objects
    prototypes = fitted.samples.prototypes()
    second_layer = NeuronLayer(
        names=output_names(objects),
        similarity="inner",
        weights=fitted.weights[1:] - fitted.weights[0],
        offsets=fitted.bias[1:] - fitted.bias[0],
    )
    has_local = annotations.settings.local
    return ModelSpec(
        decision=Decision(classes=tuple(objects), threshold=0, sharpness=fitted.sharpness),
        prototypes=tuple(prototypes),
        features=surveyed.recipe,
        network=(fitted.first_layer.changed(names=prototype_names(prototypes)), second_layer),
        context=context,
        local=local_terms(annotations, surveyed.recipe, fitted, tuning, votes) if has_local else (),
        resamples=True,
    )


def _nearest_prototype_spec(
    surveyed: Surveyed, samples: Samples, objects: list[int], tuning: Tuning
) -> ModelSpec:
    """A pixel gets the class of the most similar prototype, if that is similar enough."""
    gains = as_gains(initial_log_gains(samples, surveyed, tuning), tuning.dropped_share)
    samples = samples.take(balanced_subset(samples.pixels.classes, MOST_NEURONS))
    prototypes = samples.prototypes()
    classes = samples.pixels.classes
    first_layer = neurons_for(samples, gains).changed(
        names=prototype_names(prototypes), strictness=_NEAREST_STRICTNESS
    )
    links = classes == np.array(objects)[:, None]  # (outputs, neurons)
    second_layer = NeuronLayer(
        names=output_names(objects), similarity="maximum", weights=links, mask=links
    )
    if len(objects) == 1:
        threshold = similarity_threshold(first_layer.compare(surveyed.sample).max(axis=0))
    else:
        # Background is what is nearly as far from every class as the classes are from each other.
        between_classes = first_layer.compare(samples.means)[classes != classes[:, None]]
        threshold = float(between_classes.min()) ** _BETWEEN_CLASSES_EXPONENT
    return ModelSpec(
        decision=Decision(classes=tuple(objects), threshold=min(threshold, _HIGHEST_THRESHOLD)),
        prototypes=tuple(prototypes),
        features=surveyed.recipe,
        network=(first_layer, second_layer),
        resamples=True,
    )


def similarity_threshold(similarities: np.ndarray) -> float:
    """Otsu's threshold on (n,) similarities, moved to the middle of the gap that it falls in.

    Some perfect matches are added first. Otherwise, where objects are rare, Otsu's method would
    split the background in two.
    """
    matches = np.ones(len(similarities) // _PIXELS_PER_ADDED_MATCH + 1)
    values = np.concatenate([similarities, matches])
    counts, edges = np.histogram(values, 256, (min(values.min(), _FLAT_IMAGE_THRESHOLD), 1))
    if np.count_nonzero(counts) < 2:
        return _FLAT_IMAGE_THRESHOLD
    cut = threshold_otsu(hist=(counts, edges[1:]))
    return float(values[values <= cut].max() + values[values > cut].min()) / 2
