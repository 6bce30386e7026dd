import numpy as np
import pytest
from scenes import CLASSES, POINTS, spots

from napari_mmnn import Example, fit
from napari_mmnn._image.view import Image
from napari_mmnn._inspection.reasons import reasons
from napari_mmnn._model.prediction import Predictor

NOISE = np.random.default_rng(5).normal(0, 1, (2, 64, 96))


def why(planes, preset="auto", **options):
    image = Image(np.array(planes), "CYX", channels=("actin", "DAPI", "GFP")[: len(planes)])
    model = fit(Example(image, POINTS, CLASSES), preset, **options)
    return reasons(Predictor(model.spec, image), (0, 0, 40, 70))


@pytest.mark.parametrize("preset", ["auto", "two-layer"])
def test_the_channel_that_holds_the_objects_is_named(preset):
    found = why(
        [50 + 5 * NOISE[0], 50 + 5 * NOISE[1], spots()[0]], preset, channels=("DAPI", "GFP")
    )
    assert list(found.channels) == ["GFP", "DAPI"]
    assert all(sum(map(abs, shares.values())) == pytest.approx(1) for shares in found)


def test_brightness_is_a_reason_only_where_it_differs():
    bright, grainy = why([spots()[0]]), why([100 + NOISE[0] * (1 + 20 * spots()[1])])
    assert bright.kinds["brightness"] > abs(grainy.kinds.get("brightness", 0))
    assert grainy.kinds["texture"] > bright.kinds["texture"]
