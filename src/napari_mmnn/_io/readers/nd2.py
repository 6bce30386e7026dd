"""Reading Nikon ND2 files. Each stage position is a scene."""

import re
import struct
import zlib
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.readers.stored import (
    FileArray,
    Recent,
    Region,
    Scene,
    Steps,
    Stored,
    hex_colour,
    measured_time_step,
    once_per_file,
    stays_on_disk,
)

MISSING = -1
FRAME_AXES = "CYXS"


@dataclass(frozen=True)
class _Contents:
    """`chunks` has each frame's place along the loops, and is None for a legacy file."""

    names: list[str]
    channels: list[Any]
    attributes: Any
    dtype: np.dtype
    loops: dict[str, int]
    chunks: np.ndarray | None


def scenes(path: Path) -> list[Scene]:
    return [Scene(name) for name in _contents(path).names]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    contents = _contents(path)
    data, axes, timing, notes = (
        _legacy(path, scene, lazy)
        if contents.chunks is None
        else _modern(path, contents, scene, lazy)
    )
    return Stored(
        data,
        axes.replace("S", "C"),
        _lengths(contents.channels) | timing,
        channels=[about.channel.name for about in contents.channels],
        colours=[hex_colour(*about.channel.color[:3]) for about in contents.channels],
        rgb="S" in axes,
        notes=notes,
    )


@once_per_file
def _contents(path: Path) -> _Contents:
    with path.open("rb") as handle, nd2.ND2File(handle) as file:
        loop = next((loop for loop in file.experiment if loop.type == "XYPosLoop"), None)
        names = [point.name or "" for point in loop.parameters.points] if loop else []
        loops = {axis: size for axis, size in file.sizes.items() if axis not in FRAME_AXES}
        count = loops.get("P", 1)
        return _Contents(
            names if len(names) == count else [""] * count,
            getattr(file.metadata, "channels", None) or [],
            file.attributes,
            np.dtype(file.dtype),
            loops,
            None if file.is_legacy else _frame_chunks(path, tuple(loops.values())),
        )


def _lengths(channels: list[Any]) -> Steps:
    if not channels:
        return {}
    volume = channels[0].volume
    stated = zip("XYZ", volume.axesCalibrated, volume.axesCalibration, strict=True)
    return {axis: (step, "µm") for axis, known, step in stated if known}


def _legacy(path: Path, scene: int, lazy: bool) -> tuple[Any, str, Steps, list[str]]:
    """The JPEG 2000 files of the first versions, for which the library gives no times."""
    # Once the file is closed, each block opens it again under the library's lock.
    with nd2.ND2File(path.resolve()) as file:
        data, axes = file.to_dask(wrapper=False), "".join(file.sizes)
    data = data[tuple(scene if axis == "P" else slice(None) for axis in axes)]
    if not stays_on_disk(data.shape, data.dtype, lazy):
        data = data.compute(scheduler="synchronous")
    return data, axes.replace("P", ""), {}, []


