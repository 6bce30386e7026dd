"""The features of one image, tile by tile."""

import math
from collections.abc import Sequence

import numpy as np

from napari_mmnn._features.cache import Cache
from napari_mmnn._features.intensity import Exposure, exposure_of
from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._features.recipe import Recipe
from napari_mmnn._image.tiles import (
    Patch,
    Progress,
    corner_of,
    grown,
    map_on_cores,
    tile_at,
)
from napari_mmnn._image.view import Box, Image

TILE_CACHE: Cache[np.ndarray] = Cache(400 * 2**20, lambda codes: codes.nbytes)
_SURVEY_PIXELS = 2**20


class FeatureSource:
    """With `keep`, tiles go into the cache; by default they do if the whole image would fit."""

    def __init__(self, image: Image, recipe: Recipe, keep: bool | None = None) -> None:
        self.image, self.recipe = image, recipe
        if keep is None:
            keep = 1.2 * math.prod(image.grid) * recipe.size <= TILE_CACHE.budget
        self.keep = keep and isinstance(recipe, Multiscale)
        self.exposure: Exposure | None = None
        if recipe.intensity.reference is not None:
            blocks = [image.read(box)[:, 0] for box in survey_boxes(image)]
            self.exposure = exposure_of(blocks, recipe.intensity.reference)

    def around(self, box: Box) -> np.ndarray:
        """(features, Z, Y, X) for `box`, at one time point, grown by the recipe's margin."""
        patch = Patch(self.image, grown(grown(box, self.recipe.margin), self.recipe.reach))

        def compute() -> np.ndarray:
            return self.recipe.compute(patch.mirrored(), self.exposure)

        if not self.keep:
            return compute()
        return TILE_CACHE.get((self.recipe.digest, self.exposure, patch.digest()), compute)

    def at(
        self,
        pixels: np.ndarray,
        offsets: np.ndarray | None = None,
        progress: Progress | None = None,
    ) -> np.ndarray:
        """(features, n, m) at (n, 4) grid pixels plus (m, 3) offsets within the margin."""
        steps = np.zeros((1, 3), int) if offsets is None else offsets
        cells, owner = np.unique(pixels // self.recipe.tile, axis=0, return_inverse=True)
        groups = [np.flatnonzero(owner.ravel() == k) for k in range(len(cells))]

        def gather(members: np.ndarray) -> np.ndarray:
            own = pixels[members]
            if self.keep:
                box = tile_at(own[0], self.recipe.tile, self.image.grid)
            else:
                box = tuple(map(slice, own.min(axis=0).tolist(), (own.max(axis=0) + 1).tolist()))
            z, y, x = ((own - corner_of(box))[:, None, 1:] + steps + self.recipe.margin).T
            return self.around(box)[:, z.T, y.T, x.T]

        parts = list(map_on_cores(gather, groups, progress))
        return np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(groups))]


def survey_boxes(
    image: Image, tile: Sequence[int] = (1, 1, 256, 256), share: float = 1
) -> list[Box]:
    """All tiles of a small image; of a large one, about a million pixels spread evenly.

    They never depend on the clicks, so the features of an image stay the same as clicks are added.
    """
    counts = np.array([-(-size // step) for size, step in zip(image.grid, tile, strict=True)])
    pixels = math.prod(map(min, image.grid, tile))
    wanted = int(np.clip(share * _SURVEY_PIXELS // pixels, 4, 64))
    if counts.prod() <= wanted:
        cells = np.indices(counts.tolist()).reshape(4, -1).T
    else:
        # Irrational strides fill the grid more evenly than random draws do.
        strides = np.sqrt([3, 7, 2, 5]) % 1
        spread = (0.5 + np.arange(8 * wanted)[:, None] * strides) % 1
        cells = np.array(list(dict.fromkeys(map(tuple, (spread * counts).astype(int))))[:wanted])
    return [tile_at(cell * tile, tile, image.grid) for cell in cells]
