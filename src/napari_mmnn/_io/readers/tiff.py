"""Reading TIFF files: plain, ImageJ, OME, and those of microscopes and slide scanners."""

import re
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.readers.stored import (
    FileArray,
    RawPixels,
    Recent,
    Region,
    Scene,
    Stored,
    rotation_note,
    stays_on_disk,
)
from napari_mmnn._io.readers.tiff_calibration import calibration
from napari_mmnn._io.readers.tiff_channels import names_and_colours
from napari_mmnn._io.readers.tiff_instruments import data_bar_note
from napari_mmnn._io.readers.tiff_scenes import Part, opened
from napari_mmnn._io.readers.tiff_segments import Segments, chunks_of, fits_pages

ORIENTATION_TAG = 274
MOST_JUMPS_IN_A_RAMP = 32


def scenes(path: Path) -> list[Scene]:
    with opened(path) as contents:
        return contents.scenes


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    path, given = path.resolve(), path
    with opened(path) as contents:
        tiff, part = contents.tiff, contents.parts[scene]
        series = part.series
        _check_complete(series)
        _check_codec(series.keyframe, given)
        if part.position or contents.is_plate or stays_on_disk(series.shape, series.dtype, lazy):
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
            colour_notes=_colour_notes(series.keyframe, given),
            coarser=lambda: [as_rgb(level) for level in _coarser(path, scene)],
        )


def _notes(tiff: Any, part: Part, logged: list[str], path: Path) -> list[str]:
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


def _colour_notes(page: Any, path: Path) -> list[str]:
    """A lookup table for intensities runs smoothly, and the palette of a picture does not."""
    if page.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB):
        return [f"{path} holds Lab colours, which are read as stored: save it as RGB."]
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return []
    steps = np.abs(np.diff(page.colormap.astype(float))).max(axis=0)
    if np.count_nonzero(steps > page.colormap.max() / 16) <= MOST_JUMPS_IN_A_RAMP:
        return []
    return [f"{path} has indexed colours, and the indices are what is read: save it as RGB."]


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
    with opened(path) as contents:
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
    with opened(path) as contents:
        return Segments(contents.tiff.series[number].levels[level])
