"""`auto` from strokes: kernel ridge regression, with one round of self-training.

Strokes show a few places in detail and nothing of the rest of the image. A regression on them
alone often takes an unpainted kind of thing for the object, and so draws a rare class far too
large. Therefore the fit has two passes:

1. A regression on the painted pixels and the clicks gives each unlabelled pixel a pseudo-label.
   Far from the strokes a regression extrapolates, so each class's nearest sample votes too.
   A pixel that is unlike all annotations leans to the background.
2. A regression on both kinds of pixel gives the weights. It has more neurons: for the painted
   pixels that the first pass fitted worst, and for novel pixels that it took for an object.

There are far more pixels than neurons, so each pass uses Nyström's method:

    W = (Kₘₙ D Kₙₘ + λ Kₘₘ)⁻¹ Kₘₙ D Y

Kₘₙ holds the responses of m neurons to n pixels, D the pixels' weights and Y their targets.

Unlike clicks, strokes get no bias for the class that seems the commonest. Pseudo-labels would
amplify it, and in crowded tissue, where no class dominates, one class would swallow the others.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from napari_mmnn._features.moments import UNLABELLED
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._model.local import local_kernel
from napari_mmnn._network.layers import NeuronLayer, as_codes
from napari_mmnn._training.auto.gains import as_gains, feature_statistics, log_gains
from napari_mmnn._training.auto.object_bias import relative_gradient
from napari_mmnn._training.auto.ridge import (
    MOST_NEURONS,
    SHARE_SHARPNESS,
    Fitted,
    neurons_for,
    responses_to,
    situation_of,
    targets_and_penalties,
)
from napari_mmnn._training.auto.samples import (
    NO_CLICK,
    Samples,
    balanced_subset,
    pairwise_distances,
    unlabelled_samples,
)
from napari_mmnn._training.auto.tuning import Situation, StrokeTuning, Tuning

_HARD_NEURONS = 8  # for the painted pixels that the first pass fits worst
_NOVEL_NEURONS = 8  # for unlabelled pixels that are unlike all annotations
_RANK_STEP = 3  # every third of those is taken, since neighbours in rank are often alike
_FLAT = 0.1  # of the mean gradient; it limits the weight of pixels where the image is flat
_JITTER = 1e-4  # keeps the equations solvable where two neurons are equal


class _Data(NamedTuple):
    """n pixels to regress on."""

    codes: np.ndarray  # (features, n)
    targets: np.ndarray  # (n, classes)
    weights: np.ndarray  # (n,)


def fit_strokes(
    samples: Samples, painted: Samples, surveyed: Surveyed, tuning: Tuning, local: bool
) -> Fitted:
    """From the `samples` of all clicks and strokes, and single `painted` pixels."""
    constants = tuning.strokes
    statistics = feature_statistics(samples, surveyed, tuning)
    situation = situation_of(samples, statistics, surveyed, tuning)
    logs = log_gains(statistics, surveyed, tuning, situation)
    gains = as_gains(constants.gain_exponent * logs)  # strokes can use even the weakest features
    class_ids = np.unique(samples.pixels.classes)
    is_object = class_ids > 0
    labelled = _labelled_data(samples, painted, constants)
    unlabelled_codes = surveyed.codes[:, :UNLABELLED]
    ridge = np.exp(np.dot(tuning.log_ridge, situation) + constants.log_ridge_factor)

    centres = _within_limit(samples)
    first_layer, weights = _regress(centres, gains, labelled, ridge)
    responses = first_layer.compare(surveyed.codes, slice(UNLABELLED))
    scores = weights @ responses
    scores += constants.nearest_vote * _nearest_of_each_class(responses, centres)
    # Novelty: how much less a pixel resembles its nearest neuron than the median pixel does.
    nearest = responses.max(axis=0)
    novelty = np.maximum(np.median(nearest) - nearest, 0)
    leaning = scores - constants.novelty_penalty * novelty * is_object[:, None]
    pseudo_labels = softmax(SHARE_SHARPNESS * leaning, axis=0).T

    painted_scores = weights @ responses_to(first_layer, painted.means)
    agreement = (painted_scores.T * labelled.targets[len(samples.clicks) :]).sum(axis=1)
    hard = painted.take(_highest(-agreement, _HARD_NEURONS))
    suspects = np.flatnonzero((scores.argmax(axis=0) > 0) & (novelty > 0))
    suspects = suspects[_highest(novelty[suspects], _NOVEL_NEURONS)]
    novel = unlabelled_samples(
        surveyed, suspects, class_ids[pseudo_labels[suspects].argmax(axis=1)]
    )
    annotated_count = len(centres.clicks)
    centres = centres.followed_by(hard).followed_by(novel)

    # Pseudo-labels are least reliable on edges, which strokes keep away from.
    pixel_weights = (relative_gradient(surveyed)[:UNLABELLED] + _FLAT) ** constants.edge_exponent
    total_weight = np.exp(constants.log_unlabelled_weight) * len(samples.clicks)
    pixel_weights *= total_weight / pixel_weights.sum()
    both = _Data(
        codes=np.hstack([labelled.codes, unlabelled_codes]),
        targets=np.vstack([labelled.targets, pseudo_labels - 1 / len(class_ids)]),
        weights=np.append(labelled.weights, pixel_weights),
    )
    first_layer, weights = _regress(centres, gains, both, ridge)
    weights /= _shrinkage(weights @ responses_to(first_layer, samples.means), samples)

    fitted = Fitted(
        samples=centres,
        first_layer=first_layer,
        weights=weights,
        bias=np.zeros(len(weights)),
        local_weights=np.zeros_like(weights),
        sharpness=tuning.sharpness,
        tolerance_factor=float(np.exp(np.dot(tuning.log_tolerance, situation))),
        guessed=len(suspects),
    )
    if local:
        fitted.local_weights[:, :annotated_count] = _local_weights(
            fitted, annotated_count, surveyed, tuning, situation
        )
    return fitted


def _labelled_data(samples: Samples, painted: Samples, constants: StrokeTuning) -> _Data:
    """The samples, then the painted pixels. The weights sum to about the number of samples.

    A stroke's weight is split in two halves. Its samples are spread evenly, so through them a
    short stroke counts beside a long one. Its pixels show the details that a sample's mean hides.
    """
    class_ids, sample_class, sizes = np.unique(
        samples.pixels.classes, return_inverse=True, return_counts=True
    )
    pixel_class = np.searchsorted(class_ids, painted.pixels.classes)
    sample_weights = np.where(samples.clicks == NO_CLICK, 0.5, 1)
    left_for_pixels = sizes - np.bincount(sample_class, sample_weights)
    pixel_weights = left_for_pixels[pixel_class] / np.bincount(pixel_class)[pixel_class]

    class_weights = sizes.mean() / sizes  # so that no class wins by being painted more
    class_weights[0] *= np.exp(constants.log_background_weight)
    class_index = np.append(sample_class, pixel_class)
    return _Data(
        codes=as_codes(np.hstack([samples.means, painted.means])),
        targets=(class_index[:, None] == np.arange(len(sizes))) - 1 / len(sizes),
        weights=np.append(sample_weights, pixel_weights) * class_weights[class_index],
    )


def _within_limit(samples: Samples) -> Samples:
    """The samples that get a neuron. Clicks come first, since a local term needs one."""
    room = MOST_NEURONS - _HARD_NEURONS - _NOVEL_NEURONS
    classes = samples.pixels.classes
    clicks = np.flatnonzero(samples.clicks != NO_CLICK)
    paint = np.flatnonzero(samples.clicks == NO_CLICK)
    clicks = clicks[balanced_subset(classes[clicks], max(room - len(paint), room * 3 // 4))]
    paint = paint[balanced_subset(classes[paint], room - len(clicks))]
    return samples.take(np.append(clicks, paint))


def _regress(
    centres: Samples, gains: np.ndarray, data: _Data, ridge: float
) -> tuple[NeuronLayer, np.ndarray]:
    """A neuron for each centre, and the (classes, neurons) weights by Nyström's method."""
    first_layer = neurons_for(centres, gains)
    responses = first_layer.compare(data.codes).astype(float)
    gram = responses_to(first_layer, centres.means)
    weighted = responses * data.weights
    normal_matrix = weighted @ responses.T + ridge * (gram + _JITTER * np.eye(len(gram)))
    return first_layer, np.linalg.solve(normal_matrix, weighted @ data.targets).T


