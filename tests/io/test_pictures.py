"""The same picture in another container or colour mode, and stacks saved slice by slice."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from PIL import Image as Pillow

from napari_mmnn import read
from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._image.colour_modes import in_colour_mode
from napari_mmnn._image.view import as_image
from napari_mmnn._io.images import is_result, open_image, read_mask
from napari_mmnn._io.writers.image import write_image

STACK = np.random.default_rng(0).integers(0, 255, (12, 20, 30), np.uint8)
GREY, RGB, OPAQUE = STACK[0], np.dstack(STACK[:3]), np.full((20, 30), 255, np.uint8)


@pytest.mark.parametrize("pixels", [GREY, RGB, GREY > 99], ids=["grey", "rgb", "one bit"])
@pytest.mark.parametrize("name", ["a.bmp", "a.png"])
def test_containers(tmp_path, name, pixels):
    Pillow.fromarray(pixels).save(tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name).data, pixels)


@pytest.mark.parametrize(("real", "named"), [("PNG", "a.tif"), ("TIFF", "a.png"), ("PNG", "a.jpg")])
def test_a_picture_under_the_suffix_of_another_format(tmp_path, real, named):
    Pillow.fromarray(GREY).save(tmp_path / named, real)
    np.testing.assert_array_equal(read(tmp_path / named).data, GREY)
    np.testing.assert_array_equal(read_mask(tmp_path / named).data, GREY)


def test_a_picture_past_the_limit_of_pillow_is_read(tmp_path, monkeypatch):
    Pillow.fromarray(GREY).save(tmp_path / "a.png")
    monkeypatch.setattr(Pillow, "MAX_IMAGE_PIXELS", 10)
    np.testing.assert_array_equal(read(tmp_path / "a.png").data, GREY)


def test_a_turned_photograph_is_told(tmp_path):
    exif = Pillow.Exif()
    exif[274] = 3
    Pillow.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif)
    assert "EXIF rotation" in open_image(tmp_path / "a.jpg").notes[0]


def test_the_preview_in_a_cameras_jpeg_is_no_frame(tmp_path):
    picture = Pillow.fromarray(RGB)
    picture.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[picture.resize((9, 6))])
    assert read(tmp_path / "a.jpg").data.shape == RGB.shape


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.parametrize(
    ("given", "count", "expected"),
    [
        (np.dstack([RGB, OPAQUE]), 3, RGB),
        (RGB, 4, np.dstack([RGB, OPAQUE])),
        (np.dstack([GREY] * 3), 1, GREY[..., None]),
        (np.dstack([GREY, OPAQUE]), 1, GREY[..., None]),
        (np.dstack([RGB, GREY]), 3, None),
        (RGB, 1, None),
    ],
)
def test_a_colour_mode_changes_only_if_nothing_is_lost(wrap, given, count, expected):
    image = in_colour_mode(as_image(wrap(given), "YXC"), count)
    np.testing.assert_array_equal(image.data, given if expected is None else expected)


def test_colour_at_the_edge_of_a_lazy_picture_is_not_dropped():
    pixels = np.zeros((600, 600, 3), np.uint8)
    pixels[0, 0, 1] = 9
    image = in_colour_mode(as_image(da.from_array(pixels)), 1)
    with pytest.raises(MmnnError, match="more than a colour mode"):
        image.read(image.whole)


def save_slices(folder, names):
    for name, plane in zip(names, STACK, strict=False):
        tifffile.imwrite(folder / name, plane, resolution=(2e4, 2e4), resolutionunit="CENTIMETER")


@pytest.mark.parametrize("lazy", [False, True])
def test_slices_are_stacked_by_their_numbers(tmp_path, lazy):
    save_slices(tmp_path, [f"run2_z{z}.tif" for z in range(12)])
    (tmp_path / "._run2_z1.tif").write_text("macOS")
    write_image(tmp_path / "labels.tif", as_image(GREY), labels=True)
    with pytest.raises(UnknownAxes):
        read(tmp_path)
    image = read(tmp_path, axes="ZYX", lazy=lazy)
    np.testing.assert_array_equal(image.data, STACK)
    np.testing.assert_array_equal(image.data[2:5, 3:9, 4:], STACK[2:5, 3:9, 4:])
    assert image.spacing == {"Y": 0.5, "X": 0.5}


def test_a_missing_slice_is_told(tmp_path):
    save_slices(tmp_path, ["1.tif", "2.tif", "4.tif"])
    assert "from 2.tif to 4.tif" in open_image(tmp_path, axes="ZYX").notes[0]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["dapi1.tif", "gfp1.tif"], "not the slices of one stack"),
        (["z1c1.tif", "z1c2.tif", "z2c1.tif", "z2c2.tif"], "several axes"),
        (["1.tif", "1.tiff", "2.tif"], "same number"),
        ([], "no image"),
    ],
)
def test_a_folder_that_is_no_stack_is_refused(tmp_path, names, cause):
    save_slices(tmp_path, names)
    with pytest.raises(MmnnError, match=cause):
        read(tmp_path, axes="ZYX")


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.png", "a.zarr"])
def test_results_are_told_from_images(tmp_path, name):
    write_image(tmp_path / name, as_image(GREY), labels=True)
    tifffile.imwrite(tmp_path / "b.tif", GREY)
    assert (is_result(tmp_path / name), is_result(tmp_path / "b.tif")) == (True, False)
