"""The paper's features: the values in a disc (in 3D, a ball) around each pixel."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._features.exposure import Exposure
from napari_mmnn._features.protocol import Description, Request
from napari_mmnn._features.recipe import MAX_FEATURES, Recipe, inner_shape
from napari_mmnn._kernels.compile import aligned, kernel
from napari_mmnn._kernels.sorting import BLOCK, LANES, sort_lanes, sorting_network

MAX_RADIUS = 32
_STRIP_VALUES = 640_000  # with fewer, threads spend their time handing over the GIL
Colour = Literal["hsv", "rgb", "lab", "raw"]
_COLOUR_PLANES: dict[str, Sequence[int | str]] = {
    "hsv": ("hue", "saturation", "value"),
    "lab": ("lightness", "green to red", "blue to yellow"),
}


class Discs(Recipe):
    """Values are divided by `white`. Colour spaces take the first three channels as RGB."""

    kind: Literal["discs"] = "discs"
    radius: int = Field(ge=0, le=MAX_RADIUS)
    sort: bool
    colour: Colour
    white: float = Field(gt=0)

    is_worth_caching: ClassVar[bool] = False  # they are large, and quick to gather again

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        self.check_voxel()
        if self.colour != "raw" and self.intensity.channels not in (3, 4):
            raise ValueError(
                f"the colour space {self.colour!r} needs an RGB image, and this one has "
                f"{self.intensity.channels} channel(s): choose 'raw'"
            )
        if self.size > MAX_FEATURES:
            raise ValueError(
                f"a radius of {self.radius} gives {self.size:,} features, past the limit of "
                f"{MAX_FEATURES:,}: use a smaller one"
            )
        return self

    @cached_property
    def offsets(self) -> np.ndarray:
        """(n, 3) steps along Z, Y and X, in reading order."""
        extents = [int(self.radius / side) if side else 0 for side in self.voxel]
        grid = np.indices([2 * extent + 1 for extent in extents]).reshape(3, -1).T - extents
        return grid[((grid * self.voxel) ** 2).sum(axis=1) <= self.radius**2 + 1e-9]

    @property
    def planes(self) -> int:
        return self.intensity.channels if self.colour == "raw" else 3

    @property
    def size(self) -> int:
        return self.planes * len(self.offsets)

    @property
    def is_local(self) -> bool:
        return True

    @cached_property
    def reach(self) -> tuple[int, ...]:
        z, y, x = self.offsets.max(axis=0).tolist()
        return z, y + 1, x + 1  # one more, for the neighbours that stand in for NaN

    @property
    def tile(self) -> tuple[int, ...]:
        width = 256 if self.size <= 2048 else 64
        height = 256 if self.size <= 160 else 64 if self.size <= 640 else 16
        return 1, 1, height, width

    def descriptions(self) -> list[Description]:
        count = len(self.offsets)
        across = f"{2 * self.radius + 1} px"
        thirds = ("low values", "middle values", "high values")
        kinds = [
            thirds[(6 * k + 3) // (2 * count)] if self.sort else "values" for k in range(count)
        ]
        channels = _COLOUR_PLANES.get(self.colour, range(self.planes))
        return [Description(channel, across, kind) for channel in channels for kind in kinds]

    def features(self, request: Request) -> np.ndarray:
        block = request.patch.mirrored()
        out = np.empty((self.size, *inner_shape(block, self.reach)), np.float32)
        _gather(self._colour_planes(block, request.exposure), 0, 0, *self._gathering, out)
        return out

    def strips(self, request: Request) -> Iterator[np.ndarray]:
        """Each strip is written over the last.

        A whole tile's features would have left the processor's cache before the network read them.
        """
        block = request.patch.mirrored()
        planes = self._colour_planes(block, request.exposure)
        depth, height, width = inner_shape(block, self.reach)
        rows = min(max(1, _STRIP_VALUES // (self.size * width)), height)
        buffer = aligned(self.size * rows * width)
        for z in range(depth):
            for y in range(0, height, rows):
                strip = buffer[: self.size * min(rows, height - y) * width]
                _gather(planes, z, y, *self._gathering, strip.reshape(self.size, 1, -1, width))
                yield strip.reshape(self.size, -1)

    @cached_property
    def _gathering(self) -> tuple[np.ndarray, bool, np.ndarray]:
        """The arguments `offsets`, `sort` and `network` of `_gather`."""
        blocks = -(-len(self.offsets) // BLOCK)
        return self.offsets + self.reach, self.sort, sorting_network(blocks if self.sort else 1)

    def _colour_planes(self, block: np.ndarray, exposure: Exposure | None) -> np.ndarray:
        """(planes, Z, Y, X) float32, in the colour space."""
        planes = np.empty((self.planes, *block.shape[1:]), np.float32)
        for c, plane in enumerate(planes):
            self.intensity.normalise(block, c, exposure, zero=0, unit=self.white, out=plane)
        if self.colour == "hsv":
            _rgb_to_hsv(planes.reshape(3, -1))
        elif self.colour == "lab":
            return _rgb_to_lab(planes)
        return planes


@kernel
def _gather(
    planes: np.ndarray,
    first_z: int,
    first_y: int,
    offsets: np.ndarray,
    sort: bool,
    network: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fills the (planes × offsets, Z, Y, X) array `out`, from the tile's row at the given Z and Y.

    `offsets` lead from a pixel's place in the tile to its neighbours in the haloed `planes`.
    The discs of `LANES` pixels of a row are copied side by side, sorted together, and copied out.
    """
    count = len(offsets)
    _, depth, height, width = out.shape
    blocks = aligned(-(-count // BLOCK) * BLOCK * LANES).reshape(-1, BLOCK * LANES)
    lanes = blocks.reshape(-1, LANES)
    lanes[:] = np.inf  # what fills up the last block stays at its end
    for c, z, y in np.ndindex(len(planes), depth, height):
        for start in range(0, width, LANES):
            used = min(LANES, width - start)
            for k in range(count):
                source_z = first_z + z + offsets[k, 0]
                source_y = first_y + y + offsets[k, 1]
                row = planes[c, source_z, source_y, start + offsets[k, 2] :]
                lane = lanes[k]
                for p in range(used):
                    lane[p] = row[p]
            if sort:
                sort_lanes(blocks, network)
            for k in range(count):
                row = out[c * count + k, z, y, start:]
                lane = lanes[k]
                for p in range(used):
                    row[p] = lane[p]


@kernel
def _rgb_to_hsv(planes: np.ndarray) -> None:
    """In place, on (3, pixels). The hue runs from 0 to 1."""
    zero = np.float32(0)
    sixth = np.float32(1 / 6)
    for p in range(planes.shape[1]):
        r = max(planes[0, p], zero)
        g = max(planes[1, p], zero)
        b = max(planes[2, p], zero)
        value = max(r, g, b)
        chroma = value - min(r, g, b)
        if value == r:
            turn = g - b if g >= b else g - b + np.float32(6) * chroma
        else:
            turn = b - r + np.float32(2) * chroma if value == g else r - g + np.float32(4) * chroma
        planes[0, p] = turn / chroma * sixth if chroma > 0 else zero
        planes[1, p] = chroma / value if chroma > 0 else zero
        planes[2, p] = value


def _rgb_to_lab(planes: np.ndarray) -> np.ndarray:
    from skimage.color import rgb2lab

    # In double precision, so that rounding inside its matrix product cannot show a tile's edge.
    lab = rgb2lab(np.clip(planes, 0, 1).astype(np.float64), channel_axis=0)
    return np.ascontiguousarray(lab / 100, np.float32)
