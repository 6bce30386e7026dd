"""`auto` from clicks and strokes: a neuron for each dab, weighed by ridge regression."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from napari_mmnn._features.moments import UNLABELLED
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._model.local import nearness, sides
from napari_mmnn._network.layers import NeuronLayer, as_codes
from napari_mmnn._training.auto.dabs import Dabs
from napari_mmnn._training.auto.gains import (
    as_gains,
    commonest,
    log_gains,
    plain_situation,
    statistics,
)
from napari_mmnn._training.auto.tuning import Situation, Tuning
from napari_mmnn._training.gold import Pixels

MOST_NEURONS = 128
_CLEARLY = 0.25


class Weighed(NamedTuple):
    """`scores` and `nearby` are (classes, neurons): everywhere, and near the neuron's own dab."""

    dabs: Dabs
    first: NeuronLayer
    scores: np.ndarray
    bias: np.ndarray
    nearby: np.ndarray
    sharpness: float
    tolerance: float = 1  # the factor on the smoothing's tolerances


def neurons(dabs: Dabs, gains: np.ndarray) -> NeuronLayer:
    names = tuple(map(str, range(len(dabs.clicks))))
    return NeuronLayer(names=names, gains=gains, weights=as_codes(dabs.means).T / 255)


def respond(first: NeuronLayer, x: np.ndarray) -> np.ndarray:
    """In 8 bits, as prediction does; so a first fit has only those kernels to compile."""
    return first.compare(as_codes(x)).astype(float)


def weigh(dabs: Dabs, surveyed: Surveyed, tuning: Tuning, local: bool) -> Weighed:
    """The classes are those of the dabs, in order."""
    classes, found = dabs.pixels.classes, statistics(dabs, surveyed, tuning)
    situation = situation_of(dabs, found, surveyed, tuning)
    gains = as_gains(log_gains(found, surveyed, tuning, situation), tuning.dropped)

    _, owner, counts = np.unique(classes, return_inverse=True, return_counts=True)
    targets = (owner[:, None] == np.arange(len(counts))) - 1 / len(counts)
    # Each of a much-clicked class's clicks counts less, so that no class wins by number.
    ridge = np.exp(np.dot(tuning.log_ridge, situation)) * counts[owner] / counts.mean()
    strength = local * tuning.local_factor * float(np.exp(np.dot(tuning.log_local, situation)))
    if len(classes) > MOST_NEURONS:
        own, weights, fitted = _regress_many(dabs, gains, targets, ridge)
        first, strength = neurons(own, gains), 0
    else:
        own, first = dabs, neurons(dabs, gains)
        kinship = respond(first, own.means)
        apart = distances(own.pixels, own.pixels, surveyed.recipe.scale, surveyed.recipe.voxel)
        kinship += strength * nearness(apart, tuning.reach, kinship)
        weights = np.linalg.solve(kinship + np.diag(ridge), targets)
        fitted = kinship @ weights
    # The ridge shrinks the scores; scaled back, a bias means the same in every image.
    scores = weights.T / max((fitted * targets).sum() / (targets**2).sum(), 1e-3)
    unlabelled = scores @ first.compare(surveyed.codes, slice(UNLABELLED))
    bias = _bias(unlabelled, commonest(dabs, surveyed), situation, tuning)
    tolerance = float(np.exp(np.dot(tuning.log_tolerance, situation)))
    return Weighed(own, first, scores, bias, strength * scores, tuning.sharpness, tolerance)


def situation_of(dabs: Dabs, found: np.ndarray, surveyed: Surveyed, tuning: Tuning) -> Situation:
    """Corrections are known by how badly the other dabs foretell them. `found` are `statistics`."""
    plain, some = plain_situation(dabs), representatives(dabs.pixels.classes, MOST_NEURONS)
    conflict = doubts(dabs.take(some), as_gains(log_gains(found, surveyed, tuning, plain))).mean()
    return plain._replace(correcting=float(np.interp(conflict, tuning.conflict, (0, 1))))


