"""HDF5, Imaris, MRC and NIfTI."""

import json
import struct

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest

from napari_mmnn import read
from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._io.images import image_stem, list_scenes, open_image, read_mask

VOLUME = np.random.default_rng(0).integers(0, 250, (2, 6, 9, 11), np.uint8)
laziness = pytest.mark.parametrize("lazy", [False, True])


@laziness
def test_hdf5_from_ilastik(tmp_path, lazy):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("exported_data", data=VOLUME.T, compression="gzip")
        data.attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "xyzc"]})
        data.attrs["element_size_um"] = [2, 0.5, 0.25]
        file["table"] = np.zeros((100, 3))
    image = read(tmp_path / "a.h5", lazy=lazy)
    assert (image.axes, image.spacing, image.lazy) == ("XYZC", {"Z": 2, "Y": 0.5, "X": 0.25}, lazy)
    np.testing.assert_array_equal(image.read(image.whole)[:, 0], VOLUME)


def test_hdf5_datasets_are_scenes(tmp_path):
    path = tmp_path / "a.hdf5"
    with h5py.File(path, "w") as file:
        file["well10/raw"], file["well9/raw"] = VOLUME[0], VOLUME[1, 0, ..., None]
        for dimension, name in zip(file["well9/raw"].dims, "yxc", strict=True):
            dimension.label = name
    assert list_scenes(path) == ["well9/raw", "well10/raw"]
    np.testing.assert_array_equal(read_mask(path, scene=0).data, VOLUME[1, 0])
    with pytest.raises(UnknownAxes):
        read(path, scene=1)


@pytest.mark.parametrize("padding", [(..., None), (None, ...), (None, None, ..., None)])
def test_a_plane_among_unnamed_axes_of_one(tmp_path, padding):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = VOLUME[0, 0][padding]
    image = read(tmp_path / "a.h5")
    np.testing.assert_array_equal(image.read(image.whole)[0, 0, 0], VOLUME[0, 0])


def test_the_levels_of_big_data_viewer_are_no_scenes(tmp_path):
    bright = VOLUME[0].astype(np.uint16) * 256
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t00000/s00/0/cells"] = bright.view(np.int16)
        file["t00000/s00/1/cells"] = bright.view(np.int16)[:, ::2, ::2]
    np.testing.assert_array_equal(read(tmp_path / "a.h5").data, bright)


@laziness
def test_imaris(tmp_path, lazy):
    def describe(name, **values):
        for key, value in values.items():
            file.require_group(name).attrs[key] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for level, t, c in np.ndindex(2, 3, 2):
            name = f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}"
            voxels = VOLUME[c, :, :: level + 1, :: level + 1] + t
            file.create_dataset(f"{name}/Data", data=np.pad(voxels, (0, 5)), chunks=(4, 4, 4))
            describe(name, **{f"ImageSize{a}": n for a, n in zip("ZYX", voxels.shape, strict=True)})
            describe(f"DataSetInfo/Channel {c}", Name=["DAPI", "β-tub"][c], Color=f"{c} 0 1.000")
            describe("DataSetInfo/TimeInfo", **{f"TimePoint{t + 1}": f"2020-01-01 10:0{t}:00.000"})
        describe("DataSetInfo/Image", ExtMin0=1, ExtMax0=6.5, ExtMin1=0, ExtMax1=4.5, Unit="um")
        describe("DataSetInfo/Image", ExtMin2=-6, ExtMax2=6)
    found = open_image(tmp_path / "a.ims", lazy=lazy)
    image = found.image
    np.testing.assert_array_equal(image.data, [VOLUME + t for t in range(3)])
    assert (image.axes, image.spacing) == ("TCZYX", {"T": 60, "Z": 2, "Y": 0.5, "X": 0.5})
    assert (image.channels, found.colours) == (("DAPI", "β-tub"), ("#0000ff", "#ff00ff"))
    np.testing.assert_array_equal(found.levels()[1].data[0], VOLUME[..., ::2, ::2])


@laziness
@pytest.mark.parametrize("dtype", [">i2", "<f4"])
@pytest.mark.filterwarnings("ignore:Setting the dtype on a NumPy array")  # as mrcfile writes
def test_mrc(tmp_path, lazy, dtype):
    with mrcfile.new(tmp_path / "a.mrc", VOLUME[0].astype(dtype)) as file:
        file.voxel_size = (10, 20, 50)
        file.set_extended_header(np.zeros(100, "V1"))
    image = read(tmp_path / "a.mrc", lazy=lazy)
    np.testing.assert_array_equal(image.data, VOLUME[0])
    assert image.spacing == pytest.approx({"Z": 0.005, "Y": 0.002, "X": 0.001})


def test_the_bytes_of_imod_are_unsigned(tmp_path):
    path = tmp_path / "a.rec"
    with mrcfile.new(path, VOLUME[0, 0].view(np.int8)) as file:
        file.voxel_size = 1
    np.testing.assert_array_equal(read(path).data, VOLUME[0, 0].view(np.int8))
    raw = path.read_bytes()
    path.write_bytes(raw[:152] + struct.pack("<ii", 1146047817, 0) + raw[160:])
    np.testing.assert_array_equal(read(path).data, VOLUME[0, 0])
    assert read(path).spacing == {}


@laziness
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti(tmp_path, lazy, name):
    volume = nibabel.Nifti1Image(VOLUME.T, np.diag([0.25, 0.5, 2, 1]))
    volume.header.set_xyzt_units("mm", "msec")
    volume.header.set_slope_inter(2, -10)
    nibabel.save(volume, tmp_path / name)
    image = read(tmp_path / name, lazy=lazy)
    np.testing.assert_array_equal(image.data, 2.0 * VOLUME - 10)
    assert (image.axes, image.spacing) == ("TZYX", {"T": 0.001, "Z": 2000, "Y": 500, "X": 250})
    assert image_stem(name) == "a"


def test_nifti_in_colour_and_without_a_size(tmp_path):
    rgb = np.ascontiguousarray(VOLUME[0, :3].T)
    voxels = rgb.view([(name, "u1") for name in "RGB"])
    nibabel.save(nibabel.Nifti1Image(voxels, np.eye(4)), tmp_path / "a.nii")
    image = read(tmp_path / "a.nii")
    np.testing.assert_array_equal(image.data, rgb.transpose(1, 0, 2))
    assert (image.axes, image.spacing) == ("YXC", {})


@pytest.mark.parametrize("suffix", ["h5", "mrc", "nii", "nii.gz"])
def test_a_cut_file_is_refused(tmp_path, suffix):
    path, voxels = tmp_path / f"a.{suffix}", VOLUME[0].astype(np.float32)
    if suffix == "h5":
        with h5py.File(path, "w") as file:
            file["a"] = voxels
    elif suffix == "mrc":
        mrcfile.write(path, voxels)
    else:
        nibabel.save(nibabel.Nifti1Image(voxels, np.eye(4)), path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(MmnnError, match="complete"):
        read(path, lazy=True)
