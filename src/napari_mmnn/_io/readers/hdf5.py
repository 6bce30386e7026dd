"""Reading HDF5 files, such as ilastik's. Each dataset that can be an image is a scene."""

import json
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._extras import install_command
from napari_mmnn._image.view import LETTERS
from napari_mmnn._io.readers.stored import FileArray, Region, Scene, Steps, Stored, once_per_file

with suppress(ImportError):
    import hdf5plugin  # noqa: F401  (adds compressions, if the user has it)

# A table of a few columns is no image.
SHORTEST_SIDE = 5
BIG_DATA_VIEWER = re.compile(r"t\d{5}/s\d{2,}/(\d+)/cells")


def opened(path: Path) -> h5py.File:
    """By its path and not as a stream, or HDF5 would not find the other files that it refers to."""
    try:
        # Network drives often refuse HDF5's lock, and reading needs none.
        return h5py.File(path, "r", locking=False)
    except OSError:  # this process may have it open with a lock
        return h5py.File(path, "r")


def scenes(path: Path) -> list[Scene]:
    return [Scene(name) for name in _names(path)]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    name = _names(path)[scene]
    with opened(path) as file:
        dataset = file[name]
        check_filters(dataset, path)
        _check_virtual_sources(dataset, path)
        axes = _axes(dataset)
        dtype = dataset.dtype.newbyteorder("=")
        if BIG_DATA_VIEWER.fullmatch(name) and dtype == np.int16:  # Java has no unsigned type
            axes = "ZYX"
            dtype = np.dtype(np.uint16)
        array = FileArray(path.resolve(), dataset.shape, dtype, partial(_read, name))
        chunks = dataset.chunks
        steps = _steps(dataset)
        notes = unwritten_notes(dataset, path)
    if "?" in axes and steps and len(axes) == 3:
        axes = "ZYX"
    data = array.pixels(axes.replace("?", "Y"), lazy, chunks)
    return Stored(data, axes, steps, image_notes=notes)


def unwritten_notes(dataset: h5py.Dataset, path: Path) -> list[str]:
    """HDF5 gives a fill value for all that was never written, as after a stopped acquisition."""
    if dataset.is_virtual:
        mapped = sum(source.vspace.get_select_npoints() for source in _fixed_sources(dataset))
        is_whole = mapped >= dataset.size or not mapped
    elif dataset.chunks:
        grid = np.ceil(np.divide(dataset.shape, dataset.chunks))
        is_whole = dataset.id.get_num_chunks() >= grid.prod()
    else:
        is_whole = dataset.id.get_storage_size() > 0 or bool(dataset.external)
    if is_whole:
        return []
    return [
        f"Parts of {path} were never written, and read as {dataset.fillvalue:g}: "
        "check that the acquisition was finished."
    ]


def _fixed_sources(dataset: h5py.Dataset) -> list[Any]:
    """The mappings of a virtual dataset. A name with %b stands for any number of files."""
    return [source for source in dataset.virtual_sources() if "%b" not in source.file_name]


def _check_virtual_sources(dataset: h5py.Dataset, path: Path) -> None:
    """A virtual dataset maps other files, and reads as zeros where one of them is missing."""
    if not dataset.is_virtual:
        return
    holder = Path(dataset.file.filename).resolve()
    sources = {(source.file_name, source.dset_name) for source in _fixed_sources(dataset)}
    for file_name, dataset_name in sorted(sources):
        places = [holder.parent / file_name, holder.parent / Path(file_name).name]
        for place in [holder] if file_name == "." else filter(Path.is_file, places):
            with opened(place) as file:
                if dataset_name in file:
                    break
        else:
            raise MmnnError(
                f"{path} is a virtual dataset, and its part {dataset_name} in {file_name} is "
                "missing: put that file beside it."
            )


def check_filters(dataset: h5py.Dataset, path: Path) -> None:
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        if not h5py.h5z.filter_avail(settings.get_filter(index)[0]):
            raise MmnnError(
                f"{path} uses a compression that HDF5 lacks, such as LZ4: "
                f"save it again with gzip, or run: {install_command(['hdf5plugin'])}"
            )


def _read(name: str, path: Path, region: Region) -> np.ndarray:
    with opened(path) as file:
        return file[name][region]


@once_per_file
def _names(path: Path) -> list[str]:
    """The datasets that can be images, with 10 after 9. Links to other files are followed."""
    linked: list[str] = []

    def note_link(name: str, link: object) -> None:
        if isinstance(link, h5py.ExternalLink):
            linked.append(name)

    names: list[str] = []
    with opened(path) as file:
        file.visit(names.append)
        file.visititems_links(note_link)
        images = [name for name in names + linked if _is_image(name, file.get(name))]
    return sorted(images, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(12), name))


def _is_image(name: str, node: object) -> bool:
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "buif" or node.ndim > 5:
        return False
    level = BIG_DATA_VIEWER.fullmatch(name)
    is_coarse_level = level is not None and int(level[1]) > 0
    return sum(size >= SHORTEST_SIDE for size in node.shape or ()) >= 2 and not is_coarse_level


def _axes(dataset: h5py.Dataset) -> str:
    if "axistags" in dataset.attrs:
        names = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    else:
        names = [dimension.label for dimension in dataset.dims]
    axes = "".join(LETTERS.get(name.lower(), "?") for name in names)
    return axes if len(axes) == dataset.ndim else "?" * dataset.ndim


def _steps(dataset: h5py.Dataset) -> Steps:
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
