"""Regions of a compressed or scattered TIFF series, from only the tiles or strips that they touch.

tifffile's zarr store does this too, but for one thread at a time and with the file held open.
"""

import itertools
import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._io.readers.stored import Recent, Region

JPEG_KINDS = (6, 7, 34892, 33007)


def fits_pages(series: Any) -> bool:
    """Whether the series is its pages, stacked. Metadata may instead cut them up anew."""
    whole, page = _long(series.shape), _long(series.keyframe.shaped)
    outer = whole[: len(whole) - len(page)]
    return whole == outer + page and math.prod(outer) == len(series)


def chunks_of(series: Any) -> list[int]:
    """The size of a tile or strip along each axis of a series that `fits_pages`."""
    page = series.keyframe
    inner = [side for side, size in zip(_tile(page), page.shaped, strict=True) if size > 1]
    return [inner.pop() if size > 1 and inner else 1 for size in series.shape[::-1]][::-1]


class Segments:
    """Made while the file is open, and needs it no longer."""

    def __init__(self, series: Any) -> None:
        key = series.keyframe
        self._shape, self._dtype, self._page_shape = series.shape, series.dtype, key.shaped
        self._tile, self._decode = _tile(key), key.decode
        self._pages = [_located(page, key) for page in series]

    def read(self, region: Region, recent: Recent) -> np.ndarray:
        spans = [span for span, size in zip(region, self._shape, strict=True) if size > 1]
        inner = [spans.pop() if size > 1 else slice(0, 1) for size in self._page_shape[::-1]][::-1]
        every = np.arange(len(self._pages)).reshape(_long(self._shape)[: len(spans)])
        numbers = np.ravel(every[tuple(spans)]).tolist()
        pixels = np.zeros([len(numbers), *(span.stop - span.start for span in inner)], self._dtype)
        grid = [-(-size // side) for size, side in zip(self._page_shape, self._tile, strict=True)]
        touched = [
            range(span.start // side, -(-span.stop // side))
            for span, side in zip(inner, self._tile, strict=True)
        ]
        with ExitStack() as stack:
            files: dict[Path, Any] = {}
            for plane, number in zip(pixels, numbers, strict=True):
                if (page := self._pages[number]) is None:
                    continue
                path, offsets, counts, options = page
                if path not in files:
                    files[path] = stack.enter_context(path.open("rb"))
                for cell in itertools.product(*touched):
                    index = int(np.ravel_multi_index(cell, grid))
                    if offsets[index] and counts[index]:
                        place = (files[path], offsets[index], counts[index])
                        decode = partial(self._segment, *place, index, options)
                        (values,) = recent.get((number, index), decode)
                        _paste(values, np.multiply(cell, self._tile).tolist(), plane, inner)
        return pixels.reshape([span.stop - span.start for span in region])

    def _segment(
        self, file: Any, offset: int, count: int, index: int, options: dict[str, Any]
    ) -> tuple[np.ndarray]:
        file.seek(offset)
        if len(raw := file.read(count)) < count:
            raise ValueError("it is cut short")
        return (self._decode(raw, index, **options)[0][None],)


def _located(page: Any, key: Any) -> tuple[Path, Any, Any, dict[str, Any]] | None:
    if page is None or not page.dataoffsets:
        return None
    jpeg = key.compression in JPEG_KINDS
    options = {"jpegtables": page.jpegtables, "jpegheader": key.jpegheader} if jpeg else {}
    return Path(page.parent.filehandle.path), page.dataoffsets, page.databytecounts, options


def _paste(values: np.ndarray, corner: list[int], plane: np.ndarray, spans: list[slice]) -> None:
    source, target = [], []
    for at, size, span in zip(corner, values.shape, spans, strict=True):
        low, high = max(at, span.start), min(at + size, span.stop)
        source.append(slice(low - at, high - at))
        target.append(slice(low - span.start, high - span.start))
    plane[tuple(target)] = values[tuple(source)]


def _tile(page: Any) -> tuple[int, ...]:
    """Along tifffile's five axes of a page: separate samples, depth, Y, X and joined samples."""
    if page.is_tiled:
        return 1, page.tiledepth, page.tilelength, page.tilewidth, page.shaped[4]
    return 1, 1, page.rowsperstrip, page.imagewidth, page.shaped[4]


def _long(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size > 1]
