"""Tiles that cover an image, their surroundings, and working through them on all cores."""

import itertools
import os
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import xxhash

from napari_mmnn._image.view import GRID_AXES, Box, Image

SMALL_BYTES = 2**23  # one checksum of so few is quicker than one for every tile

Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[[int, int], None]
"""Called with (done, total). It may raise `Cancelled`."""


def tiles(region: Box, tile: Sequence[int]) -> list[Box]:
    """The parts of `region` in each cell of a grid of `tile`-sized cells."""
    per_axis = [
        [
            slice(max(start, span.start), min(start + size, span.stop))
            for start in range(span.start - span.start % size, span.stop, size)
        ]
        for span, size in zip(region, tile, strict=True)
    ]
    return list(itertools.product(*per_axis))


def tile_at(point: Iterable[int], tile: Sequence[int], grid: Sequence[int]) -> Box:
    starts = [int(at) // size * size for at, size in zip(point, tile, strict=True)]
    return tuple(
        slice(start, min(start + size, end))
        for start, size, end in zip(starts, tile, grid, strict=True)
    )


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def corner_of(box: Box) -> tuple[int, ...]:
    return tuple(span.start for span in box)


def within(inner: Box, outer: Box) -> Box:
    """`inner` as an index into an array that holds `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True)
    )


def overlap(a: Box, b: Box) -> Box | None:
    shared = tuple(
        slice(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b, strict=True)
    )
    return shared if all(span.start < span.stop for span in shared) else None


def grown(box: Box, margin: Sequence[int]) -> Box:
    """`margin` is along Z, Y and X. The result may reach past the image."""
    return tuple(
        slice(span.start - extra, span.stop + extra)
        for span, extra in zip(box, (0, *margin), strict=True)
    )


def trimmed(box: Box, is_empty: Callable[[Box], bool], step: int) -> Box | None:
    """`box` without the empty strips along its four sides, or None if all of it is empty.

    The strips' widths are multiples of `step`. Every part of an empty box must be empty too.
    """
    if is_empty(box):
        return None
    for axis in (2, 3):
        for at_start in (True, False):
            box = _trimmed_side(box, is_empty, step, axis, at_start)
    return box


def _trimmed_side(
    box: Box, is_empty: Callable[[Box], bool], step: int, axis: int, at_start: bool
) -> Box:
    start, stop = box[axis].start, box[axis].stop

    def strip_and_rest(width: int) -> list[Box]:
        cut = start + width if at_start else stop - width
        parts = slice(start, cut), slice(cut, stop)
        return [(*box[:axis], part, *box[axis + 1 :]) for part in parts[:: 1 if at_start else -1]]

    def is_too_wide(width: int) -> bool:
        return not is_empty(strip_and_rest(width)[0])

    widths = range(step, stop - start, step)
    if not widths or is_too_wide(step):  # most boxes have nothing to trim
        return box
    return strip_and_rest(step * bisect_left(widths, True, key=is_too_wide))[1]


class Patch:
    """The pixels of a box at one time point. It may reach past the image, by a halo."""

    def __init__(self, image: Image, box: Box) -> None:
        self._image, self._box = image, box

    @cached_property
    def _indices(self) -> list[np.ndarray]:
        indices = []
        for span, size in zip(self._box, self._image.grid, strict=True):
            cycle = np.arange(span.start, span.stop) % (2 * size)
            indices.append(np.minimum(cycle, 2 * size - 1 - cycle))
        return indices

    @cached_property
    def _stored(self) -> Box:
        return tuple(slice(int(i.min()), int(i.max()) + 1) for i in self._indices)

    @cached_property
    def _pixels(self) -> np.ndarray:
        return self._image.read(self._stored)[:, 0]

    def mirrored(self) -> np.ndarray:
        """(C, Z, Y, X); past the border the image is mirrored (b a | a b)."""
        if self._stored == self._box:
            return self._pixels
        if overlap(self._stored, self._box) != self._stored:  # more lies outside than inside
            z, y, x = (i - i.min() for i in self._indices[1:])
            return self._pixels.take(z, 1).take(y, 2).take(x, 3)
        block = np.empty((len(self._pixels), *shape_of(self._box)[1:]), self._pixels.dtype)
        place = within(self._stored, self._box)
        block[(slice(None), *place[1:])] = self._pixels
        for axis in (3, 2, 1):
            sources = self._indices[axis] - self._box[axis].start
            targets = np.flatnonzero(sources != np.arange(len(sources)))
            view = np.moveaxis(block, axis, 0)
            view[targets] = view[sources[targets]]
        return block

    def digest(self) -> Hashable:
        """Names the content, so that a cache cannot go stale when pixels change in place."""
        if self._image.content is not None:
            return self._image.content, self._image.axes, repr(self._box)
        order = np.argsort(self._pixels.strides)[::-1]  # as they lie in memory: a quick copy
        layout = (self._box[1:], self._pixels.shape, self._pixels.dtype.str, order.tolist())
        return repr(layout), checksum(self._pixels.transpose(order))


def checksum(data: np.ndarray) -> int:
    return xxhash.xxh3_128_intdigest(np.ascontiguousarray(data).view(np.uint8).data)


def with_content(image: Image) -> Image:
    """A small image, named by its pixels. Use the result at once, before they can change."""
    data = image.data
    if image.content or image.lazy or data.nbytes > SMALL_BYTES or not data.flags.c_contiguous:
        return image
    return replace(image, content=(checksum(data), data.shape, data.dtype.str))


def in_memory(image: Image, box: Box) -> Image:
    """`image` with `box` read in one go. Nothing outside `box` may be read from the result."""
    if not image.lazy:
        return image
    box = tuple(
        slice(max(span.start, 0), min(span.stop, size))
        for span, size in zip(box, image.grid, strict=True)
    )
    return image.like(
        _Window(image.read(box), box, (image.channel_count, *image.grid)), "C" + GRID_AXES
    )


class _Window:
    def __init__(self, pixels: np.ndarray, box: Box, shape: tuple[int, ...]) -> None:
        self.pixels, self.box, self.shape, self.dtype = pixels, box, shape, pixels.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return self.pixels[(index[0], *within(index[1:], self.box))]


def core_count() -> int:
    """The cores this process may use; MMNN_THREADS overrides it."""
    chosen = os.environ.get("MMNN_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_on_cores(
    work: Callable[[Item], Result], items: Sequence[Item], progress: Progress | None = None
) -> Iterator[Result]:
    """Results in order. Few items are in flight, so memory is bounded and a cancel is quick."""
    threads = min(core_count(), len(items))
    results = map(work, items) if threads <= 1 else _threaded(work, items, threads)
    for done, result in enumerate(results, 1):
        if progress:
            progress(done, len(items))
        yield result


def _threaded(
    work: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterator[Result]:
    """The caller is one of the threads: waiting, it would only take the GIL from the others."""
    pool = ThreadPoolExecutor(threads - 1, thread_name_prefix="mmnn-tile")
    pending: deque[tuple[Item, Future[Result]]] = deque()

    def oldest() -> Result:
        for index in range(len(pending)):
            if pending[0][1].done():
                break
            item, queued = pending[index]
            if queued.cancel():
                pending[index] = item, Future()
                pending[index][1].set_result(work(item))
        return pending.popleft()[1].result()

    try:
        for item in items:
            pending.append((item, pool.submit(work, item)))
            if len(pending) > 3 * threads:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        pool.shutdown(cancel_futures=True)
