"""A model that has learned from a spot check's answers.

Answers lie anywhere, borders included, so they are weighed as evidence and not obeyed as clicks
are. They count by their look alone, never by their place.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from napari_mmnn._checks.pixels.record import CheckRecord
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec, Prototype
from napari_mmnn._network.layers import MAX_NEURONS, as_real

_MOST_ANSWERS = 200
_MOST_ANCHORS = 150
_TRUST = 4.0  # log odds for each unit of the model's excess
_FREEDOM = 40.0  # the variance of what the answers may add to the log odds, by likeness
_SHIFT = 4.0  # and everywhere alike


def improved(
    spec: ModelSpec, record: CheckRecord, predictor_of: Callable[[int], Predictor]
) -> ModelSpec:
    """`spec` may be a later model than the one that was checked.

    `predictor_of` gives `spec`'s predictor on an image of the record, by its number.
    """
    ids, sample = spec.decision.ids.tolist(), record.sample
    answers = [answer for answer in record.answers if answer.class_id in ids][:_MOST_ANSWERS]
    if not answers:
        return spec
    spec = spec.with_answers(spot_check_answers=len(answers))
    answers.sort(key=lambda answer: sample.groups[answer.row, 0])
    asked = sample.take(np.array([answer.row for answer in answers]))
    given = np.array([ids.index(answer.class_id) for answer in answers])
    images, grows = asked.groups[:, 0], can_grow(spec)
    excess, features = [], []
    for image in np.unique(images).tolist():
        predictor, places = predictor_of(image), asked.places[images == image]
        excess.append(predictor.excess_at(places))
        if grows:
            features.append(as_real(predictor.source.at(places)))
    if not grows:
        return spec.with_bias(_bias(np.hstack(excess), given).tolist())
    found = [
        Prototype(class_id=ids[k], example=0, click=None, place=place)
        for k, place in zip(given.tolist(), asked.places.tolist(), strict=True)
    ]
    return with_neurons(spec, found, np.hstack(features), np.hstack(excess))


def can_grow(spec: ModelSpec) -> bool:
    """As `auto` does where it has seen the background: a weighted sum of likenesses."""
    first, last = spec.network[0], spec.network[-1]
    return (
        (len(spec.network), first.similarity, last.similarity) == (2, "coincidence", "inner")
        and first.activation == last.activation == "linear"
        and all(part is None for part in (first.mask, first.offsets, last.mask, last.gains))
        and spec.decision.orientation > 0
        and 0 < len(spec.prototypes) <= MAX_NEURONS - _MOST_ANSWERS
    )


def with_neurons(
    spec: ModelSpec,
    found: list[Prototype],
    features: np.ndarray,
    excess: np.ndarray,
    kind: str = "answer",
    freedom: float = _FREEDOM,
) -> ModelSpec:
    """A neuron for each answer. The old prototypes are evidence too, so that they still hold."""
    first, last = spec.network
    old, earlier = len(first.names), sum(name.startswith(f"{kind} ") for name in first.names)
    names = (*first.names, *(f"{kind} {earlier + k + 1}" for k in range(len(found))))
    prototypes = (*spec.prototypes, *found)
    first = first.changed(names=names, weights=np.vstack([first.weights, features.T]))

    anchors = np.unique(np.linspace(0, old - 1, _MOST_ANCHORS).round().astype(int))
    rows = np.append(anchors, np.arange(old, len(names)))
    seen = first.weights[rows].T.astype(np.float32)
    likeness = first.compare(seen)
    excess = np.hstack([spec.excess_after(likeness[:old, : len(anchors)]), excess])
    wanted = spec.decision.ids[:, None] == [prototypes[row].class_id for row in rows]
    found_weights = _weighed(freedom * likeness[rows] + _SHIFT, _TRUST * excess, wanted) / _TRUST

    weights = np.pad(last.weights, ((0, 0), (0, len(found))))
    weights[:, rows] += freedom * found_weights
    spec = spec.changed(prototypes=prototypes, network=(first, last.changed(weights=weights)))
    return spec.with_bias(_SHIFT * found_weights.sum(axis=1))


def _weighed(kernel: np.ndarray, start: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(outputs, n) weights by kernel logistic regression, from the log odds `start`."""
    levels, axes = np.linalg.eigh((kernel + kernel.T).astype(float) / 2)
    kept = levels > 1e-6 * levels[-1]
    roots = axes[:, kept] * np.sqrt(levels[kept])
    start = np.vstack([np.zeros(len(kernel)), start])

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        odds = start + flat.reshape(len(start), -1) @ roots.T
        slope = (softmax(odds, axis=0) - wanted) @ roots
        return flat @ flat / 2 - log_softmax(odds, axis=0)[wanted].sum(), flat + slope.ravel()

    best = minimize(cost, np.zeros(len(start) * kept.sum()), jac=True, method="L-BFGS-B").x
    weights = best.reshape(len(start), -1) @ (roots / levels[kept]).T
    return np.asarray(weights[1:] - weights[0])


def _bias(excess: np.ndarray, given: np.ndarray) -> np.ndarray:
    """For any network, whatever the scale of its outputs: cuts that get the most answers right."""
    scores = np.vstack([np.zeros(len(given)), excess])
    bias = np.zeros(len(scores))
    for k in range(1, len(scores)):
        leads = scores[k] - np.delete(scores + bias[:, None], k, axis=0).max(axis=0)
        levels = np.unique(leads)
        cuts = np.sort(np.append(0, (levels[1:] + levels[:-1]) / 2))
        errors = ((leads > cuts[:, None]) != (given == k)).sum(axis=1)
        if errors.min() < errors[cuts == 0][0]:
            # The middle of the good cuts is steadier than the very best.
            support = np.cumsum(np.exp(errors.min() - errors))
            bias[k] = -cuts[np.searchsorted(support, support[-1] / 2)]
    return bias[1:]
