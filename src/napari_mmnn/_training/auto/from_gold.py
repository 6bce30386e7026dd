"""`auto` with a gold standard: prototypes are found in it; gains and weights are backpropagated."""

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
from napari_mmnn._training.auto.dabs import Dabs, dabs_of
from napari_mmnn._training.auto.from_dabs import MOST_NEURONS, Weighed, neurons, representatives
from napari_mmnn._training.auto.gains import as_gains, plain_log_gains
from napari_mmnn._training.auto.tuning import Tuning
from napari_mmnn._training.auto.variation import variation, varied
from napari_mmnn._training.gold import Gold, Pixels
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.prototypes import typical_pixels
from napari_mmnn._training.settings import Settings

_MUCH = 20_000  # pixels
_MOSTLY = 0.25  # of the annotated tiles; from here on, the classes' sizes are the image's
_PER_CLASS = 6000
_NEURONS = 96
_STRICTNESS = 2
_STEPS = 480
_BATCH = 384
_BALANCE = 0.4  # 1 weighs the classes alike, 0 by their size
# Steps, balance and variation for counting: a small or pale object counts as much as any other.
_FOR_OBJECTS = 700, 0.78, 1.5
_IMAGE_BALANCE = 0.5  # the same, for the images within a class
_GAIN_RATE, _HEAD_RATE, _WEIGHT_RATE = 0.03, 0.05, 0.01
_LOGIT_PER_SCORE = 8  # brings the outputs to the scale they have with clicks alone


class _Checkpoint(NamedTuple):
    accuracy: float
    first: NeuronLayer
    scores: np.ndarray
    bias: np.ndarray


def is_enough(gold: Gold, settings: Settings) -> bool:
    """Whether there is so much of a gold standard that gains can be learnt from it."""
    if not gold.sizes:
        return False
    return (
        sum(gold.sizes.values()) > _MUCH or _coverage(gold) > _MOSTLY or settings.steps is not None
    )


def _coverage(gold: Gold) -> float:
    return sum(gold.sizes.values()) / sum(
        math.prod(shape_of(box)) for _, box in gold.annotated_boxes()
    )


