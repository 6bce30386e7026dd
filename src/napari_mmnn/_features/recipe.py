"""What every feature recipe has."""

import hashlib
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import Field

from napari_mmnn._features.exposure import Exposure
from napari_mmnn._features.intensity import Intensity
from napari_mmnn._schema import Schema

MAX_FEATURES = 20_000
MAX_SCALE = 16


class Description(NamedTuple):
    """`channel` is an index into those that the recipe reads, or words for a mixture of them."""

    channel: int | str
    scale: str
    kind: str


class Recipe(Schema):
    """`voxel` is a voxel's size along Z, Y and X relative to its shortest side.

    A size of 0 along Z means slice by slice. The image is first binned by `scale` in the plane.
    """

    intensity: Intensity
    voxel: tuple[float, float, float] = (0, 1, 1)
    scale: int = Field(default=1, ge=1, le=MAX_SCALE)

    @property
    def size(self) -> int:
        """The number of features."""
        raise NotImplementedError

    @property
    def reach(self) -> tuple[int, ...]:
        """How far along Z, Y and X a pixel's features look."""
        raise NotImplementedError

    @property
    def margin(self) -> tuple[int, ...]:
        """How far past a tile its features are kept, for smoothing and for clicks' discs."""
        return (0, 0, 0)

    @property
    def tile(self) -> tuple[int, ...]:
        """The tile, along T, Z, Y and X, that suits this recipe."""
        raise NotImplementedError

    def descriptions(self) -> list[Description]:
        """What each feature is, in a user's words."""
        raise NotImplementedError

    def compute(self, block: np.ndarray, exposure: Exposure | None) -> np.ndarray:
        """(features, Z, Y, X) for a (C, Z, Y, X) block, less `reach` on every side."""
        raise NotImplementedError

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.model_dump_json().encode()).digest()

    def check_voxel(self) -> None:
        depth, *plane = self.voxel
        if min(*plane, depth or 1) < 1:
            raise ValueError("the voxel's sides should be 1 or more")


def inner_shape(block: np.ndarray, reach: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size - 2 * extra for size, extra in zip(block.shape[-3:], reach, strict=True))
