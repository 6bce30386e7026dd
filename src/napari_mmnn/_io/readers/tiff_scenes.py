"""Opening a TIFF file: whether it is whole, and which of its series are scenes."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_mmnn._io.readers.stored import (
    SIDE_PICTURE,
    Scene,
    once_per_file,
)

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
    series: Any
    position: dict[str, int]

    @property
    def index(self) -> tuple[Any, ...]:
        return tuple(self.position.get(axis, slice(None)) for axis in self.series.axes)

    def pages(self) -> list[Any]:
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
    tiff: Any
    logged: list[str]
    parts: list[Part]
    scenes: list[Scene]
    lock: Any

    @property
    def is_plate(self) -> bool:
        return len(self.parts) >= MANY_SCENES


def _parts(tiff: Any) -> list[Part]:
    every = list(enumerate(tiff.series))
    # A slide is one image. A level that tifffile does not take for one must not count again.
    if every[0][1].kind in ONE_IMAGE:
        every = every[:1]
    parts = []
    for number, series in [pair for pair in every if not _is_side_picture(pair[1])] or every:
        axes = [axis for axis in series.axes if axis in POSITION_AXES.get(series.kind, "")]
        for at in np.ndindex(*(series.shape[series.axes.index(axis)] for axis in axes)):
            parts.append(Part(number, series, dict(zip(axes, at, strict=True))))
    # A position whose file is not there is no more a scene than one in a missing OME-TIFF file.
    return [p for p in parts if not p.position or set(p.pages()) != {None}]


def _is_side_picture(series: Any) -> bool:
    page = series.keyframe
    return bool(page.is_reduced or page.is_mask or SIDE_PICTURE.fullmatch(series.name or ""))


def _scene(part: Part) -> Scene:
    places = ", ".join(map(str, part.position.values()))
    name = f"position {places}" if places else part.series.name or ""
    pages = [page for page in part.pages() if page is not None]
    if not pages:
        return Scene(name)
    paths = dict.fromkeys(page.parent.filehandle.path for page in pages)
    files = tuple(Path(path).resolve() for path in paths)
    return Scene(name, files, (files[0], "page at", pages[0].offset))


@contextmanager
def opened(path: Path) -> Iterator[Contents]:
    """A plate is parsed once for all its scenes, unless files come or go beside it."""
    path = path.resolve()
    kept, folder = _plate(path), path.parent.stat().st_mtime_ns
    if contents := kept.get(folder):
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
        contents = Contents(tiff, logged, parts, list(map(_scene, parts)), threading.RLock())
        yield contents
    if contents.is_plate:
        kept.clear()
        kept[folder] = contents


@once_per_file
def _plate(path: Path) -> dict[int, Contents]:
    return {}


@contextmanager
def _checked(path: Path) -> Iterator[tuple[Any, list[str]]]:
    """tifffile only logs that a file is cut short, and returns the planes that are left."""
    thread, messages = threading.get_ident(), []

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


def _ends_early(tiff: Any) -> bool:
    """The last page points to another. Unlike tifffile's log, this cannot be switched off."""
    if tiff.series[0].kind not in ("generic", "uniform"):  # the others state their size
        return False
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    return (
        int.from_bytes(pointer, "big" if tiff.byteorder == ">" else "little")
        >= tiff.filehandle.size
    )
