"""Where a tile and the image's borders lie in a block of pixels.

Past its border an image is mirrored. Every filter is symmetric, so its result there is the mirror
image of its result inside, and can be copied. A block therefore needs the filters' whole halo only
towards the inside of the image. Past a border it needs room for a single filter's taps.
"""

from typing import NamedTuple

import numpy as np

from napari_mmnn._kernels.filter_interpreter import LANES


class Layout(NamedTuple):
    """A box here is a (2, 3) array: its start and its stop along Z, Y and X in the block."""

    shape: tuple[int, ...]
    tile: np.ndarray
    image: np.ndarray  # the part of the block that is not mirrored

    @classmethod
    def with_halo(cls, shape: tuple[int, ...], halo: tuple[int, ...]) -> "Layout":
        """A block that holds the whole halo on every side, so nothing needs mirroring."""
        tile = np.array([halo, np.subtract(shape, halo)])
        return cls(shape, tile, np.array([(0, 0, 0), shape]))

    @property
    def strides(self) -> np.ndarray:
        """In elements. Rows are whole vectors, since one across two cache lines costs double."""
        row = -(-self.shape[2] // LANES) * LANES
        return np.array([self.shape[1] * row, row, 1])

    @property
    def plane_size(self) -> int:
        """In floats, with the slack."""
        return int(self.shape[0] * self.strides[0] + 2 * LANES)

    def around_tile(self, halos: np.ndarray, past_border: np.ndarray | int = 0) -> np.ndarray:
        """(n, 2, 3) boxes: the tile with (n, 3) `halos`, up to `past_border` outside the image."""
        starts = np.maximum(self.tile[0] - halos, self.image[0] - past_border)
        stops = np.minimum(self.tile[1] + halos, self.image[1] + past_border)
        return np.stack([starts, stops], axis=1)

    def mirror_sources(self) -> np.ndarray:
        """(3, longest side): along each axis, the position in the image that each one repeats."""
        start, stop = self.image[:, :, None]
        period = 2 * (stop - start)
        phase = (np.arange(max(self.shape)) - start) % period
        return np.asarray(start + np.minimum(phase, period - 1 - phase))
