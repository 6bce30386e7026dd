"""Reading HDF5 files, such as ilastik's. Each dataset that can be an image is a scene."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import LETTERS
from napari_mmnn._io.readers.stored import FileArray, Region, Scene, Steps, Stored, once_per_file

with suppress(ImportError):
    import hdf5plugin  # noqa: F401  (adds compressions, if the user has it)

# A table of a few columns is no image.
SHORTEST_SIDE = 5
BIG_DATA_VIEWER = re.compile(r"t\d{5}/s\d{2,}/(\d+)/cells")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    # Network drives often refuse HDF5's lock, and reading needs none.
    with path.open("rb") as handle, h5py.File(handle, "r") as file:
        yield file


def scenes(path: Path) -> list[Scene]:
    return [Scene(name) for name in _names(path)]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    name = _names(path)[scene]
    with opened(path) as file:
        dataset = file[name]
        check_filters(dataset, path)
        axes, dtype = _axes(dataset), dataset.dtype.newbyteorder("=")
        if BIG_DATA_VIEWER.fullmatch(name) and dtype == np.int16:  # Java has no unsigned type
            axes, dtype = "ZYX", np.dtype(np.uint16)
        array = FileArray(path.resolve(), dataset.shape, dtype, partial(_read, name))
        chunks, steps = dataset.chunks, _steps(dataset)
    if "?" in axes and steps and len(axes) == 3:
        axes = "ZYX"
    return Stored(array.pixels(axes.replace("?", "Y"), lazy, chunks), axes, steps)


def check_filters(dataset: Any, path: Path) -> None:
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        if not h5py.h5z.filter_avail(settings.get_filter(index)[0]):
            raise MmnnError(
                f"{path} uses a compression that HDF5 lacks, such as LZ4: "
                "run pip install hdf5plugin, or save it again with gzip."
            )


def _read(name: str, path: Path, region: Region) -> np.ndarray:
    with opened(path) as file:
        return file[name][region]


@once_per_file
def _names(path: Path) -> list[str]:
    names = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.dtype.kind in "buif" and node.ndim <= 5:
            level = BIG_DATA_VIEWER.fullmatch(name)
            wide = sum(size >= SHORTEST_SIDE for size in node.shape or ())
            if wide >= 2 and not (level and int(level[1])):
                names.append(name)

    with opened(path) as file:
        file.visititems(visit)
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda run: run[0].zfill(12), name))


def _axes(dataset: Any) -> str:
    if "axistags" in dataset.attrs:
        names = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    else:
        names = [dimension.label for dimension in dataset.dims]
    axes = "".join(LETTERS.get(name.lower(), "?") for name in names)
    return axes if len(axes) == dataset.ndim else "?" * dataset.ndim


def _steps(dataset: Any) -> Steps:
    """As Fiji's HDF5 plugin and ilastik state them."""
    sizes = np.ravel(dataset.attrs.get("element_size_um", ())).tolist()
    if len(sizes) in (2, 3):
        return {axis: (size, "µm") for axis, size in zip("XYZ", sizes[::-1], strict=False)}
    if not {"axistags", "axis_units"} <= dataset.attrs.keys():
        return {}
    units = json.loads(dataset.attrs["axis_units"])
    return {
        axis["key"].upper(): (float(axis.get("resolution", 0)), units.get(axis["key"]))
        for axis in json.loads(dataset.attrs["axistags"])["axes"]
    }
