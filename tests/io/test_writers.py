import json
import os
import pickle
import tracemalloc

import dask.array as da
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image as Pillow
from skimage.measure import block_reduce

from napari_mmnn._errors import Cancelled, MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.images import is_result, read_image
from napari_mmnn._io.writers import tiff as write_tiff
from napari_mmnn._io.writers import zarr as write_zarr
from napari_mmnn._io.writers.image import write_image

SIZES = {"T": 2, "C": 3, "Z": 4, "Y": 21, "X": 30}
STEPS = {"T": 1.5, "Z": 0.4, "Y": 0.125, "X": 0.25}


def result(axes, dtype, lazy=False):
    data = (np.random.default_rng(0).random([SIZES[axis] for axis in axes]) * 200).astype(dtype)
    spacing = {axis: step for axis, step in STEPS.items() if axis in axes}
    return Image(da.from_array(data, 13) if lazy else data, axes, spacing, "µm")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.zarr"])
@pytest.mark.parametrize(
    ("axes", "dtype"),
    [("YX", "u1"), ("TZYX", "u2"), ("ZTYX", "u4"), ("XYZ", "u1"), ("YXC", "f4"), ("CZYX", "f4")],
)
def test_pixels_and_calibration_survive(tmp_path, axes, dtype, name, lazy):
    image = result(axes, dtype, lazy)
    names = ["Zellkern µ", "<b>", "细胞"] if "C" in axes else None
    write_image(tmp_path / name, image, labels=not names, channel_names=names)
    back = read_image(tmp_path / name)
    assert (back.dtype, back.unit) == (image.dtype, "µm")
    assert back.spacing == pytest.approx(image.spacing)
    np.testing.assert_array_equal(back.read(back.whole), image.read(image.whole))


def test_tiff_is_a_calibrated_imagej_hyperstack(tmp_path):
    image = result("TZCYX", "f4")
    write_image(tmp_path / "a.tif", image, labels=False, channel_names=list("abc"))
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        expected = {"frames": 2, "slices": 4, "channels": 3, "spacing": 0.4, "unit": "micron"}
        assert expected.items() <= tiff.imagej_metadata.items()
        assert tiff.imagej_metadata["Labels"][:4] == list("abca")
        assert tiff.pages[0].resolution == (4, 8)


@pytest.mark.parametrize("axes", ["ZTYX", "CZYX", "TZYX"])
def test_tiff_keeps_the_axis_order_that_napari_shows(tmp_path, axes):
    image = result(axes, "f4")
    write_image(tmp_path / "a.tif", image, labels=False)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), image.data)


