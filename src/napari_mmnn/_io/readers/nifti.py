"""Reading NIfTI volumes on their grid of voxels: the first axis is X, whichever way it points."""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.readers.stored import FileArray, Region, Scene, Steps, Stored, check_length

AXES = "XYZTC"


def scenes(path: Path) -> list[Scene]:
    _load(path)
    return [Scene()]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    volume = _load(path)
    rgb = volume.get_data_dtype().names is not None
    if not 2 <= volume.ndim <= len(AXES):
        raise MmnnError(f"{path} has {volume.ndim} axes: give a volume with 2 to 5.")
    sizes = dict(zip(AXES, volume.shape, strict=False))
    length, time = volume.header.get_xyzt_units()
    steps: Steps = {
        axis: (float(step), time if axis == "T" else length)
        for axis, step in zip(AXES[:4], volume.header.get_zooms(), strict=False)
    }
    if length == "unknown" and all(steps[axis][0] == 1 for axis in "XYZ" if axis in steps):
        steps = {}
    axes, shape = "".join(sizes)[::-1], volume.shape[::-1]
    if rgb:
        axes, shape = axes + "S", (*shape, len(volume.get_data_dtype().names))
    # A part of a compressed file can be reached only by inflating all that comes before it.
    if path.suffix.lower() == ".gz":
        data = _as_numbers(np.asarray(volume.dataobj))
    else:
        size = np.prod(volume.shape, dtype=np.int64) * volume.get_data_dtype().itemsize
        check_length(path, volume.dataobj.offset + int(size))
        dtype = _read(path, (slice(0, 1),) * len(shape)).dtype.newbyteorder("=")
        # nibabel goes by the suffix, which the target of a link may lack.
        data = FileArray(path.absolute(), shape, dtype, _read).pixels(axes, lazy)
    kept = [size > 1 or axis in "YX" for axis, size in zip(axes, shape, strict=True)]
    return Stored(
        data[tuple(slice(None) if keep else 0 for keep in kept)],
        "".join(axis for axis, keep in zip(axes, kept, strict=True) if keep).replace("S", "C"),
        steps,
        rgb=rgb,
    )


def _load(path: Path) -> Any:
    return nibabel.load(path, mmap=False)


def _read(path: Path, region: Region) -> np.ndarray:
    volume = _load(path)
    voxels = _as_numbers(volume.dataobj[region[: volume.ndim][::-1]])
    return voxels[..., region[-1]] if len(region) > volume.ndim else voxels


def _as_numbers(voxels: np.ndarray) -> np.ndarray:
    voxels = voxels.T
    return (
        np.stack([voxels[name] for name in voxels.dtype.names], -1)
        if voxels.dtype.names
        else voxels
    )
