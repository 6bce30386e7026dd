"""Regions of a compressed or scattered TIFF series, from only the tiles or strips that they touch.

tifffile's zarr store does this too, but for one thread at a time and with the file held open.
"""

import itertools
import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from tifffile import PHOTOMETRIC, TiffFrame, TiffPage, TiffPageSeries

from napari_mmnn._io.readers.stored import Recent, Region, unscanned_value

JPEG_COMPRESSIONS = (6, 7, 34892, 33007)


def fits_pages(series: TiffPageSeries) -> bool:
    """Whether the series is its pages, stacked. Metadata may instead cut them up anew."""
    whole = _squeezed(series.shape)
    page = _squeezed(series.keyframe.shaped)
    outer = whole[: len(whole) - len(page)]
    return whole == outer + page and math.prod(outer) == len(series)


def chunks_of(series: TiffPageSeries) -> list[int]:
    """The size of a tile or strip along each axis of a series that `fits_pages`."""
    page = series.keyframe
    sides = [side for side, size in zip(_segment_shape(page), page.shaped, strict=True) if size > 1]
    # The page's axes are the series' last ones, so they are matched from the end.
    chunks = [sides.pop() if size > 1 and sides else 1 for size in reversed(series.shape)]
    return chunks[::-1]


def blank_value(page: TiffPage) -> int:
    """What a tile reads as if the file does not store it."""
    is_rgb = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    return unscanned_value(np.dtype(page.dtype), is_rgb)


@dataclass(frozen=True)
class _PagePlace:
    """Where a page's segments lie, and what their decoder needs."""

    path: Path
    offsets: tuple[int, ...]
    byte_counts: tuple[int, ...]
    decode_options: dict[str, bytes | None]


class Segments:
    """The tiles or strips of a series. Made while the file is open, and needs it no longer."""

    def __init__(self, series: TiffPageSeries) -> None:
        keyframe = series.keyframe
        self._shape = series.shape
        self._dtype = series.dtype
        self._page_shape = keyframe.shaped
        self._segment_shape = _segment_shape(keyframe)
        self._decode = keyframe.decode
        self._blank = blank_value(keyframe)
        self._pages = [_place_of(page, keyframe) for page in series]

    def read(self, region: Region, recent: Recent) -> np.ndarray:
        page_numbers, in_page = self._split(region)
        sizes = [span.stop - span.start for span in in_page]
        pixels = np.zeros([len(page_numbers), *sizes], self._dtype)
        grid = np.ceil(np.divide(self._page_shape, self._segment_shape)).astype(int).tolist()
        touched = [
            range(span.start // side, math.ceil(span.stop / side))
            for span, side in zip(in_page, self._segment_shape, strict=True)
        ]
        with ExitStack() as stack:
            files: dict[Path, BinaryIO] = {}
            for plane, number in zip(pixels, page_numbers, strict=True):
                page = self._pages[number]
                if page is None:
                    continue
                if page.path not in files:
                    files[page.path] = stack.enter_context(page.path.open("rb"))
                for cell in itertools.product(*touched):
                    index = int(np.ravel_multi_index(cell, grid))
                    decode = partial(self._segment, files[page.path], page, index)
                    (values,) = recent.get((number, index), decode)
                    _paste(values, np.multiply(cell, self._segment_shape).tolist(), plane, in_page)
        return pixels.reshape([span.stop - span.start for span in region])

    def _split(self, region: Region) -> tuple[list[int], list[slice]]:
        """The numbers of the pages that a region touches, and its spans in each of them."""
        spans = [span for span, size in zip(region, self._shape, strict=True) if size > 1]
        in_page = [spans.pop() if size > 1 else slice(0, 1) for size in reversed(self._page_shape)]
        numbers = np.arange(len(self._pages)).reshape(_squeezed(self._shape)[: len(spans)])
        return np.ravel(numbers[tuple(spans)]).tolist(), in_page[::-1]

    def _segment(self, file: BinaryIO, page: _PagePlace, index: int) -> tuple[np.ndarray]:
        offset = page.offsets[index]
        byte_count = page.byte_counts[index]
        if not (offset and byte_count):
            return (np.broadcast_to(np.array(self._blank, self._dtype), self._segment_shape),)
        file.seek(offset)
        raw = file.read(byte_count)
        if len(raw) < byte_count:
            raise ValueError("it is cut short")
        values = self._decode(raw, index, **page.decode_options)[0]
        return (np.asarray(values)[None],)


def _place_of(page: TiffPage | TiffFrame | None, keyframe: TiffPage) -> _PagePlace | None:
    if page is None or not page.dataoffsets:
        return None
    options = {}
    if keyframe.compression in JPEG_COMPRESSIONS:
        options = {"jpegtables": page.jpegtables, "jpegheader": keyframe.jpegheader}
    path = Path(page.parent.filehandle.path)
    return _PagePlace(path, page.dataoffsets, page.databytecounts, options)


def _paste(values: np.ndarray, corner: list[int], plane: np.ndarray, spans: list[slice]) -> None:
    """Copies the part of a segment, which starts at `corner`, that lies within `spans`."""
    source = []
    target = []
    for start, size, span in zip(corner, values.shape, spans, strict=True):
        low = max(start, span.start)
        high = min(start + size, span.stop)
        source.append(slice(low - start, high - start))
        target.append(slice(low - span.start, high - span.start))
    plane[tuple(target)] = values[tuple(source)]


def _segment_shape(page: TiffPage) -> tuple[int, ...]:
    """Along tifffile's five axes of a page: separate samples, depth, Y, X and joined samples."""
    if page.is_tiled:
        return 1, page.tiledepth, page.tilelength, page.tilewidth, page.shaped[4]
    return 1, 1, page.rowsperstrip, page.imagewidth, page.shaped[4]


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size > 1]
