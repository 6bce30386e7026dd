"""Files that could read as zeros, pass for something else, or be refused though they are valid."""

import json
import pickle

import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
import vendor_files
import zarr

from napari_mmnn import Example, MmnnError, MmnnWarning, Model, fit, read
from napari_mmnn._image.view import as_image
from napari_mmnn._io import delimited
from napari_mmnn._io.images import open_image, read_mask, scenes
from napari_mmnn._io.points import read_points
from napari_mmnn._io.wells import fields_from_scene_names

STACK = np.random.default_rng(0).integers(1, 200, (6, 32, 48), np.uint16)
SIGNED = {"cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "Gray Value"}
both_ways = pytest.mark.parametrize("lazy", [False, True])


@both_ways
def test_signed_values_from_imagej(tmp_path, lazy):
    values = np.array([[-32768, -1000, -1], [0, 1, 32767]])
    tifffile.imwrite(
        tmp_path / "a.tif", (values + 32768).astype("u2"), imagej=True, metadata=SIGNED
    )
    image = read(tmp_path / "a.tif", lazy=lazy)
    np.testing.assert_array_equal(np.asarray(image.data), values.astype("i2"), strict=True)


def test_an_early_model_still_gets_the_stored_values(tmp_path):
    stored = STACK[0] // 20 + 32700
    stored[8:20, 8:20] += 300
    tifffile.imwrite(tmp_path / "a.tif", stored, imagej=True, metadata=SIGNED)
    trained = fit(Example(stored, [[14, 14], [28, 40]], [1, 0]), normalise=False)
    early = Model(trained.spec.changed(trained_on=None))
    assert early.predict(stored).any()
    np.testing.assert_array_equal(early.predict(read(tmp_path / "a.tif")), early.predict(stored))


def test_another_intensity_calibration_gets_a_warning(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], imagej=True, metadata=SIGNED | {"c1": 0.5})
    with pytest.warns(MmnnWarning, match="intensity calibration"):
        np.testing.assert_array_equal(read(tmp_path / "a.tif").data, STACK[0])


@pytest.mark.parametrize("pages", [3, 5])
def test_an_imagej_stack_that_lacks_pages_is_refused(tmp_path, pages):
    stated = "ImageJ=1.54\nimages=6\nchannels=2\nslices=3\n"
    options = {"metadata": None, "compression": "zlib", "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "a.tif", STACK[:pages], description=stated, **options)
    with pytest.raises(MmnnError, match="fewer planes"):
        read(tmp_path / "a.tif", lazy=True)


def test_a_movie_that_imagej_saved_as_slices(tmp_path):
    about = {"axes": "ZYX", "finterval": 2, "tunit": "min"}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, metadata=about)
    with pytest.warns(MmnnWarning, match="give the axes TYX"):
        read(tmp_path / "a.tif")
    assert read(tmp_path / "a.tif", axes="TYX").spacing == {"T": 120}


@both_ways
def test_appended_pages_are_a_stack_if_the_axes_say_so(tmp_path, lazy):
    path = tmp_path / "a.tif"
    for plane in STACK:
        tifffile.imwrite(path, plane, append=True)
    data = pickle.loads(pickle.dumps(read(path, axes="ZYX", lazy=lazy).data))
    np.testing.assert_array_equal(data[1:, 3:9], STACK[1:, 3:9])
    np.testing.assert_array_equal(read_mask(path, axes="ZYX").data, STACK)
    assert (len(scenes(path)), len(scenes(path, "ZYX"))) == (6, 1)
    with pytest.raises(MmnnError, match="--axes ZYX"):
        read(path)
    with pytest.warns(MmnnWarning, match="--axes ZYX"):
        np.testing.assert_array_equal(read(path, scene=2).data, STACK[2])


@both_ways
@pytest.mark.parametrize(("samples", "blank", "word"), [((3,), 255, "white"), ((), 0, "zeros")])
def test_tiles_that_are_not_stored(tmp_path, lazy, samples, blank, word):
    tile = np.full((16, 16, *samples), 99, np.uint8)
    options = {"dtype": "u1", "tile": (16, 16), "compression": "zlib"}
    tifffile.imwrite(tmp_path / "a.tif", iter([tile, None]), shape=(16, 32, *samples), **options)
    with pytest.warns(MmnnWarning, match=f"not scanned, and read as {word}"):
        data = np.asarray(read(tmp_path / "a.tif", lazy=lazy).data)
    np.testing.assert_array_equal(data, np.hstack([tile, np.full_like(tile, blank)]))


