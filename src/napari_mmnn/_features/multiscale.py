"""The features of the `auto` preset: filters at five scales, squashed to 8 bits."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import AliasChoices, Field, model_validator

from napari_mmnn._features.exposure import Exposure
from napari_mmnn._features.filter_bank import FilterBank
from napari_mmnn._features.filters import KIND_OF, LEVELS, PLAIN, Filter, exists
from napari_mmnn._features.networks import AnyMaps
from napari_mmnn._features.protocol import Description, Request
from napari_mmnn._features.recipe import MAX_FEATURES, Recipe
from napari_mmnn._image.tiles import Patch
from napari_mmnn._kernels.filter_layout import Layout
from napari_mmnn._kernels.smoothing import Passes, smoothed, smoothed_transposed
from napari_mmnn._schema import Numbers

CLICK_RADIUS = 2
LEARNED = "maps"  # in `Multiscale.rows`, the name of a feature that comes from a network
DEEPEST_STEP = 8  # longer steps along Z would make a tile's halo many times the tile
_TILE_BYTES = 48e6
_NAN_HALO = (0, 1, 1)  # for the neighbours that stand in for a NaN

Smoothing = tuple[
    tuple[Annotated[int, Field(ge=1, le=16)], Annotated[float, Field(ge=0.1, le=1e6)]], ...
]
"""Passes over the scores: a step in pixels, and the difference in 8-bit codes that is an edge."""


class Row(NamedTuple):
    """What one feature is."""

    channel: int
    name: str
    level: int


class Multiscale(Recipe):
    """For each of `channels` in turn, each of `filters`; then the `maps` of a network, if any.

    A channel in `plain` repeats another's structure, and gets only the `PLAIN` filters.
    Levels whose step along Z would pass `deepest_step` slices work within the plane.

    A value v is squashed with its feature's entries in `centres` and `steepness`:
    z = (v - centre) × steepness, and the feature is (1 + z / √(1 + z²)) / 2, in 8 bits.
    """

    kind: Literal["multiscale"] = "multiscale"
    channels: tuple[Annotated[int, Field(ge=0)], ...] = Field(min_length=1)
    plain: tuple[int, ...] = ()
    filters: tuple[tuple[str, Annotated[int, Field(ge=0, lt=LEVELS)]], ...] = Field(min_length=1)
    # Format 2 of the model file calls it "onnx".
    maps: AnyMaps | None = Field(default=None, validation_alias=AliasChoices("maps", "onnx"))
    smoothing: Smoothing = Field(max_length=8)
    deepest_step: int = Field(ge=1, le=DEEPEST_STEP)
    centres: Numbers
    steepness: Numbers

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_voxel()
        known = all(exists(name, level) for name, level in self.filters)
        if not known or len(set(self.filters)) < len(self.filters):
            raise ValueError("the filters should be known ones, each once")
        if max(self.channels) >= self.intensity.channels or self.size > MAX_FEATURES:
            raise ValueError("the channels should be the image's")
        if not all(map(self.filters_of, self.channels)):
            raise ValueError("each channel should have a filter")
        if {self.centres.shape, self.steepness.shape} != {(self.size,)}:
            raise ValueError("each feature should have a centre and a steepness")
        if np.abs(self.centres).max() > 1e6 or np.abs(self.steepness).max() > 1e9:
            raise ValueError("the centres and steepness should be of a usual size")
        return self

    @property
    def onnx(self) -> AnyMaps | None:
        return self.maps

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def is_local(self) -> bool:
        return self.maps is None or self.maps.is_local

    def check_files(self) -> None:
        if self.maps:
            self.maps.check_files()

    def filters_of(self, channel: int) -> tuple[Filter, ...]:
        if channel in self.plain:
            return tuple((name, level) for name, level in self.filters if name in PLAIN)
        return self.filters

    @cached_property
    def rows(self) -> list[Row]:
        rows = [Row(c, name, level) for c in self.channels for name, level in self.filters_of(c)]
        if self.maps:
            rows += [Row(self.channels[0], LEARNED, LEVELS - 1)] * self.maps.size
        return rows

    def descriptions(self) -> list[Description]:
        described = []
        for channel, name, level in self.rows:
            if name != LEARNED:
                width = 1 if name == "raw" else 4 * 2**level
                described.append(Description(channel, f"{self.scale * width} px", KIND_OF[name]))
        return described + (self.maps.descriptions() if self.maps else [])

    @cached_property
    def reach(self) -> tuple[int, ...]:
        return tuple(np.add(self._filter_bank.reach, _NAN_HALO).tolist())

    @cached_property
    def margin(self) -> tuple[int, ...]:
        side = max(sum(step for step, _ in self.smoothing), CLICK_RADIUS)
        return 0, side, side

    @cached_property
    def tile(self) -> tuple[int, ...]:
        """The height and the width are halved in turn, until the features fit `_TILE_BYTES`."""
        if self.reach[0] == 0:
            depth = 1
            height = width = 512
        else:
            depth = 16 if self.reach[0] <= 8 else 32
            height = width = 256
        while width > 64:
            # In a smaller plane the halo would make time grow faster than the channels.
            most_bytes = _TILE_BYTES * (4 if depth == 1 and height <= 256 else 1)
            if depth * height * width * self.size <= most_bytes:
                break
            if height == width:
                height //= 2
            else:
                width //= 2
        return 1, depth, height, width

    @cached_property
    def digest(self) -> bytes:
        """Without the smoothing's tolerances, which change with the clicks and not the features."""
        features = self.model_dump_json(exclude={"smoothing"}) + repr(self.margin)
        return hashlib.sha256(features.encode()).digest()

    def features(self, request: Request) -> np.ndarray:
        block, layout = self._block_for(request)
        codes = self.compute(block, request.exposure, layout)
        if self.maps:
            maps = self.maps.features(request)
            squashed = self.squash(maps.reshape(len(maps), -1), first=-len(maps))
            codes[-len(maps) :] = np.rint(255 * squashed).reshape(maps.shape)
        return codes

    def unsquashed(self, request: Request, places: np.ndarray) -> np.ndarray:
        """(features, n) values before they are squashed, at (n, 3) places in the request's box.

        The places must lie inside the image.
        """
        block, layout = self._block_for(request)
        values = self.values(block, request.exposure, places, layout)
        if self.maps:
            values[-self.maps.size :] = self.maps.features(request)[:, *places.T]
        return values

    def compute(
        self, block: np.ndarray, exposure: Exposure | None, layout: Layout | None = None
    ) -> np.ndarray:
        """The filters' part of `features`. With no `layout`, the block has the whole halo."""
        layout = layout or Layout.with_halo(block.shape[1:], self.reach)
        return self._filter_bank.codes(block, layout, exposure)

    def values(
        self,
        block: np.ndarray,
        exposure: Exposure | None,
        places: np.ndarray,
        layout: Layout | None = None,
    ) -> np.ndarray:
        """The filters' part of `unsquashed`."""
        layout = layout or Layout.with_halo(block.shape[1:], self.reach)
        return self._filter_bank.values(block, layout, exposure, places)

    def squash(self, values: np.ndarray, first: int = 0) -> np.ndarray:
        """(features, n) values as 0 to 1, not yet rounded. They are those from the row `first`."""
        z = values - self.centres.astype(np.float32)[first:, None]
        z *= self.steepness.astype(np.float32)[first:, None]
        length = z * z  # in place from here on, which is quicker
        length += 1
        z /= np.sqrt(length, out=length)
        z *= 0.5
        z += 0.5
        return z

    def unsquash(self, x: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The inverse of `squash`, as far as 8 bits can tell. `x` holds the features `rows`."""
        signed = np.clip(2 * x - 1, -0.996, 0.996)
        z = signed / np.sqrt(1 - signed * signed)
        steepness = self.steepness.astype(np.float32)[rows, None]
        return z / steepness + self.centres.astype(np.float32)[rows, None]

    def more_tolerant(self, factor: float) -> "Multiscale":
        """The same features, with smoothing that stops only at edges `factor` times as strong."""
        smoothing = [(step, min(edge * factor, 1e6)) for step, edge in self.smoothing]
        return self.changed(smoothing=smoothing)

    def smooth(self, scores: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Edge-aware smoothing. Both are (n, Z, Y, X); the result is not valid in the `margin`."""
        if not self.smoothing:
            return scores
        flat = scores.reshape(len(scores), -1)
        passes = self._passes(scores.shape[-1])
        return smoothed(flat, self._guides(features), passes).reshape(scores.shape)

    def footprints(self, squares: Sequence[np.ndarray]) -> np.ndarray:
        """(n, side, side): each pixel's weight in the smoothed score at a square's middle.

        Each square is (features, side, side), and as wide as the margin allows.
        """
        guides = np.hstack([self._guides(square) for square in squares])
        side = squares[0].shape[-1]
        middles = np.zeros((len(squares), side, side), np.float32)
        middles[:, side // 2, side // 2] = 1
        weights = smoothed_transposed(middles.ravel(), guides, self._passes(side))
        return weights.reshape(middles.shape)

    def _passes(self, width: int) -> Passes:
        """Each step along Y and then along X, in an image that is `width` wide."""
        guides = max(len(self._guide_rows), 1)
        return [
            (jump, edge * guides) for step, edge in self.smoothing for jump in (step * width, step)
        ]

    def _guides(self, features: np.ndarray) -> np.ndarray:
        """(channels, pixels): the features whose edges stop the smoothing."""
        return features[self._guide_rows].reshape(len(self._guide_rows), features[0].size)

    @cached_property
    def _guide_rows(self) -> list[int]:
        return [k for k, row in enumerate(self.rows) if row.name == "smooth" and row.level == 0]

    @cached_property
    def _tap_distances(self) -> np.ndarray:
        """(levels, 3) voxels between taps: 2^level shortest sides; 0 where a voxel is too long."""
        sides = np.where(np.array(self.voxel) > 0, self.voxel, np.inf)
        ideal = 2.0 ** np.arange(LEVELS)[:, None] / sides
        distances = np.where(ideal >= 0.7, np.rint(ideal), 0).astype(np.int64)
        distances[distances[:, 0] > self.deepest_step, 0] = 0
        return distances

    @cached_property
    def _filter_bank(self) -> FilterBank:
        return FilterBank(
            {channel: self.filters_of(channel) for channel in self.channels},
            self._tap_distances,
            self.voxel,
            self.intensity,
            self.centres,
            self.steepness,
        )

    def _block_for(self, request: Request) -> tuple[np.ndarray, Layout]:
        """The (C, Z, Y, X) pixels that the filters need for the request's box."""
        tile = np.array([(span.start, span.stop) for span in request.box[1:]]).T
        grid = np.array(request.image.grid[1:])
        # What the box has outside the image must be the mirror image of what it has inside.
        if (np.minimum(-tile[0], grid) > tile[1]).any() or (
            np.maximum(2 * grid - tile[1], 0) < tile[0]
        ).any():
            block = request.patch.mirrored()
            return block, Layout.with_halo(block.shape[1:], self.reach)
        past_border = np.add(self._filter_bank.tap_reach, _NAN_HALO)
        start = np.maximum(tile[0] - self.reach, -past_border)
        stop = np.minimum(tile[1] + self.reach, grid + past_border)
        box = (request.box[0], *map(slice, start.tolist(), stop.tolist()))
        block = Patch(request.image, box).mirrored()
        image = np.array([np.maximum(start, 0), np.minimum(stop, grid)])
        return block, Layout(block.shape[1:], tile - start, image - start)
