"""Local terms: what a click adds to the margins near itself.

They apply to the image that was clicked, which is recognised by a checksum, and to no other.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import xxhash
from pydantic import Field, model_validator

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.source import survey_boxes
from napari_mmnn._image.resampling import Factors, resampled_pixels
from napari_mmnn._image.tiles import corner_of, grown, overlap, shape_of
from napari_mmnn._image.view import Box, Image
from napari_mmnn._kernels.compile import lean_kernel
from napari_mmnn._kernels.lanes import if_less, load, root, store
from napari_mmnn._schema import Numbers, Schema

_WITNESSED = 16  # pixels around a witness that go into the checksum
_FAR = 1e6  # a distance that no term reaches
f32 = np.float32
SLACK = 16  # `add_terms` works on this many pixels at once
_STEPS = np.arange(SLACK, dtype=f32)


class Local(Schema):
    """Terms ``weights × (1 - distance / reach)³ × response⁴`` that are added to the outputs.

    They apply to the image with this `grid` and `fingerprint`. Each has a row in `neurons`,
    `places` (along T, Z, Y and X), `reaches` (in the features' pixels) and `weights`.
    `witnesses` are the places of a few clicks, whose surroundings are part of the fingerprint.
    """

    grid: tuple[int, int, int, int]
    fingerprint: str
    witnesses: tuple[tuple[int, int, int, int], ...] = Field(max_length=16)
    neurons: tuple[int, ...] = Field(min_length=1)
    places: Numbers
    reaches: Numbers
    weights: Numbers

    @model_validator(mode="after")
    def _one_row_a_term(self) -> Self:
        count = len(self.neurons)
        shapes = self.places.shape, self.reaches.shape, self.weights.shape[:-1]
        if shapes != ((count, 4), (count,), (count,)) or min(self.neurons) < 0:
            raise ValueError("each local term should have a neuron, a place, a reach and weights")
        if self.reaches.min() < 1 or np.abs(self.places).max() > 2**40:
            raise ValueError("each local term should have a usual place and reach")
        return self

    def belongs_to(self, image: Image, cache: FeatureCache) -> bool:
        return (
            image.grid == self.grid
            and fingerprint(image, self.witnesses, cache) == self.fingerprint
        )


def fingerprint(image: Image, witnesses: Sequence[tuple[int, ...]], cache: FeatureCache) -> str:
    """A checksum of a sample of the image, and of the pixels around a few clicks."""

    def digest(boxes: Sequence[Box]) -> bytes:
        state = xxhash.xxh3_128()
        for box in boxes:
            state.update(np.ascontiguousarray(image.read(box)).view(np.uint8).data)
        return state.digest()

    def sample() -> bytes:
        return digest(survey_boxes(image, share=0))

    spread = cache.get(("print", image.content, image.axes), sample) if image.content else sample()
    points = [tuple(slice(at, at + 1) for at in place) for place in witnesses]
    near = [overlap(grown(box, (0, _WITNESSED, _WITNESSED)), image.whole) for box in points]
    return xxhash.xxh3_128_hexdigest(spread + digest([box for box in near if box]))


def step_lengths(voxel: Sequence[float]) -> np.ndarray:
    """The length of a step along T, Z, Y and X. Nothing reaches another time or a lone slice."""
    return np.array([_FAR, voxel[0] or _FAR, *voxel[1:]])


def local_kernel(distances: np.ndarray, reach: float, responses: np.ndarray) -> np.ndarray:
    """(1 - distance / reach)³ × response⁴, by which a term's weights are multiplied."""
    nearness = np.maximum(1 - distances / reach, 0)
    squares = responses * responses
    return np.asarray(nearness * nearness * nearness * squares * squares)


class Terms(NamedTuple):
    """The terms that reach a box. `scales` is a step along Z, Y and X, as a share of reach."""

    neurons: np.ndarray
    places: np.ndarray
    scales: np.ndarray
    weights: np.ndarray


class PlacedTerms(NamedTuple):
    """The terms of one image, on the grid of its features."""

    neurons: np.ndarray
    pixels: np.ndarray
    reaches: np.ndarray
    weights: np.ndarray
    sides: np.ndarray

    @classmethod
    def of(
        cls, groups: Sequence[Local], outputs: int, factors: Factors, voxel: Sequence[float]
    ) -> "PlacedTerms":
        return cls(
            np.array([n for local in groups for n in local.neurons], np.int64),
            resampled_pixels(np.vstack([np.empty((0, 4)), *(x.places for x in groups)]), factors),
            np.concatenate([[], *(local.reaches for local in groups)]),
            np.vstack([np.empty((0, outputs)), *(local.weights for local in groups)]),
            step_lengths(voxel),
        )

    def within(self, box: Box) -> Terms:
        """Those that reach into a box."""
        places = self.pixels - corner_of(box)
        outside = np.maximum(np.maximum(-places, places + 1 - shape_of(box)), 0) * self.sides
        near = (outside * outside).sum(axis=1) < self.reaches**2
        return Terms(
            self.neurons[near],
            np.ascontiguousarray(places[near, 1:], f32),
            (self.sides[1:] / self.reaches[near, None]).astype(f32),
            self.weights[near].astype(f32),
        )


@lean_kernel
def add_terms(
    responses: np.ndarray,
    start: int,
    height: int,
    width: int,
    neurons: np.ndarray,
    places: np.ndarray,
    scales: np.ndarray,
    weights: np.ndarray,
    margins: np.ndarray,
) -> None:
    """Add the terms to one band of a box's (outputs, pixels) `margins`.

    `responses` is (neurons, band), for the pixels from `start` on.
    Both arrays must be followed by `SLACK` elements, which are read and left as they are.
    """
    band = responses.shape[1]
    row = start // width
    while row * width < start + band:
        z = f32(row // height)
        y = f32(row % height)
        row_start = row * width
        # The columns of this row that lie in the band.
        band_from = start - row_start if start > row_start else 0
        band_to = start + band - row_start if start + band - row_start < width else width
        for term in range(len(neurons)):
            dz = (z - places[term, 0]) * scales[term, 0]
            dy = (y - places[term, 1]) * scales[term, 1]
            to_row_squared = dz * dz + dy * dy
            centre = places[term, 2]
            scale = scales[term, 2]
            x = int(centre - f32(1) / scale)
            x = x if x > band_from else band_from
            stop = int(centre + f32(1) / scale) + 1
            stop = stop if stop < band_to else band_to
            while x < stop and to_row_squared < 1:
                columns = load(_STEPS, 0, SLACK) + x
                dx = (columns - centre) * scale
                nearness = 1 - root(to_row_squared + dx * dx)
                nearness = if_less(nearness, 0, 0, nearness)
                cube = nearness * nearness * nearness
                response = load(responses, neurons[term] * band + row_start + x - start, SLACK)
                square = response * response
                output = 0
                while output < len(margins):
                    index = output * margins.shape[1] + row_start + x
                    old = load(margins, index, SLACK)
                    new = old + weights[term, output] * cube * (square * square)
                    store(margins, index, if_less(columns, stop, new, old))
                    output += 1
                x += SLACK
        row += 1
