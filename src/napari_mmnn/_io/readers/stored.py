"""What the readers of all formats share: their result, units, errors and lazy arrays."""

import math
import re
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Array, as_dask

LARGE_BYTES = 256 * 2**20
BLOCK_SIDE = 1024
RECENT_BYTES = 64 * 2**20

Parsed = TypeVar("Parsed")
Region = tuple[slice, ...]
Steps = dict[str, tuple[float, str | None]]

# What converters call the pictures that a slide scanner takes beside the slide itself.
SIDE_PICTURE = re.compile(r"(label|macro|map|overview|thumbnail)( image)?", re.IGNORECASE)

MICROMETRES = {
    **dict.fromkeys(["å", "angstrom"], 1e-4),
    **dict.fromkeys(["pm", "picometer"], 1e-6),
    **dict.fromkeys(["nm", "nanometer", "nanometers"], 1e-3),
    **dict.fromkeys(["um", "µm", "μm", "micron", "microns", "micrometer", "micrometers"], 1.0),
    **dict.fromkeys(["micrometre", "micrometres"], 1.0),
    **dict.fromkeys(["mm", "millimeter"], 1e3),
    **dict.fromkeys(["cm", "centimeter"], 1e4),
    **dict.fromkeys(["m", "meter"], 1e6),
    **dict.fromkeys(["in", "inch"], 25400.0),
}
SECONDS = {
    **dict.fromkeys(["ns", "nanosecond"], 1e-9),
    **dict.fromkeys(["us", "usec", "µs", "μs", "microsecond"], 1e-6),
    **dict.fromkeys(["ms", "msec", "millisecond"], 1e-3),
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1.0),
    "ks": 1e3,
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
}


@dataclass(frozen=True)
class Scene:
    """One image of a file.

    `files` hold its pixels, and `key` is equal where two paths lead to the same pixels. A reader
    leaves both out for a scene that lies in the file that was opened. `fields` are what a plate's
    metadata says of it, such as its well and site. `may_be_plane` marks an unnamed image that is
    shaped like all the others of its file, so that they may really be one stack.
    """

    name: str = ""
    files: tuple[Path, ...] = ()
    key: Hashable = None
    fields: Mapping[str, str] = field(default_factory=dict, hash=False)
    may_be_plane: bool = False


@dataclass(frozen=True)
class Stored:
    """One scene as its file describes it.

    Attributes
    ----------
    axes
        A letter for each axis of `data`. C stands for every kind of channel, so it may come twice.
        Any letter but T, C, Z, Y and X means that the file does not say.
    steps, origin
        A value and its unit for each calibrated axis, and the first pixel's place in those units.
    channels, colours
        Names, and colours as "#rrggbb". Either may hold "" for a channel that has none.
    rgb
        Whether the last C holds red, green and blue.
    notes, image_notes, axes_notes
        Warnings for the user. `image_notes` do not hold for a mask, and `axes_notes` do not hold
        if the user gives the axes.
    stored_offset
        How much higher the numbers in the file are than the values in `data`.
    coarser
        Gives the other levels of a pyramid, as lazy arrays with the same axes.
    """

    data: Array
    axes: str
    steps: Mapping[str, tuple[float, str | None]] = field(default_factory=dict)
    origin: Mapping[str, float] = field(default_factory=dict)
    channels: Sequence[str] = ()
    colours: Sequence[str] = ()
    rgb: bool = False
    notes: Sequence[str] = ()
    image_notes: Sequence[str] = ()
    axes_notes: Sequence[str] = ()
    stored_offset: int = 0
    coarser: Callable[[], Sequence[Array]] = tuple


def hex_colour(red: float, green: float, blue: float) -> str:
    """From values between 0 and 255."""
    return "#" + "".join(f"{round(float(value)):02x}" for value in (red, green, blue))


def rotation_note(path: Path, orientation: int) -> list[str]:
    """Orientations 2 to 8 of EXIF and TIFF ask a viewer to turn or mirror the picture."""
    if orientation not in range(2, 9):
        return []
    return [
        f"{path} has an EXIF rotation (orientation {orientation}), which napari and mmnn do not "
        "apply: points and masks drawn in a program that does will not fit. Save the picture "
        "upright first."
    ]


def unscanned_value(dtype: np.dtype, rgb: bool) -> int:
    """Where a slide scanner did not look there is glass, and black would pass for tissue."""
    return 255 if rgb and dtype == np.uint8 else 0


def unscanned_note(path: Path, value: int) -> str:
    return (
        f"Parts of {path} were not scanned, and read as {'white' if value else 'zeros'}: "
        "measure fractions inside a region, or relative to the tissue."
    )


