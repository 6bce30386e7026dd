"""A ring around each object, such as the cytoplasm around a nucleus.

A pixel is in an object's ring if it is in no object, lies within the ring's width of that object,
and is nearer to it than to any other. This is CellProfiler's "Distance - N". The ring of an object
that lies inside another stays within that parent.
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_mmnn._image.tiles import Progress, grown, map_on_cores, shape_of, tiles, within
from napari_mmnn._image.view import Box, Image
from napari_mmnn._kernels.compile import kernel
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.intensities import piece_sums, pooled
from napari_mmnn._objects.partition import Partition, clipped

PLANE_TILE = (1, 1, 1024, 1024)
VOLUME_TILE = (1, 64, 256, 256)
_ROUNDING = 1 + 1e-9  # a pixel at exactly the ring's width is in it, whatever the spacing's digits


@dataclass(frozen=True, eq=False)
class Rings:
    """`numbers`, `parents` and `levels` have an entry for the background, then for each object.

    `numbers` is 0 for an object that is ignored, and otherwise its own number. `levels` is 0 for
    the outermost classes, 1 for those inside them, and so on. `width` and the voxel's `sides`
    along Z, Y and X are in one unit.
    """

    objects: Partition
    numbers: np.ndarray
    parents: np.ndarray
    levels: np.ndarray
    width: float
    sides: np.ndarray

    @property
    def _tile(self) -> tuple[int, ...]:
        return PLANE_TILE if self.objects.grid[1] == 1 else VOLUME_TILE

    def drawn(self, box: Box) -> np.ndarray:
        """(T, Z, Y, X): the number of the object whose ring each pixel is in, or 0."""
        rings = np.zeros(shape_of(box), np.uint32)
        for tile in tiles(box, self._tile):
            rings[within(tile, box)] = self._in_tile(tile)
        return rings

    def measured(self, image: Image, progress: Progress | None) -> tuple[np.ndarray, np.ndarray]:
        """Each object's ring: its number of pixels, and its sums of intensities."""

        def measure(tile: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rings = self._in_tile(tile)
            block = Block.of(tile, rings, rings)  # so its pieces' classes are their objects
            return block.classes.astype(np.int64) - 1, block.sizes, piece_sums(image, block)

        pixels = np.zeros(self.objects.count, np.int64)
        parts = []
        for rows, sizes, sums in map_on_cores(measure, tiles(image.whole, self._tile), progress):
            pixels[rows] += sizes
            parts.append((rows, sums))
        return pixels, pooled(parts, image.channel_count, self.objects.count)

    def _in_tile(self, tile: Box) -> np.ndarray:
        """(Z, Y, X). A margin of the ring's width holds all that can reach the tile."""
        width = self.width * _ROUNDING
        margin = [math.floor(width / side) for side in self.sides]
        window = clipped(grown(tile, margin), self.objects.grid)
        core = within(tile, window)[1:]
        innermost = self.objects.drawn(tile, self.numbers)[0]
        rings = np.zeros(innermost.shape, np.uint32)
        for level in range(int(self.levels.max()) + 1):
            ids = self.objects.drawn(window, self.numbers * (self.levels == level))[0]
            if ids.any():
                nearest = nearest_objects(ids, self.sides, width)[core]
                is_free = (nearest > 0) & (innermost == self.parents[nearest])
                rings[is_free] = nearest[is_free]
        return rings


def nearest_objects(ids: np.ndarray, sides: np.ndarray, reach: float) -> np.ndarray:
    """For (Z, Y, X) ids, the id that is nearest to each pixel; 0 if none is within `reach`.

    A Euclidean distance transform, one axis after the other. Of two objects that are equally
    near, the lower id wins. SciPy's transform promises no such rule, so tiles could differ.
    """
    shape = ids.shape
    squares = np.where(ids > 0, 0, np.inf)
    for axis in (2, 1, 0):
        if shape[axis] > 1:
            lines = (math.prod(shape[:axis]), shape[axis], -1)
            ids, squares = _nearest_along(
                ids.reshape(lines), squares.reshape(lines), float(sides[axis]), reach**2
            )
    return ids.reshape(shape)


@kernel
def _nearest_along(
    ids: np.ndarray, squares: np.ndarray, side: float, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Along the middle axis, the minimum over j of squares[j] + (side × (i - j))², with its id."""
    nearest = ids.copy()
    best = squares.copy()
    outer, length, inner = ids.shape
    for a in range(outer):
        for i in range(length):
            for c in range(inner):
                for step in range(1, max(i + 1, length - i)):
                    along = (step * side) ** 2
                    if along > min(best[a, i, c], limit):
                        break
                    for j in (i - step, i + step):
                        if j < 0 or j >= length:
                            continue
                        square = along + squares[a, j, c]
                        is_tie = square == best[a, i, c] and ids[a, j, c] < nearest[a, i, c]
                        if square <= limit and (square < best[a, i, c] or is_tie):
                            best[a, i, c] = square
                            nearest[a, i, c] = ids[a, j, c]
    return nearest, best
