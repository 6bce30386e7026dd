"""The scale that `auto` looks at, and images of another pixel size."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scenes import CLASSES, POINTS, bean_example, beans, spots
from scipy import ndimage as ndi

from napari_mmnn import Example, MmnnWarning, Model, fit, load
from napari_mmnn._image.view import as_image
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._training.auto.preview import coarser


def glands(seed):
    """Rings 300 pixels across, with the same inside as outside."""
    y, x = np.indices((1400, 1400))
    radius = np.hypot(y % 700 - 350, x % 700 - 350)
    noise = np.random.default_rng(seed).integers(0, 30, y.shape)
    return (100 + 80 * (abs(radius - 150) < 12) + noise).astype(np.uint8), radius < 162


def test_a_coarse_scale_is_found_where_no_fine_one_tells_the_classes_apart():
    image, inside = glands(0)
    middles = [(y + dy, x + 10) for y in (350, 1050) for x in (350, 1050) for dy in (-25, 25)]
    outside = [(y, x) for y in (60, 700) for x in (100, 350, 700, 1050)]
    example = Example(image, middles + outside, [1] * 8 + [0] * 8)
    model = fit(example)
    assert model.spec.scale >= 4
    labels = model.predict(glands(1)[0]) > 0
    assert (labels & inside).sum() / (labels | inside).sum() > 0.6


def test_thin_structure_keeps_the_finest_scale():
    assert fit(bean_example({(1, 1): 3, (2, 2): 3, (0, 0): 3}, scene=beans(0, 256))).spec.scale == 1


def test_classes_clicked_close_together_keep_the_finest_scale():
    near = [(350 + dy, 350 + dx) for dy in (-20, 0, 20) for dx in (0, 16)]
    far = [(y, 700) for y in (60, 350, 700)]
    middles = [(y, 1050) for y in (330, 370, 1050)]
    assert (
        fit(Example(glands(0)[0], near + far + middles, [1, 0] * 3 + [0] * 3 + [1] * 3)).spec.scale
        == 1
    )


@pytest.mark.parametrize("scale", [1, 2, 4, 8])
def test_no_scale_shifts_the_labels(scale):
    y, x = np.indices((256, 256))
    image = np.where(np.hypot(y - 127.5, x - 127.5) < 60, 200, 40).astype(np.uint8)
    labels = fit(Example(image, [[128, 128], [20, 20]], [1, 0]), scale=scale, local=False).predict(
        image
    )
    assert np.allclose(np.argwhere(labels).mean(axis=0), 127.5, atol=0.1)


def test_a_set_scale_is_the_model_of_the_binned_image():
    image, mask = spots()
    large = image.repeat(4, 0).repeat(4, 1)
    coarse = fit(Example(large, 4 * POINTS + 2, CLASSES), scale=4, normalise=False)
    fine = fit(Example(image, POINTS, CLASSES), normalise=False)
    assert coarse.spec.scale == 4
    assert np.allclose(coarse.weights[0], fine.weights[0], atol=0.01)
    assert np.mean(coarse.predict(large) == mask.repeat(4, 0).repeat(4, 1)) > 0.99


@pytest.mark.parametrize("times", [2, 3])
def test_another_pixel_size_is_resampled_with_a_notice(times):
    image = beans().image
    example = bean_example({(1, 1): 2, (2, 2): 2, (0, 0): 2})
    model = fit(
        Example(image, example.points, example.classes, spacing=(0.6, 0.6)),
        local=False,
        normalise=False,
    )
    finer, spacing = image.repeat(times, 0).repeat(times, 1), (0.6 / times,) * 2
    with pytest.warns(MmnnWarning, match="pixel size of 0.6.*resampled"):
        labels = model.predict(finer, spacing=spacing)
    assert np.mean(labels[1::times, 1::times] == model.predict(image)) > 0.99


@pytest.mark.parametrize("spacing", [(0.7, 0.4), (2.3, 2.3)])
def test_tiles_change_nothing_when_resampling(spacing):
    image = spots()[0]
    model = fit(Example(image, POINTS, CLASSES, spacing=(1, 1)))
    whole = Predictor(model.spec, as_image(image, spacing=spacing))
    expected = whole.result(Predictor.scores, np.float32, 2)
    lazy = Predictor(model.spec, as_image(da.from_array(image), spacing=spacing), keep=False)
    lazy.tile, box = (1, 1, 23, 41), np.s_[0:1, 0:1, 9:50, 30:96]
    found = lazy.loaded(box).region(Predictor.scores, np.float32, 2, box)
    assert np.array_equal(found[:, 0, 0], expected[:, 9:50, 30:])


def test_a_model_of_the_first_format_is_not_resampled():
    saved = Path(__file__).parents[1] / "saved"
    model = load(saved / "auto-v1.mmnn.json")
    with np.load(saved / "auto-v1.npz") as data:
        image, axes = data["image"], str(data["axes"])
    calibrated = Model(model.spec.changed(spacing={"Y": 1, "X": 1}))
    with pytest.warns(MmnnWarning, match="resample the image"):
        labels = calibrated.predict(image, axes, spacing=(2, 2))
    assert np.array_equal(labels, model.predict(image, axes))


def test_a_preview_on_a_coarse_level_agrees_with_the_result():
    image = np.tile(spots()[0], (3, 2)).repeat(2, 0).repeat(2, 1)
    model = fit(Example(image, 2 * POINTS, CLASSES))
    level = image.reshape(48, 8, 48, 8).mean(axis=(1, 3)).astype(np.uint8)
    preview = Model(coarser(Predictor(model.spec, as_image(image)), as_image(level)))
    assert np.mean(preview.predict(level) == model.predict(image)[4::8, 4::8]) > 0.95
    assert coarser(Predictor(model.spec, as_image(0 * image)), as_image(0 * level)) is None


def test_a_preview_does_not_fill_the_gaps_between_objects_of_a_pixel_or_two():
    rng = np.random.default_rng(0)
    seeds = np.zeros((1024, 1024), bool)
    seeds[tuple(rng.integers(1024, size=(2, 250)))] = True
    mask = ndi.distance_transform_edt(~seeds) < 12
    image = (np.where(mask, 60, 190) + rng.normal(0, 3, mask.shape)).astype(np.uint8)
    points = np.vstack([np.argwhere(seeds)[100:103], rng.choice(np.argwhere(~mask), 3)])
    model = fit(Example(image, points, [1, 1, 1, 0, 0, 0]))
    level = image.reshape(64, 16, 64, 16).mean(axis=(1, 3)).astype(np.uint8)
    preview = Model(coarser(Predictor(model.spec, as_image(image)), as_image(level)))
    found, true = preview.predict(level) > 0, mask[8::16, 8::16]
    assert found.mean() == pytest.approx(mask.mean(), rel=0.25)
    assert (found & true).sum() / (found | true).sum() > 0.7
