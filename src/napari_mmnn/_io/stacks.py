"""Several files as one image: a folder of slices, or one file for each channel."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Array
from napari_mmnn._io.formats import reader_for
from napari_mmnn._io.readers.stored import FileArray, Recent, Region, Stored, reading


def stack_files(
    files: Sequence[Path],
    sizes: Mapping[str, int],
    lazy: bool,
    scene: int | None = None,
    as_ids: bool = False,
) -> Stored:
    """Stacks the files along new first axes, whose letters and lengths are in `sizes`.

    The last of these axes runs fastest through `files`. With `as_ids` they are read as masks.
    """
    first = _read_file(files[0], scene, as_ids, lazy=True)
    for axis in sizes:
        if axis in "TZ" and axis in first.axes:
            raise MmnnError(
                f"{files[0]} has a {axis} axis of its own, so the files cannot be stacked along "
                f"{axis}: give the field {{{axis.lower()}}} of the name pattern another name."
            )
    # Channels may differ in their type, so the first file of each is looked at.
    files_per_channel = len(files) // sizes.get("C", 1)
    others = {
        file: _read_file(file, scene, as_ids, lazy=True)
        for file in files[files_per_channel::files_per_channel]
    }
    dtype = np.result_type(first.data.dtype, *(other.data.dtype for other in others.values()))
    notes = list(first.notes)
    reader = _Files(
        np.array([file.absolute() for file in files], object).reshape(tuple(sizes.values())),
        tuple(first.data.shape),
        dtype.newbyteorder("="),
        "C" in sizes,
        scene,
        as_ids,
    )
    for file, other in others.items():
        reader.check(file, other.data)
        notes += other.notes
        if not _same_pixel_size(first, other):
            notes.append(
                f"{file.name} and {files[0].name} state different pixel sizes. That of "
                f"{files[0].name} is used: check that they are channels of one image."
            )

    axes = "".join(sizes) + first.axes
    array = FileArray(files[0].absolute(), (*sizes.values(), *reader.shape), reader.dtype, reader)
    # A picture is decoded whole for any part of it, so each is one block.
    file_chunks = getattr(first.data, "chunksize", reader.shape)
    return replace(
        first,
        data=array.pixels(axes, lazy, (*[1] * len(sizes), *file_chunks)),
        axes=axes,
        # What one slice says of the distance to the next is only a program's default.
        steps={axis: step for axis, step in first.steps.items() if axis in first.axes},
        notes=notes,
        coarser=tuple,
    )


def stack_scenes(path: Path, count: int, lazy: bool) -> Stored:
    """Stacks all scenes of a file, which have one shape, along a new first axis with no name."""
    first = _read_file(path, 0, as_ids=False, lazy=True)
    axes = "?" + first.axes
    dtype = np.dtype(first.data.dtype).newbyteorder("=")
    array = FileArray(path.resolve(), (count, *first.data.shape), dtype, _read_scenes)
    return replace(first, data=array.pixels(axes, lazy), axes=axes, coarser=tuple)


def _read_scenes(path: Path, region: Region) -> np.ndarray:
    scenes = range(region[0].start, region[0].stop)
    parts = [_read_file(path, scene, as_ids=False, lazy=True).data[region[1:]] for scene in scenes]
    return np.stack([part.compute(scheduler="synchronous") for part in parts])


def _same_pixel_size(first: Stored, other: Stored) -> bool:
    step, unit = first.steps.get("X", (0, None))
    other_step, other_unit = other.steps.get("X", (0, None))
    return unit == other_unit and math.isclose(step, other_step, rel_tol=1e-3)


def _read_file(file: Path, scene: int | None, as_ids: bool, lazy: bool) -> Stored:
    with reading(file):
        reader = reader_for(file)
        if as_ids and hasattr(reader, "read_ids"):
            return reader.read_ids(file)
        if scene is None and len(reader.scenes(file)) > 1:
            raise MmnnError(f"{file} holds several scenes, so it is no slice: open it by itself.")
        return reader.read_scene(file, scene or 0, lazy)


@dataclass(frozen=True, eq=False)
class _Files:
    """Reads a region from the files that it touches. `shape` is that of one file."""

    paths: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype
    types_may_differ: bool
    scene: int | None
    as_ids: bool
    recent: Recent = field(default_factory=Recent)

    def __call__(self, _first_file: Path, region: Region) -> np.ndarray:
        among_files = region[: self.paths.ndim]
        in_file = region[self.paths.ndim :]
        pixels = np.empty([span.stop - span.start for span in region], self.dtype)
        for index, file in np.ndenumerate(self.paths[among_files]):
            if pixels.shape[self.paths.ndim :] == self.shape:
                data = _read_file(file, self.scene, self.as_ids, lazy=False).data
            else:
                (data,) = self.recent.get(file, partial(self._open, file))
            self.check(file, data)
            part = data[in_file]
            pixels[index] = part.compute(scheduler="synchronous") if hasattr(part, "dask") else part
        return pixels

    def check(self, file: Path, data: Array) -> None:
        dtype = np.dtype(data.dtype).newbyteorder("=")
        fits = np.can_cast(dtype, self.dtype) if self.types_may_differ else dtype == self.dtype
        if tuple(data.shape) != self.shape or not fits:
            raise MmnnError(
                f"{file} is {data.dtype} of shape {data.shape}, but {self.paths.flat[0].name} is "
                f"{self.dtype} of shape {self.shape}, so they are not parts of one image: keep one "
                "series in the folder."
            )

    def _open(self, file: Path) -> tuple[Array]:
        return (_read_file(file, self.scene, self.as_ids, lazy=True).data,)
