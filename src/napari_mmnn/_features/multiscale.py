"""The features of the `auto` preset: filters at five scales, squashed to 8 bits."""

import hashlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import AliasChoices, Field, model_validator

from napari_mmnn._features.exposure import Exposure
from napari_mmnn._features.filters import KIND_OF, LEVELS, PLAIN, Filter, exists, program_for
from napari_mmnn._features.networks import AnyMaps
from napari_mmnn._features.protocol import Description, Request
from napari_mmnn._features.recipe import MAX_FEATURES, Recipe, inner_shape
from napari_mmnn._features.scratch import recycled_bytes, scratch
from napari_mmnn._kernels import filter_interpreter as interpreter
from napari_mmnn._kernels.filter_interpreter import CHUNK, LANES, Op
from napari_mmnn._kernels.filter_program import Program, plane_size, strides_of
from napari_mmnn._kernels.smoothing import Passes, smoothed, smoothed_transposed
from napari_mmnn._schema import Numbers

CLICK_RADIUS = 2
LEARNED = "maps"  # in `Multiscale.rows`, the name of a feature that comes from a network
DEEPEST_STEP = 8  # longer steps along Z would make a tile's halo many times the tile
_TILE_BYTES = 48e6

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
        z, y, x = np.max([program.reach for program in self._programs], axis=0).tolist()
        return z, y + 1, x + 1  # one more, for the neighbours that stand in for NaN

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
        codes = self.compute(request.patch.mirrored(), request.exposure)
        if self.maps:
            maps = self.maps.features(request)
            squashed = self.squash(maps.reshape(len(maps), -1), first=-len(maps))
            codes[-len(maps) :] = np.rint(255 * squashed).reshape(maps.shape)
        return codes

    def unsquashed(self, request: Request, places: np.ndarray) -> np.ndarray:
        """(features, n) values before they are squashed, at (n, 3) places in the request's box."""
        values = self.values(request.patch.mirrored(), request.exposure, places)
        if self.maps:
            values[-self.maps.size :] = self.maps.features(request)[:, *places.T]
        return values

    def compute(self, block: np.ndarray, exposure: Exposure | None) -> np.ndarray:
        """The filters' part of `features`, for a (C, Z, Y, X) block that includes the halo."""
        shape = inner_shape(block, self.reach)
        codes = recycled_bytes(self.size * math.prod(shape) + LANES)
        row_starts = np.argwhere(np.ones((*shape[:2], 1), bool))
        no_samples = np.empty((self.size, 0), np.float32)
        self._run(block, exposure, row_starts, shape[2], codes, no_samples)
        return codes[:-LANES].reshape(-1, *shape)

    def values(
        self, block: np.ndarray, exposure: Exposure | None, places: np.ndarray
    ) -> np.ndarray:
        """The filters' part of `unsquashed`."""
        samples = np.empty((self.size, len(places)), np.float32)
        unused_codes = np.empty(samples.size + LANES, np.uint8)
        self._run(block, exposure, places, 1, unused_codes, samples)
        # The morphological filters give 16-bit integers, which stand for zero + unit × value.
        units = [p.units[p.is_feature][np.argsort(p.feature_rows)] for p in self._programs]
        zero, unit = np.vstack(units).T[:, :, None]
        samples[: len(zero)] = zero + unit * samples[: len(zero)]
        return samples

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

    def unsquash(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `squash`, as far as 8 bits can tell."""
        signed = np.clip(2 * x - 1, -0.996, 0.996)
        z = signed / np.sqrt(1 - signed * signed)
        steepness = self.steepness.astype(np.float32)[:, None]
        return z / steepness + self.centres.astype(np.float32)[:, None]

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
    def _programs(self) -> list[Program]:
        """One for each channel."""
        distances = tuple(map(tuple, self._tap_distances.tolist()))
        return [program_for(self.filters_of(c), distances) for c in self.channels]

    @cached_property
    def _constants(self) -> list[np.ndarray]:
        """For each channel's program, the (instructions, 3) constants of the interpreter."""
        tap_lengths = np.maximum(self._tap_distances * self.voxel, 1)
        derivative_scales = 2.0 ** np.arange(LEVELS)[:, None] / tap_lengths
        tables = []
        first_row = 0
        for channel, program in zip(self.channels, self._programs, strict=True):
            constants = derivative_scales[program.levels].astype(np.float32)
            constants[program.ops == Op.SHARE, interpreter.LIFT] = self._lifts[channel]
            rows = first_row + program.feature_rows
            zero, unit = program.units[program.is_feature].T
            constants[program.is_feature, interpreter.CENTRE] = (self.centres[rows] - zero) / unit
            constants[program.is_feature, interpreter.STEEPNESS] = self.steepness[rows] * unit
            tables.append(constants)
            first_row += len(rows)
        return tables

    @cached_property
    def _lifts(self) -> np.ndarray:
        """What is added to each normalised channel so that 0 is no light again."""
        return np.asarray(np.maximum(self.intensity.low, 0) / self.intensity.span)

    def _run(
        self,
        block: np.ndarray,
        exposure: Exposure | None,
        places: np.ndarray,
        width: int,
        codes: np.ndarray,
        samples: np.ndarray,
    ) -> None:
        """Runs each channel's program, for rows of `width` pixels from the tile's (n, 3) `places`.

        The work array holds the programs' planes, then a plane for each channel, then spare room.
        """
        shape = block.shape[1:]
        starts = places @ strides_of(shape)
        program_planes = max(program.plane_count for program in self._programs)
        spare = (program_planes + len(self.channels)) * plane_size(shape)
        with scratch(spare + 2 * CHUNK) as work:
            self._load_channels(block, exposure, work, program_planes)
            first_row = 0
            for k, program in enumerate(self._programs):
                to_run = ~program.shared | (k == 0)
                interpreter.run(
                    program.instructions(shape, self.reach, program_planes + k)[to_run],
                    self._constants[k][to_run],
                    work,
                    work.view(np.uint16),
                    spare,
                    starts,
                    width,
                    codes[first_row * len(places) * width :],
                    samples[first_row:],
                )
                first_row += len(program.feature_rows)

    def _load_channels(
        self, block: np.ndarray, exposure: Exposure | None, work: np.ndarray, first_plane: int
    ) -> None:
        """Puts the normalised channels into the planes from `first_plane`, and their sum into 1."""
        shape = block.shape[1:]
        size = plane_size(shape)
        count = shape[0] * strides_of(shape)[0]
        low = self.intensity.low
        span = self.intensity.span
        work[size : 2 * size] = 0
        for number, c in enumerate(self.channels, first_plane):
            plane = work[number * size :][:count].reshape(*shape[:2], -1)
            plane[..., shape[2] :] = 0  # the padding at each row's end
            self.intensity.normalise(block, c, exposure, low[c], span[c], plane)
            lift = self._lifts[c]
            interpreter.clip_and_add(
                work, number * size, size, count, np.float32(lift), np.float32(1 / (1 + lift))
            )
