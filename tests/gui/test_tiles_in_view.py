"""The dock's cache of features on an image that does not fit it."""

import numpy as np
from scenes import spots

from napari_mmnn import Example, fit
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._gui.state import tiles_in_view
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.view import View
from napari_mmnn._image.view import as_image
from napari_mmnn._project.annotated_image import AnnotatedImage


def test_places_that_were_left_leave_the_cache(monkeypatch):
    monkeypatch.setattr(tiles_in_view, "SPARE_BYTES", 2**20)
    model = fit(Example(spots()[0], [[20, 20], [50, 12]], [1, 0]))
    strip = np.resize(spots()[0], (32, 2**17))
    cache, view = FeatureCache(2**26), View()
    prediction = Prediction(model, AnnotatedImage("strip", as_image(strip)), cache, view, "key")
    width = prediction.predictor.chunk[3]
    held = []
    for left in range(0, 6 * width, width):
        view.seen = (slice(0, 1), slice(0, 1), slice(0, 32), slice(left, left + width))
        prediction.read(view.seen)
        held.append(cache._used)
    one_view = 32 * width * model.spec.features.size
    assert one_view <= min(held) and max(held) < held[0] + one_view
