"""The features of the `auto` preset: filters at five scales, squashed to 8 bits."""

import math
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._features import filter_bank
from napari_mmnn._features.filter_bank import FILTERS, LEVELS, Layout, Output
from napari_mmnn._features.intensity import Exposure
from napari_mmnn._features.recipe import MAX_FEATURES, Description, Recipe, inner_shape
from napari_mmnn._features.scratch import recycled_bytes, scratch
from napari_mmnn._features.smoothing import blend
from napari_mmnn._schema import Numbers

CLICK_RADIUS = 2
DEEPEST_STEP = 8  # longer steps along Z would make a tile's halo many times the tile
_TILE_BYTES = 40e6
_KINDS = {
    name: kind
    for kind, names in {
        "brightness": "raw smooth",
        "colour": "share",
        "local contrast": "contrast rank",
        "lines and spots": "anisotropy valley ridge",
        "texture": "grain edges",
        "surroundings": "closing opening",
    }.items()
    for name in names.split()
}

Smoothing = tuple[
    tuple[Annotated[int, Field(ge=1, le=16)], Annotated[float, Field(ge=0.1, le=1e6)]], ...
]
"""Passes over the scores: a step in pixels, and the difference in 8-bit codes that is an edge."""


class Multiscale(Recipe):
    """For each of `channels` in turn, each of `filters` (a name and a level).

    A filter's value v becomes z = (v - centre) × steepness, then (1 + z / √(1 + z²)) / 2.
    Levels whose step along Z would pass `deepest_step` slices work within the plane.
    """

    kind: Literal["multiscale"] = "multiscale"
    channels: tuple[Annotated[int, Field(ge=0)], ...] = Field(min_length=1)
    filters: tuple[tuple[str, Annotated[int, Field(ge=0, lt=LEVELS)]], ...] = Field(min_length=1)
    smoothing: Smoothing = Field(max_length=8)
    deepest_step: int = Field(ge=1, le=DEEPEST_STEP)
    centres: Numbers
    steepness: Numbers

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_voxel()
        known = all(name in FILTERS and (name != "raw" or not at) for name, at in self.filters)
        if not known or len(set(self.filters)) < len(self.filters):
            raise ValueError("the filters should be known ones, each once")
        if max(self.channels) >= self.intensity.channels or self.size > MAX_FEATURES:
            raise ValueError("the channels should be the image's")
        if {self.centres.shape, self.steepness.shape} != {(self.size,)}:
            raise ValueError("each feature should have a centre and a steepness")
        if np.abs(self.centres).max() > 1e6 or np.abs(self.steepness).max() > 1e9:
            raise ValueError("the centres and steepness should be of a usual size")
        return self

    @property
    def size(self) -> int:
        return len(self.channels) * len(self.filters)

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
        reaches = [filter_bank.reach_of(name, self.steps[: at + 1]) for name, at in self.filters]
        widest = np.max([*reaches, 2 * self.steps[0]], axis=0)
        return tuple((widest + np.array([0, 1, 1])).tolist())  # one more, to stand in for NaN

    @cached_property
    def margin(self) -> tuple[int, ...]:
        side = max(sum(step for step, _ in self.smoothing), CLICK_RADIUS)
        return 0, side, side

    @cached_property
    def tile(self) -> tuple[int, ...]:
        depth = 1 if not self.reach[0] else 16 if self.reach[0] <= 8 else 32
        height, width = 256, 512 if depth == 1 else 256
        while width > 64 and depth * height * width * self.size > _TILE_BYTES:
            height, width = (height // 2, width) if height == width else (height, width // 2)
        return 1, depth, height, width

    def descriptions(self) -> list[Description]:
        return [
            Description(channel, f"{1 if name == 'raw' else 2 ** (at + 2)} px", _KINDS[name])
            for channel in self.channels
            for name, at in self.filters
        ]

    def compute(self, block: np.ndarray, exposure: Exposure | None) -> np.ndarray:
        shape = inner_shape(block, self.reach)
        codes = recycled_bytes(self.size * math.prod(shape)).reshape(self.size, -1)
        self._run(block, exposure, np.empty((0, 3), int), codes)
        return codes.reshape(-1, *shape)

    def values(self, block: np.ndarray, exposure: Exposure | None, at: np.ndarray) -> np.ndarray:
        """(features, n) values before they are squashed, at (n, 3) places in the tile."""
        return self._run(block, exposure, at, np.empty((self.size, 0), np.uint8))

    def squash(self, values: np.ndarray) -> np.ndarray:
        """What `compute` makes of `values`, from 0 to 1 and not rounded."""
        z = values - self.centres.astype(np.float32)[:, None]
        z *= self.steepness.astype(np.float32)[:, None]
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
        rows = [k for k, f in enumerate(self.filters * len(self.channels)) if f == ("smooth", 0)]
        guides = features[rows].reshape(len(rows), scores[0].size)
        flat = scores.reshape(len(scores), -1).copy()
        spare = np.zeros_like(flat)
        for step, tolerance in self.smoothing:
            summed = tolerance * max(len(rows), 1)
            blend(flat, guides, step * scores.shape[-1], summed, spare)
            blend(spare, guides, step, summed, flat)
        return flat.reshape(scores.shape)

    def _run(
        self, block: np.ndarray, exposure: Exposure | None, at: np.ndarray, codes: np.ndarray
    ) -> np.ndarray:
        layout = self._layout(block)
        places = layout.start + at @ _strides(block.shape[1:])
        samples = np.empty((self.size, len(at)), np.float32)
        low, span = self.intensity.low, self.intensity.span
        floors = np.maximum(low, 0) / span
        shares = 1 + max((at for name, at in self.filters if name == "share"), default=-1)
        centres, steepness = self.centres.astype(np.float32), self.steepness.astype(np.float32)
        sizes = filter_bank.WORK_PLANES, shares, len(self.channels)
        with scratch(sum(sizes), block[0].size) as rows:
            work, totals, planes = np.split(rows, np.cumsum(sizes[:2]))
            for c, plane in zip(self.channels, planes, strict=True):
                self.intensity.clean(
                    block, c, exposure, low[c], span[c], plane.reshape(block[c].shape)
                )
            filter_bank.prepare(planes, floors[list(self.channels)], layout, work, totals)
            for index, (c, plane) in enumerate(zip(self.channels, planes, strict=True)):
                slots = np.where(self._slots < 0, -1, self._slots + index * len(self.filters))
                output = Output(slots, places, samples, centres, steepness, codes)
                filter_bank.channel_features(plane, totals, floors[c], layout, output, work)
        return samples

    @cached_property
    def _slots(self) -> np.ndarray:
        slots = np.full((len(FILTERS), LEVELS), -1)
        for slot, (name, level) in enumerate(self.filters):
            slots[FILTERS.index(name), level] = slot
        return slots

    def _layout(self, block: np.ndarray) -> Layout:
        strides = _strides(block.shape[1:])
        depth, height, width = inner_shape(block, self.reach)
        start = int(strides @ self.reach)
        rows = start + np.add.outer(np.arange(depth) * strides[0], np.arange(height) * strides[1])
        lengths = np.maximum(self.steps * self.voxel, 1)
        scales = (2.0 ** np.arange(LEVELS)[:, None] / lengths).astype(np.float32)
        stop = block[0].size - start
        return Layout(self.steps * strides, scales, rows.ravel(), width, start, stop)


def _strides(shape: tuple[int, ...]) -> np.ndarray:
    return np.array([shape[1] * shape[2], shape[2], 1], np.int64)
