"""Reading Imaris files: HDF5 with a dataset for each level, time point and channel."""

from datetime import datetime
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.readers.hdf5 import check_filters, opened
from napari_mmnn._io.readers.stored import (
    FileArray,
    Region,
    Scene,
    Steps,
    Stored,
    hex_colour,
    measured_time_step,
)

AXES = "TCZYX"


def scenes(path: Path) -> list[Scene]:
    with path.open("rb") as file:
        if file.read(2) in (b"II", b"MM"):
            raise MmnnError(f"{path} is in the format of Imaris 3: save it again in Imaris.")
    with opened(path) as file:
        return [Scene()] if "DataSet/ResolutionLevel 0" in file else []


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    with opened(path) as file:
        levels = [_level(path, file, level) for level in range(len(file["DataSet"]))]
        sizes = dict(zip(AXES, levels[0][0].shape, strict=True))
        channels = [f"DataSetInfo/Channel {index}" for index in range(sizes["C"])]
        names = [_text(file, channel, "Name") for channel in channels]
        colours = [_colour(_text(file, channel, "Color")) for channel in channels]
        steps = _lengths(file, sizes)
        times = [_time(file, index) for index in range(sizes["T"])]
    timing, notes = measured_time_step(times, path)
    axes = "".join(axis for axis in AXES if sizes[axis] > 1 or axis in "YX")
    kept = tuple(slice(None) if axis in axes else 0 for axis in AXES)
    return Stored(
        levels[0][0].pixels(AXES, lazy, levels[0][1])[kept],
        axes,
        steps | timing,
        channels=["" if name == "(name not specified)" else name for name in names],
        colours=colours,
        notes=notes,
        coarser=lambda: [array.as_dask(AXES, chunks)[kept] for array, chunks in levels[1:]],
    )


def _level(path: Path, file: h5py.File, level: int) -> tuple[FileArray, tuple[int, ...]]:
    name = f"DataSet/ResolutionLevel {level}"
    first = f"{name}/TimePoint 0/Channel 0"
    data = file[first]["Data"]
    check_filters(data, path)
    # The dataset is padded to whole chunks.
    sides = (int(_text(file, first, f"ImageSize{axis}")) for axis in "ZYX")
    shape = (len(file[name]), len(file[name]["TimePoint 0"]), *sides)
    array = FileArray(path.resolve(), shape, data.dtype, partial(_read, name))
    return array, (1, 1, *(data.chunks or (1, 1, 1)))


def _read(level: str, path: Path, region: Region) -> np.ndarray:
    times, channels = (range(part.start, part.stop) for part in region[:2])
    with opened(path) as file:
        names = [[f"{level}/TimePoint {t}/Channel {c}/Data" for c in channels] for t in times]
        return np.array([[file[name][region[2:]] for name in row] for row in names])


def _text(file: h5py.File, group: str, key: str) -> str:
    """Imaris stores every value as an array of single characters."""
    value = file[group].attrs.get(key, b"") if group in file else b""
    raw = value.encode() if isinstance(value, str) else np.asarray(value).tobytes()
    try:
        return raw.decode().strip("\0 ")
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip("\0 ")


def _colour(text: str) -> str:
    parts = text.split()
    return hex_colour(*(255 * float(part) for part in parts)) if len(parts) == 3 else ""


def _lengths(file: h5py.File, sizes: dict[str, int]) -> Steps:
    """The extents run from the first voxel's near face to the last one's far face."""
    steps: Steps = {}
    unit = _text(file, "DataSetInfo/Image", "Unit") or "µm"
    for index, axis in enumerate("XYZ"):
        ends = [_text(file, "DataSetInfo/Image", f"Ext{end}{index}") for end in ("Min", "Max")]
        if all(ends):
            steps[axis] = (abs(float(ends[1]) - float(ends[0])) / sizes[axis], unit)
    return steps


def _time(file: h5py.File, index: int) -> float | None:
    try:
        taken = datetime.fromisoformat(_text(file, "DataSetInfo/TimeInfo", f"TimePoint{index + 1}"))
    except ValueError:
        return None
    return (taken.replace(tzinfo=None) - datetime.min).total_seconds()
