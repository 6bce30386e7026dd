"""`auto` from clicks: kernel ridge regression, with coincidence as the kernel.

Each sample becomes a first-layer neuron. With K the (n, n) Gram matrix of the neurons' responses
to the samples, and Y the (n, classes) centred one-hot targets, the second layer's weights are

    W = (K + diag(λ))⁻¹ Y

and a pixel's score for each class is Wᵀ k + bias, where k holds the neurons' responses to it.

A response is the coincidence of a pixel's features x and a sample's w, each multiplied by the
gains, which are the features' weights (see `gains`):

    (Σ min(x, w))² / (Σ max(x, w) × min(Σ x, Σ w))

Local terms add a spatial kernel to K, so that a sample counts more near its own place (see
`_model.local`). λ and the bias depend on the `Situation`: how many samples there are, and whether
they are corrections.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from napari_mmnn._features.moments import UNLABELLED
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._model.local import local_kernel
from napari_mmnn._network.layers import NeuronLayer, as_codes
from napari_mmnn._training.auto.gains import (
    as_gains,
    commonest_class,
    feature_statistics,
    initial_situation,
    log_gains,
)
from napari_mmnn._training.auto.samples import Samples, balanced_subset, pairwise_distances
from napari_mmnn._training.auto.tuning import Situation, Tuning

MOST_NEURONS = 128  # prediction takes time in proportion to their number
BIAS_TERMS = ("commonest", "log_share", "lead")
SHARE_SHARPNESS = 12  # log odds for a score of 1, when the classes' shares are estimated
SHARE_FLOOR = 0.005  # keeps the logarithm of an absent class's share finite

_LEAVE_ONE_OUT_RIDGE = 0.03
# An empty field is an image with no objects: see `samples.empty_field_sample`.
_EMPTY_FIELD_MARGIN = 0.25  # by how much the background should win on an empty field
_EMPTY_FIELD_RIDGE = 0.01
_LEAST_EMPTY_FIELD_RESPONSE = 0.3  # limits the weights where a true sample is much like that field


class Fitted(NamedTuple):
    """A two-layer network with a score for every class, the background included."""

    samples: Samples  # one for each first-layer neuron
    first_layer: NeuronLayer
    weights: np.ndarray  # (classes, neurons)
    bias: np.ndarray  # (classes,)
    local_weights: np.ndarray  # (classes, neurons), which apply only near the neuron's sample
    sharpness: float  # log odds for a margin of 1
    tolerance_factor: float = 1  # on the smoothing's tolerances
    correcting: float = 0  # for clicks: `Situation.correcting`
    guessed: int = 0  # so many of the last samples were not annotated, and have a guessed class


def neurons_for(samples: Samples, gains: np.ndarray) -> NeuronLayer:
    """A coincidence neuron for each sample, whose weights are the sample's mean features."""
    names = tuple(str(index) for index in range(len(samples.clicks)))
    return NeuronLayer(names=names, gains=gains, weights=as_codes(samples.means).T / 255)


def responses_to(layer: NeuronLayer, features: np.ndarray) -> np.ndarray:
    """(neurons, n) from (features, n). In 8 bits like prediction, so no other kernel compiles."""
    return layer.compare(as_codes(features)).astype(float)


