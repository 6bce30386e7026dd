"""Reading TIFF files: plain, ImageJ, OME, and those of microscopes and slide scanners."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.readers.stored import (
    SIDE_PICTURE,
    FileArray,
    RawPixels,
    Recent,
    Region,
    Scene,
    Stored,
    once_per_file,
    rotation_note,
    stays_on_disk,
)
from napari_mmnn._io.readers.tiff_calibration import calibration
from napari_mmnn._io.readers.tiff_channels import names_and_colours
from napari_mmnn._io.readers.tiff_instruments import data_bar_note
from napari_mmnn._io.readers.tiff_segments import Segments, chunks_of, fits_pages

DAMAGE = re.compile(r"invalid page offset|invalid offset to first|corrupted|failed to reshape")
IN_SEVERAL_FILES = ("ome", "mmstack", "ndtiff")
# Micro-Manager's stage positions, and the positions and mosaic tiles of an LSM file.
POSITION_AXES = {"mmstack": "R", "ndtiff": "R", "lsm": "PM"}
ONE_IMAGE = ("svs", "ndpi", "qpi")
MANY_SCENES = 8
ORIENTATION_TAG = 274
_FILTERS_LOCK = threading.Lock()


@dataclass(frozen=True)
class _Part:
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
class _Contents:
    tiff: Any
    logged: list[str]
    parts: list[_Part]
    scenes: list[Scene]
    lock: Any


def scenes(path: Path) -> list[Scene]:
    with _opened(path) as contents:
        return contents.scenes


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    path, given = path.resolve(), path
    with _opened(path) as contents:
        tiff, part = contents.tiff, contents.parts[scene]
        series = part.series
        _check_complete(series)
        _check_codec(series.keyframe, given)
        if (
            part.position
            or len(contents.parts) >= MANY_SCENES
            or stays_on_disk(series.shape, series.dtype, lazy)
        ):
            data = _lazy(path, tiff, part.number, 0)[part.index]
            if not stays_on_disk(data.shape, data.dtype, lazy):
                data = data.compute(scheduler="synchronous")
        elif (data := series.asarray()).shape != series.shape:
            raise ValueError("it has fewer planes than it says")
        axes = "".join(axis for axis in series.axes if axis not in part.position)
        as_rgb = partial(_as_rgb, series.keyframe, axes)
        return Stored(
            as_rgb(data),
            re.sub("[SE]", "C", axes),  # S is RGB samples and E is wavelength
            *calibration(tiff, series),
            *names_and_colours(tiff, series),
            rgb="S" in axes and series.keyframe.photometric != PHOTOMETRIC.MINISBLACK,
            notes=_notes(tiff, part, contents.logged, given),
            coarser=lambda: [as_rgb(level) for level in _coarser(path, scene)],
        )


def _parts(tiff: Any) -> list[_Part]:
    every = list(enumerate(tiff.series))
    # A slide is one image. A level that tifffile does not take for one must not count again.
    if every[0][1].kind in ONE_IMAGE:
        every = every[:1]
    parts = []
    for number, series in [pair for pair in every if not _is_side_picture(pair[1])] or every:
        axes = [axis for axis in series.axes if axis in POSITION_AXES.get(series.kind, "")]
        for at in np.ndindex(*(series.shape[series.axes.index(axis)] for axis in axes)):
            parts.append(_Part(number, series, dict(zip(axes, at, strict=True))))
    # A position whose file is not there is no more a scene than one in a missing OME-TIFF file.
    return [p for p in parts if not p.position or set(p.pages()) != {None}]


def _is_side_picture(series: Any) -> bool:
    page = series.keyframe
    return bool(page.is_reduced or page.is_mask or SIDE_PICTURE.fullmatch(series.name or ""))


def _scene(part: _Part) -> Scene:
    places = ", ".join(map(str, part.position.values()))
    name = f"position {places}" if places else part.series.name or ""
    pages = [page for page in part.pages() if page is not None]
    if not pages:
        return Scene(name)
    paths = dict.fromkeys(page.parent.filehandle.path for page in pages)
    files = tuple(Path(path).resolve() for path in paths)
    return Scene(name, files, (files[0], "page at", pages[0].offset))


def _notes(tiff: Any, part: _Part, logged: list[str], path: Path) -> list[str]:
    page, remedy = part.series.keyframe, "check that all files of the acquisition are in its folder"
    notes = rotation_note(path, int(page.tags.valueof(ORIENTATION_TAG, 1)))
    if any(page is None for page in part.pages()):
        notes.append(f"Some planes of {path} are missing and read as zeros: {remedy}.")
    elif any("is missing files" in message for message in logged):
        notes.append(f"{path} is only a part of what was acquired: {remedy}.")
    # ImageJ marks an inverting lookup table in this way, and measures the stored values too.
    if page.photometric == PHOTOMETRIC.MINISWHITE and not tiff.is_imagej:
        notes.append(
            f"{path} stores white as zero and is read as stored, so it is the negative of what "
            "a picture viewer shows: if white is the object, invert it or save it as PNG."
        )
    return notes + data_bar_note(tiff, path)


def _as_rgb(page: Any, axes: str, data: Any) -> Any:
    """tifffile leaves printers' inks, and brightness and chroma outside a JPEG, as stored."""
    inks = page.photometric == PHOTOMETRIC.SEPARATED and page.samplesperpixel == 4
    chroma = page.photometric == PHOTOMETRIC.YCBCR and page.compression in (
        COMPRESSION.NONE,
        COMPRESSION.LZW,
        COMPRESSION.ADOBE_DEFLATE,
        COMPRESSION.PACKBITS,
    )
    if not (inks or chroma) or data.dtype.kind != "u":
        return data
    top, samples = np.iinfo(data.dtype).max, np.moveaxis(data, axes.index("S"), 0).astype("f4")
    if inks:
        colours = (top - samples[:3]) * (1 - samples[3] / top)
    else:
        grey, blue, red = samples[0], samples[1] - (top + 1) / 2, samples[2] - (top + 1) / 2
        green = grey - 0.344136 * blue - 0.714136 * red
        colours = np.stack([grey + 1.402 * red, green, grey + 1.772 * blue])
    return np.moveaxis(colours.round().clip(0, top).astype(data.dtype), 0, axes.index("S"))


