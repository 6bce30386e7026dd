import re

import numpy as np
import pytest
import tifffile
import zarr

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.images import read_image
from napari_mmnn._io.writers.image import write_image

STACK = np.arange(5 * 16 * 20, dtype=np.uint16).reshape(5, 16, 20)


def write_store(path, transform, **more):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array("0", data=STACK[0])
    group.create_array("steps", data=np.array([0.2, 0.3]))
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    datasets = [{"path": "0", "coordinateTransformations": [transform]}]
    group.attrs["multiscales"] = [{"axes": axes, "datasets": datasets, **more}]


def test_an_ome_image_without_pixels_does_not_lend_its_size(tmp_path):
    path = tmp_path / "a.ome.tif"
    with tifffile.TiffWriter(path) as tiff:
        for size in (5, 0.1):
            tiff.write(STACK[0], metadata={"PhysicalSizeX": size, "PhysicalSizeY": size})
    xml = re.sub("<TiffData[^>]*/>", "<MetadataOnly/>", tifffile.tiffcomment(path), count=1)
    tifffile.tiffcomment(path, xml.encode())
    assert read_image(path).spacing == {"Y": 0.1, "X": 0.1}


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_resolution_tags_stand_in_for_silent_metadata(tmp_path, kind):
    options = {"resolution": (2e4, 2e4), "resolutionunit": "CENTIMETER", kind: True}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], **options)
    assert read_image(tmp_path / "a.tif").spacing == {"Y": 0.5, "X": 0.5}


def test_units_as_imagej_escapes_them(tmp_path):
    metadata = {"axes": "TYX", "unit": "\\u00C5", "tunit": "\\u00B5s", "finterval": 3}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(2, 2), metadata=metadata)
    assert read_image(tmp_path / "a.tif").spacing == pytest.approx(
        {"T": 3e-6, "Y": 5e-5, "X": 5e-5}
    )


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.zarr"])
@pytest.mark.parametrize("spacing", [{"Y": 0.2, "X": 0.2}, {"Z": 3}])
def test_an_unknown_step_stays_unknown(tmp_path, name, spacing):
    write_image(tmp_path / name, Image(STACK, "ZYX", spacing, "µm"), labels=True)
    assert read_image(tmp_path / name).spacing == pytest.approx(spacing)


def test_a_scale_in_an_array_of_its_own(tmp_path):
    write_store(tmp_path / "a.zarr", {"type": "scale", "path": "steps"})
    assert read_image(tmp_path / "a.zarr").spacing == {"Y": 0.2, "X": 0.3}


def test_a_later_ome_zarr_is_refused(tmp_path):
    write_store(tmp_path / "a.zarr", {"type": "sequence"}, coordinateSystems=[])
    with pytest.raises(MmnnError, match=r"convert it to 0\.5"):
        read_image(tmp_path / "a.zarr")