def fit_ridge(samples: Samples, surveyed: Surveyed, tuning: Tuning, local: bool) -> Fitted:
    """The result has the samples' classes, sorted.

    `local` adds the spatial kernel. It is ignored with more than `MOST_NEURONS` samples.
    """
    statistics = feature_statistics(samples, surveyed, tuning)
    situation = situation_of(samples, statistics, surveyed, tuning)
    gains = as_gains(log_gains(statistics, surveyed, tuning, situation), tuning.dropped_share)
    targets, penalties = targets_and_penalties(
        samples.pixels.classes, np.exp(np.dot(tuning.log_ridge, situation))
    )

    local_strength = 0.0
    if len(targets) > MOST_NEURONS:
        centres, weights, predicted = _subset_of_regressors(samples, gains, targets, penalties)
        first_layer = neurons_for(centres, gains)
    else:
        centres = samples
        first_layer = neurons_for(centres, gains)
        gram = responses_to(first_layer, samples.means)
        if local:
            local_strength = tuning.local_factor * np.exp(np.dot(tuning.log_local, situation))
        distances = pairwise_distances(samples.pixels, surveyed.recipe.scale, surveyed.recipe.voxel)
        gram += local_strength * local_kernel(distances, tuning.local_reach, gram)
        weights = np.linalg.solve(gram + np.diag(penalties), targets)
        predicted = gram @ weights

    # The penalty shrinks the scores. Undoing that gives a bias the same meaning in every image.
    shrinkage = (predicted * targets).sum() / (targets**2).sum()
    weights = weights.T / max(shrinkage, 1e-3)
    unlabelled_scores = weights @ first_layer.compare(surveyed.codes, slice(UNLABELLED))
    return Fitted(
        samples=centres,
        first_layer=first_layer,
        weights=weights,
        bias=class_bias(unlabelled_scores, commonest_class(samples, surveyed), situation, tuning),
        local_weights=local_strength * weights,
        sharpness=tuning.sharpness,
        tolerance_factor=float(np.exp(np.dot(tuning.log_tolerance, situation))),
        correcting=situation.correcting,
    )


def situation_of(
    samples: Samples, statistics: np.ndarray, surveyed: Surveyed, tuning: Tuning
) -> Situation:
    """Corrections lie where a model was wrong, so they show as a high leave-one-out error."""
    initial = initial_situation(samples)
    subset = samples.take(balanced_subset(samples.pixels.classes, MOST_NEURONS))
    gains = as_gains(log_gains(statistics, surveyed, tuning, initial))
    error = leave_one_out_errors(subset, gains).mean()
    return initial._replace(correcting=float(np.interp(error, tuning.correcting_errors, (0, 1))))


def leave_one_out_errors(samples: Samples, gains: np.ndarray) -> np.ndarray:
    """(n,) `errors_when_left_out`, for neurons with these gains."""
    gram = responses_to(neurons_for(samples, gains), samples.means)
    return errors_when_left_out(gram, samples.pixels.classes)


