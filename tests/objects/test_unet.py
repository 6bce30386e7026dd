"""The U-Net's arithmetic, and that it follows the user and not only its own idea of an object."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from object_scenes import clicks_on, discs, matched, picture, scattered, touching_discs
from scipy import ndimage as ndi

from napari_mmnn import Example, fit
from napari_mmnn._analysis.objects import find
from napari_mmnn._image.view import as_image
from napari_mmnn._objects import unet


def random_inputs(height, width):
    noise = ndi.gaussian_filter(np.random.default_rng(0).normal(size=(height, width, 3)), (3, 3, 0))
    return np.rint(1200 * noise).astype(np.int16)


def outputs_of(inputs):
    network = unet.trained_unet()
    return network.outputs(network.last_hidden(inputs, np.zeros(2)), None)


def test_a_convolution_is_scipys():
    rng = np.random.default_rng(0)
    values = rng.integers(-1023, 1024, (37, 41, 5)).astype(np.int16)
    weights = rng.integers(-127, 128, (3, 3, 5, 4)).astype(np.float32)
    layer = unet.Convolution(weights, np.full(4, 1 / 256, np.float32), np.arange(4, dtype="f4"))
    for k, found in enumerate(np.moveaxis(layer(values), -1, 0)):
        sums = ndi.correlate(values.astype(float), weights[..., k], mode="constant")[..., 2]
        assert np.array_equal(found, np.rint(sums / 256 + k).clip(0, 1023))


def test_no_sum_of_the_trained_weights_can_be_rounded():
    for layer in unet.trained_unet().layers.values():
        assert np.array_equal(layer.weights, np.rint(layer.weights))
        assert np.abs(layer.weights).sum(axis=(0, 1, 2)).max() * unet.MOST_STEPS <= 2**24


def test_nothing_beyond_the_reach_changes_the_output():
    inputs = random_inputs(32, 256)
    whole = outputs_of(inputs)
    part = outputs_of(inputs[:, 32 : 48 + 2 * unet.REACH])
    assert np.array_equal(part[:, unet.REACH : -unet.REACH], whole[:, 32 + unet.REACH :][:, :16])
    assert not np.array_equal(part[:, :16], whole[:, 32:48])


@pytest.mark.parametrize("radius", [8, 45])
def test_tiles_smaller_than_the_image_and_its_halo_give_the_objects_of_the_whole(radius):
    """The larger objects are binned before the U-Net sees them."""
    shape = (5 * radius + 1, 14 * radius + 300)
    ids = discs(scattered(0, shape, 1.8 * radius, 24), radius, shape)
    image = picture(ids > 0)
    spec = fit(Example(image, *clicks_on(ids, image)), objects=True).spec
    whole = find(spec, as_image(image)).select()
    tiled = find(spec, as_image(da.from_array(image)), tile=(1, 1, 999, shape[1] // 3 + 5)).select()
    assert matched(np.asarray(whole.ids), ids) > 0.95
    assert np.array_equal(tiled.ids, whole.ids)
    pd.testing.assert_frame_equal(tiled.table(), whole.table())


@pytest.mark.parametrize("brightness", [0.55, 0.8, 1.3])
def test_counter_prototypes_leave_out_objects_of_the_same_shape(brightness):
    middles = scattered(0, (160, 200), 24, 30)
    ids = discs(middles, 8, (160, 200))
    wanted = np.where(ids <= 15, ids, 0)
    image = picture(np.where(wanted > 0, 1, brightness * (ids > 0)))
    points = [*middles[:4], *middles[15:19], (2, 2), (157, 197)]
    model = fit(Example(image, points, [1] * 4 + [0] * 6), objects=True)
    assert matched(model.measure(image)[0], wanted) == 1


def test_spots_are_counted_and_not_the_nuclei_that_hold_them():
    middles = np.array([(45, 45), (45, 130), (125, 50), (125, 135)])
    spots = (middles[:, None] + [(-14, -12), (-14, 10), (14, -12), (16, 10)]).reshape(-1, 2)
    ids = discs(spots, 4, (170, 180))
    image = picture(0.6 * (discs(middles, 32, ids.shape) > 0) + 0.6 * (ids > 0))
    points = [*spots[::4], *middles[:3], (85, 90), (5, 5)]
    model = fit(Example(image, points, [1] * 4 + [0] * 5), objects=True)
    assert matched(model.measure(image)[0], ids) == 1


@pytest.mark.parametrize("noise", [0, 5, 12])
def test_an_empty_field_has_no_objects(noise):
    image, ids = touching_discs(0)
    model = fit(Example(image, *clicks_on(ids, image)), objects=True)
    empty = np.random.default_rng(0).normal(40, noise, (200, 200)).clip(0).astype(np.uint8)
    assert find(model.spec, as_image(empty)).select().count == 0