def _modern(
    path: Path, contents: _Contents, scene: int, lazy: bool
) -> tuple[Any, str, Steps, list[str]]:
    about, loops, dtype, notes = contents.attributes, contents.loops, contents.dtype, []
    if about.compressionType == "lossy":
        raise MmnnError(f"{path} has lossy compression: save it again in NIS-Elements without.")
    chunks: Any = contents.chunks
    chunks = chunks[(*(scene if axis == "P" else slice(None) for axis in loops), ...)]
    axes = "".join(loops).replace("P", "")
    if (chunks == MISSING).all():
        raise MmnnError(f"No frame of scene {scene} of {path} was taken: choose another scene.")
    timing: Steps = {}
    if "T" in axes:
        by_time = np.moveaxis(chunks, axes.index("T"), 0).reshape(loops["T"], -1)
        taken = int(np.flatnonzero((by_time != MISSING).any(axis=1))[-1]) + 1
        if taken < loops["T"]:
            chunks = chunks.take(range(taken), axes.index("T"))
            notes.append(f"{path} was stopped after {taken} of its {loops['T']} time points.")
        timing, uneven = measured_time_step(_times(path, by_time[:taken, 0]), path)
        notes += uneven
    if missing := np.count_nonzero(chunks == MISSING):
        notes.append(f"{missing} frame(s) of {path} were never taken, and read as zeros.")
    samples = 3 if about.componentCount == 3 * (about.channelCount or 1) else 1
    shape = (about.componentCount // samples, about.heightPx, about.widthPx, samples)
    pixel = about.componentCount * dtype.itemsize
    row = about.widthBytes or about.widthPx * pixel
    strides = (samples * dtype.itemsize, row, pixel, dtype.itemsize)
    frames = _Frames(chunks, shape, dtype, strides, about.compressionType == "lossless")
    axes += "".join(a for a, size in zip(FRAME_AXES, shape, strict=True) if size > 1 or a in "YX")
    kept = [size for a, size in zip(FRAME_AXES, shape, strict=True) if a in axes]
    array = FileArray(path.resolve(), (*chunks.shape, *kept), dtype, frames)
    # Channels lie side by side in a frame, so a block has them all.
    steps = [size if axis == "C" else 1 for axis, size in zip(axes, array.shape, strict=True)]
    return array.pixels(axes, lazy, steps), axes, timing, notes


def _frame_chunks(path: Path, loops: tuple[int, ...]) -> np.ndarray:
    """Where each frame lies. The library does not tell, and gives zeros for one that is missing."""
    with path.open("rb") as file:
        file.seek(-8, 2)
        file.seek(int.from_bytes(file.read(8), "little"))
        index = file.read()
    chunks = np.full(loops, MISSING, np.int64)
    for number, place in re.findall(rb"ImageDataSeq\|(\d+)!(.{8})", index, re.DOTALL):
        if int(number) < chunks.size:
            chunks.flat[int(number)] = int.from_bytes(place, "little")
    return chunks


def _frame_bytes(path: Path, chunk: int) -> np.ndarray:
    """A view of the file: the frame's time in milliseconds, then its pixels."""
    file = np.memmap(path, np.uint8, "r")[chunk:].view(np.ndarray)
    name, size = struct.unpack("<4xIQ", file[:16].tobytes())
    return file[16 + name : 16 + name + size]


def _times(path: Path, chunks: np.ndarray) -> list[float | None]:
    return [
        None if at == MISSING else struct.unpack("<d", _frame_bytes(path, at)[:8].data)[0] / 1000
        for at in chunks.tolist()
    ]


@dataclass(frozen=True, eq=False)
class _Frames:
    """`shape` and `strides` are those of a frame along C, Y, X and its RGB samples."""

    chunks: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype
    strides: tuple[int, ...]
    zipped: bool
    recent: Recent = field(default_factory=Recent)

    def __call__(self, path: Path, region: Region) -> np.ndarray:
        outer, inner = region[: self.chunks.ndim], region[self.chunks.ndim :]
        pixels = np.zeros([part.stop - part.start for part in region], self.dtype)
        kept = (slice(None) if self.shape[0] > 1 else 0, ..., 0 if self.shape[3] == 1 else slice(3))
        for index, chunk in np.ndenumerate(self.chunks[outer]):
            if chunk != MISSING:
                raw = _frame_bytes(path, chunk)[8:]
                if self.zipped:
                    (raw,) = self.recent.get(chunk, partial(_inflated, raw))
                frame = np.ndarray(self.shape, self.dtype, raw, 0, self.strides)
                pixels[index] = frame[..., ::-1][kept][inner]  # from BGR
        return pixels


def _inflated(raw: np.ndarray) -> tuple[np.ndarray]:
    return (np.frombuffer(zlib.decompress(raw.data), np.uint8),)
