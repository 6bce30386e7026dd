"""The features of one image, tile by tile."""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.discs import Discs
from napari_mmnn._features.intensity import Exposure, exposure_of
from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._features.recipe import Recipe
from napari_mmnn._image.tiles import (
    Patch,
    corner_of,
    grown,
    map_on_cores,
    shape_of,
    tile_at,
    with_content,
)
from napari_mmnn._image.view import Box, Image

TILE_CACHE = FeatureCache(
    256 * 2**20
)  # for callers that bring none, so that `predict` follows `fit`
_SURVEY_PIXELS = 2**20


class FeatureSource:
    """With `keep`, tiles go into the cache; by default they do if the whole image would fit."""

    def __init__(
        self,
        image: Image,
        recipe: Recipe,
        keep: bool | None = None,
        cache: FeatureCache | None = None,
    ) -> None:
        self.image, self.recipe, self.cache = image, recipe, cache or TILE_CACHE
        if keep is None:
            keep = 1.2 * math.prod(image.grid) * recipe.size <= self.cache.budget
        self.keep = keep and isinstance(recipe, Multiscale)
        if self.keep:
            self.image = with_content(image)
        self.exposure: Exposure | None = None
        if recipe.intensity.reference is not None:
            blocks = [image.read(box)[:, 0] for box in survey_boxes(image)]
            self.exposure = exposure_of(blocks, recipe.intensity.reference)

    def around(self, box: Box) -> np.ndarray:
        """(features, Z, Y, X) for `box`, at one time point, grown by the recipe's margin."""
        patch = self._patch(box)

        def compute() -> np.ndarray:
            return self.recipe.compute(patch.mirrored(), self.exposure)

        if not self.keep:
            return compute()
        return self.cache.get(self._key(patch), compute)

    def mapped(
        self, box: Box, work: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """`work` on the (features, pixels) of `around`, and the features that smoothing needs."""
        if isinstance(self.recipe, Discs):
            strips = self.recipe.strips(self._patch(box).mirrored(), self.exposure)
            return np.hstack([work(strip) for strip in strips]), np.empty(0)
        features = self.around(box)
        return work(features.reshape(len(features), -1)), features

    def slowest_first(self, boxes: list[Box]) -> list[Box]:
        """Cached tiles go last, so that no core ends up waiting for another's long one."""
        if not self.keep or self.image.content is None:  # finding out would mean reading it all
            return boxes
        return sorted(boxes, key=lambda box: self._key(self._patch(box)) in self.cache)

    def at(self, pixels: np.ndarray, radius: int = 0) -> np.ndarray:
        """(features, n, side, side): a square around each of (n, 4) pixels, within the margin."""
        _, owner = np.unique(pixels // self.recipe.tile, axis=0, return_inverse=True)
        order = np.argsort(owner.ravel(), kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(owner.ravel()[order])) + 1)

        def gather(members: np.ndarray) -> np.ndarray:
            own = pixels[members]
            if self.keep:
                box = tile_at(own[0], self.recipe.tile, self.image.grid)
            else:
                box = tuple(map(slice, own.min(axis=0).tolist(), (own.max(axis=0) + 1).tolist()))
            z, y, x = ((own - corner_of(box))[:, 1:] + self.recipe.margin).T
            squares = sliding_window_view(self.around(box), (2 * radius + 1,) * 2, axis=(2, 3))
            return squares[:, z, y - radius, x - radius]

        parts = list(map_on_cores(gather, groups))
        return np.concatenate(parts, axis=1)[:, np.argsort(order)]

    def _patch(self, box: Box) -> Patch:
        return Patch(self.image, grown(grown(box, self.recipe.margin), self.recipe.reach))

    def _key(self, patch: Patch) -> Hashable:
        return self.recipe.digest, self.exposure, patch.digest()


def sample_features(sources: Sequence[FeatureSource]) -> np.ndarray:
    """(features, n) at pixels from all over the images."""
    count = max(512, 4096 // len(sources))
    return np.hstack([s.at(spread_pixels(s.image, count))[:, :, 0, 0] for s in sources])


def survey_boxes(
    image: Image, tile: Sequence[int] = (1, 1, 256, 256), share: float = 1
) -> list[Box]:
    """All tiles of a small image; of a larger one a quarter, up to a million pixels, spread evenly.

    They never depend on the clicks, so the features of an image stay the same as clicks are added.
    """
    counts = np.array([-(-size // step) for size, step in zip(image.grid, tile, strict=True)])
    pixels = math.prod(map(min, image.grid, tile))
    budget = min(share * _SURVEY_PIXELS, max(math.prod(image.grid), _SURVEY_PIXELS) / 4)
    wanted = int(np.clip(budget // pixels, 4, 64))
    if counts.prod() <= wanted:
        cells = np.indices(counts.tolist()).reshape(4, -1).T
    else:
        # Irrational strides fill the grid more evenly than random draws do.
        strides = np.sqrt([3, 7, 2, 5]) % 1
        spread = (0.5 + np.arange(8 * wanted)[:, None] * strides) % 1
        cells = np.array(list(dict.fromkeys(map(tuple, (spread * counts).astype(int))))[:wanted])
    return [tile_at(cell * tile, tile, image.grid) for cell in cells]


def spread_pixels(image: Image, count: int) -> np.ndarray:
    """About `count` random (n, 4) pixels of the survey's boxes; the same ones every time."""
    rng, boxes = np.random.default_rng(0), survey_boxes(image, survey_tile(image.size("Z")))
    density = count / sum(math.prod(shape_of(box)) for box in boxes)
    quotas = [math.ceil(density * math.prod(shape_of(box))) for box in boxes]
    return np.vstack(
        [
            rng.integers(shape_of(box), size=(n, 4)) + corner_of(box)
            for box, n in zip(boxes, quotas, strict=True)
        ]
    )


def survey_tile(depth: int) -> tuple[int, ...]:
    return (1, 1, 256, 256) if depth == 1 else (1, 16, 128, 128)
