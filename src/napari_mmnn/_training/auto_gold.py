"""`auto` with a gold standard: prototypes are found in it, then everything is backpropagated."""

from contextlib import suppress

import numpy as np
from scipy.special import softmax

from napari_mmnn._errors import Cancelled
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._model.parts import Prototype
from napari_mmnn._network.gradients import through_similarity
from napari_mmnn._network.layers import NeuronLayer
from napari_mmnn._training.adam import Adam
from napari_mmnn._training.annotations import Annotations, prototype_names
from napari_mmnn._training.auto_gains import feature_gains
from napari_mmnn._training.auto_tuning import Tuning
from napari_mmnn._training.prototypes import typical_pixels
from napari_mmnn._training.trajectory import Monitor

PER_CLASS = 6000
NEURONS = 40
STEPS = 240
BATCH = 384
BALANCE = 0.85  # 1 weighs the classes alike, 0 by their size
RATES = (0.004, 0.04, 0.1)  # prototypes, log gains, second layer
JITTER = 0.0
_LOGIT_PER_SCORE = 8  # brings the outputs to the scale they have with clicks alone


def train(
    annotations: Annotations,
    surveyed: Surveyed,
    discs: np.ndarray,
    tuning: Tuning,
    monitor: Monitor,
) -> tuple[list[Prototype], NeuronLayer, np.ndarray, np.ndarray]:
    """Prototypes, their layer, the (background and objects, neurons) weights, and the biases."""
    rng = annotations.rng
    pixels = annotations.labelled(PER_CLASS)
    x = annotations.features(surveyed.recipe, pixels)
    ids = np.array([0, *annotations.objects])
    truth = np.searchsorted(ids, pixels.classes)
    few = np.concatenate([np.flatnonzero(truth == k)[:200] for k in range(len(ids))])
    gains = feature_gains(x[:, few, None], pixels.classes[few], surveyed, tuning)

    each = max(6, NEURONS // len(annotations.classes))
    wanted = {
        k: int(np.clip(size // 25, 1, each)) for k, size in sorted(annotations.gold.sizes.items())
    }
    found = typical_pixels(
        x * np.sqrt(gains, dtype=np.float32)[:, None], pixels.classes, wanted, rng
    )
    prototypes = annotations.prototypes(pixels.take(found))
    first = NeuronLayer(
        names=prototype_names(prototypes),
        strictness=tuning.strictness,
        gains=gains,
        weights=np.hstack([discs.mean(axis=2), x[:, found]]).T,
    )
    sizes = np.bincount(truth, pixels.weights, len(ids))
    chances = pixels.weights / sizes[truth] ** BALANCE
    learner = _Learner(first, x, truth, len(ids), clicks=discs.shape[1])
    steps = annotations.settings.steps or int(np.clip(len(truth) // 25, 60, STEPS))
    batches = rng.choice(len(truth), (steps, BATCH), p=chances / chances.sum())
    best = learner.checkpoint(monitor, start=True)
    with suppress(Cancelled, KeyboardInterrupt):
        for step, batch in enumerate(batches, 1):
            learner.step(batch, pace=min(1, 2.05 - 2 * step / steps))
            if step % 20 == 0 or step == steps:
                latest = learner.checkpoint(monitor)
                # Late checkpoints are better settled, so one that ties within noise replaces it.
                best = latest if latest[0] >= max(best[0] - 0.005, learner.initial) else best
            monitor.advance(step, steps)
    _, first, scores, bias = best
    return prototypes, first.changed(), scores / _LOGIT_PER_SCORE, bias / _LOGIT_PER_SCORE


class _Learner:
    """Adam on the cross-entropy. The neurons of clicks stay on their clicks."""

    def __init__(
        self, first: NeuronLayer, x: np.ndarray, truth: np.ndarray, classes: int, clicks: int
    ) -> None:
        self.first, self.clicks = first, clicks
        self.rows, self.truth = np.ascontiguousarray(x.T), truth
        self.targets = np.eye(classes, dtype=np.float32)
        self.present = np.unique(truth)
        self.check = np.concatenate([np.flatnonzero(truth == k)[:1000] for k in self.present])
        responses = first.compare(x[:, self.check])
        # Neurons respond much alike; in decorrelated terms the second layer learns far sooner.
        self.centre = responses.mean(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(responses)))
        self.whiten = (axes / np.sqrt(np.abs(variances) + 1e-3 * variances[-1] + 1e-9)) @ axes.T
        white = self.whiten @ (responses - self.centre)
        means = [
            white[:, truth[self.check] == k].mean(axis=1) if k in self.present else 0 * white[:, 0]
            for k in range(classes)
        ]
        self.head = np.column_stack([np.array(means), np.zeros(classes)])
        self.head[:, -1] = np.where(np.isin(np.arange(classes), self.present), 0, -1e3)
        self.optimisers = [Adam() for _ in RATES]
        self.initial = 0.0

    def second_layer(self) -> tuple[np.ndarray, np.ndarray]:
        scores = self.head[:, :-1] @ self.whiten
        return scores, self.head[:, -1] - (scores @ self.centre)[:, 0]

    def step(self, batch: np.ndarray, pace: float) -> None:
        first, x = self.first, np.ascontiguousarray(self.rows[batch].T)
        responses = first.compare(x)
        scores, bias = self.second_layer()
        error = self.targets[:, self.truth[batch]] - softmax(scores @ responses + bias[:, None], 0)
        error /= len(batch)
        by_head = np.column_stack([error @ (responses - self.centre).T @ self.whiten, error.sum(1)])
        by = through_similarity(first, x, scores.T @ error)
        # A gain scales its input and its weights alike.
        by_log_gain = (by.inputs * x).sum(axis=1) + (by.weights * first.weights).sum(axis=0)
        by.weights[: self.clicks] = 0
        to_weights, to_gains, to_head = (
            pace * rate * adam.direction(gradient)
            for rate, adam, gradient in zip(
                RATES, self.optimisers, (by.weights, by_log_gain, by_head), strict=True
            )
        )
        self.head += to_head
        gains = first.scales[0] * np.exp(to_gains)
        weights = np.clip(first.weights + to_weights, 0, 1)
        self.first = first.unchecked(weights=weights, gains=gains / gains.sum())

    def checkpoint(
        self, monitor: Monitor, start: bool = False
    ) -> tuple[float, NeuronLayer, np.ndarray, np.ndarray]:
        scores, bias = self.second_layer()
        truth = self.truth[self.check]
        logits = scores @ self.first.compare(self.rows[self.check].T) + bias[:, None]
        right, chance = logits.argmax(axis=0) == truth, softmax(logits, 0)[truth, range(len(truth))]
        accuracy, objective = (
            float(np.mean([values[truth == k].mean() for k in self.present]))
            for values in (right, chance)
        )
        if start:
            monitor.start()
            self.initial = accuracy
        monitor.record(np.empty(0), objective, accuracy)
        return accuracy, self.first, scores, bias