def train(
    annotations: Annotations,
    surveyed: Surveyed,
    clicks: Dabs,
    tuning: Tuning,
    monitor: Monitor,
) -> Weighed:
    """The classes are the background and the objects."""
    rng = annotations.rng
    pixels = annotations.labelled(_PER_CLASS)
    x = annotations.features(surveyed.recipe, pixels)
    ids = np.array([0, *annotations.objects])
    truth = np.searchsorted(ids, pixels.classes)
    few = _first_of_each(truth, 200)
    gains = as_gains(
        plain_log_gains(dabs_of(pixels.take(few), x[:, few, None]), surveyed, tuning) / 2
    )

    each = max(6, _NEURONS // len(annotations.classes))
    wanted = {
        k: int(np.clip(size // 25, 1, each)) for k, size in sorted(annotations.gold.sizes.items())
    }
    found = typical_pixels(
        x * np.sqrt(gains, dtype=np.float32)[:, None], pixels.classes, wanted, rng
    )
    clicks = clicks.take(representatives(clicks.pixels.classes, MOST_NEURONS))
    dabs = clicks.then(dabs_of(pixels.take(found), x[:, found, None]))
    first = neurons(dabs, gains).changed(strictness=_STRICTNESS)
    usual = _STEPS, _BALANCE, tuning.variation
    most, balance, margin = _FOR_OBJECTS if annotations.settings.objects else usual
    steps = annotations.settings.steps or int(np.clip(len(truth) // 25, 60, most))
    batches = rng.choice(len(truth), (steps, _BATCH), p=_chances(pixels, truth, balance))
    # Noise keeps a class that has only a few objects from being learnt by heart.
    spreads = [x[:, truth == k].std(axis=1) + 1e-6 for k in np.unique(truth)]
    jitter = tuning.jitter * np.exp(np.log(spreads).mean(axis=0))[:, None]
    differences = variation(surveyed.recipe, x, pixels, margin)

    # Moved to suit one image, prototypes suit the next one less.
    movable = (dabs.clicks < 0) & (len(np.unique(pixels.examples)) > 1)
    learner = _Learner(first, x, truth, len(ids), movable)
    monitor.start()
    best = initial = learner.checkpoint(monitor)
    with monitor.interruptible():
        for step, batch in enumerate(batches, 1):
            noise = jitter * rng.standard_normal((len(x), _BATCH), np.float32)
            seen = varied(surveyed.recipe, learner.rows[batch].T, differences, rng)
            learner.step(seen + noise, truth[batch], pace=min(1, 2.05 - 2 * step / steps))
            if step % 40 == 0 or step == steps:
                latest = learner.checkpoint(monitor)
                # Late checkpoints are better settled, so one that ties within noise replaces it.
                # Under variation it is meant to give up a little on the training images.
                slack = 0.05 if any(differences) else 0.005
                if latest.accuracy >= max(best.accuracy - slack, initial.accuracy):
                    best = latest
            monitor.advance(step, steps)
    scores, bias = best.scores / _LOGIT_PER_SCORE, best.bias / _LOGIT_PER_SCORE
    return Weighed(dabs, best.first.changed(), scores, bias, 0 * scores, _LOGIT_PER_SCORE)


def _chances(pixels: Pixels, truth: np.ndarray, balance: float) -> np.ndarray:
    """How often each pixel is drawn: small classes, and images with little of one, count more."""
    cell = pixels.examples * (truth.max() + 1) + truth
    within = pixels.weights / np.bincount(cell, pixels.weights)[cell] ** _IMAGE_BALANCE
    shares = np.bincount(truth, pixels.weights)[truth] ** (1 - balance)
    chances = shares * within / np.bincount(truth, within)[truth]
    return np.asarray(chances / chances.sum())


def _first_of_each(truth: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([np.flatnonzero(truth == k)[:count] for k in np.unique(truth)])


class _Learner:
    """Adam on the cross-entropy. A click's neuron stays as it is; one from the gold may move."""

    def __init__(
        self,
        first: NeuronLayer,
        x: np.ndarray,
        truth: np.ndarray,
        classes: int,
        movable: np.ndarray,
    ) -> None:
        self.first, self.rows = first, np.ascontiguousarray(x.T)
        self.check = _first_of_each(truth, 1000)
        self.movable = movable[:, None]
        responses = self.respond(x[:, self.check]).responses
        # Neurons respond much alike; in decorrelated terms the second layer learns far sooner.
        self.centre = responses.mean(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(responses)))
        self.whiten = (axes / np.sqrt(np.abs(variances) + 1e-3 * variances[-1] + 1e-9)) @ axes.T
        self.members = truth[self.check] == np.arange(classes)[:, None]
        sizes = self.members.sum(axis=1, keepdims=True)
        means = self.members @ (responses - self.centre).T @ self.whiten / np.maximum(sizes, 1)
        self.head = np.hstack([means, np.where(sizes > 0, 0, -40)])  # a class never seen never wins
        self.for_gains, self.for_head, self.for_weights = Adam(), Adam(), Adam()

    def respond(self, x: np.ndarray) -> Coincidences:
        return Coincidences(x, self.first.weights, np.asarray(self.first.gains), _STRICTNESS)

    def second_layer(self) -> tuple[np.ndarray, np.ndarray]:
        scores = self.head[:, :-1] @ self.whiten
        return scores, self.head[:, -1] - (scores @ self.centre)[:, 0]

    def step(self, x: np.ndarray, truth: np.ndarray, pace: float) -> None:
        first, found = self.first, self.respond(np.clip(x, 0, 1))
        scores, bias = (part.astype(np.float32) for part in self.second_layer())
        own = truth == np.arange(len(bias))[:, None]
        error = (own - softmax(scores @ found.responses + bias[:, None], axis=0)) / len(truth)
        centred = error @ (found.responses - self.centre).T
        by_head = np.column_stack([centred @ self.whiten, error.sum(axis=1)])
        by_weight, by_log_gain = found.gradients(scores.T @ error)
        self.head += pace * _HEAD_RATE * self.for_head.direction(by_head)
        gains = first.gains * np.exp(pace * _GAIN_RATE * self.for_gains.direction(by_log_gain))
        moves = pace * _WEIGHT_RATE * self.movable * self.for_weights.direction(by_weight)
        weights = np.clip(first.weights + moves, 0, 1)
        self.first = first.unchecked(gains=gains / gains.sum(), weights=weights)

    def checkpoint(self, monitor: Monitor) -> _Checkpoint:
        scores, bias = self.second_layer()
        logits = scores @ self.respond(self.rows[self.check].T).responses + bias[:, None]
        present = [(k, own) for k, own in enumerate(self.members) if own.any()]
        accuracy = float(np.mean([np.mean(logits[:, own].argmax(0) == k) for k, own in present]))
        chance = float(np.mean([softmax(logits[:, own], axis=0)[k].mean() for k, own in present]))
        monitor.record(np.empty(0), chance, accuracy)
        return _Checkpoint(accuracy, self.first, scores, bias)
