"""Reading TIFF files: plain, ImageJ, OME, and those of microscopes and slide scanners."""

import re
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Array
from napari_mmnn._io.readers import tiff_imagej
from napari_mmnn._io.readers.stored import (
    FileArray,
    RawPixels,
    Recent,
    Region,
    Scene,
    Stored,
    rotation_note,
    stays_on_disk,
    unscanned_note,
)
from napari_mmnn._io.readers.tiff_calibration import calibration
from napari_mmnn._io.readers.tiff_channels import names_and_colours
from napari_mmnn._io.readers.tiff_colours import as_rgb, colour_notes
from napari_mmnn._io.readers.tiff_instruments import data_bar_note
from napari_mmnn._io.readers.tiff_ome import measured_frame_interval, ome_pixels
from napari_mmnn._io.readers.tiff_scenes import Contents, Part, opened
from napari_mmnn._io.readers.tiff_segments import Segments, blank_value, chunks_of, fits_pages

ORIENTATION_TAG = 274


def scenes(path: Path) -> list[Scene]:
    with opened(path) as contents:
        return contents.scenes


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    with opened(path) as contents:
        tiff = contents.tiff
        part = contents.parts[scene]
        series = part.series
        page = series.keyframe
        tiff_imagej.check_planes(tiff, series)
        _check_codec(page, path)
        has_gaps = _check_segments(part)
        data = _pixels(path.resolve(), contents, part, lazy, has_gaps)

        axes = "".join(axis for axis in series.axes if axis not in part.position)
        is_signed = tiff_imagej.is_signed(tiff)
        convert = tiff_imagej.as_signed if is_signed else partial(as_rgb, page, axes)
        steps, origin = calibration(tiff, series)
        notes = _notes(tiff, part, contents.logged, path)
        if "T" in axes and not steps.get("T", (0, None))[0]:
            interval, uneven = measured_frame_interval(ome_pixels(tiff, series), path)
            steps |= interval
            notes += uneven
        image_notes = colour_notes(page, path) + tiff_imagej.value_notes(tiff, path)
        if has_gaps:
            # A mask may well leave out its empty tiles, but not if they then read as white.
            blank = blank_value(page)
            (notes if blank else image_notes).append(unscanned_note(path, blank))
        return Stored(
            convert(data),
            re.sub("[SE]", "C", axes),  # S is RGB samples and E is wavelength
            steps,
            origin,
            *names_and_colours(tiff, series),
            rgb="S" in axes and page.photometric != PHOTOMETRIC.MINISBLACK,
            notes=notes,
            image_notes=image_notes,
            axes_notes=tiff_imagej.axes_notes(tiff, series, path),
            stored_offset=tiff_imagej.SIGNED_OFFSET if is_signed else 0,
            coarser=lambda: [convert(level) for level in _coarser(path.resolve(), scene)],
        )


def _pixels(path: Path, contents: Contents, part: Part, lazy: bool, has_gaps: bool) -> Array:
    series = part.series
    needs_own_reading = part.position or contents.is_plate or has_gaps
    if needs_own_reading or stays_on_disk(series.shape, series.dtype, lazy):
        data = _lazy(path, contents.tiff, part.number, 0)[part.index]
        if stays_on_disk(data.shape, data.dtype, lazy):
            return data
        return data.compute(scheduler="synchronous")
    data = series.asarray()
    if data.shape != series.shape:
        raise ValueError("it has fewer planes than it says")
    return data


def _notes(tiff: TiffFile, part: Part, logged: list[str], path: Path) -> list[str]:
    page = part.series.keyframe
    notes = rotation_note(path, int(page.tags.valueof(ORIENTATION_TAG, 1)))
    remedy = "check that all files of the acquisition are in its folder"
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


def _check_segments(part: Part) -> bool:
    """Raises if a tile or strip ends beyond the file. Returns whether some are not stored at all.

    tifffile fills both with zeros.
    """
    series = part.series
    if series.dataoffset is not None:
        if series.dataoffset + series.nbytes > series.keyframe.parent.filehandle.size:
            raise ValueError("it is cut short")
        return False
    has_gaps = False
    for page in part.pages() or series:
        if page is None or not page.dataoffsets:
            continue
        offsets = np.array(page.dataoffsets, np.int64)
        counts = np.array(page.databytecounts, np.int64)
        if (offsets + counts).max() > page.parent.filehandle.size:
            raise ValueError("it is cut short")
        has_gaps |= not (offsets.all() and counts.all())
    return has_gaps


def _check_codec(page: TiffPage, path: Path) -> None:
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise MmnnError(
            f"{path} uses a compression that cannot be read ({name}): "
            "save it again with LZW, ZIP or none."
        )


def _coarser(path: Path, scene: int) -> list[Array]:
    with opened(path) as contents:
        part = contents.parts[scene]
        levels = range(1, len(part.series.levels))
        return [_lazy(path, contents.tiff, part.number, level)[part.index] for level in levels]


def _lazy(path: Path, tiff: TiffFile, number: int, level: int) -> Array:
    """One pyramid level of the series with this number, as a dask array."""
    series = tiff.series[number].levels[level]
    dtype = np.dtype(series.dtype)
    # Uncompressed pixels that follow each other in this very file need no decoder.
    if series.dataoffset is not None and _is_in_file(tiff, series):
        raw = RawPixels(series.dataoffset, series.shape, dtype.newbyteorder(tiff.byteorder))
        return FileArray(path, series.shape, dtype, raw).as_dask(series.axes)
    if not fits_pages(series):
        import dask.array as da

        return da.from_array(series.asarray(), name=False)
    decode = partial(_decode, number, level, Recent())
    return FileArray(path, series.shape, dtype, decode).as_dask(series.axes, chunks_of(series))


def _is_in_file(tiff: TiffFile, series: TiffPageSeries) -> bool:
    last = series[len(series) - 1]
    return series.keyframe.parent is tiff and last is not None and last.parent is tiff


def _decode(number: int, level: int, recent: Recent, path: Path, region: Region) -> np.ndarray:
    return _segments(path, path.stat().st_mtime_ns, number, level).read(region, recent)


@lru_cache(maxsize=32)
def _segments(path: Path, modified: int, number: int, level: int) -> Segments:
    """Finding every page takes longer than decoding a block, so their places are kept."""
    with opened(path) as contents:
        return Segments(contents.tiff.series[number].levels[level])