def with_background(weighed: Weighed, dab: Dabs) -> Weighed:
    """If the dab is not clearly background: with a neuron for it that spares the others."""
    scores = (weighed.scores @ respond(weighed.first, dab.means))[:, 0] + weighed.bias
    deficits = np.append(0, np.maximum(scores[1:] - scores[0] + _CLEARLY, 0))
    if not deficits.any():
        return weighed
    dabs = weighed.dabs.then(dab)
    first = neurons(dabs, weighed.first.scales[0]).changed(strictness=weighed.first.strictness)
    kinship = respond(first, dabs.means)
    bump = np.linalg.inv(kinship + 0.01 * np.eye(len(kinship)))[-1]
    bump /= max(bump @ kinship[-1], 0.3)
    old, nearby = (np.pad(part, ((0, 0), (0, 1))) for part in (weighed.scores, weighed.nearby))
    scores = old - np.outer(deficits, bump)
    return weighed._replace(dabs=dabs, first=first, scores=scores, nearby=nearby)


def distances(a: Pixels, b: Pixels, scale: int, voxel: tuple[float, ...]) -> np.ndarray:
    """(len(a), len(b)), in the features' pixels."""
    steps = (a.places // (1, 1, scale, scale))[:, None] - b.places // (1, 1, scale, scale)
    return np.where(
        a.examples[:, None] == b.examples, np.linalg.norm(steps * sides(voxel), axis=2), 1e9
    )


def doubts(dabs: Dabs, gains: np.ndarray) -> np.ndarray:
    """For each dab, from 0 where the others foretell its class to 1 where they are sure of another.

    The only dab of a class has none.
    """
    _, owner, counts = np.unique(dabs.pixels.classes, return_inverse=True, return_counts=True)
    own = owner[:, None] == np.arange(len(counts))
    kinship = respond(neurons(dabs, gains), dabs.means)
    inverse = np.linalg.inv(kinship + np.diag(0.03 * counts[owner] / counts.mean()))
    targets = own - 1 / len(counts)
    left_out = targets - inverse @ targets / np.diag(inverse)[:, None]
    lead = left_out[own] - np.where(own, -np.inf, left_out).max(axis=1)
    return np.asarray(np.clip(0.5 - lead, 0, 1) * (counts[owner] > 1))


def representatives(classes: np.ndarray, count: int) -> np.ndarray:
    """About `count` indices in order: of each class alike, spread evenly and ending on the last."""
    if len(classes) <= count:
        return np.arange(len(classes))
    ids = np.unique(classes)
    chosen = []
    for k in ids:
        own = np.flatnonzero(classes == k)
        chosen.append(own[np.linspace(len(own) - 1, 0, max(count // len(ids), 1)).astype(int)])
    return np.unique(np.concatenate(chosen))


def _regress_many(
    dabs: Dabs, gains: np.ndarray, targets: np.ndarray, ridge: np.ndarray
) -> tuple[Dabs, np.ndarray, np.ndarray]:
    """Every dab counts, but only some get a neuron: an even choice, then those it serves worst."""

    def regress(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        responses = respond(neurons(dabs.take(chosen), gains), dabs.means)
        normal = responses / ridge @ responses.T + responses[:, chosen] + 1e-3 * np.eye(len(chosen))
        weights = np.linalg.solve(normal, responses / ridge @ targets)
        return weights, responses.T @ weights

    chosen = representatives(dabs.pixels.classes, MOST_NEURONS // 2)
    agreement = (regress(chosen)[1] * targets).sum(axis=1)
    agreement[chosen] = np.inf
    chosen = np.union1d(chosen, np.argsort(agreement, kind="stable")[: MOST_NEURONS // 2])
    return dabs.take(chosen), *regress(chosen)


def _bias(scores: np.ndarray, ground: int, situation: Situation, tuning: Tuning) -> np.ndarray:
    """From the (classes, n) scores of unlabelled pixels. Clicks say nothing of a class's size.

    So a class that turns out rare gives way, and so does one whose pixels score past its clicks.
    """
    for_ground, by_share, by_lead = np.array(tuning.bias) @ (*situation, len(scores) > 2)
    bias = for_ground * (np.arange(len(scores)) == ground)
    chances = softmax(12 * (scores + bias[:, None]), axis=0)
    shares = chances.mean(axis=1) + 0.005
    leads = (chances * (scores - scores.mean(axis=0))).mean(axis=1) / shares
    return np.asarray(bias + by_share * np.log(shares) + by_lead * leads)
