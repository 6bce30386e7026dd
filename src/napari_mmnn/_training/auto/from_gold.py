"""`auto` from masks: k-means picks the prototypes, and gradient descent finds the rest.

The loss is the cross-entropy of a softmax over the classes' scores, minimised by Adam on batches
of annotated pixels. It trains the features' gains and the second layer.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from napari_mmnn._features.survey import Surveyed
from napari_mmnn._image.tiles import shape_of
from napari_mmnn._network.coincidence import Coincidences
from napari_mmnn._network.layers import NeuronLayer
from napari_mmnn._training.adam import Adam
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.gains import as_gains, initial_log_gains
from napari_mmnn._training.auto.ridge import MOST_NEURONS, Fitted, neurons_for
from napari_mmnn._training.auto.samples import (
    NO_CLICK,
    Samples,
    balanced_subset,
    samples_from_values,
)
from napari_mmnn._training.auto.tuning import Tuning
from napari_mmnn._training.auto.variation import variation, varied
from napari_mmnn._training.gold import Gold, Pixels
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.prototypes import typical_pixels
from napari_mmnn._training.settings import Settings

# A gold standard is a mask, and not strokes, past this many pixels or this share of its tiles.
_MASK_PIXELS = 20_000
_MASK_COVERAGE = 0.25

# Pixels of each class: to train on, to estimate the first gains, and to score a checkpoint.
_TRAINING_PIXELS = 6000
_GAIN_PIXELS = 200
_CHECKPOINT_PIXELS = 1000
_PROTOTYPES = 96  # for all classes together
_FEWEST_PROTOTYPES = 6  # for a class, however many classes there are
_PIXELS_PER_PROTOTYPE = 25  # a class with few pixels gets few prototypes
_STRICTNESS = 2

_BATCH_SIZE = 384
_PIXELS_PER_STEP = 25  # few pixels get few steps, which would otherwise overfit them
_FEWEST_STEPS = 60
_CHECKPOINT_STEPS = 40
_GAIN_RATE = 0.03
_SECOND_LAYER_RATE = 0.05
_PROTOTYPE_RATE = 0.01
_IMAGE_BALANCE = 0.5  # within a class: 1 weighs the images equally, and 0 by their pixels
_WHITENING_FLOOR = 1e-3  # of the largest eigenvalue, so that whitening does not amplify noise
_ABSENT_CLASS_LOGIT = -40  # a class without pixels never wins
_LOGIT_PER_SCORE = 8  # brings the outputs to the scale that they have with clicks alone
# A later checkpoint replaces the best if its accuracy is at most this much lower, since it is
# better converged. With augmentation it is expected to lose more on the training images.
_ACCURACY_SLACK = 0.005
_AUGMENTED_ACCURACY_SLACK = 0.05


class _Schedule(NamedTuple):
    most_steps: int
    class_balance: float  # 1 weighs the classes equally, and 0 by their pixels
    variation_factor: float | None  # None for the tuning's


_FOR_AREAS = _Schedule(most_steps=480, class_balance=0.4, variation_factor=None)
# In a count, a small or pale object matters as much as any other.
_FOR_OBJECTS = _Schedule(most_steps=700, class_balance=0.78, variation_factor=1.5)


class _Checkpoint(NamedTuple):
    accuracy: float
    first_layer: NeuronLayer
    weights: np.ndarray
    bias: np.ndarray


def is_enough(gold: Gold, settings: Settings) -> bool:
    """Whether the gold standard is large enough to learn the gains from, or steps were asked."""
    if not gold.sizes:
        return False
    annotated = sum(gold.sizes.values())
    in_tiles = sum(math.prod(shape_of(box)) for _, box in gold.annotated_boxes())
    is_mask = annotated > _MASK_PIXELS or annotated / in_tiles > _MASK_COVERAGE
    return is_mask or settings.steps is not None


def train(
    annotations: Annotations,
    surveyed: Surveyed,
    clicks: Samples,
    tuning: Tuning,
    monitor: Monitor,
    most_steps: int | None = None,
) -> Fitted:
    """The result's classes are the background and then the objects."""
    rng = annotations.rng
    recipe = surveyed.recipe
    pixels = annotations.labelled(_TRAINING_PIXELS)
    features = annotations.features(recipe, pixels)  # (features, pixels)
    class_ids = [0, *annotations.objects]
    truth = np.searchsorted(class_ids, pixels.classes)

    # The gains start from those for clicks, flattened by a square root.
    few = _first_of_each_class(truth, _GAIN_PIXELS)
    single_pixels = samples_from_values(pixels.take(few), features[:, few, None])
    gains = as_gains(initial_log_gains(single_pixels, surveyed, tuning) / 2)
    clicks = clicks.take(balanced_subset(clicks.pixels.classes, MOST_NEURONS))
    samples = clicks.followed_by(_prototypes(annotations, pixels, features, gains))
    first_layer = neurons_for(samples, gains).changed(strictness=_STRICTNESS)

    schedule = _FOR_OBJECTS if annotations.settings.objects else _FOR_AREAS
    usual_steps = int(np.clip(len(truth) // _PIXELS_PER_STEP, _FEWEST_STEPS, schedule.most_steps))
    steps = annotations.settings.steps or min(usual_steps, most_steps or usual_steps)
    chances = _drawing_chances(pixels, truth, schedule.class_balance)
    batches = rng.choice(len(truth), (steps, _BATCH_SIZE), p=chances)

    # Augmentation. The noise keeps a class with only a few objects from being learned by heart.
    deviations = [features[:, truth == k].std(axis=1) + 1e-6 for k in np.unique(truth)]
    noise_level = tuning.feature_noise * np.exp(np.log(deviations).mean(axis=0))[:, None]
    factor = schedule.variation_factor or tuning.exposure_variation
    spreads = variation(recipe, features, pixels, factor)
    slack = _AUGMENTED_ACCURACY_SLACK if any(spreads) else _ACCURACY_SLACK

    # Prototypes that are moved to suit a single image suit the next one less.
    is_movable = (samples.clicks == NO_CLICK) & (len(np.unique(pixels.examples)) > 1)
    learner = _Learner(first_layer, features, truth, len(class_ids), is_movable)
    monitor.start()
    best = initial = learner.checkpoint(monitor)
    with monitor.interruptible():
        for step, batch in enumerate(batches, 1):
            noise = noise_level * rng.standard_normal((len(features), _BATCH_SIZE), np.float32)
            augmented = varied(recipe, learner.pixel_rows[batch].T, spreads, rng) + noise
            # The rate is constant for half of the steps, and then falls linearly to 5 %.
            learner.step(augmented, truth[batch], rate=min(1, 2.05 - 2 * step / steps))
            if step % _CHECKPOINT_STEPS == 0 or step == steps:
                latest = learner.checkpoint(monitor)
                if latest.accuracy >= max(best.accuracy - slack, initial.accuracy):
                    best = latest
            monitor.advance(step, steps)
    return Fitted(
        samples=samples,
        first_layer=best.first_layer.changed(),  # validates what the steps left unchecked
        weights=best.weights / _LOGIT_PER_SCORE,
        bias=best.bias / _LOGIT_PER_SCORE,
        local_weights=np.zeros_like(best.weights),
        sharpness=_LOGIT_PER_SCORE,
    )


def _prototypes(
    annotations: Annotations, pixels: Pixels, features: np.ndarray, gains: np.ndarray
) -> Samples:
    """Typical pixels of each class, by k-means on the (features, pixels) weighted by the gains."""
    most = max(_FEWEST_PROTOTYPES, _PROTOTYPES // len(annotations.classes))
    wanted = {
        class_id: int(np.clip(size // _PIXELS_PER_PROTOTYPE, 1, most))
        for class_id, size in sorted(annotations.gold.sizes.items())
    }
    weighted = features * np.sqrt(gains, dtype=np.float32)[:, None]
    chosen = typical_pixels(weighted, pixels.classes, wanted, annotations.rng)
    return samples_from_values(pixels.take(chosen), features[:, chosen, None])


def _drawing_chances(pixels: Pixels, truth: np.ndarray, class_balance: float) -> np.ndarray:
    """(pixels,) probabilities. Small classes, and images with little of a class, count more."""
    image_and_class = pixels.examples * (truth.max() + 1) + truth
    size_in_image = np.bincount(image_and_class, pixels.weights)[image_and_class]
    within_class = pixels.weights / size_in_image**_IMAGE_BALANCE
    class_weights = np.bincount(truth, pixels.weights)[truth] ** (1 - class_balance)
    chances = class_weights * within_class / np.bincount(truth, within_class)[truth]
    return np.asarray(chances / chances.sum())


def _first_of_each_class(truth: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([np.flatnonzero(truth == k)[:count] for k in np.unique(truth)])


class _Learner:
    """The network during training.

    The neurons' responses r are strongly correlated, which makes gradient descent slow. So the
    second layer is trained on whitened responses: logits = H · whitening · (r - mean) + h.
    `_head` holds [H | h], and is (classes, neurons + 1).
    """

    def __init__(
        self,
        first_layer: NeuronLayer,
        features: np.ndarray,
        truth: np.ndarray,
        class_count: int,
        is_movable: np.ndarray,
    ) -> None:
        self.pixel_rows = np.ascontiguousarray(features.T)  # (pixels, features)
        self._first_layer = first_layer
        self._is_movable = is_movable[:, None]
        self._checked = _first_of_each_class(truth, _CHECKPOINT_PIXELS)
        self._members = truth[self._checked] == np.arange(class_count)[:, None]

        responses = self._compare(features[:, self._checked]).responses
        self._mean = responses.mean(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(responses)))
        floored = np.abs(variances) + _WHITENING_FLOOR * variances[-1] + 1e-9
        self._whitening = (axes / np.sqrt(floored)) @ axes.T

        # H starts at the classes' whitened means, as in linear discriminant analysis.
        sizes = self._members.sum(axis=1, keepdims=True)
        sums = self._members @ (responses - self._mean).T @ self._whitening
        offsets = np.where(sizes > 0, 0, _ABSENT_CLASS_LOGIT)
        self._head = np.hstack([sums / np.maximum(sizes, 1), offsets])
        self._gain_optimiser = Adam()
        self._head_optimiser = Adam()
        self._prototype_optimiser = Adam()

    def step(self, features: np.ndarray, truth: np.ndarray, rate: float) -> None:
        """One step up the log-likelihood of a (features, pixels) batch."""
        layer = self._first_layer
        compared = self._compare(np.clip(features, 0, 1))
        weights, bias = (part.astype(np.float32) for part in self._second_layer())
        one_hot = truth == np.arange(len(bias))[:, None]
        probabilities = softmax(weights @ compared.responses + bias[:, None], axis=0)

        by_logit = (one_hot - probabilities) / len(truth)
        by_weight = by_logit @ (compared.responses - self._mean).T
        by_head = np.column_stack([by_weight @ self._whitening, by_logit.sum(axis=1)])
        by_prototype, by_log_gain = compared.gradients(weights.T @ by_logit)

        self._head += rate * _SECOND_LAYER_RATE * self._head_optimiser.direction(by_head)
        gain_step = rate * _GAIN_RATE * self._gain_optimiser.direction(by_log_gain)
        gains = layer.gains * np.exp(gain_step)
        direction = self._prototype_optimiser.direction(by_prototype)
        prototypes = layer.weights + rate * _PROTOTYPE_RATE * self._is_movable * direction
        self._first_layer = layer.unchecked(
            gains=gains / gains.sum(), weights=np.clip(prototypes, 0, 1)
        )

    def checkpoint(self, monitor: Monitor) -> _Checkpoint:
        """The network as it is now, with its balanced accuracy, which the monitor records."""
        weights, bias = self._second_layer()
        responses = self._compare(self.pixel_rows[self._checked].T).responses
        logits = weights @ responses + bias[:, None]
        recalls = []
        true_class_probabilities = []
        for index, members in enumerate(self._members):
            if members.any():
                recalls.append(np.mean(logits[:, members].argmax(axis=0) == index))
                true_class_probabilities.append(softmax(logits[:, members], axis=0)[index].mean())
        accuracy = float(np.mean(recalls))
        monitor.record(np.empty(0), float(np.mean(true_class_probabilities)), accuracy)
        return _Checkpoint(accuracy, self._first_layer, weights, bias)

    def _compare(self, features: np.ndarray) -> Coincidences:
        layer = self._first_layer
        return Coincidences(features, layer.weights, np.asarray(layer.gains), _STRICTNESS)

    def _second_layer(self) -> tuple[np.ndarray, np.ndarray]:
        """The (classes, neurons) weights and the (classes,) bias, on the plain responses."""
        weights = self._head[:, :-1] @ self._whitening
        return weights, self._head[:, -1] - (weights @ self._mean)[:, 0]