def errors_when_left_out(gram: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(n,) from 0 where the other samples predict a sample's class, to 1 where they deny it.

    Ridge regression gives these predictions in closed form. With A = (K + diag(λ))⁻¹, the scores
    of sample i when it is left out are Yᵢ - (A Y)ᵢ / Aᵢᵢ. The error is clip(0.5 - margin, 0, 1),
    where the margin is its true class's score minus the highest other one. The only sample of a
    class cannot be predicted, and gets 0.
    """
    targets, penalties = targets_and_penalties(classes, _LEAVE_ONE_OUT_RIDGE)
    is_true_class = targets == targets.max(axis=1, keepdims=True)
    inverse = np.linalg.inv(gram + np.diag(penalties))
    scores = targets - inverse @ targets / np.diag(inverse)[:, None]
    margins = scores[is_true_class] - np.where(is_true_class, -np.inf, scores).max(axis=1)
    class_sizes = is_true_class @ is_true_class.sum(axis=0)
    return np.asarray(np.clip(0.5 - margins, 0, 1) * (class_sizes > 1))


def class_bias(
    scores: np.ndarray, commonest: int, situation: Situation, tuning: Tuning
) -> np.ndarray:
    """(classes,) from the (classes, n) scores of unlabelled pixels.

    Users annotate rare and common classes about equally, so the samples say nothing of a class's
    prior. The unlabelled pixels do:

        bias = a × [the class is the commonest] + b × log(share) + c × lead

    `share` is the part of the image that the class takes. `lead` is how far its score lies above
    the mean of all classes, on the pixels that it takes. a, b and c depend on the situation.
    """
    several_objects = len(scores) > 2
    coefficients = np.array([tuning.bias[term] for term in BIAS_TERMS])
    for_commonest, by_log_share, by_lead = coefficients @ (*situation, several_objects)
    bias = for_commonest * (np.arange(len(scores)) == commonest)
    probabilities = softmax(SHARE_SHARPNESS * (scores + bias[:, None]), axis=0)
    shares = probabilities.mean(axis=1) + SHARE_FLOOR
    leads = (probabilities * (scores - scores.mean(axis=0))).mean(axis=1) / shares
    return np.asarray(bias + by_log_share * np.log(shares) + by_lead * leads)


def with_background_sample(fitted: Fitted, sample: Samples) -> Fitted:
    """Add a neuron for one more sample, unless that is clearly background already.

    The last row of the inverse Gram matrix is a combination of neurons that responds with 1 to the
    new sample and with 0 to the others. Subtracting it from an object's score changes little else.
    """
    scores = (fitted.weights @ responses_to(fitted.first_layer, sample.means))[:, 0] + fitted.bias
    deficits = np.append(0, np.maximum(scores[1:] - scores[0] + _EMPTY_FIELD_MARGIN, 0))
    if not deficits.any():
        return fitted
    samples = fitted.samples.followed_by(sample)
    first_layer = neurons_for(samples, fitted.first_layer.scales[0])
    first_layer = first_layer.changed(strictness=fitted.first_layer.strictness)
    gram = responses_to(first_layer, samples.means)
    combination = np.linalg.inv(gram + _EMPTY_FIELD_RIDGE * np.eye(len(gram)))[-1]
    combination /= max(combination @ gram[-1], _LEAST_EMPTY_FIELD_RESPONSE)
    one_more_column = ((0, 0), (0, 1))
    return fitted._replace(
        samples=samples,
        guessed=fitted.guessed + 1,
        first_layer=first_layer,
        weights=np.pad(fitted.weights, one_more_column) - np.outer(deficits, combination),
        local_weights=np.pad(fitted.local_weights, one_more_column),
    )


def targets_and_penalties(classes: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """Y, which is (n, classes), and λ, which is (n,).

    λ grows with the number of samples in a class, so that no class wins by being clicked more.
    """
    _, class_index, counts = np.unique(classes, return_inverse=True, return_counts=True)
    targets = (class_index[:, None] == np.arange(len(counts))) - 1 / len(counts)
    return targets, ridge * counts[class_index] / counts.mean()


def _subset_of_regressors(
    samples: Samples, gains: np.ndarray, targets: np.ndarray, penalties: np.ndarray
) -> tuple[Samples, np.ndarray, np.ndarray]:
    """Ridge regression on all n samples, with neurons for only m of them (Nyström's method):

        W = (Kₘₙ Λ⁻¹ Kₙₘ + Kₘₘ)⁻¹ Kₘₙ Λ⁻¹ Y

    Half of the neurons are spread evenly, and the rest go to the samples that those fit worst.
    Returns the m samples, the (m, classes) weights, and the (n, classes) predictions.
    """

    def regress(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        responses = responses_to(neurons_for(samples.take(chosen), gains), samples.means)
        weighted = responses / penalties
        normal_matrix = weighted @ responses.T + responses[:, chosen] + 1e-3 * np.eye(len(chosen))
        weights = np.linalg.solve(normal_matrix, weighted @ targets)
        return weights, responses.T @ weights

    spread = balanced_subset(samples.pixels.classes, MOST_NEURONS // 2)
    _, predicted = regress(spread)
    agreement = (predicted * targets).sum(axis=1)
    agreement[spread] = np.inf
    worst = np.argsort(agreement, kind="stable")[: MOST_NEURONS // 2]
    chosen = np.union1d(spread, worst)
    return samples.take(chosen), *regress(chosen)
