"""Reading a folder with one file for each slice or frame."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.formats import is_image_path
from napari_mmnn._io.marks import is_result
from napari_mmnn._io.readers.stored import Scene, Stored
from napari_mmnn._io.stacks import stack_files


def scenes(path: Path) -> list[Scene]:
    return [Scene(path.resolve().name, tuple(file.resolve() for file in _files(path)))]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    return _stack(path, lazy, as_ids=False)


def read_ids(path: Path) -> Stored:
    return _stack(path, False, as_ids=True)


def _stack(folder: Path, lazy: bool, as_ids: bool) -> Stored:
    files = _files(folder)
    gaps = _gaps(folder, files)
    # The names do not say whether the files are slices, time points or channels.
    stored = stack_files(files, {"?": len(files)}, lazy, as_ids=as_ids)
    return replace(stored, notes=[*stored.notes, *gaps])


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