def measured_time_step(times: Sequence[float | None], path: Path) -> tuple[Steps, list[str]]:
    """The frame interval, from the time in seconds at which each frame was taken.

    There is none if a frame is more than half an interval away from even spacing.
    """
    known = np.array([(frame, time) for frame, time in enumerate(times) if time is not None])
    if len(known) < 2 or not known[-1, 1] > known[0, 1]:
        return {}, []
    frames, elapsed = (known - known[0]).T
    step = elapsed[-1] / frames[-1]
    if np.abs(elapsed - frames * step).max() <= step / 2:
        return {"T": (float(step), "s")}, []
    return {}, [f"The time points of {path} are unevenly spaced, so they are given by number only."]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Decoders raise errors of every type for a damaged file; the user needs one sentence."""
    try:
        yield
    except (MmnnError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise MmnnError(f"Cannot read {path}: ask for permission to read it.") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__
        raise MmnnError(
            f"Cannot read {path} ({detail}): check that it is a complete {path.suffix} file."
        ) from error


def once_per_file(parse: Callable[[Path], Parsed]) -> Callable[[Path], Parsed]:
    """Keeps what was parsed until the file changes, since each of a plate's scenes needs it."""

    @lru_cache(maxsize=4)
    def kept(path: Path, stamp: tuple[int, ...]) -> Parsed:
        return parse(path)

    @wraps(parse)
    def current(path: Path) -> Parsed:
        about = path.stat()
        return kept(path.resolve(), (about.st_mtime_ns, about.st_size, about.st_ino))

    return current


def check_length(path: Path, end: int) -> None:
    if end > path.stat().st_size:
        raise ValueError("it is cut short")


def stays_on_disk(shape: Sequence[int], dtype: Any, lazy: bool) -> bool:
    return lazy or math.prod(shape) * np.dtype(dtype).itemsize > LARGE_BYTES


class Recent:
    """The last few decoded blocks of one array, for the next tiles. A worker's copy is empty."""

    def __init__(self) -> None:
        self._held: dict[Hashable, tuple[Any, ...]] = {}
        self._bytes = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, ()

    def get(self, key: Hashable, decode: Callable[[], tuple[Any, ...]]) -> Any:
        """`decode` gives the pixels, and anything that goes with them."""
        with self._lock:
            if key in self._held:
                self._held[key] = self._held.pop(key)
                return self._held[key]
        block = decode()
        with self._lock:
            if self._held.setdefault(key, block) is block:
                self._bytes += block[0].nbytes
            while self._bytes > RECENT_BYTES and len(self._held) > 1:
                self._bytes -= self._held.pop(next(iter(self._held)))[0].nbytes
        return block


@dataclass(frozen=True, eq=False)
class FileArray:
    """An array that holds no open file, so threads can share it and workers can receive it."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Path, Region], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        """dask folds later indices into a block's, so that no more is read than was asked for."""
        region, sizes = [], iter(self.shape)
        rest: list[Any] = []
        for part in index:
            if part is not None:
                span, part = _narrowed(part, next(sizes))
                region.append(span)
            rest.append(part)
        region += [slice(0, size) for size in sizes]
        with reading(self.path):
            return np.asarray(self.read(self.path, tuple(region)), self.dtype)[tuple(rest)]

    def as_dask(self, axes: str, stored_chunks: Sequence[int] | None = None) -> Any:
        """Blocks hold whole stored chunks, so that none is decoded twice for one block."""
        chunks = tuple(
            -1 if axis == "S" else step * max(1, BLOCK_SIDE // step) if axis in "YX" else step
            for axis, step in zip(axes, stored_chunks or [1] * self.ndim, strict=True)
        )
        return as_dask(self, chunks)

    def pixels(self, axes: str, lazy: bool, stored_chunks: Sequence[int] | None = None) -> Any:
        """In memory, unless the array is large or `lazy` is set."""
        if stays_on_disk(self.shape, self.dtype, lazy):
            return self.as_dask(axes, stored_chunks)
        return self[()]


def _narrowed(index: Any, size: int) -> tuple[slice, Any]:
    """The span that an index touches along one axis, and the same index within that span."""
    picked = np.arange(*index.indices(size)) if isinstance(index, slice) else np.arange(size)[index]
    if not picked.size:
        return slice(0, 1), slice(0)
    span = slice(int(picked.min()), int(picked.max()) + 1)
    return span, slice(None, None, index.step) if isinstance(index, slice) else picked - span.start


@dataclass(frozen=True)
class RawPixels:
    """Reads regions of uncompressed pixels, which lie in one run unless `strides` says how."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    strides: tuple[int, ...] | None = None

    def __call__(self, path: Path, region: Region) -> np.ndarray:
        file = np.memmap(path, np.uint8, "r")
        return np.array(np.ndarray(self.shape, self.dtype, file, self.offset, self.strides)[region])
