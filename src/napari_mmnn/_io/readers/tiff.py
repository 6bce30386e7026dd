"""Reading TIFF files: plain, ImageJ and OME."""

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_mmnn._errors import MmnnWarning
from napari_mmnn._io.readers.stored import FileArray, RawPixels, Region, Stored, stays_on_disk
from napari_mmnn._io.readers.tiff_calibration import calibration

DAMAGE = re.compile(r"invalid page offset|invalid offset to first|corrupted|failed to reshape")
MISSING = re.compile(r"are zeroed|index out of range")


def scene_names(path: Path) -> list[str]:
    with _checked(path, warn=False) as tiff:
        return [series.name or "" for series in tiff.series]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    with _checked(path, warn=True) as tiff:
        series = tiff.series[scene]
        _check_complete(series)
        on_disk = stays_on_disk(series.shape, series.dtype, lazy)
        data = _lazy(path.resolve(), tiff, scene) if on_disk else series.asarray()
        if data.shape != series.shape:
            raise ValueError("it has fewer planes than it says")
        # S is RGB samples and E is wavelength.
        return Stored(data, re.sub("[SE]", "C", series.axes), *calibration(tiff, scene))


@contextmanager
def _checked(path: Path, *, warn: bool) -> Iterator[Any]:
    """tifffile only logs that a file is cut short, and returns the planes that are left."""
    thread, messages = threading.get_ident(), []

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with tifffile.TiffFile(path) as tiff:
            if not tiff.series or any(map(DAMAGE.search, messages)) or _ends_early(tiff):
                raise ValueError("it is cut short or damaged")
            yield tiff
    finally:
        logger.removeFilter(collect)
    if warn and any(map(MISSING.search, messages)):
        warnings.warn(
            f"Some planes of {path} are missing and read as zeros: "
            "check that all files of the acquisition are in its folder.",
            MmnnWarning,
            stacklevel=2,
        )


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
        end, handle = series.dataoffset + series.nbytes, series.parent.filehandle
    elif (page := series[len(series) - 1]) is not None:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        end, handle = max(ends), page.parent.filehandle
    else:
        return
    if end > handle.size:
        raise ValueError("it is cut short")


def _lazy(path: Path, tiff: Any, scene: int) -> Any:
    import zarr

    series = tiff.series[scene]
    shape, dtype = series.shape, np.dtype(series.dtype)
    if series.dataoffset is not None and series.keyframe.parent is tiff:
        raw = RawPixels(series.dataoffset, shape, dtype.newbyteorder(tiff.byteorder))
        return FileArray(path, shape, dtype, raw).as_dask(series.axes)
    with series.aszarr(level=0) as store:
        chunks = zarr.open_array(store, mode="r").chunks
    return FileArray(path, shape, dtype, partial(_decode, scene)).as_dask(series.axes, chunks)


def _decode(scene: int, path: Path, region: Region) -> np.ndarray:
    import zarr

    tiff, lock = _parsed(path, path.stat().st_mtime_ns)
    with lock:
        tiff.filehandle.open()
        try:
            with tiff.series[scene].aszarr(level=0) as store:
                return np.asarray(zarr.open_array(store, mode="r")[region])
        finally:
            tiff.close()


@lru_cache(maxsize=8)
def _parsed(path: Path, modified: int) -> tuple[Any, threading.Lock]:
    """Finding every page takes longer than decoding a block, so the closed file is kept."""
    with _checked(path, warn=False) as tiff:
        return tiff, threading.Lock()
