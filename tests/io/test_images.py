import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image as Pillow

from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._io.images import (
    image_stem,
    is_image_path,
    list_scenes,
    open_image,
    read_image,
    read_mask,
)
from napari_mmnn._io.readers import stored

STACK = np.random.default_rng(0).integers(0, 4096, (5, 2, 40, 50)).astype(np.uint16)
PLANE = (STACK[0, 0] % 4).astype(np.uint8)


def test_imagej_calibration_comes_in_micrometres_and_seconds(tmp_path):
    metadata = {"axes": "TZYX", "unit": "nm", "spacing": 400, "finterval": 2, "tunit": "min"}
    tifffile.imwrite(
        tmp_path / "a.tif", STACK, imagej=True, resolution=(0.01, 0.02), metadata=metadata
    )
    image = read_image(tmp_path / "a.tif")
    assert (image.axes, image.unit) == ("TZYX", "µm")
    assert image.spacing == pytest.approx({"T": 120, "Z": 0.4, "Y": 0.05, "X": 0.1})
    assert set(read_image(tmp_path / "a.tif", axes="zcyx").spacing) == {"Y", "X"}


@pytest.mark.parametrize(
    ("per_unit", "unit", "spacing"),
    [(72, "INCH", {}), (118.11, "CENTIMETER", {}), (2e4, "CENTIMETER", {"Y": 0.5, "X": 0.5})],
)
def test_a_print_resolution_is_no_calibration(tmp_path, per_unit, unit, spacing):
    tifffile.imwrite(tmp_path / "a.tif", PLANE, resolution=(per_unit,) * 2, resolutionunit=unit)
    assert read_image(tmp_path / "a.tif").spacing == pytest.approx(spacing)


def test_unnamed_axes_are_asked_for(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:, 0])
    with pytest.raises(MmnnError, match="--axes"):
        read_image(tmp_path / "a.tif")
    assert read_image(tmp_path / "a.tif", axes="TYX").axes == "TYX"


def test_rgb_channels_become_one_axis(tmp_path):
    data = np.arange(2 * 6 * 7 * 3, dtype=np.uint8).reshape(2, 6, 7, 3)
    tifffile.imwrite(tmp_path / "a.ome.tif", data, photometric="rgb", metadata={"axes": "CYXS"})
    image = read_image(tmp_path / "a.ome.tif")
    assert (image.axes, image.channel_count) == ("CYX", 6)
    np.testing.assert_array_equal(image.data[4], data[1, ..., 1])


@pytest.mark.parametrize(
    "options",
    [{}, {"byteorder": ">"}, {"compression": "lzw"}, {"tile": (16, 16), "bigtiff": True}],
    ids=str,
)
def test_a_large_tiff_is_lazy_for_threads_and_workers(tmp_path, monkeypatch, options):
    monkeypatch.setattr(stored, "LARGE_BYTES", 1000)
    monkeypatch.setattr(stored, "BLOCK_SIDE", 32)
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "ZCYX"}, **options)
    image = pickle.loads(pickle.dumps(read_image(tmp_path / "a.ome.tif")))
    boxes = [np.s_[0:1, z : z + 1, 3:37, 9:45] for z in range(5)]
    with ThreadPoolExecutor(4) as pool:
        planes = [block[:, 0, 0] for block in pool.map(image.read, boxes)]
    assert image.lazy
    np.testing.assert_array_equal(planes, STACK[..., 3:37, 9:45])


@pytest.mark.parametrize(
    "index",
    [np.s_[2], np.s_[::-2, None, 1, 5:38:3], np.s_[..., [40, 3, 4]], np.s_[1:1], np.s_[-1, :, -3:]],
    ids=str,
)
def test_a_lazy_tiff_is_indexed_like_an_array(tmp_path, monkeypatch, index):
    monkeypatch.setattr(stored, "BLOCK_SIDE", 32)
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "ZCYX"}, tile=(16, 16))
    data = read_image(tmp_path / "a.ome.tif", lazy=True).data
    np.testing.assert_array_equal(data[index].compute(), STACK[index])