def test_ome_plate_with_frame_times(tmp_path):
    path = tmp_path / "a.ome.tif"
    planes = {"DeltaT": [0.0, 1.5, 3.0], "DeltaTUnit": ["min"] * 3}
    with tifffile.TiffWriter(path) as file:
        for movie in (STACK[:3], STACK[3:]):
            file.write(movie, photometric="minisblack", metadata={"axes": "TYX", "Plane": planes})
    samples = "".join(f'<WellSample><ImageRef ID="Image:{k}"/></WellSample>' for k in (1, 0))
    plate = f'<Plate ID="Plate:0"><Well Row="1" Column="9">{samples}</Well></Plate>'
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("<Image ", plate + "<Image ", 1))
    assert [scene.fields for scene in scenes(path)] == [{"well": "B10", "site": k} for k in "10"]
    assert read(path, scene=1).spacing == {"T": 90}


@pytest.mark.parametrize(
    ("names", "fields"),
    [
        (["B2_0001", "C10"], [{"well": "B02", "site": "0001"}, {"well": "C10"}]),
        (["1-A1-Site_3"], [{"well": "A01", "site": "3"}]),
        (["TileScan 1/B/2/R4"], [{"well": "B02", "site": "4"}]),
        (["P1", "P2"], [{}, {}]),
        (["A1", "control"], [{}, {}]),
    ],
)
def test_wells_in_the_names_of_scenes(names, fields):
    assert fields_from_scene_names(names) == fields


def test_czi_wells(tmp_path):
    blocks = [vendor_files.czi_block(STACK[k], S=k) for k in range(2)]
    listed = "".join(f'<Scene Index="{k}" Name="P{k}"><Shape Name="C4"/></Scene>' for k in range(2))
    path = vendor_files.write_czi(tmp_path / "a.czi", blocks, f"<Scenes>{listed}</Scenes>")
    assert [scene.fields for scene in scenes(path)] == [{"well": "C04", "site": k} for k in "01"]


@pytest.mark.parametrize("excess", [1, -1])
def test_a_czi_block_of_another_size(tmp_path, monkeypatch, excess):
    plane = STACK[0].astype(np.uint8)
    payload = imagecodecs.jpegxr_encode(plane, 1.0)
    monkeypatch.setattr(imagecodecs, "jpegxr_encode", lambda *_, **__: payload)
    stated = np.pad(plane, (0, 1), mode="edge")[: 32 - excess, : 48 - excess]
    path = vendor_files.write_czi(
        tmp_path / "a.czi", [vendor_files.czi_block(stated, codec="jpegxr")]
    )
    np.testing.assert_array_equal(read(path).data, stated)


def write_virtual(folder, mapped):
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    for z in range(mapped):
        with h5py.File(folder / f"{z}.h5", "w") as file:
            file["frame"] = STACK[z]
        layout[z] = h5py.VirtualSource(f"{z}.h5", "frame", STACK.shape[1:])
    with h5py.File(folder / "scan.h5", "w") as file:
        file.create_virtual_dataset("stack", layout)
    return folder / "scan.h5"


def test_hdf5_virtual_dataset(tmp_path):
    path = write_virtual(tmp_path, 6)
    np.testing.assert_array_equal(read(path, axes="ZYX").data, STACK)
    (tmp_path / "4.h5").unlink()
    with pytest.raises(MmnnError, match=r"virtual dataset.*4\.h5 is missing"):
        read(path, axes="ZYX")
    with pytest.warns(MmnnWarning, match="never written"):
        read(write_virtual(tmp_path, 5), axes="ZYX")


