"""The features of a training image are filtered once, where the cache may grow to hold them."""

import numpy as np
import pytest

from napari_mmnn import Example
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._training.fit import train
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import Settings


@pytest.mark.parametrize(("most", "again"), [(2**27, 0), (2**20, 2)])
def test_a_prediction_follows_a_fit_without_filtering_again(monkeypatch, most, again):
    image = np.random.default_rng(0).integers(255, size=(40, 600), dtype=np.uint8)
    example, cache = Example(image, [[9, 9], [30, 590]], [0, 1]), FeatureCache(2**16, most)
    spec = train([example], Settings(), Monitor(), cache=cache).spec
    calls, compute = [], Multiscale.compute
    monkeypatch.setattr(Multiscale, "compute", lambda *a: calls.append(a) or compute(*a))
    Predictor(spec, example.view, cache=cache).result(Predictor.labels, np.uint8)
    assert len(calls) == again
    assert cache.budget <= most