def _nearest_of_each_class(responses: np.ndarray, centres: Samples) -> np.ndarray:
    """(classes, n): the highest of the (neurons, n) responses among each class's neurons."""
    classes = centres.pixels.classes
    return np.array([responses[classes == k].max(axis=0) for k in np.unique(classes)])


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` indices, from the highest value down in steps of `_RANK_STEP`."""
    return np.argsort(-values, kind="stable")[: _RANK_STEP * count : _RANK_STEP]


def _shrinkage(scores: np.ndarray, samples: Samples) -> float:
    """The slope of the samples' (classes, n) scores against their targets."""
    targets, _ = targets_and_penalties(samples.pixels.classes, 0)
    return max(float((scores.T * targets).sum() / (targets**2).sum()), 1e-3)


def _local_weights(
    fitted: Fitted, count: int, surveyed: Surveyed, tuning: Tuning, situation: Situation
) -> np.ndarray:
    """(classes, count): a ridge regression of the local terms, on what the network gets wrong.

    The first `count` samples are annotations. Only a score that falls short of its target is wrong.
    """
    samples = fitted.samples.take(np.arange(count))
    responses = responses_to(fitted.first_layer, samples.means)
    ridge = np.exp(np.dot(tuning.log_ridge, situation))
    targets, penalties = targets_and_penalties(samples.pixels.classes, ridge)
    residuals = targets - (fitted.weights @ responses).T
    residuals *= (residuals * targets).sum(axis=1, keepdims=True) > 0
    strength = tuning.local_factor * np.exp(np.dot(tuning.log_local, situation))
    distances = pairwise_distances(samples.pixels, surveyed.recipe.scale, surveyed.recipe.voxel)
    gram = strength * local_kernel(distances, tuning.local_reach, responses[:count])
    return np.asarray(strength * np.linalg.solve(gram + np.diag(penalties), residuals).T)