@contextmanager
def _opened(path: Path) -> Iterator[_Contents]:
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
        contents = _Contents(tiff, logged, parts, list(map(_scene, parts)), threading.RLock())
        yield contents
    if len(parts) >= MANY_SCENES:
        kept.clear()
        kept[folder] = contents


@once_per_file
def _plate(path: Path) -> dict[int, _Contents]:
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


def _check_complete(series: Any) -> None:
    if series.dataoffset is not None:
        end, handle = series.dataoffset + series.nbytes, series.keyframe.parent.filehandle
    elif (page := series[len(series) - 1]) is not None:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        end, handle = max(ends), page.parent.filehandle
    else:
        return
    if end > handle.size:
        raise ValueError("it is cut short")


def _check_codec(page: Any, path: Path) -> None:
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise MmnnError(
            f"{path} uses a compression that cannot be read ({name}): "
            "save it again with LZW, ZIP or none."
        )


def _coarser(path: Path, scene: int) -> list[Any]:
    with _opened(path) as contents:
        tiff, part = contents.tiff, contents.parts[scene]
        levels = range(1, len(part.series.levels))
        return [_lazy(path, tiff, part.number, level)[part.index] for level in levels]


def _lazy(path: Path, tiff: Any, number: int, level: int) -> Any:
    series = tiff.series[number].levels[level]
    shape, dtype = series.shape, np.dtype(series.dtype)
    if series.dataoffset is not None and all(
        page.parent is tiff for page in (series.keyframe, series[len(series) - 1])
    ):
        raw = RawPixels(series.dataoffset, shape, dtype.newbyteorder(tiff.byteorder))
        return FileArray(path, shape, dtype, raw).as_dask(series.axes)
    if not fits_pages(series):
        import dask.array as da

        return da.from_array(series.asarray(), name=False)
    decode = partial(_decode, number, level, Recent())
    return FileArray(path, shape, dtype, decode).as_dask(series.axes, chunks_of(series))


def _decode(number: int, level: int, recent: Recent, path: Path, region: Region) -> np.ndarray:
    return _segments(path, path.stat().st_mtime_ns, number, level).read(region, recent)


@lru_cache(maxsize=32)
def _segments(path: Path, modified: int, number: int, level: int) -> Segments:
    """Finding every page takes longer than decoding a block, so their places are kept."""
    with _opened(path) as contents:
        return Segments(contents.tiff.series[number].levels[level])
