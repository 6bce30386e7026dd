"""What a click adds near itself, on the image where it was made and on no other."""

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

_WITNESSED = 16  # pixels around a witness
_FAR = 1e6
f32 = np.float32
SLACK = 16
_STEPS = np.arange(SLACK, dtype=f32)


class Local(Schema):
    """Terms ``weights × (1 - distance / reach)³ × response⁴`` that are added to the outputs.

    They apply to the image with this `grid` and `fingerprint`. Each has a row in `neurons`,
    `places` (along T, Z, Y and X), `reaches` (in the features' pixels) and `weights`.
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
    """What a term's weights are multiplied by."""
    left, squares = np.maximum(1 - distances / reach, 0), responses * responses
    return np.asarray(left * left * left * squares * squares)


class Terms(NamedTuple):
    """Those of one box, a row each. `scales` turns a step along Z, Y or X into shares of reach."""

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
        cls, own: Sequence[Local], outputs: int, factors: Factors, voxel: Sequence[float]
    ) -> "PlacedTerms":
        return cls(
            np.array([n for local in own for n in local.neurons], np.int64),
            resampled_pixels(np.vstack([np.empty((0, 4)), *(x.places for x in own)]), factors),
            np.concatenate([[], *(local.reaches for local in own)]),
            np.vstack([np.empty((0, outputs)), *(local.weights for local in own)]),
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
    excess: np.ndarray,
) -> None:
    """To a box's (outputs, pixels) `excess`, where the `responses` from the pixel `start` lie.

    Both must be followed by `SLACK` elements, which are read and left as they are.
    """
    band = responses.shape[1]
    row = start // width
    while row * width < start + band:
        z, y, begin = f32(row // height), f32(row % height), row * width
        least = start - begin if start > begin else 0
        most = start + band - begin if start + band - begin < width else width
        for n in range(len(neurons)):
            dz, dy = (z - places[n, 0]) * scales[n, 0], (y - places[n, 1]) * scales[n, 1]
            across, middle, scale = dz * dz + dy * dy, places[n, 2], scales[n, 2]
            x, last = int(middle - f32(1) / scale), int(middle + f32(1) / scale) + 1
            x, last = x if x > least else least, last if last < most else most
            while x < last and across < 1:
                along = load(_STEPS, 0, SLACK) + x
                dx = (along - middle) * scale
                left = 1 - root(across + dx * dx)
                left = if_less(left, 0, 0, left)
                own = load(responses, neurons[n] * band + begin + x - start, SLACK)
                square, k = own * own, 0
                while k < len(excess):
                    old = load(excess, k * excess.shape[1] + begin + x, SLACK)
                    new = old + weights[n, k] * (left * left * left) * (square * square)
                    store(excess, k * excess.shape[1] + begin + x, if_less(along, last, new, old))
                    k += 1
                x += SLACK
        row += 1
