"""The last correction of the biases, on synthetic scenes with exact masks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage as ndi

from napari_mmnn import Example, Model, fit
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.build import build_auto
from napari_mmnn._training.auto.object_bias import bias_correction
from napari_mmnn._training.auto.tuning import TUNING
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import Settings

SIDE = 192
UNCORRECTED = replace(TUNING, click_bias={})


def foci(seed, clicks=5):
    """Nine blurred spots on a haze, which cover 1 %: an example, its image and its mask."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((SIDE, SIDE))
    mask = np.hypot(y % 64 - 32, x % 64 - 32) < 3.5
    haze = ndi.gaussian_filter(rng.normal(size=mask.shape), 6)
    image = ndi.gaussian_filter(1.0 * mask, 1.2) + 2 * haze + 0.1 * rng.normal(size=mask.shape)
    on_spots = rng.permutation(np.argwhere((y % 64 == 32) & (x % 64 == 32)))[:clicks]
    beside = rng.choice(np.argwhere(~ndi.binary_dilation(mask, iterations=4)), clicks)
    points = np.vstack([on_spots, beside])
    return Example(image.astype(np.float32), points, np.repeat([1, 0], clicks)), image, mask


def trained(example, tuning, **settings):
    return build_auto(Annotations([example], Settings(**settings)), Monitor(), tuning)


def test_the_correction_trims_a_rare_class_here_and_on_the_next_image():
    for seed in range(2):
        example, image, mask = foci(seed)
        next_image = foci(seed + 10)[1]
        for pixels in image, next_image:
            assert Model(trained(example, UNCORRECTED)).predict(pixels).sum() > 1.75 * mask.sum()
            labels = fit(example).predict(pixels)
            assert labels.sum() < 1.5 * mask.sum()
            assert labels[mask].mean() > 0.95


@pytest.mark.parametrize(("clicks", "settings"), [(1, {}), (5, {"objects": True})])
def test_single_clicks_and_learned_objects_keep_their_bias(clicks, settings):
    example = foci(0, clicks)[0]
    ours, plain = (trained(example, tuning, **settings) for tuning in (TUNING, UNCORRECTED))
    assert np.array_equal(ours.network[1].offsets, plain.network[1].offsets)


def test_the_correction_is_bounded_and_spares_the_background():
    terms = {"a": np.array([1.0, -9.0, 9.0]), "b": np.array([2.0, 0.0, 0.0])}
    correction = bias_correction(terms, {"a": 0.1, "b": 0.15})
    assert correction == pytest.approx([0, 0.4, -0.5, 0.5])


def test_a_flat_image_gives_finite_biases():
    image = np.zeros((40, 40), np.float32)
    paint = np.full(image.shape, -1)
    paint[5, 5:20] = 0
    paint[30, 5:20] = 1
    clicked = Example(image, [[5, 5], [9, 9], [20, 20], [30, 30]], [1, 1, 0, 0])
    for example in clicked, Example(image, gold=paint):
        assert np.isfinite(trained(example, TUNING).network[1].offsets).all()
