"""Opening a TIFF file: whether it is whole, and which of its series are scenes."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tifffile
from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

from napari_mmnn._io.readers.stored import (
    SIDE_PICTURE,
    Scene,
    once_per_file,
)
from napari_mmnn._io.readers.tiff_instruments import micro_manager_positions
from napari_mmnn._io.readers.tiff_ome import plate_fields

DAMAGE = re.compile(r"invalid page offset|invalid offset to first|corrupted|failed to reshape")
IN_SEVERAL_FILES = ("ome", "mmstack", "ndtiff")
# Micro-Manager's stage positions, and the positions and mosaic tiles of an LSM file.
POSITION_AXES = {"mmstack": "R", "ndtiff": "R", "lsm": "PM"}
ONE_IMAGE = ("svs", "ndpi", "qpi")
MANY_SCENES = 8
_FILTERS_LOCK = threading.Lock()


@dataclass(frozen=True)
class Part:
    """A scene: one of tifffile's series, or one stage position of it."""

    number: int
    series: TiffPageSeries
    position: dict[str, int]

    @property
    def index(self) -> tuple[int | slice, ...]:
        return tuple(self.position.get(axis, slice(None)) for axis in self.series.axes)

    def pages(self) -> list[TiffPage | TiffFrame | None]:
        """Of a series that may lie in several files, with None for a page that is missing."""
        if self.series.kind not in IN_SEVERAL_FILES:
            return []
        numbers = np.arange(len(self.series))
        if self.position:
            outer = self.series.ndim - self.series.keyframe.ndim
            numbers = numbers.reshape(self.series.shape[:outer])[self.index[:outer]]
        pages = [self.series[int(number)] for number in np.ravel(numbers)]
        return [page if page is not None and page.offset else None for page in pages]


@dataclass(frozen=True)
class Contents:
    """An open file. `logged` has what tifffile said of it, and `parts` go with `scenes`."""

    tiff: TiffFile
    logged: list[str]
    parts: list[Part]
    scenes: list[Scene]
    lock: "threading.RLock"

    @property
    def is_plate(self) -> bool:
        return len(self.parts) >= MANY_SCENES


def _parts(tiff: TiffFile) -> list[Part]:
    numbered = list(enumerate(tiff.series))
    # A slide is one image. A level that tifffile does not take for one must not count again.
    if tiff.series[0].kind in ONE_IMAGE:
        numbered = numbered[:1]
    images = [(number, series) for number, series in numbered if not _is_side_picture(series)]
    parts = []
    for number, series in images or numbered:
        axes = [axis for axis in series.axes if axis in POSITION_AXES.get(series.kind, "")]
        sizes = [series.shape[series.axes.index(axis)] for axis in axes]
        for position in np.ndindex(*sizes):
            parts.append(Part(number, series, dict(zip(axes, position, strict=True))))
    # A position whose file is not there is no more a scene than one in a missing OME-TIFF file.
    return [part for part in parts if not part.position or set(part.pages()) != {None}]


def _is_side_picture(series: TiffPageSeries) -> bool:
    page = series.keyframe
    return bool(page.is_reduced or page.is_mask or SIDE_PICTURE.fullmatch(series.name or ""))


def _scenes(tiff: TiffFile, parts: list[Part]) -> list[Scene]:
    # tifffile makes a series of each plane that a program appends to a file.
    forms = {(part.series.shape, part.series.axes, part.series.dtype) for part in parts}
    unnamed = all(part.series.kind == "shaped" and not part.series.name for part in parts)
    may_be_planes = len(parts) > 1 and len(forms) == 1 and unnamed
    position_names = micro_manager_positions(tiff)
    scenes = []
    for part in parts:
        name = _scene_name(part, position_names)
        scene = Scene(name, fields=plate_fields(tiff, part.series), may_be_plane=may_be_planes)
        if pages := [page for page in part.pages() if page is not None]:
            paths = dict.fromkeys(page.parent.filehandle.path for page in pages)
            files = tuple(Path(path).resolve() for path in paths)
            scene = replace(scene, files=files, key=(files[0], "page at", pages[0].offset))
        scenes.append(scene)
    return scenes


def _scene_name(part: Part, position_names: list[str]) -> str:
    position = list(part.position.values())
    if not position:
        return part.series.name or ""
    if position[0] < len(position_names) and position_names[position[0]]:
        return position_names[position[0]]
    return f"position {', '.join(map(str, position))}"


@contextmanager
def opened(path: Path) -> Iterator[Contents]:
    """A plate is parsed once for all its scenes, unless files come or go beside it."""
    path = path.resolve()
    cache = _plate_cache(path)
    folder_changed = path.parent.stat().st_mtime_ns
    if contents := cache.get(folder_changed):
        with contents.lock:
            was_closed = contents.tiff.filehandle.closed
            contents.tiff.filehandle.open()
            try:
                yield contents
            finally:
                if was_closed:
                    contents.tiff.close()
        return
    with _checked(path) as (tiff, logged):
        parts = _parts(tiff)
        contents = Contents(tiff, logged, parts, _scenes(tiff, parts), threading.RLock())
        yield contents
    if contents.is_plate:
        cache.clear()
        cache[folder_changed] = contents


@once_per_file
def _plate_cache(path: Path) -> dict[int, Contents]:
    """The parsed file, by the time at which its folder last changed."""
    return {}


@contextmanager
def _checked(path: Path) -> Iterator[tuple[TiffFile, list[str]]]:
    """tifffile only logs that a file is cut short, and returns the planes that are left."""
    thread = threading.get_ident()
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    # A new list each time, since another thread may be going through the old one.
    with _FILTERS_LOCK:
        logger.filters = [*logger.filters, collect]
    try:
        with tifffile.TiffFile(path) as tiff:
            if not tiff.series or any(map(DAMAGE.search, messages)) or _ends_early(tiff):
                raise ValueError("it is cut short or damaged")
            yield tiff, messages
    finally:
        with _FILTERS_LOCK:
            logger.filters = [other for other in logger.filters if other is not collect]


def _ends_early(tiff: TiffFile) -> bool:
    """The last page points to another. Unlike tifffile's log, this cannot be switched off."""
    if tiff.series[0].kind not in ("generic", "uniform"):  # the others state their size
        return False
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    return (
        int.from_bytes(pointer, "big" if tiff.byteorder == ">" else "little")
        >= tiff.filehandle.size
    )
