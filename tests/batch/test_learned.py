"""A batch of learned objects, and what its tables and its methods paragraph say of the model."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
from folders import rows, write
from object_scenes import clicks_on, touching_discs

from napari_mmnn import Example, fit, run_batch
from napari_mmnn._batch.report.methods import methods
from napari_mmnn._batch.run import predicting
from napari_mmnn._batch.store.folder import read_folder
from napari_mmnn._image.tiles import shape_of
from napari_mmnn._model.prediction import Predictor

pytestmark = pytest.mark.filterwarnings("ignore::napari_mmnn.MmnnWarning")


@cache
def learned():
    image, ids = touching_discs(0)
    return fit(Example(image, *clicks_on(ids, image)), objects=True)


@pytest.mark.parametrize("in_chunks", [False, True])
def test_the_network_sees_each_pixel_once_and_finds_pythons_objects(mmnn, monkeypatch, in_chunks):
    image = np.tile(touching_discs(1)[0], (2, 3))
    write("in/a.tif", image)
    expected = learned().measure(image)[0]
    if in_chunks:
        monkeypatch.setattr(predicting, "MOST_PIXELS_AT_ONCE", 0)
    pixels = []
    compute = Predictor._margins

    def counting(predictor, box, terms):
        if predictor.spec.objects:  # and not the network for an object's depth
            pixels.append(math.prod(shape_of(box)))
        return compute(predictor, box, terms)

    monkeypatch.setattr(Predictor, "_margins", counting)
    run_batch(learned(), "in", "out")
    assert sum(pixels) == image.size
    assert np.array_equal(tifffile.imread("out/a_objects.tif"), expected)


def test_the_clicked_image_is_marked_and_the_methods_are_true(mmnn):
    image = np.random.default_rng(0).normal(100, 10, (64, 96)).astype(np.uint8)
    points = np.random.default_rng(1).integers(0, 64, (200, 2))
    write("in/clicked.tif", image)
    write("in/other.tif", image[::-1])
    model = fit(Example(image, points, np.arange(200) % 2)).with_objects(ring=3)
    assert model.spec.local
    run_batch(model, "in", "out")
    assert [row["clicked"] for row in rows("out/counts.csv")] == ["TRUE", "FALSE"]
    text = methods(read_folder(Path("out")), [])
    assert "trained on 200 clicks in 1 image." in text
    assert "trained on 1 of these images" in text
    assert "ring 3 pixels wide" in text
