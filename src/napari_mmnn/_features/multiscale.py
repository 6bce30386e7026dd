"""The features of the `auto` preset: filters at five scales, squashed to 8 bits."""

import hashlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._features import operations
from napari_mmnn._features.exposure import Exposure
from napari_mmnn._features.filters import KIND_OF, LEVELS, PLAIN, exists
from napari_mmnn._features.onnx_maps import OnnxMaps
from napari_mmnn._features.operations import CHUNK, LANES, Op
from napari_mmnn._features.program import Program, plane_size, program, strides_of
from napari_mmnn._features.recipe import MAX_FEATURES, Description, Recipe, inner_shape
from napari_mmnn._features.scratch import recycled_bytes, scratch
from napari_mmnn._features.smoothing import Passes, smoothed, spread_back
from napari_mmnn._schema import Numbers

CLICK_RADIUS = 2
LEARNED = "onnx"
DEEPEST_STEP = 8  # longer steps along Z would make a tile's halo many times the tile
_TILE_BYTES = 48e6

Smoothing = tuple[
    tuple[Annotated[int, Field(ge=1, le=16)], Annotated[float, Field(ge=0.1, le=1e6)]], ...
]
"""Passes over the scores: a step in pixels, and the difference in 8-bit codes that is an edge."""


class Multiscale(Recipe):
    """For each of `channels` in turn, each of `filters` (a name and a level).

    A channel in `plain` repeats another's structure, and gets only the `PLAIN` filters.
    The maps of `onnx` come last; they need the pixels' places, so `FeatureSource` fills them in.
    A filter's value v becomes z = (v - centre) × steepness, then (1 + z / √(1 + z²)) / 2.
    Levels whose step along Z would pass `deepest_step` slices work within the plane.
    """

    kind: Literal["multiscale"] = "multiscale"
    channels: tuple[Annotated[int, Field(ge=0)], ...] = Field(min_length=1)
    plain: tuple[int, ...] = ()
    filters: tuple[tuple[str, Annotated[int, Field(ge=0, lt=LEVELS)]], ...] = Field(min_length=1)
    onnx: OnnxMaps | None = None
    smoothing: Smoothing = Field(max_length=8)
    deepest_step: int = Field(ge=1, le=DEEPEST_STEP)
    centres: Numbers
    steepness: Numbers

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_voxel()
        known = all(exists(name, at) for name, at in self.filters)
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
    def size(self) -> int:
        return len(self.rows)

    def filters_of(self, channel: int) -> tuple[tuple[str, int], ...]:
        return tuple(f for f in self.filters if channel not in self.plain or f[0] in PLAIN)

    @cached_property
    def rows(self) -> list[tuple[int, str, int]]:
        """Each feature's channel, filter and level."""
        rows = [(c, name, at) for c in self.channels for name, at in self.filters_of(c)]
        return rows + [(self.channels[0], LEARNED, LEVELS - 1)] * (
            self.onnx.size if self.onnx else 0
        )

    @cached_property
    def steps(self) -> np.ndarray:
        """(levels, 3) voxels between taps: 2^level shortest sides; 0 where a voxel is too long."""
        sides = np.where(np.array(self.voxel) > 0, self.voxel, np.inf)
        ideal = 2.0 ** np.arange(LEVELS)[:, None] / sides
        steps = np.where(ideal >= 0.7, np.rint(ideal), 0).astype(np.int64)
        steps[steps[:, 0] > self.deepest_step, 0] = 0
        return steps

    @cached_property
    def reach(self) -> tuple[int, ...]:
        widest = np.max([own.reach for own in self._programs], axis=0)
        return tuple((widest + np.array([0, 1, 1])).tolist())  # one more, to stand in for NaN

    @cached_property
    def margin(self) -> tuple[int, ...]:
        side = max(sum(step for step, _ in self.smoothing), CLICK_RADIUS)
        return 0, side, side

    @cached_property
    def tile(self) -> tuple[int, ...]:
        depth = 1 if not self.reach[0] else 16 if self.reach[0] <= 8 else 32
        height = width = 512 if depth == 1 else 256
        while width > 64:
            # In a smaller plane the halo would make time grow faster than the channels.
            most = _TILE_BYTES * (4 if depth == 1 and height <= 256 else 1)
            if depth * height * width * self.size <= most:
                break
            height, width = (height // 2, width) if height == width else (height, width // 2)
        return 1, depth, height, width

    @cached_property
    def digest(self) -> bytes:
        features = self.model_dump_json(exclude={"smoothing"}) + repr(self.margin)
        return hashlib.sha256(features.encode()).digest()

    def more_tolerant(self, factor: float) -> "Multiscale":
        """The same features, with smoothing that stops only at edges `factor` times as strong."""
        return self.changed(smoothing=[(n, min(edge * factor, 1e6)) for n, edge in self.smoothing])

    def descriptions(self) -> list[Description]:
        return [
            Description(c, f"{self.scale * (1 if name == 'raw' else 4 << at)} px", KIND_OF[name])
            if name != LEARNED
            else Description("all channels", "the network's", "the network's maps")
            for c, name, at in self.rows
        ]

    def compute(self, block: np.ndarray, exposure: Exposure | None) -> np.ndarray:
        depth, height, width = shape = inner_shape(block, self.reach)
        codes = recycled_bytes(self.size * math.prod(shape) + LANES)
        rows = np.argwhere(np.ones((depth, height, 1), bool))
        self._run(block, exposure, rows, width, codes, np.empty((self.size, 0), np.float32))
        return codes[:-LANES].reshape(-1, *shape)

    def values(self, block: np.ndarray, exposure: Exposure | None, at: np.ndarray) -> np.ndarray:
        """(features, n) values before they are squashed, at (n, 3) places in the tile."""
        samples = np.empty((self.size, len(at)), np.float32)
        self._run(block, exposure, at, 1, np.empty(samples.size + LANES, np.uint8), samples)
        units = [
            own.units[own.emitted][np.argsort(own.planes[own.emitted, 0])] for own in self._programs
        ]
        zero, unit = np.vstack(units).T[:, :, None]
        samples[: len(zero)] = zero + unit * samples[: len(zero)]
        return samples

    def squash(self, values: np.ndarray, first: int = 0) -> np.ndarray:
        """What `compute` makes of `values`, from 0 to 1 and not rounded; from the row `first`."""
        z = values - self.centres.astype(np.float32)[first:, None]
        z *= self.steepness.astype(np.float32)[first:, None]
        length = z * z  # in place from here on, since no other core can help
        length += 1
        z /= np.sqrt(length, out=length)
        z *= 0.5
        z += 0.5
        return z

    def unsquash(self, x: np.ndarray) -> np.ndarray:
        """The reverse of `squash`, as far as 8 bits can tell."""
        sine = np.clip(2 * x - 1, -0.996, 0.996)
        z = sine / np.sqrt(1 - sine * sine)
        steepness, centres = (a.astype(np.float32)[:, None] for a in (self.steepness, self.centres))
        return z / steepness + centres

    def smooth(self, scores: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Both are (n, Z, Y, X), with the `margin`, in which the result is of no use."""
        if not self.smoothing:
            return scores
        flat, passes = scores.reshape(len(scores), -1), self._passes(scores.shape[-1])
        return smoothed(flat, self._guides(features), passes).reshape(scores.shape)

    def footprints(self, squares: Sequence[np.ndarray]) -> np.ndarray:
        """(n, side, side): each pixel's weight in the smoothed score at a square's middle.

        Each square is (features, side, side), and as wide as the margin allows.
        """
        guides, side = np.hstack([self._guides(one) for one in squares]), squares[0].shape[-1]
        weights = np.zeros((len(squares), side, side), np.float32)
        weights[:, side // 2, side // 2] = 1
        return spread_back(weights.ravel(), guides, self._passes(side)).reshape(weights.shape)

    def _passes(self, width: int) -> Passes:
        count = max(len(self._guide_rows), 1)
        return [(j, edge * count) for step, edge in self.smoothing for j in (step * width, step)]

    def _guides(self, features: np.ndarray) -> np.ndarray:
        return features[self._guide_rows].reshape(len(self._guide_rows), features[0].size)

    @cached_property
    def _guide_rows(self) -> list[int]:
        return [k for k, row in enumerate(self.rows) if row[1:] == ("smooth", 0)]

    @cached_property
    def _programs(self) -> list[Program]:
        steps = tuple(map(tuple, self.steps.tolist()))
        return [program(self.filters_of(c), steps) for c in self.channels]

    @cached_property
    def _numbers(self) -> list[np.ndarray]:
        """The `numbers` of each channel's program."""
        lengths = np.maximum(self.steps * self.voxel, 1)
        scales = 2.0 ** np.arange(LEVELS)[:, None] / lengths
        found, first = [], 0
        for c, own in zip(self.channels, self._programs, strict=True):
            numbers = scales[own.levels].astype(np.float32)
            numbers[own.ops == Op.SHARE, 2] = self._floors[c]
            emitted = own.emitted
            rows, (zero, unit) = first + own.planes[emitted, 0], own.units[emitted].T
            numbers[emitted, 0] = (self.centres[rows] - zero) / unit
            numbers[emitted, 1] = self.steepness[rows] * unit
            found.append(numbers)
            first += len(rows)
        return found

    @cached_property
    def _floors(self) -> np.ndarray:
        """What lifts each channel to its true zero."""
        return np.asarray(np.maximum(self.intensity.low, 0) / self.intensity.span)

    def _run(
        self,
        block: np.ndarray,
        exposure: Exposure | None,
        at: np.ndarray,
        width: int,
        codes: np.ndarray,
        samples: np.ndarray,
    ) -> None:
        """`operations.run` for each channel, with rows from the tile's (n, 3) places `at`."""
        shape, strides = block.shape[1:], strides_of(block.shape[1:])
        starts, count = at @ strides, shape[0] * strides[0]
        planes, size = max(own.plane_count for own in self._programs), plane_size(shape)
        spare = (planes + len(self.channels)) * size
        low, span = self.intensity.low, self.intensity.span
        with scratch(spare + 2 * CHUNK) as room:
            room[size : 2 * size] = 0  # the sum of all channels
            for k, c in enumerate(self.channels, planes):
                plane, lift = room[k * size :][:count].reshape(*shape[:2], -1), self._floors[c]
                plane[..., shape[2] :] = 0
                self.intensity.clean(block, c, exposure, low[c], span[c], plane)
                operations.hold_and_add(
                    room, k * size, size, count, np.float32(lift), np.float32(1 / (1 + lift))
                )
            first = 0
            for k, (own, numbers) in enumerate(zip(self._programs, self._numbers, strict=True)):
                due = ~own.shared | (k == 0)
                operations.run(
                    own.laid_out(shape, self.reach, planes + k)[due],
                    numbers[due],
                    room,
                    room.view(np.uint16),
                    spare,
                    starts,
                    width,
                    codes[first * len(at) * width :],
                    samples[first:],
                )
                first += int(own.emitted.sum())