def test_a_lazy_tiff_reads_only_what_is_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "BLOCK_SIDE", 16)
    tifffile.imwrite(tmp_path / "a.tif", PLANE)
    image, sizes, read = read_image(tmp_path / "a.tif", lazy=True), [], stored.RawPixels.__call__

    def counted(*arguments):
        sizes.append(read(*arguments).size)
        return read(*arguments)

    monkeypatch.setattr(stored.RawPixels, "__call__", counted)
    image.read(np.s_[0:1, 0:1, 14:34, 14:34])
    assert sum(sizes) == 400


def test_planes_that_the_metadata_promises_are_missed(tmp_path):
    path, options = tmp_path / "a.tif", {"metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(path, STACK[:, 0], ome=True, metadata={"axes": "ZYX"})
    tifffile.imwrite(path, STACK[:3, 0], description=tifffile.tiffcomment(path), **options)
    with pytest.warns(MmnnWarning, match="missing and read as zeros"):
        read_image(path)
    stated = "ImageJ=1.54\nimages=5\nslices=5\n"
    tifffile.imwrite(path, STACK[:3, 0], description=stated, compression="zlib", **options)
    with pytest.raises(MmnnError, match="fewer planes"):
        read_image(path)


def test_a_cut_stack_is_refused_with_logging_off(tmp_path, caplog):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK[:, 0], metadata=None, compression="zlib")
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages[3].offset
    path.write_bytes(path.read_bytes()[:end])
    caplog.set_level("CRITICAL", "tifffile")
    with pytest.raises(MmnnError, match="cut short"):
        read_image(path, axes="ZYX")


def test_several_scenes_need_a_choice(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(PLANE, metadata={"Name": "left", "PhysicalSizeX": 2})
        tiff.write(PLANE[:9], metadata={"Name": "right", "PhysicalSizeX": 3})
    assert list_scenes(tmp_path / "a.ome.tif") == ["left", "right"]
    for scene in (None, 2, -1):
        with pytest.raises(MmnnError, match=r"--scene \(0 = left, 1 = right"):
            read_image(tmp_path / "a.ome.tif", scene=scene)
    image = read_image(tmp_path / "a.ome.tif", scene=1)
    assert (image.data.shape, image.spacing) == ((9, 50), {"X": 3})


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_from_another_writer(tmp_path, version):
    import ngff_zarr

    source = ngff_zarr.to_ngff_image(
        STACK[:, 0],
        dims="zyx",
        scale={"z": 500, "y": 100, "x": 100},
        translation={"z": 0, "y": 2000, "x": -1000},
        axes_units=dict.fromkeys("zyx", "nanometer"),
    )
    path = tmp_path / "a.ome.zarr"
    ngff_zarr.to_ngff_zarr(str(path), ngff_zarr.to_multiscales(source, []), version=version)
    image = read_image(path)
    assert (image.axes, image.unit, image.lazy) == ("ZYX", "µm", True)
    assert image.spacing == pytest.approx({"Z": 0.5, "Y": 0.1, "X": 0.1})
    assert image.origin == pytest.approx({"Y": 2, "X": -1})
    np.testing.assert_array_equal(image.data[...], STACK[:, 0])


def test_plain_zarr_arrays(tmp_path):
    zarr.create_array(tmp_path / "named.zarr", data=STACK, dimension_names=list("zcyx"))
    zarr.create_array(tmp_path / "bare", data=STACK)
    assert read_image(tmp_path / "named.zarr").axes == "ZCYX"
    with pytest.raises(MmnnError, match="--axes"):
        read_image(tmp_path / "bare")


@pytest.mark.parametrize("name", ["turned.jpg", "turned.png", "palette.png", "palette.tif"])
def test_pixels_are_those_that_napari_shows(tmp_path, name):
    from napari_builtins.io import magic_imread

    picture, exif = Pillow.fromarray(PLANE), Pillow.Exif()
    if "palette" in name:
        picture.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0, 9, 9, 200])
    else:
        exif[0x0112] = 6
    picture.save(tmp_path / name, exif=exif)
    shown = magic_imread(str(tmp_path / name))
    found = open_image(tmp_path / name)
    np.testing.assert_array_equal(found.image.data, shown)
    assert ["EXIF rotation" in note for note in found.notes] == [True] * ("turned" in name)
    if "palette" in name:
        np.testing.assert_array_equal(read_mask(tmp_path / name).data, PLANE)


