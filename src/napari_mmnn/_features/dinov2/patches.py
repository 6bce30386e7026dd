"""The transformer's vectors for the patches of an image, computed once for each window."""

import threading
from collections.abc import Callable, Hashable
from typing import Annotated, Protocol
from weakref import WeakValueDictionary

import numpy as np
from pydantic import Field

from napari_mmnn._errors import MmnnError
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.dinov2.weights import WeightsFile, require
from napari_mmnn._features.dinov2.windows import WINDOW_SIDE, PatchGrid, Span, as_rgb, display_range
from napari_mmnn._features.source import frame_levels
from napari_mmnn._image.resampling import Factors, needed, resample
from napari_mmnn._image.tiles import (
    Patch,
    Progress,
    checksum,
    overlap,
    shape_of,
    with_content,
    within,
)
from napari_mmnn._image.view import Box, Image
from napari_mmnn._schema import Schema

# A window takes a second and keeps 0.75 MiB. In a cache of their own, windows are not pushed out
# by the filters' tiles, which are far larger and far quicker to compute again.
WINDOW_CACHE = FeatureCache(256 * 2**20)
_window_locks: WeakValueDictionary[Hashable, threading.Lock] = WeakValueDictionary()
_window_locks_guard = threading.Lock()

Window = tuple[int, int, Span, Span]
"""A time point, a slice, and the patches along Y and along X."""
WindowValues = Callable[[Window], np.ndarray]
"""Gives (n, rows, columns) values for a window's patches."""
PatchSide = Annotated[float, Field(ge=1, le=2**16)]


class Neurons(Protocol):
    """A layer of plain coincidence neurons, whose (neurons, inputs) weights say all about it."""

    @property
    def weights(self) -> np.ndarray: ...

    def compare(self, x: np.ndarray) -> np.ndarray:
        """(inputs, n) to (neurons, n)."""


class Dinov2(Schema):
    """What a model's file says of its pretrained features.

    `folder` is where the weights were, unless they were the downloaded ones. `patch_size` is in
    the training image's pixels, along Y and X.
    """

    checksum: str = Field(pattern=r"^[0-9a-f]{64}$")
    folder: str | None = None
    patch_size: tuple[PatchSide, PatchSide]

    def weights(self) -> WeightsFile:
        """Raises `MmnnError` if this computer has no copy of them."""
        return require(self.checksum, self.folder)