def test_a_huge_tiff_is_an_ome_bigtiff(tmp_path, monkeypatch):
    monkeypatch.setattr(write_tiff, "CLASSIC_BYTES", 100)
    write_image(tmp_path / "a.tif", result("ZYX", "u1", lazy=True), labels=True)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.is_bigtiff, tiff.is_ome) == (True, True)


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_lazy_data_is_never_whole_in_memory(tmp_path, monkeypatch, name):
    data = da.ones((8192, 8192), dtype="u1", chunks=1024).map_blocks(np.copy)
    monkeypatch.setattr(write_tiff, "core_count", lambda: 2)
    monkeypatch.setattr(write_zarr, "core_count", lambda: 2)
    write_image(tmp_path / name, result("YX", "u1", lazy=True), labels=True)  # imports
    tracemalloc.start()
    write_image(tmp_path / name, Image(data, "YX"), labels=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes * 0.75


def test_png(tmp_path):
    data = np.arange(600, dtype=np.uint32).reshape(1, 20, 30)
    write_image(tmp_path / "a.png", Image(data, "ZYX"), labels=True)
    with Pillow.open(tmp_path / "a.png") as picture:
        np.testing.assert_array_equal(picture, data[0])


@pytest.mark.parametrize(
    ("name", "axes", "labels", "cause"),
    [
        ("a.png", "ZYX", True, "one plane"),
        ("a.png", "CYX", False, "scores"),
        ("a", "YX", 1, "name"),
    ],
)
def test_a_format_that_does_not_fit_is_refused(tmp_path, name, axes, labels, cause):
    with pytest.raises(MmnnError, match=cause):
        write_image(tmp_path / name, result(axes, "u1"), labels=labels)


def test_a_folder_of_other_files_is_not_replaced(tmp_path):
    (tmp_path / "a.zarr" / "notes").mkdir(parents=True)
    with pytest.raises(MmnnError, match="other files"):
        write_image(tmp_path / "a.zarr", result("YX", "u1"), labels=True)


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_a_cancelled_write_leaves_nothing(tmp_path, name):
    def cancel(block):
        raise Cancelled

    data = da.zeros((8, 8), dtype="u1").map_blocks(cancel, meta=np.empty((0, 0), "u1"))
    with pytest.raises(Cancelled):
        write_image(tmp_path / name, Image(data, "YX"), labels=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("labels", [True, False])
def test_a_store_built_in_steps_is_valid_only_at_the_end(tmp_path, labels):
    path = tmp_path / "a.zarr"
    data = (np.random.default_rng(0).random((2, 301, 523)) * 9).astype("u1" if labels else "f4")
    location = write_zarr.create_store(
        path,
        shape=data.shape,
        axes="ZYX" if labels else "CYX",
        dtype=data.dtype,
        labels=labels,
        chunks=(1, 101, 200),
        spacing={"Y": 0.5, "X": 0.5},
        unit="µm",
        origin={"X": 7},
        channel_names=None if labels else ["a", "b"],
    )
    zarr.open_array(location, mode="r+")[...] = data
    for jobs in pickle.loads(pickle.dumps(write_zarr.pyramid_jobs(path))):
        for job in reversed(jobs):
            write_zarr.run_pyramid_job(job)
    with pytest.raises(MmnnError, match="no finished"):
        read_image(path)
    write_zarr.finish_store(path)

    assert json.loads((path / ".zattrs").read_text())["multiscales"][0]["version"] == "0.4"
    levels = ngff_zarr.from_ngff_zarr(str(path), validate=True).images
    assert [level.scale["x"] for level in levels] == [0.5, 1, 2]
    assert levels[1].translation["x"] == (7 if labels else 7.25)
    for level in levels:
        np.testing.assert_allclose(level.data, data, rtol=1e-5)
        data = data[:, ::2, ::2] if labels else block_reduce(data, (1, 2, 2), np.nanmean, np.nan)


@pytest.mark.parametrize("links", [True, False])
def test_a_label_store_has_names_and_colours_where_the_format_wants_them(
    tmp_path, monkeypatch, links
):
    def refuse(*paths):
        raise PermissionError

    if not links:
        monkeypatch.setattr(os, "link", refuse)
    path, ids = tmp_path / "a.zarr", np.arange(600, dtype="u1").reshape(2, 300) % 3
    write_image(path, Image(ids, "YX"), labels=True, class_names={0: "glass", 1: "a", 2: "β"})
    root = zarr.open_group(path, mode="r")
    assert "image-label" not in root.attrs
    (name,) = root["labels"].attrs["labels"]
    about = root[f"labels/{name}"].attrs["image-label"]
    assert [(k["label-value"], k["name"]) for k in about["properties"]] == [(1, "a"), (2, "β")]
    assert len({tuple(colour["rgba"]) for colour in about["colors"]}) == 2
    inner = ngff_zarr.from_ngff_zarr(str(path / "labels" / name), validate=True)
    np.testing.assert_array_equal(inner.images[1].data, ids[::2, ::2])
    np.testing.assert_array_equal(read_image(path).data, ids)


@pytest.mark.parametrize("limit", ["LARGEST_UNTILED", "SMALL_BYTES"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_large_tiff_is_written_in_parts(tmp_path, monkeypatch, lazy, limit):
    monkeypatch.setattr(write_tiff, limit, 0)
    monkeypatch.setattr(write_tiff, "TILE_SIDE", 16)
    ids = np.random.default_rng(0).integers(0, 999, (3, 37, 50), np.uint16)
    image = Image(da.from_array(ids, (2, 20, 13)) if lazy else ids, "ZYX", dict.fromkeys("ZYX", 2))
    write_image(tmp_path / "a.tif", image, labels=True)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.pages.first.is_tiled == (limit == "LARGEST_UNTILED")
        np.testing.assert_array_equal(file.asarray(), ids)
    assert (read_image(tmp_path / "a.tif").spacing, len([*tmp_path.iterdir()])) == (
        image.spacing,
        1,
    )


@pytest.mark.parametrize("dtype", ["u2", "i1"])
@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_a_saved_image_stays_an_image(tmp_path, name, dtype):
    pixels = np.random.default_rng(0).integers(0, 99, (2, 9, 300)).astype(dtype)
    write_image(tmp_path / name, Image(pixels, "CYX", channels=("DAPI", "GFP")), labels=False)
    image = read_image(tmp_path / name)
    np.testing.assert_array_equal(image.data, pixels, strict=True)
    assert (image.channels, is_result(tmp_path / name)) == (("DAPI", "GFP"), False)
