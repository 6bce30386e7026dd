"""How the leave-one-out errors of the filters and of the context change the vote."""

import numpy as np
import pytest

from napari_mmnn._training.auto.context_weighing import voting_for
from napari_mmnn._training.auto.ridge import errors_when_left_out


def test_the_closed_form_equals_refitting_without_each_sample():
    rng = np.random.default_rng(0)
    classes = np.repeat([0, 1], 5)
    points = rng.normal(size=(10, 2)) + classes[:, None]
    gram = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 4)
    signs = 2 * classes - 1
    expected = []
    for left_out in range(10):
        rest = np.arange(10) != left_out
        weights = np.linalg.solve(gram[rest][:, rest] + 0.03 * np.eye(9), signs[rest])
        margin = signs[left_out] * gram[left_out, rest] @ weights
        expected.append(np.clip(0.5 - margin, 0, 1))
    assert errors_when_left_out(gram, classes) == pytest.approx(expected)
    assert 0 < np.mean(expected) < 1


def test_the_context_counts_more_only_where_it_predicts_the_samples_better():
    statistics = np.array([[1, 1], [-0.2, -1.6], [-2, -2], [0.3, 0.3], [1, 1]])
    usual = voting_for(statistics, 0).slope
    assert voting_for(statistics, -0.5).slope == pytest.approx(usual)
    assert voting_for(statistics, 0.25).slope == pytest.approx(usual + 1)
    assert voting_for(statistics, 1).slope == pytest.approx(usual + 2)
