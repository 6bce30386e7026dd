"""A recipe: the source of features that a model's first layer reads, and how it is tiled."""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
from pydantic import Field

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.exposure import Exposure
from napari_mmnn._features.intensity import Intensity
from napari_mmnn._features.protocol import FeatureSet, Request
from napari_mmnn._image.tiles import Patch, grown
from napari_mmnn._image.view import Box, Image

MAX_FEATURES = 20_000
MAX_SCALE = 16


class Recipe(FeatureSet):
    """`voxel` is a voxel's size along Z, Y and X relative to its shortest side.

    A size of 0 along Z means slice by slice. The image is first binned by `scale` in the plane.
    """

    intensity: Intensity
    voxel: tuple[float, float, float] = (0, 1, 1)
    scale: int = Field(default=1, ge=1, le=MAX_SCALE)

    is_worth_caching: ClassVar[bool] = True

    @property
    def reach(self) -> tuple[int, ...]:
        """The halo: how far along Z, Y and X a pixel's features look."""
        raise NotImplementedError

    @property
    def margin(self) -> tuple[int, ...]:
        """How far past a tile its features are kept, for smoothing and for clicks' discs."""
        return (0, 0, 0)

    @property
    def tile(self) -> tuple[int, ...]:
        """The tile, along T, Z, Y and X, that suits this recipe."""
        raise NotImplementedError

    def request(
        self, image: Image, box: Box, exposure: Exposure | None, cache: FeatureCache
    ) -> Request:
        patch = Patch(image, grown(box, self.reach))
        return Request(image, box, patch, self.intensity, exposure, cache)

    def strips(self, request: Request) -> Iterator[np.ndarray] | None:
        """`features` as (size, pixels), a few rows at a time; None if that would be no quicker."""
        return None

    @cached_property
    def digest(self) -> bytes:
        """A checksum of all that decides the features."""
        return hashlib.sha256(self.model_dump_json().encode()).digest()

    def check_voxel(self) -> None:
        depth, height, width = self.voxel
        if min(height, width, depth or 1) < 1:
            raise ValueError("the voxel's sides should be 1 or more")


def inner_shape(block: np.ndarray, reach: tuple[int, ...]) -> tuple[int, ...]:
    """The (Z, Y, X) shape of a block without its halo."""
    return tuple(size - 2 * halo for size, halo in zip(block.shape[-3:], reach, strict=True))