def test_sixteen_bit_png(tmp_path):
    import imagecodecs

    plane = STACK[0, 0]
    (tmp_path / "grey.png").write_bytes(imagecodecs.png_encode(plane))
    (tmp_path / "rgb.png").write_bytes(imagecodecs.png_encode(np.dstack([plane] * 3)))
    np.testing.assert_array_equal(read_image(tmp_path / "grey.png").data, plane)
    np.testing.assert_array_equal(read_mask(tmp_path / "rgb.png").data, plane)
    with pytest.warns(MmnnWarning, match="upper 8 bits"):
        read_image(tmp_path / "rgb.png")


@pytest.mark.parametrize(
    "data",
    [PLANE.astype("f4"), np.dstack([PLANE] * 3), np.dstack([PLANE] * 3 + [PLANE * 0 + 255])],
    ids=["float", "rgb", "rgba"],
)
def test_masks_become_integer_planes(tmp_path, data):
    tifffile.imwrite(tmp_path / "a.tif", data)
    zarr.create_array(tmp_path / "a.zarr", data=data)
    for mask in (read_mask(tmp_path / "a.tif", axes="YX"), read_mask(tmp_path / "a.zarr")):
        assert mask.axes == "YX"
        assert mask.dtype.kind in "iu"
        np.testing.assert_array_equal(mask.data, PLANE)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (PLANE / 2, "whole numbers"),
        (PLANE * np.nan, "whole numbers"),
        (np.dstack([PLANE, PLANE, PLANE + 1]), "colours"),
    ],
)
def test_what_is_no_mask_is_refused(tmp_path, data, cause):
    tifffile.imwrite(tmp_path / "a.tif", data)
    with pytest.raises(MmnnError, match=cause):
        read_mask(tmp_path / "a.tif")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"ome": True}, {"metadata": None, "compression": "lzw"}], ids=str
)
def test_a_truncated_stack_is_not_read_as_a_shorter_one(tmp_path, options, lazy):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK[:, 0], **options)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(MmnnError, match="complete"):
        read_image(path, axes="ZYX", lazy=lazy)


@pytest.mark.parametrize("suffix", [".tif", ".png", ".jpg", ".zarr", ".czi", ".nd2", ".lif", ".md"])
def test_missing_and_foreign_files(tmp_path, suffix):
    path = tmp_path / f"notes{suffix}"
    with pytest.raises(MmnnError, match="does not exist"):
        read_image(path)
    path.write_text("no image at all\n" * 20)
    with pytest.raises(MmnnError, match=path.name):
        read_image(path)


def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "napari_mmnn._io.readers.nd2", raising=False)
    monkeypatch.setitem(sys.modules, "nd2", None)
    (tmp_path / "a.nd2").touch()
    with pytest.raises(MmnnError, match=r"-m pip install .*nd2>="):
        read_image(tmp_path / "a.nd2")


def test_names():
    names = ["a.1.OME.TIF", "a.1.ome.zarr/", "folder/a.1.png"]
    assert [image_stem(name) for name in names] == ["a.1"] * 3
    assert all(map(is_image_path, names))
    assert not is_image_path("a.csv")


def test_a_lazy_image_reads_its_file_directly_until_its_array_is_changed(tmp_path):
    pixels = np.arange(48 * 64, dtype=np.uint16).reshape(48, 64)
    tifffile.imwrite(tmp_path / "tiled.tif", pixels, tile=(16, 16))
    image = read_image(tmp_path / "tiled.tif", lazy=True)
    box = slice(0, 1), slice(0, 1), slice(5, 40), slice(9, 33)
    with dask.config.set(array_optimize=lambda *_, **__: pytest.fail("read through dask")):
        assert np.array_equal(image.read(box)[0, 0, 0], pixels[5:40, 9:33])
    image.data[10, 10] = pixels[10, 10] = 7
    assert np.array_equal(image.read(box)[0, 0, 0], pixels[5:40, 9:33])
