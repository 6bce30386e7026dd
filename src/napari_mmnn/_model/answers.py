"""A model that has learned from a spot check's answers."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from napari_mmnn._measure.spot_check.record import CheckRecord
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec


def improved(
    spec: ModelSpec, record: CheckRecord, predictor_of: Callable[[int], Predictor]
) -> ModelSpec:
    """`spec` may be a later model than the one that was checked.

    `predictor_of` gives `spec`'s predictor on an image of the record, by its number.
    """
    ids, sample = spec.decision.ids.tolist(), record.sample
    answers = [answer for answer in record.answers if answer.class_id in ids]
    if not answers:
        return spec
    given = np.array([ids.index(answer.class_id) for answer in answers])
    excess = np.zeros((len(answers), len(ids)))
    for row, answer in zip(excess, answers, strict=True):
        box = tuple(slice(at, at + 1) for at in sample.places[answer.row].tolist())
        row[1:] = predictor_of(int(sample.groups[answer.row, 0])).excess(box).ravel()
    unit = max(float(np.std(excess[:, 1:])), 1e-6)

    def cost(values: np.ndarray) -> float:
        odds = 2 * np.exp(values[0]) * (excess / unit + np.append(0, values[1:]))
        return -log_softmax(odds, axis=1)[np.arange(len(given)), given].sum() + values @ values / 2

    return spec.with_bias(unit * minimize(cost, np.zeros(len(ids))).x[1:])
