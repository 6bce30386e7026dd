"""Teaching a model with answers: pixels whose class the user gave when asked.

Answers lie anywhere, also on borders, so they are weighed as evidence and not obeyed as clicks
are. They count by their features alone and never by their place, so the model suits a batch.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from napari_mmnn._checks.pixels.record import CheckRecord
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec, Prototype
from napari_mmnn._network.layers import MAX_NEURONS, as_real

_MOST_ANSWERS = 200  # each becomes a neuron, and prediction slows down with their number
_MOST_OLD_PROTOTYPES = 150  # that are kept in the fit as evidence
_ODDS_PER_MARGIN = 4.0  # log odds for each unit of the model's output above its threshold
_KERNEL_VARIANCE = 40.0  # of what the answers may add to the log odds of similar pixels
_BIAS_VARIANCE = 4.0  # of what they may add everywhere


def improved(
    spec: ModelSpec, record: CheckRecord, predictor_of: Callable[[int], Predictor]
) -> ModelSpec:
    """`spec` after it has learned from a spot check. It may be a later model than the checked one.

    `predictor_of` gives `spec`'s predictor on an image of the record, by its number.
    """
    class_ids = spec.decision.ids.tolist()
    sample = record.sample
    answers = [answer for answer in record.answers if answer.class_id in class_ids][:_MOST_ANSWERS]
    if not answers:
        return spec
    spec = spec.with_answers(spot_check_answers=len(answers))
    answers.sort(key=lambda answer: sample.parts[answer.row, 0])
    asked = sample.take(np.array([answer.row for answer in answers]))
    given = np.array([class_ids.index(answer.class_id) for answer in answers])
    images = asked.parts[:, 0]
    margins = []
    features = []
    for image in np.unique(images).tolist():
        predictor = predictor_of(image)
        places = asked.places[images == image]
        margins.append(predictor.margins_at(places))
        if can_grow(spec):
            features.append(as_real(predictor.source.at(places)))
    if not can_grow(spec):
        return spec.with_bias(_best_bias(np.hstack(margins), given).tolist())
    prototypes = [
        Prototype(class_id=class_ids[index], example=0, click=None, place=place)
        for index, place in zip(given.tolist(), asked.places.tolist(), strict=True)
    ]
    return with_neurons(spec, prototypes, np.hstack(features), np.hstack(margins))


def can_grow(spec: ModelSpec) -> bool:
    """Whether neurons can be added: the output must be a weighted sum of coincidence neurons.

    That is the network of `auto`, once it has a counter-prototype.
    """
    first = spec.network[0]
    last = spec.network[-1]
    return (
        (len(spec.network), first.similarity, last.similarity) == (2, "coincidence", "inner")
        and first.activation == last.activation == "linear"
        and all(part is None for part in (first.mask, first.offsets, last.mask, last.gains))
        and spec.decision.orientation > 0
        and 0 < len(spec.prototypes) <= MAX_NEURONS - _MOST_ANSWERS
    )


def with_neurons(
    spec: ModelSpec,
    added: list[Prototype],
    features: np.ndarray,
    margins: np.ndarray,
    kind: str = "answer",
    freedom: float = _KERNEL_VARIANCE,
) -> ModelSpec:
    """`spec` with a neuron for each of n `added` prototypes, named after their `kind`.

    `features` is (features, n), and `margins` is the model's (outputs, n) margin at those pixels.
    The new weights come from kernel logistic regression that starts from the model's own log odds,
    with the kernel ``freedom × coincidence + _BIAS_VARIANCE``. The old prototypes are evidence too,
    so that they keep their classes.
    """
    first, last = spec.network
    old_count = len(first.names)
    earlier = sum(name.startswith(f"{kind} ") for name in first.names)
    names = (*first.names, *(f"{kind} {earlier + k + 1}" for k in range(len(added))))
    prototypes = (*spec.prototypes, *added)
    first = first.changed(names=names, weights=np.vstack([first.weights, features.T]))

    old_rows = np.unique(np.linspace(0, old_count - 1, _MOST_OLD_PROTOTYPES).round().astype(int))
    rows = np.append(old_rows, np.arange(old_count, len(names)))
    similarity = first.compare(first.weights[rows].T.astype(np.float32))  # (neurons, rows)
    old_margins = spec.margins_after(similarity[:old_count, : len(old_rows)])
    start = _ODDS_PER_MARGIN * np.hstack([old_margins, margins])
    one_hot = spec.decision.ids[:, None] == [prototypes[row].class_id for row in rows]
    kernel = freedom * similarity[rows] + _BIAS_VARIANCE
    coefficients = _kernel_logistic_regression(kernel, start, one_hot) / _ODDS_PER_MARGIN

    weights = np.pad(last.weights, ((0, 0), (0, len(added))))
    weights[:, rows] += freedom * coefficients
    spec = spec.changed(prototypes=prototypes, network=(first, last.changed(weights=weights)))
    return spec.with_bias(_BIAS_VARIANCE * coefficients.sum(axis=1))


def _kernel_logistic_regression(
    kernel: np.ndarray, start: np.ndarray, one_hot: np.ndarray
) -> np.ndarray:
    """(outputs, n) coefficients `c`, such that ``start + c @ kernel`` are the new log odds.

    `kernel` is (n, n), `start` is (outputs, n) log odds against the background, and `one_hot` is
    (1 + outputs, n). With ``kernel = R Rᵀ``, it minimises ``|w|² / 2`` plus the cross-entropy of
    ``softmax(start + w Rᵀ)``.
    """
    eigenvalues, eigenvectors = np.linalg.eigh((kernel + kernel.T).astype(float) / 2)
    kept = eigenvalues > 1e-6 * eigenvalues[-1]
    root = eigenvectors[:, kept] * np.sqrt(eigenvalues[kept])
    start = np.vstack([np.zeros(len(kernel)), start])

    def cost_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        odds = start + flat.reshape(len(start), -1) @ root.T
        cost = flat @ flat / 2 - log_softmax(odds, axis=0)[one_hot].sum()
        gradient = (softmax(odds, axis=0) - one_hot) @ root
        return cost, flat + gradient.ravel()

    zeros = np.zeros(len(start) * kept.sum())
    best = minimize(cost_and_gradient, zeros, jac=True, method="L-BFGS-B").x
    coefficients = best.reshape(len(start), -1) @ (root / eigenvalues[kept]).T
    return np.asarray(coefficients[1:] - coefficients[0])


def _best_bias(margins: np.ndarray, given: np.ndarray) -> np.ndarray:
    """(outputs,): for each class in turn, the threshold that gets the most answers right.

    It suits any network, whatever the scale of its (outputs, n) `margins`.
    """
    scores = np.vstack([np.zeros(len(given)), margins])
    bias = np.zeros(len(scores))
    for index in range(1, len(scores)):
        rivals = np.delete(scores + bias[:, None], index, axis=0).max(axis=0)
        leads = scores[index] - rivals
        levels = np.unique(leads)
        thresholds = np.sort(np.append(0, (levels[1:] + levels[:-1]) / 2))
        errors = ((leads > thresholds[:, None]) != (given == index)).sum(axis=1)
        if errors.min() < errors[thresholds == 0][0]:
            # The median under the weights exp(-errors) is steadier than the very best threshold.
            support = np.cumsum(np.exp(errors.min() - errors))
            bias[index] = -thresholds[np.searchsorted(support, support[-1] / 2)]
    return bias[1:]
