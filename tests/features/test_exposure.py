"""A drift of exposure is undone, and other content is never taken for one."""

import warnings

import numpy as np
import pytest
from skimage.data import immunohistochemistry

from napari_mmnn import Example, MmnnWarning, fit
from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._features import source
from napari_mmnn._features.exposure import Matching, levels_of
from napari_mmnn._image.view import as_image

Y, X = np.indices((160, 160))
# Such images also get a warning that they differ from the training images.
pytestmark = pytest.mark.filterwarnings("ignore::napari_mmnn.MmnnWarning")


def cells(count):
    return (
        sum(np.hypot(Y - 20 - 40 * (k // 4), X - 20 - 40 * (k % 4)) < 9 for k in range(count))
        + 0 * Y
    )


def field(brightness, seed=0, noise=20, ground=200):
    return (ground + brightness + np.random.default_rng(seed).normal(0, noise, Y.shape)).astype(
        "u2"
    )


def trained(**options):
    return fit(Example(field(1500 * cells(12)), [[20, 20], [150, 150]], [1, 0]), **options)


def test_a_movie_that_bleaches_keeps_its_area():
    movie = np.stack([field(1500 * 0.65**t * cells(12), t) for t in range(4)])
    areas = trained().predict(movie, "TYX").sum(axis=(1, 2))
    assert areas == pytest.approx(cells(12).sum(), rel=0.05)
    assert trained(normalise=False).predict(movie, "TYX")[-1].sum() < 0.5 * areas[-1]


def test_a_colour_cast_is_borne():
    def stained(lamp, seed):
        colours = np.where(cells(12)[..., None], (120, 90, 160), (190, 180, 190))
        return ((colours + np.random.default_rng(seed).normal(0, 4, colours.shape)) * lamp).astype(
            "u1"
        )

    model = fit(Example(stained(1, 0), [[20, 20], [150, 150]], [1, 0]))
    assert np.mean(model.predict(stained((0.6, 0.5, 0.7), 1)) == cells(12)) > 0.99


@pytest.mark.parametrize("normalise", [None, True])
@pytest.mark.parametrize("count", [0, 1, 2])
def test_a_sparse_or_empty_field_is_not_stretched(normalise, count):
    labels = trained(normalise=normalise).predict(field(1500 * cells(count), 1))
    assert labels.sum() == pytest.approx(cells(count).sum(), rel=0.05)


def test_an_empty_field_stays_empty_though_the_signal_was_faint():
    model = fit(Example(field(90 * cells(12)), [[20, 20], [150, 150]], [1, 0]))
    assert not model.predict(field(0, 1)).any()


def test_an_empty_field_stays_empty_though_the_training_image_was_crowded():
    packed = np.hypot((Y % 24) - 12, (X % 24) - 12) < 11
    model = fit(Example(field(1500 * packed), [[12, 12], [24, 24], [48, 72]], [1, 0, 0]))
    assert not model.predict(field(0, 1)).any()


def test_dim_cells_of_a_negative_control_are_not_brightened_into_positives():
    mixed = field(600 * cells(12) + 900 * cells(4))
    model = fit(Example(mixed, [[20, 20], [60, 20], [150, 150]], [1, 0, 0]))
    assert np.mean(model.predict(field(600 * cells(12), 1))) < 0.002


def test_normalise_matches_another_bit_depth_in_silence():
    model = trained(normalise=True)
    with warnings.catch_warnings(action="error", category=MmnnWarning):
        assert np.mean(model.predict(16 * field(1500 * cells(5), 1)) == cells(5)) > 0.995
        assert not model.predict(16 * field(0, 1)).any()


def on_glass(shape, corner, side):
    """A stained section, repeated to fill a square, on synthetic glass."""
    glass = np.random.default_rng(0).normal(240, 3, (256, 256)).astype(np.uint8)
    pixels = np.tile(glass, np.floor_divide(shape, 256))
    y, x = corner
    tissue = np.pad(immunohistochemistry()[..., 2], (0, side - 512), "symmetric")
    pixels[y : y + side, x : x + side] = tissue
    return pixels


@pytest.mark.parametrize(
    "layout",
    [
        ((512, 512), (0, 0), 512),
        ((512, 768), (0, 256), 512),
        ((1024, 1536), (0, 300), 1024),
        ((3072, 3072), (600, 600), 1086),  # a slide that is one eighth tissue
        ((3072, 3072), (0, 0), 3072),
    ],
)
def test_the_same_pixels_in_another_layout_are_not_corrected(layout):
    image = on_glass((512, 768), (0, 0), 512)
    recipe = fit(Example(image, [[100, 100], [256, 680]], [1, 0])).spec.features
    (gain,), (shift,) = source.FeatureSource(as_image(on_glass(*layout)), recipe).exposure(0)
    assert gain == pytest.approx(1, abs=0.04)
    assert gain * 128 + shift == pytest.approx(128, abs=5)


def test_an_older_model_keeps_its_sample_of_tiles_and_its_json():
    image = as_image(on_glass((512, 768), (0, 0), 512))
    recipe = fit(Example(image, [[100, 100], [256, 680]], [1, 0])).spec.features
    older = Matching(levels=levels_of(source.frame_sample(image, 0)))
    assert list(older.model_dump()) == ["levels", "graded", "unlimited"]
    assert not np.array_equal(older.levels, recipe.intensity.matching.levels)
    recipe = recipe.changed(intensity=recipe.intensity.changed(matching=older))
    assert source.FeatureSource(image, recipe).exposure(0) == ((1,), (0,))


def test_a_large_correction_is_noted_with_the_numbers():
    spec = trained().spec
    assert Analysis(spec, as_image(field(1400 * cells(12)))).object_notes == []
    (note,) = Analysis(spec, as_image(field(1500 * cells(12)) // 2)).object_notes
    assert "2.0 times dimmer" in note.text
