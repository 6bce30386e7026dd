import numpy as np
import pytest
from scipy import ndimage as ndi

from napari_mmnn._image.resampling import resampled
from napari_mmnn._image.tiles import Patch, tiles
from napari_mmnn._image.view import as_image

PIXELS = np.random.default_rng(0).integers(0, 255, (24, 36), dtype=np.uint8)


def read(factors):
    image = resampled(as_image(PIXELS), factors)
    return image.read(image.whole)[0, 0, 0]


def test_larger_pixels_are_means_over_their_area():
    assert np.allclose(read((4, 3)), PIXELS.reshape(6, 4, 12, 3).mean(axis=(1, 3)))
    halves = PIXELS.repeat(2, 0).repeat(2, 1)
    assert np.allclose(read((1.5, 1.5)), halves.reshape(16, 3, 24, 3).mean(axis=(1, 3)))


def test_smaller_pixels_are_interpolated():
    expected = ndi.zoom(PIXELS.astype(float), 4, order=1, mode="nearest", grid_mode=True)
    assert np.allclose(read((0.25, 0.25)), expected, atol=1e-3)


@pytest.mark.parametrize("factors", [(2.7, 1.3), (0.37, 5)])
def test_a_part_is_exactly_that_of_the_whole(factors):
    image = resampled(as_image(PIXELS), factors)
    for box in tiles(image.whole, (1, 1, 5, 3)):
        assert np.array_equal(image.read(box)[0, 0, 0], read(factors)[box[2:]])


def test_a_patch_mostly_outside_the_image_is_mirrored():
    box = np.s_[0:1, 0:1, 20:70, -3:5]
    expected = np.pad(PIXELS, 50, "symmetric")[70:120, 47:55]
    assert np.array_equal(Patch(as_image(PIXELS), box).mirrored()[0, 0], expected)
