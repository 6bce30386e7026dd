"""Teaching a finished `auto` model the answers of a spot check."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec, Prototype
from napari_mmnn._network.layers import as_real
from napari_mmnn._training.annotations import prototype_names

_MOST_ANSWERS = 200
_SHARPNESS = 8.0
_FREEDOM = 0.25  # the variance that the answers may add to a score
_STEPS = 30


class Answers(NamedTuple):
    """The classes of (n, 4) `pixels` along T, Z, Y and X of the predictor's image."""

    predictor: Predictor
    pixels: np.ndarray
    classes: np.ndarray


def with_answers(spec: ModelSpec, answers: Sequence[Answers]) -> ModelSpec:
    """`spec`, which the predictors hold, with a neuron for each answer and a new bias.

    Answers lie anywhere, borders included, so they are weighed as evidence and not obeyed as
    clicks are. Networks that `auto` did not build from both sides come back unchanged.
    """
    answers = [a for a in answers if len(a.classes)]
    if not answers or len(spec.network) != 2 or spec.network[1].similarity != "inner":
        return spec
    first, second = spec.network
    ids = spec.decision.ids.tolist()
    classes = np.concatenate([a.classes for a in answers])
    kept = np.flatnonzero(np.isin(classes, ids))[-_MOST_ANSWERS:]
    if not len(kept) or first.mask is not None or second.activation != "linear":
        return spec
    x = np.hstack([as_real(a.predictor.source.at(a.pixels)[:, :, 0, 0]) for a in answers])[:, kept]
    excess = np.hstack([a.predictor.excess_at(a.pixels) for a in answers])[:, kept]
    places = np.vstack([a.pixels for a in answers])[kept]
    kinship = first.unchecked(names=("",) * len(kept), weights=x.T.astype(float)).compare(x)
    weights = _weighed(kinship + 1.0, excess, classes[kept] == np.array(ids)[:, None])
    prototypes = [
        *spec.prototypes,
        *(
            Prototype(class_id=class_id, example=0, click=None, place=place)
            for class_id, place in zip(classes[kept].tolist(), places.tolist(), strict=True)
        ),
    ]
    network = (
        first.changed(names=prototype_names(prototypes), weights=np.vstack([first.weights, x.T])),
        second.changed(weights=np.hstack([second.weights, weights])),
    )
    return spec.changed(prototypes=prototypes, network=network).with_bias(weights.sum(axis=1))


def _weighed(kinship: np.ndarray, excess: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(outputs, answers) weights by kernel logistic regression that starts from `excess`."""
    start = np.vstack([np.zeros(excess.shape[1]), excess])
    weights = np.zeros(wanted.shape)
    # A bound on the curvature makes every step an ascent.
    curvature = np.eye(len(kinship)) + _FREEDOM * _SHARPNESS**2 / 2 * kinship
    inverse = np.linalg.inv(curvature)
    for _ in range(_STEPS):
        chances = softmax(_SHARPNESS * (start + weights @ kinship), axis=0)
        weights += (_FREEDOM * _SHARPNESS * (wanted - chances) - weights) @ inverse
    return np.asarray(weights[1:] - weights[0])