class PatchVectors:
    """DINOv2 applied to one image, plane by plane. `zoom` is as for `FeatureSource`."""

    def __init__(self, image: Image, source: Dinov2, zoom: Factors, cache: FeatureCache) -> None:
        source.weights()
        self._image = with_content(image)
        self._source = source
        self._cache = cache
        self._display_ranges: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        height, width = np.multiply(source.patch_size, zoom).tolist()
        self.grid = PatchGrid(image.grid[2:], (height, width))

    def of_window(self, window: Window) -> np.ndarray:
        """float32 (features, rows, columns). They are kept, and so rounded, in 16 bits."""
        time, z, along_y, along_x = window

        def compute() -> np.ndarray:
            block = self.grid.pixels(self._image, time, z, along_y.patches, along_x.patches)
            return self._vectors_of(as_rgb(block, *self._display_range(time)))

        key = self._key(window)
        with _lock_of(key):  # neighbouring tiles ask for the same window at the same time
            return WINDOW_CACHE.get(key, compute).astype(np.float32)

    def responses(self, layer: Neurons, window: Window) -> np.ndarray:
        """(neurons, rows, columns). They are cached, since a prediction follows the training."""

        def compute() -> np.ndarray:
            vectors = self.of_window(window)
            if len(vectors) != layer.weights.shape[1]:
                raise MmnnError("The model is damaged (it does not fit DINOv2): train again.")
            return layer.compare(vectors.reshape(len(vectors), -1)).reshape(-1, *vectors.shape[1:])

        return self._cache.get(("responses", self._key(window), checksum(layer.weights)), compute)

    def at(self, pixels: np.ndarray, values_of: WindowValues, progress: Progress) -> np.ndarray:
        """(n, pixels): what `enlarged` gives at each of (pixels, 4) places."""
        _, block_numbers = np.unique(self.blocks_of(pixels), axis=0, return_inverse=True)
        block_count = int(block_numbers.max()) + 1
        last = np.subtract(self.grid.shape, 1)
        parts = []
        for block in range(block_count):
            progress(block, block_count)
            places = pixels[block_numbers == block]
            in_patches = np.clip((places[:, 2:] + 0.5) / self.grid.patch_size - 0.5, 0, last)
            before = np.floor(in_patches).astype(int)
            after = np.ceil(in_patches).astype(int)
            corner = before.min(axis=0)
            patches = tuple(map(slice, corner.tolist(), (after.max(axis=0) + 1).tolist()))
            time, z = places[0, :2].tolist()
            values = self.blended(time, z, patches, values_of)
            top, left = (before - corner).T
            bottom, right = (after - corner).T
            down, across = (in_patches - before).T
            upper = (1 - across) * values[:, top, left] + across * values[:, top, right]
            lower = (1 - across) * values[:, bottom, left] + across * values[:, bottom, right]
            parts.append((1 - down) * upper + down * lower)
        order = np.argsort(np.argsort(block_numbers, kind="stable"))
        return np.hstack(parts)[:, order].astype(np.float32)

    def blocks_of(self, pixels: np.ndarray) -> np.ndarray:
        """For (n, 4) pixels, their (n, 4) places in a grid of blocks of about a window's size."""
        sides = (1, 1, *np.multiply(self.grid.patch_size, WINDOW_SIDE))
        return (pixels / sides).astype(int)

    def window_at(self, pixel: np.ndarray) -> Window:
        """The first window that holds a pixel."""
        time, z = pixel[:2].tolist()
        row, column = ((pixel[2:] + 0.5) / self.grid.patch_size).astype(int).tolist()
        return time, z, *self.grid.windows(slice(row, row + 1), slice(column, column + 1))[0]

    def lattice(self, window: Window, side: int) -> np.ndarray:
        """(rows × columns × side², 4): evenly spaced pixels in each patch of a window."""
        time, z, along_y, along_x = window
        patches = np.mgrid[along_y.patches, along_x.patches].reshape(2, -1).T
        in_patch = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
        pixels = ((patches[:, None] + in_patch) * self.grid.patch_size).astype(int).reshape(-1, 2)
        return np.column_stack([np.full((len(pixels), 2), (time, z)), pixels])

    def enlarged(self, box: Box, values_of: WindowValues) -> np.ndarray:
        """(n, Z, Y, X) for a box at one time point, from each window's (n, rows, columns) values.

        The windows are blended, and the patches are interpolated linearly to the box's pixels.
        """
        factors = 1 / self.grid.patch_size[0], 1 / self.grid.patch_size[1]
        patch_grid = (1, 1, *self.grid.shape)
        patches = needed(box, factors, patch_grid)[2:]
        planes = [
            self.blended(box[0].start, z, patches, values_of)
            for z in range(box[1].start, box[1].stop)
        ]
        return resample(np.stack(planes, axis=1), box, factors, patch_grid)

    def blended(self, time: int, z: int, patches: Box, values_of: WindowValues) -> np.ndarray:
        """(n, rows, columns) for some patches of a plane: the weighted mean over their windows."""
        total = None
        for along_y, along_x in self.grid.windows(*patches):
            values = values_of((time, z, along_y, along_x))
            if total is None:
                total = np.zeros((len(values), *shape_of(patches)), np.float32)
            covered = along_y.patches, along_x.patches
            shared = overlap(covered, patches) or patches
            rows, columns = within(shared, covered)
            shares = along_y.shares[rows, None] * along_x.shares[columns]
            total[:, *within(shared, patches)] += shares * values[:, rows, columns]
        return np.asarray(total)

    def _key(self, window: Window) -> Hashable:
        """Names all that a window's vectors depend on."""
        time, z, along_y, along_x = window
        pixels = self.grid.pixel_box(time, z, along_y.patches, along_x.patches)
        black, white = self._display_range(time)
        return (
            self._source.checksum,
            Patch(self._image, pixels).digest(),
            (self.grid.patch_size, repr((along_y.patches, along_x.patches))),
            (black.tobytes(), white.tobytes()),
        )

    def _vectors_of(self, picture: np.ndarray) -> np.ndarray:
        def compute() -> np.ndarray:
            vectors = self._source.weights().transformer().features(picture)
            return np.ascontiguousarray(vectors.transpose(2, 0, 1), np.float16)

        # Where a scanner filled in the glass, one window stands for all of the same colour.
        colour = np.round(picture[:, :1, :1], 3)
        if np.abs(picture - colour).max() < 1e-3:
            picture = np.broadcast_to(colour, picture.shape)
            return WINDOW_CACHE.get(
                (self._source.checksum, colour.tobytes(), picture.shape), compute
            )
        return compute()

    def _display_range(self, time: int) -> tuple[np.ndarray, np.ndarray]:
        if time not in self._display_ranges:
            levels = frame_levels(self._image, time, self._cache)
            self._display_ranges[time] = display_range(self._image, levels)
        return self._display_ranges[time]


def name_of(window: Window) -> Hashable:
    """Tells the windows of one image apart."""
    time, z, along_y, along_x = window
    return time, z, along_y.patches.start, along_x.patches.start


def _lock_of(key: Hashable) -> threading.Lock:
    with _window_locks_guard:
        return _window_locks.setdefault(key, threading.Lock())
