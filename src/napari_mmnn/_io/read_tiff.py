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
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_mmnn._errors import MmnnWarning
from napari_mmnn._io.stored import (
    MICROMETRES,
    FileArray,
    RawPixels,
    Region,
    Stored,
    stays_on_disk,
)

# Screens and printers stop here; programs write such resolutions without measuring anything.
HIGHEST_PRINT_DPI = 1200
DAMAGE = re.compile(r"invalid page offset|invalid offset to first|corrupted|failed to reshape")

Steps = dict[str, tuple[float, str | None]]


def scene_names(path: Path) -> list[str]:
    with _checked(path, warn=False) as tiff:
        return [series.name or "" for series in tiff.series]


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    with _checked(path, warn=True) as tiff:
        series = tiff.series[scene]
        _check_complete(series)
        on_disk = stays_on_disk(series.shape, series.dtype, lazy)
        data = _lazy(path.resolve(), tiff, scene) if on_disk else series.asarray()
        origin = {}
        if series.kind == "ome":
            steps = _ome_steps(tiff.ome_metadata, scene)
        elif tiff.is_imagej:
            steps = _imagej_steps(tiff.imagej_metadata, series.keyframe)
            origin = _imagej_origin(tiff.imagej_metadata, steps)
        else:
            steps = _tag_steps(series.keyframe)
        # S is RGB samples and E is wavelength.
        return Stored(data, re.sub("[SE]", "C", series.axes), steps, origin)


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
            if not tiff.series or any(map(DAMAGE.search, messages)):
                raise ValueError("it is cut short or damaged")
            yield tiff
    finally:
        logger.removeFilter(collect)
    if warn and any("are zeroed" in message for message in messages):
        warnings.warn(
            f"Some planes of {path} are missing and read as zeros: "
            "check that all files of the acquisition are in its folder.",
            MmnnWarning,
            stacklevel=2,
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


def _ome_steps(xml: str, scene: int) -> Steps:
    found = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")
    pixels = found[scene].attrib if scene < len(found) else {}
    fields = {axis: (f"PhysicalSize{axis}", "µm") for axis in "ZYX"} | {"T": ("TimeIncrement", "s")}
    return {
        axis: (float(pixels[name]), pixels.get(f"{name}Unit", default_unit))
        for axis, (name, default_unit) in fields.items()
        if name in pixels
    }


def _imagej_steps(metadata: dict[str, Any], page: Any) -> Steps:
    steps: Steps = {}
    unit = str(metadata.get("unit", "")).lower()
    across, down = page.resolution
    printed = unit == "inch" and across <= HIGHEST_PRINT_DPI
    scaled = unit in MICROMETRES or (
        unit and (across, down, metadata.get("spacing", 1)) != (1, 1, 1)
    )
    if scaled and not printed and across > 0 and down > 0:
        steps["X"] = (1 / across, unit)
        steps["Y"] = (1 / down, metadata.get("yunit", unit))
        # ImageJ leaves out a slice spacing of 1.
        steps["Z"] = (abs(float(metadata.get("spacing", 1))), metadata.get("zunit", unit))
    if "finterval" in metadata:
        steps["T"] = (float(metadata["finterval"]), metadata.get("tunit", "s"))
    return steps


def _imagej_origin(metadata: dict[str, Any], steps: Steps) -> dict[str, float]:
    """ImageJ stores the pixel at which the coordinates are zero."""
    return {
        axis: -float(metadata[key]) * step
        for axis, (step, _) in steps.items()
        if (key := f"{axis.lower()}origin") in metadata
    }


def _tag_steps(page: Any) -> Steps:
    unit = {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(int(page.resolutionunit))
    across, down = page.resolution
    if unit is None:
        return {}
    dpi = min(across, down) * MICROMETRES["inch"] / MICROMETRES[unit]
    return {"X": (1 / across, unit), "Y": (1 / down, unit)} if dpi > HIGHEST_PRINT_DPI + 1 else {}
