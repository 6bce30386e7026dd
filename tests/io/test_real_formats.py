import numpy as np
import pytest

from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._image.view import as_image
from napari_mmnn._io.images import is_image_path, list_scenes, open_image, read_image, read_mask
from napari_mmnn._io.points import read_points

SCENES = {
    "ome_single_neutrophil.ome.tif": [("YX", 1024, 1024)],
    "ome_multichannel_z.ome.tif": [("CZYX", 3, 5, 167, 439)],
    "imagej_zcyx_spots.tif": [("ZCYX", 17, 2, 88, 89)],
    "imagej_cyx_cell.tif": [("CYX", 3, 350, 350)],
    "imagej_tyx_polyp.tif": [("TYX", 3, 313, 313)],
    "imc_5channel_float.tiff": [("CYX", 5, 100, 100)],
    "lzw_rgba_bacteria.tiff": [("YXC", 396, 390, 4)],
    "planar_rgb_lzw.tif": [("CYX", 3, 72, 128)],
    "png16_gray.png": [("YX", 1040, 1392)],
    "rgba_bacteria.png": [("YXC", 287, 377, 4)],
    "exif_orientation6.jpg": [("YXC", 1800, 1200, 3)],
    "zeiss_multiple_images.czi": [("ZYX", 2, 251, 251)] * 2,
    "nikon_cluster.nd2": [("TZCYX", 3, 10, 2, 31, 38)],
    "leica_wavelength_sweep.lif": [
        ("CYX", 20, 64, 64),
        ("CYX", 15, 64, 64),
        ("TCZYX", 2, 10, 11, 64, 64),
    ],
    "ngff04_5d.ome.zarr": [("TCZYX", 4, 3, 16, 64, 64)],
    "ngff05_5d.ome.zarr": [("TCZYX", 4, 3, 16, 64, 64)],
    "palette_labels.png": [("YXC", 364, 260, 3)],
}


@pytest.fixture
def formats(shared):
    return shared / "formats"


def test_every_sample_is_listed(formats):
    assert {path.name for path in formats.iterdir() if is_image_path(path)} == set(SCENES)


@pytest.mark.parametrize("name", SCENES)
def test_axes_and_shapes(formats, name):
    path, axes = formats / name, None
    if name.startswith("imc"):
        with pytest.raises(MmnnError, match="--axes"):
            read_image(path)
        axes = "CYX"
    assert len(list_scenes(path)) == len(SCENES[name])
    for scene, expected in enumerate(SCENES[name]):
        found = open_image(path, axes=axes, scene=scene)
        image, lazy = found.image, open_image(path, axes=axes, scene=scene, lazy=True).image
        assert len(found.notes) == name.startswith("exif")
        assert (image.axes, *image.data.shape) == expected
        assert lazy.lazy == (path.suffix not in (".png", ".jpg"))
        np.testing.assert_array_equal(lazy.read(lazy.whole), image.read(image.whole))


@pytest.mark.parametrize(
    ("name", "scene", "z", "x"),
    [
        ("imagej_zcyx_spots.tif", 0, 0.4, 0.094),
        ("zeiss_multiple_images.czi", 1, 0.3, 0.1956),
        ("nikon_cluster.nd2", 0, 0.5, 0.1678),
        ("leica_wavelength_sweep.lif", 2, 0.5, 0.1048),
    ],
)
def test_spacing(formats, name, scene, z, x):
    image = read_image(formats / name, scene=scene)
    assert image.unit == "µm"
    assert (image.spacing["Z"], image.spacing["X"]) == pytest.approx((z, x), rel=0.01)


def test_pixels_equal_those_of_the_vendor_libraries(formats):
    import liffile
    import nd2
    from pylibCZIrw.czi import open_czi

    def zeiss(path):
        with open_czi(path) as file:
            return [file.read(plane={"Z": z}, scene=1)[..., 0] for z in (0, 1)]

    for name, scene, whole in [
        ("zeiss_multiple_images.czi", 1, zeiss),
        ("nikon_cluster.nd2", 0, nd2.imread),
        ("leica_wavelength_sweep.lif", 2, lambda path: liffile.imread(path, image=2)),
    ]:
        path = str(formats / name)
        np.testing.assert_array_equal(read_image(path, scene=scene).data, whole(path))


def test_the_time_step_of_a_real_nd2_is_the_measured_one(formats):
    image = read_image(formats / "nikon_cluster.nd2")  # it asked for no delay at all
    assert image.spacing["T"] == pytest.approx((21.740 - 0.445) / 2, abs=0.001)
    assert image.channels[0] == "5-FAM/pH 9.0"


@pytest.mark.parametrize("name", [name for name in SCENES if not name.endswith(".zarr")])
def test_half_a_file_is_refused(formats, tmp_path, name):
    content = (formats / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(MmnnError, match="complete"):
        read_image(tmp_path / name, scene=len(SCENES[name]) - 1)


def test_palette_mask(formats):
    assert np.unique(read_mask(formats / "palette_labels.png").data).tolist() == list(range(8))


def test_napari_points(formats):
    image = as_image(np.broadcast_to(0, (60, 256, 256)), "ZYX")
    points, _ = read_points(formats / "napari_points_3d.csv", image, default_class=1)
    truth = np.loadtxt(formats / "napari_points_3d.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(points, truth[:, 1:])


def test_fiji_results_read_once_the_rows_without_coordinates_are_gone(formats, tmp_path):
    path, image = formats / "fiji_results_semicolon.csv", as_image(np.zeros((1024, 1024), "u1"))
    with pytest.raises(MmnnError, match=r"line 4 .* is empty"):
        read_points(path, image, default_class=1)
    lines = [line for line in path.read_text().splitlines() if all(line.split(";")[6:8])]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.warns(MmnnWarning, match="its column Type has several values"):
        points, _ = read_points(tmp_path / "a.csv", image, default_class=1)
    assert (len(points), points[0].tolist()) == (388, [4.722, 435])
