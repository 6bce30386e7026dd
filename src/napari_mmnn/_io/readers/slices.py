"""Reading a folder with one file for each slice or frame."""

import re
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.formats import is_image_path, reader_for
from napari_mmnn._io.marks import is_result
from napari_mmnn._io.readers.stored import FileArray, Recent, Region, Scene, Stored, reading


def scenes(path: Path) -> list[Scene]:
    return [Scene(path.resolve().name, tuple(file.resolve() for file in _files(path)))]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    return _stack(path, lazy, ids=False)


def read_ids(path: Path) -> Stored:
    return _stack(path, False, ids=True)


def _stack(folder: Path, lazy: bool, ids: bool) -> Stored:
    files = _files(folder)
    first = _one(files[0], ids)
    shape, dtype = tuple(first.data.shape), np.dtype(first.data.dtype).newbyteorder("=")
    read = _Slices(tuple(file.name for file in files), shape, dtype, ids)
    array = FileArray(folder.resolve(), (len(files), *shape), dtype, read)
    # A picture is decoded whole for any part of it, so each is one block.
    chunks = (1, *shape) if isinstance(first.data, np.ndarray) else (1, *first.data.chunksize)
    # What one slice says of the distance to the next is a program's default.
    steps = {axis: step for axis, step in first.steps.items() if axis in first.axes}
    return replace(
        first,
        data=array.pixels("?" + first.axes, lazy, chunks),
        axes="?" + first.axes,
        steps=steps,
        notes=[*first.notes, *_gaps(folder, files)],
        coarser=tuple,
    )


def _files(folder: Path) -> list[Path]:
    """In the order of their numbers, so that 10 comes after 9."""
    files = [
        file
        for file in folder.iterdir()
        if file.is_file() and is_image_path(file) and not file.name.startswith(".")
    ]
    if not files:
        raise MmnnError(f"There is no image in the folder {folder}: check the path.")
    if len(set(map(_pattern, files))) > 1:
        files = [file for file in files if not is_result(file)] or files
    return sorted(files, key=lambda file: (_numbers(file), file.name))


def _numbers(file: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", file.stem)]


def _pattern(file: Path) -> str:
    return re.sub(r"\d+", "0", file.stem).casefold()


def _gaps(folder: Path, files: list[Path]) -> list[str]:
    """Refuses files that are not one series, and tells of a series with some missing."""
    other = next((file for file in files if _pattern(file) != _pattern(files[0])), None)
    if other:
        raise MmnnError(
            f"The files in {folder} are not the slices of one stack, as {files[0].name} and "
            f"{other.name} differ in more than a number: keep one series in the folder."
        )
    for before, after in pairwise(files):
        if _numbers(before) == _numbers(after):
            raise MmnnError(
                f"{before.name} and {after.name} in {folder} have the same number: "
                "keep one file for each slice."
            )
    columns = zip(*map(_numbers, files), strict=True)
    counters = [column for column in columns if len(set(column)) > 1]
    if any(len(set(column)) < len(files) for column in counters):
        raise MmnnError(
            f"The names in {folder} count along several axes, from {files[0].name} to "
            f"{files[-1].name}: keep one series in the folder, or save it as a hyperstack."
        )
    strides = [after - before for before, after in pairwise(counters[0] if counters else ())]
    at = next((index for index, stride in enumerate(strides) if stride != min(strides)), None)
    if at is None:
        return []
    return [
        f"The numbers in {folder} jump from {files[at].name} to {files[at + 1].name}: "
        "check that no slice is missing."
    ]


def _one(file: Path, ids: bool, lazy: bool = False) -> Stored:
    with reading(file):
        reader = reader_for(file)
        if ids and hasattr(reader, "read_ids"):
            return reader.read_ids(file)
        if len(reader.scenes(file)) > 1:
            raise MmnnError(f"{file} holds several scenes, so it is no slice: open it by itself.")
        return reader.read_scene(file, 0, lazy)


@dataclass(frozen=True)
class _Slices:
    names: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    ids: bool
    recent: Recent = field(default_factory=Recent)

    def _in_part(self, file: Path) -> tuple[Any]:
        return (_one(file, self.ids, lazy=True).data,)

    def __call__(self, folder: Path, region: Region) -> np.ndarray:
        pixels = np.empty([part.stop - part.start for part in region], self.dtype)
        for index, name in enumerate(self.names[region[0]]):
            if pixels.shape[1:] == self.shape:
                data = _one(folder / name, self.ids).data
            else:
                (data,) = self.recent.get(name, partial(self._in_part, folder / name))
            if (data.shape, data.dtype.newbyteorder("=")) != (self.shape, self.dtype):
                raise MmnnError(
                    f"{folder / name} is {data.dtype} of shape {data.shape}, but {self.names[0]} "
                    f"is {self.dtype} of shape {self.shape}: keep one series in the folder."
                )
            part = data[region[1:]]
            pixels[index] = part.compute(scheduler="synchronous") if hasattr(part, "dask") else part
        return pixels