def test_hdf5_link_to_chunks_that_were_not_all_written(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.create_dataset("stack", STACK.shape, "u2", chunks=(1, 32, 48))[:4] = STACK[:4]
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry/data"] = h5py.ExternalLink("data.h5", "stack")
    with pytest.warns(MmnnWarning, match="never written, and read as 0"):
        np.testing.assert_array_equal(read(tmp_path / "master.h5", axes="ZYX").data[:4], STACK[:4])


@pytest.mark.filterwarnings("ignore:Setting the dtype on a NumPy array")  # as mrcfile writes
@pytest.mark.parametrize("dtype", ["<i2", ">i2", ">i1"])
def test_mrc_stack_of_volumes_without_its_stamps(tmp_path, dtype):
    volumes = (STACK // 2).reshape(2, 3, 32, 48).astype(dtype)
    mrcfile.new(tmp_path / "a.mrc", volumes).close()
    raw = bytearray((tmp_path / "a.mrc").read_bytes())
    raw[208:216] = bytes(8)
    (tmp_path / "a.mrc").write_bytes(raw)
    with pytest.warns(MmnnWarning, match="2 volumes"):
        image = read(tmp_path / "a.mrc")
    assert image.axes == "TZYX"
    np.testing.assert_array_equal(image.data, volumes)


def write_store(group, level="0", **options):
    array = group.create_array("0", shape=(32, 48), dtype="u2", chunks=(16, 16), **options)
    array[:] = STACK[0]
    group.attrs["multiscales"] = [{"axes": ["y", "x"], "datasets": [{"path": level}]}]


def test_zarr_with_a_numbered_level_and_undeclared_nested_chunks(tmp_path):
    path = tmp_path / "a.zarr"
    nested = {"name": "v2", "separator": "/"}
    write_store(zarr.open_group(path, mode="w", zarr_format=2), 0, chunk_key_encoding=nested)
    about = json.loads((path / "0/.zarray").read_text())
    del about["dimension_separator"]
    (path / "0/.zarray").write_text(json.dumps(about))
    np.testing.assert_array_equal(read(path).data[:], STACK[0])


def test_zarr_without_chunks_or_without_its_level(tmp_path):
    path = tmp_path / "a.zarr"
    write_store(zarr.open_group(path, mode="w", zarr_format=2))
    for chunk in (path / "0").glob("[0-9]*"):
        chunk.unlink()
    assert "no pixel data" in open_image(path).notes[0]
    write_store(zarr.open_group(path, mode="w", zarr_format=2), "s0")
    with pytest.raises(MmnnError, match="level 's0'"):
        read(path)


def test_zarr_plate(tmp_path):
    plate = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    for well in ("B/2", "B/10"):
        plate.require_group(well).attrs["well"] = {"images": [{"path": "0"}]}
        write_store(plate.require_group(f"{well}/0"))
    fields = [scene.fields for scene in scenes(tmp_path / "a.zarr")]
    assert fields == [{"well": "B02", "site": "0"}, {"well": "B10", "site": "0"}]


def test_classes_under_another_name(tmp_path):
    path = tmp_path / "points.csv"
    path.write_text(" ,Type,Slice,X,Y,Value\n1,1,1,20,20,170\n2,3,1,7,4,170\n")
    assert read_points(path, as_image(STACK[0]), default_class=1)[1].tolist() == [1, 3]
    path.write_text("x,y,Cell type\n20,20,round\n7,4,long\n")
    with pytest.warns(MmnnWarning, match="column Cell type has several values"):
        read_points(path, as_image(STACK[0]), default_class=1)


def test_too_many_points_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    path = tmp_path / "points.csv"
    path.write_text("x,y,class\n" + "1,2,1\n" * 500)
    assert len(read_points(path, as_image(STACK[0]), most=500)[0]) == 500
    with pytest.raises(MmnnError, match="has 500 points, past the limit of 499"):
        read_points(path, as_image(STACK[0]), most=499)
    monkeypatch.delattr(delimited, "_split")
    with pytest.raises(MmnnError, match="about 500 points, past the limit of 100"):
        read_points(path, as_image(STACK[0]), most=100)


def test_a_pixel_size_that_overrides_the_files_gets_a_warning(tmp_path):
    about = {"axes": "YX", "PhysicalSizeX": 0.3251, "PhysicalSizeY": 0.3251}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK[0], metadata=about)
    image = read(tmp_path / "a.ome.tif")
    Example(image, spacing=(0.325, 0.325))
    with pytest.warns(MmnnWarning, match="X 2 instead of 0.3251 µm"):
        assert Example(image, spacing=(2, 2)).spacing == {"Y": 2, "X": 2}
