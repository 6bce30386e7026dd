"""Pixel values as microscopes give them."""

import numpy as np
import pytest
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, spots

from napari_mmnn import Example, MmnnError, MmnnWarning, fit

PRESETS = ["auto", "two-layer"]
CONVERSIONS = {
    "12 bits in 16": lambda a: a.astype(np.uint16) * 16,
    "big-endian": lambda a: (a.astype(np.uint16) * 257).astype(">u2"),
    "signed": lambda a: (a.astype(int) - 128).astype(np.int8),
    "tiny floats": lambda a: a * 1e-18,
    "huge floats": lambda a: a.astype(np.float32) * 1e20,
    "half floats": lambda a: a.astype(np.float16),
    "boolean": lambda a: a > 110,
}


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_every_kind_of_value(convert, preset):
    image, mask = spots()
    labels = fit(Example(convert(image), POINTS, CLASSES), preset).predict(convert(image))
    assert balanced_accuracy(labels, mask) > 0.95


def test_a_faint_signal_on_a_large_offset():
    image, mask = spots()
    image = image.astype(np.int64) + 10**12
    assert balanced_accuracy(fit(Example(image, POINTS, CLASSES)).predict(image), mask) > 0.97


@pytest.mark.parametrize("preset", [*PRESETS, "logical", "four-layer"])
@pytest.mark.parametrize("value", [0, 7.5, np.nan])
def test_a_constant_image_gives_one_label_and_no_nan(preset, value):
    image = np.full((64, 40), value)
    model = fit(Example(image, POINTS, CLASSES), preset)
    image = image[1:]  # on its own image a click also counts near itself
    assert len(np.unique(model.predict(image))) == 1
    assert all(np.isfinite(response).all() for response in model.responses(image).values())


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e9])
def test_bad_pixels_stay_local(preset, bad):
    image = spots()[0].astype(np.float32)
    clean = fit(Example(image, POINTS, CLASSES), preset).predict(image)
    image[5, 50] = image[42, 72] = bad
    model = fit(Example(image, POINTS, CLASSES), preset)
    y, x = np.indices(image.shape)
    far = np.minimum(np.hypot(y - 5, x - 50), np.hypot(y - 42, x - 72)) > 5
    assert np.mean(model.predict(image)[far] != clean[far]) < 0.005
    assert np.isfinite(model.scores(image)).all()


def test_a_constant_alpha_channel_changes_nothing():
    rgb = np.dstack([spots(seed)[0] for seed in range(3)])
    rgba = np.dstack([rgb, np.full(rgb.shape[:2], 255, np.uint8)])
    for preset in PRESETS:
        with_alpha, without = (
            fit(Example(a, POINTS, CLASSES), preset).predict(a) for a in (rgba, rgb)
        )
        assert np.array_equal(with_alpha, without)


def test_an_empty_image_stays_empty():
    model = fit(Example(spots()[0], POINTS, CLASSES))
    assert not model.predict(
        np.random.default_rng(0).normal(50, 5, (64, 64)).astype(np.uint8)
    ).any()


@pytest.mark.parametrize("exposure", [0.3, 3])
def test_normalising_undoes_exposure(exposure):
    image, mask = spots()
    image = image.astype(np.uint16) * 8
    other = (spots(1)[0].astype(float) * 8 * exposure).astype(np.uint16)
    example = Example(image, POINTS, CLASSES)
    assert balanced_accuracy(fit(example, normalise=True).predict(other), mask) > 0.97
    if exposure < 1:
        assert balanced_accuracy(fit(example, normalise=False).predict(other), mask) < 0.9


def test_another_kind_of_image_is_never_silent():
    image = spots()[0]
    model = fit(Example(image, POINTS, CLASSES, spacing=(0.5, 0.5)))
    with pytest.raises(MmnnError, match=r"1 channel.*has 3"):
        model.predict(np.dstack([image, image.T.reshape(image.shape), 255 - image]))
    with pytest.warns(MmnnWarning, match="uint8 pixels and the image has uint16"):
        model.predict(image.astype(np.uint16))
    with pytest.warns(MmnnWarning, match="pixel size of 0.5"):
        model.predict(image, spacing=(0.25, 0.25))


@pytest.mark.parametrize(("trained", "applied"), [(16, 256), (256, 1)])
def test_another_bit_depth_in_the_same_dtype_is_not_silent(trained, applied):
    image = spots()[0].astype(np.uint16)
    model = fit(Example(image * trained, POINTS, CLASSES))
    with pytest.warns(MmnnWarning, match="check its bit depth"):
        model.predict(image * applied)
    assert not model.predict(0 * image).any()


def test_an_image_changed_in_place_is_not_served_from_the_cache():
    image, mask = spots()
    model = fit(Example(image, POINTS, CLASSES))
    model.predict(image)
    image[:] = image[:, ::-1].copy()
    assert balanced_accuracy(model.predict(image), mask[:, ::-1]) > 0.97
