"""The features of the `auto` preset: filters at five scales, squashed to 8 bits."""

import hashlib
import math
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._features import operations
from napari_mmnn._features.exposure import Exposure
from napari_mmnn._features.filters import KIND_OF, LEVELS, PLAIN, exists
from napari_mmnn._features.onnx_maps import OnnxMaps
from napari_mmnn._features.operations import CHUNK, Op
from napari_mmnn._features.program import Program, plane_size, program
from napari_mmnn._features.recipe import MAX_FEATURES, Description, Recipe, inner_shape
from napari_mmnn._features.scratch import recycled_bytes, scratch
from napari_mmnn._features.smoothing import blend, spread_back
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
        while width > 64 and depth * height * width * self.size > _TILE_BYTES:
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
        shape = inner_shape(block, self.reach)
        codes = recycled_bytes(self.size * math.prod(shape)).reshape(self.size, -1, shape[-1])
        self._run(block, exposure, np.empty((0, 3), int), codes)
        return codes.reshape(-1, *shape)

    def values(self, block: np.ndarray, exposure: Exposure | None, at: np.ndarray) -> np.ndarray:
        """(features, n) values before they are squashed, at (n, 3) places in the tile."""
        return self._run(block, exposure, at, np.empty((self.size, 0, 0), np.uint8))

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
        if not self.smoothing:
            return scores
        guides = self._guides(features)
        flat = scores.reshape(len(scores), -1).copy()
        spare = np.zeros_like(flat)
        for step, tolerance in self.smoothing:
            summed = tolerance * max(len(guides), 1)
            blend(flat, guides, step * scores.shape[-1], summed, spare)
            blend(spare, guides, step, summed, flat)
        return flat.reshape(scores.shape)

    def footprints(self, squares: np.ndarray) -> np.ndarray:
        """(n, side, side): each pixel's weight in the smoothed score at a square's middle.

        `squares` is (features, n, side, side), and as wide as the margin allows.
        """
        guides, side = self._guides(squares), squares.shape[-1]
        weights = np.zeros(squares.shape[1:], np.float32)
        weights[:, side // 2, side // 2] = 1
        flat = weights.ravel()
        for step, tolerance in reversed(self.smoothing):
            for jump in (step, step * side):
                flat = spread_back(flat, guides, jump, tolerance * max(len(guides), 1))
        return flat.reshape(weights.shape)

    def _guides(self, features: np.ndarray) -> np.ndarray:
        rows = [k for k, row in enumerate(self.rows) if row[1:] == ("smooth", 0)]
        return features[rows].reshape(len(rows), features[0].size)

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
            numbers[own.ops == Op.SHARE, 0] = self._floors[c]
            emitted = own.ops >= Op.EMIT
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
        self, block: np.ndarray, exposure: Exposure | None, at: np.ndarray, codes: np.ndarray
    ) -> np.ndarray:
        shape, (depth, height, _) = block.shape[1:], inner_shape(block, self.reach)
        strides = np.array([shape[1] * shape[2], shape[2], 1])
        rows = np.add.outer(np.arange(depth) * strides[0], np.arange(height) * strides[1])
        rows, places = (
            rows.ravel()[: codes.shape[1]].astype(np.uint64),
            (at @ strides).astype(np.uint64),
        )
        samples = np.empty((self.size, len(at)), np.float32)
        planes, size = max(own.plane_count for own in self._programs), plane_size(shape)
        with scratch((planes + len(self.channels)) * size + 2 * CHUNK) as room:
            work, cleaned = np.split(
                room[: -2 * CHUNK].reshape(-1, size)[:, : block[0].size], [planes]
            )
            self._clean(block, exposure, cleaned, total=work[1], spare=work[0])
            first = 0
            for plane, own, numbers in zip(cleaned, self._programs, self._numbers, strict=True):
                work[0] = plane
                emitted = own.ops >= Op.EMIT
                due = ~own.shared | (first == 0)
                mine = slice(first, first := first + int(emitted.sum()))
                operations.run(
                    own.laid_out(shape, self.reach)[due],
                    numbers[due],
                    room,
                    room.view(np.uint16),
                    len(room) - 2 * CHUNK,
                    rows,
                    codes[mine],
                    places,
                    samples[mine],
                )
                zero, unit = own.units[emitted][np.argsort(own.planes[emitted, 0])].T
                samples[mine] = zero[:, None] + unit[:, None] * samples[mine]
        return samples

    def _clean(
        self,
        block: np.ndarray,
        exposure: Exposure | None,
        planes: np.ndarray,
        total: np.ndarray,
        spare: np.ndarray,
    ) -> None:
        low, span = self.intensity.low, self.intensity.span
        total[:] = 0
        for c, plane in zip(self.channels, planes, strict=True):
            self.intensity.clean(block, c, exposure, low[c], span[c], plane.reshape(block[c].shape))
            # Held within one span of the range, a hot pixel cannot outweigh its surroundings.
            np.clip(plane, -1, 2, out=plane)
            if any(name == "share" for name, _ in self.filters):
                np.add(plane, np.float32(self._floors[c]), out=spare)
                spare *= np.float32(1 / (1 + self._floors[c]))
                total += spare
