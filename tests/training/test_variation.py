import numpy as np
import pytest
from reference import balanced_accuracy
from scenes import spots

from napari_mmnn import Example, fit
from napari_mmnn._features.source import FeatureSource
from napari_mmnn._image.view import as_image
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.tuning import TUNING
from napari_mmnn._training.auto.variation import exposed, variation
from napari_mmnn._training.settings import Settings

IMAGE, MASK = spots()
IMAGE = IMAGE.astype(float)


def measured(*images):
    annotations = Annotations(
        [Example(image, gold=MASK) for image in images], Settings(normalise=False)
    )
    recipe = annotations.survey().multiscale(TUNING.steepness(), ()).recipe
    pixels = annotations.labelled(3000)
    return variation(recipe, annotations.features(recipe, pixels), pixels, 1)


def test_a_change_of_exposure_is_that_of_the_image_itself():
    image = np.dstack([IMAGE, np.roll(IMAGE, 9, 0), np.roll(IMAGE, 20, 1)])
    image -= image.min(axis=(0, 1))
    recipe = fit(Example(image, [[20, 20]]), normalise=False).spec.features

    def features(pixels):
        view = as_image(pixels)
        return FeatureSource(view, recipe).around(view.whole).reshape(recipe.size, -1) / 255

    gains = np.array([0.7, 0.8, 0.75])
    before, expected = features(image), features(image * gains)
    error = np.abs(exposed(recipe, before, gains[:, None]) - expected)
    assert np.abs(before - expected).mean() > 0.02
    assert error.mean() < 0.003
    assert error.mean(axis=1).max() < 0.015


def test_variation_is_that_between_the_images():
    assert measured(IMAGE) == (0, 0, 0)
    assert max(measured(IMAGE, IMAGE)) < 0.02
    found = measured(IMAGE, 1.25 * IMAGE)
    assert found.exposure == pytest.approx(np.log(1.25) / np.sqrt(2), rel=0.15)
    assert found.colour == 0
    assert found.detail < 0.03


def test_classes_that_differ_only_in_brightness_stay_apart():
    def scene(seed):
        rng = np.random.default_rng(seed)
        mask = np.pad(
            rng.integers(1, 4, (6, 1, 6, 1)) * np.ones((1, 14, 1, 14), int),
            [(0, 0), (4, 4), (0, 0), (4, 4)],
        ).reshape(132, 132)
        return np.array([10, 100, 125, 155])[mask] + rng.normal(0, 5, mask.shape), mask

    model = fit([Example(image, gold=mask) for image, mask in map(scene, (0, 1))])
    image, mask = scene(2)
    assert balanced_accuracy(model.predict(image), mask) > 0.96


@pytest.mark.parametrize("noise", [0, 5])
def test_a_filter_that_is_flat_over_a_tiny_image_does_not_decide(noise):
    rng = np.random.default_rng(0)
    image, blank = rng.normal(40, noise, (2, 32, 32))
    image[:, 16:] += 150
    assert not fit(Example(image, [[8, 28], [8, 3]], [1, 0])).predict(blank).any()
