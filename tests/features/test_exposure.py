"""A drift of exposure is undone, and other content is never taken for one."""

import warnings

import numpy as np
import pytest

from napari_mmnn import Example, MmnnWarning, fit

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
