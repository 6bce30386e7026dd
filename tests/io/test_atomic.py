"""Windows's refusals are simulated here; the workflow in .github meets the real ones."""

from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
from vendor_files import czi_block, write_czi, write_nd2

from napari_mmnn import _atomic, read
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import as_image
from napari_mmnn._io.writers.image import write_image

PLANE = np.arange(600, dtype=np.uint16).reshape(20, 30)


@pytest.mark.parametrize(("refusals", "left"), [(2, "new"), (99, "old")])
def test_a_file_that_is_open_elsewhere(tmp_path, monkeypatch, refusals, left):
    path, replace, tries = tmp_path / "counts.csv", Path.replace, iter(range(99))

    def held(source, target):
        if next(tries) < refusals:
            error = PermissionError(13, "Access is denied")
            error.winerror = 32
            raise error
        return replace(source, target)

    path.write_text("old")
    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(_atomic, "PAUSES", (0, 0, 0))
    if left == "old":
        with pytest.raises(MmnnError, match="open in another program"):
            _atomic.write_text(path, "new")
    else:
        _atomic.write_text(path, "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == [left]


def test_the_long_form_of_windows_paths():
    deep = "\\".join(["folder"] * 30)
    assert _atomic.windows_form("C:\\a\\b.tif") == "C:\\a\\b.tif"
    assert _atomic.windows_form(f"C:\\x\\..\\{deep}/b") == f"\\\\?\\C:\\{deep}\\b"
    assert _atomic.windows_form(f"\\\\lab\\data\\{deep}") == f"\\\\?\\UNC\\lab\\data\\{deep}"


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_a_result_at_a_long_path(tmp_path, suffix):
    path = tmp_path.joinpath(*["an experiment with a long name"] * 9, "a" * 240 + suffix)
    for _ in range(2):
        write_image(path, as_image(PLANE), labels=True)
    np.testing.assert_array_equal(read(path).data, PLANE)


@pytest.mark.parametrize("name", ["plain.tif", "tiled.tif", "a.czi", "a.nd2"])
def test_a_lazy_image_holds_no_file_open(tmp_path, name):
    """Windows could neither replace nor delete it."""
    path = tmp_path / name
    if path.suffix == ".tif":
        tifffile.imwrite(path, PLANE, tile=(16, 16) if name == "tiled.tif" else None)
    else:
        write_czi(path, [czi_block(PLANE)]) if name == "a.czi" else write_nd2(
            path, [PLANE[..., None]]
        )
    image, process = read(path, lazy=True), psutil.Process()
    np.testing.assert_array_equal(image.read(image.whole).squeeze(), PLANE)
    mapped = process.memory_maps() if psutil.LINUX else []
    assert not [held for held in (*process.open_files(), *mapped) if name in held.path]
