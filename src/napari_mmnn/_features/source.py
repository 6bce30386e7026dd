"""The features of one image, tile by tile."""

import math
from collections.abc import Callable, Hashable, Sequence
from copy import copy

import numpy as np

from napari_mmnn._features.cache import SHARED_CACHE, FeatureCache
from napari_mmnn._features.discs import Discs
from napari_mmnn._features.exposure import Exposure, levels_of
from napari_mmnn._features.intensity import exposure_of
from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._features.recipe import Recipe
from napari_mmnn._image.resampling import (
    SAME,
    Factors,
    needed,
    resample,
    resampled,
    resampled_pixels,
)
from napari_mmnn._image.tiles import (
    Patch,
    corner_of,
    grown,
    in_memory,
    map_on_cores,
    overlap,
    shape_of,
    tile_at,
    with_content,
    within,
)
from napari_mmnn._image.view import Box, Image

_SURVEY_PIXELS = 2**20
_SURVEY_BYTES = 2**15  # for each feature, with room to spare
_STRIP = 2**15

Pick = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From (features, Z, Y, X) and (n, 3) places in it, each with the margin around, to n rows."""


class FeatureSource:
    """With `keep`, tiles go into the cache; by default they do if the whole image would fit.

    `needed_again` can hold some of them back.

    Features are those of `working`: the image with pixels `factors` times as large, which is the
    recipe's scale times `zoom`. Boxes and pixels are always given on the grid of `image`.
    """

    def __init__(
        self,
        image: Image,
        recipe: Recipe,
        keep: bool | None = None,
        cache: FeatureCache | None = None,
        zoom: Factors = SAME,
    ) -> None:
        self.recipe, self.cache = recipe, cache or SHARED_CACHE
        self.factors = (recipe.scale * zoom[0], recipe.scale * zoom[1])
        if keep is None:
            keep = cached_size(image, recipe, zoom) <= self.cache.budget
        if isinstance(recipe, Multiscale) and recipe.onnx and not with_content(image).content:
            keep = False  # a tile's own pixels do not name all that the network sees
        self.keep = keep and isinstance(recipe, Multiscale)
        self.needed_again: Callable[[Box], bool] = _always
        self.image = with_content(image) if self.keep else image
        self.working = resampled(self.image, self.factors)
        self.tile = _tile_of(recipe, zoom)
        self._whole, self._exposures = self.image, dict[int, Exposure | None]()
        self._at_hand = not image.lazy
        self.exposure(0)  # here, and not by each worker that gets a copy

    def exposure(self, time: int) -> Exposure | None:
        """What brings the image, at that time point, to the training images' terms."""
        intensity, image = self.recipe.intensity, self._whole
        if intensity.matching is None:
            time = 0
        if time not in self._exposures:
            found = None
            if intensity.matching is not None:
                found = intensity.matching.exposure(frame_levels(image, time, self.cache))
            elif intensity.reference is not None:
                blocks = [image.read(box)[:, 0] for box in survey_boxes(image)]
                found = exposure_of(blocks, intensity.reference)
            self._exposures[time] = found
        return self._exposures[time]

    def loaded(self, region: Box) -> "FeatureSource":
        """A source for `region` alone, which reads it once and not again for every tile."""
        if isinstance(self.recipe, Multiscale) and self.recipe.onnx:
            return self  # its cells reach farther
        box = grown(self.span(region), self.recipe.reach)
        box = overlap(box, self.working.whole) or box
        local = copy(self)
        local.image = in_memory(self.image, needed(box, self.factors, self.image.grid))
        local.working = resampled(local.image, self.factors)
        local._at_hand = True
        return local

    def span(self, box: Box) -> Box:
        """The working pixels whose features `box` needs, the recipe's margin included."""
        return grown(self._core(box), self.recipe.margin)

    def uniform(self, box: Box) -> Hashable:
        """Names the features of a box whose pixels and surroundings have one value; else None."""
        learned = isinstance(self.recipe, Multiscale) and self.recipe.onnx
        seen = overlap(grown(self.span(box), self.recipe.reach), self.image.whole)
        if learned or not (self._at_hand and seen and self.factors == SAME):
            return None
        pixels = self.image.read(seen)
        first = pixels[:, :, :1, :1, :1]
        if (pixels[..., ::16, ::16] != first).any() or (pixels != first).any():
            return None
        return first.tobytes(), self.exposure(box[0].start)

    def around(self, box: Box) -> np.ndarray:
        """(features, Z, Y, X) for the `span` of a box at one time point."""
        patch, exposure = self._patch(box), self.exposure(box[0].start)

        def compute() -> np.ndarray:
            recipe = self.recipe
            codes = recipe.compute(patch.mirrored(), exposure)
            if isinstance(recipe, Multiscale) and recipe.onnx:
                maps = recipe.onnx.values(
                    self.working, self.span(box), recipe.intensity, exposure, self.cache
                )
                squashed = recipe.squash(maps.reshape(len(maps), -1), -len(maps))
                codes[-len(maps) :] = np.rint(255 * squashed).reshape(maps.shape)
            return codes

        if not (self.keep and self.needed_again(box)):
            return compute()
        return self.cache.get(self._key(box, patch), compute)

    def restored(self, values: np.ndarray, box: Box) -> np.ndarray:
        """(n, Z, Y, X) values for `box`, from those for its `span`."""
        core = values[(slice(None), *within(self._core(box), self.span(box))[1:])]
        if self.factors == SAME:
            return core
        return resample(core, box, self._back, self.working.grid)

    def mapped(self, box: Box, work: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`work` on the features of `around` as (features, pixels), a few rows at a time."""
        if isinstance(self.recipe, Discs):
            strips = self.recipe.strips(self._patch(box).mirrored(), self.exposure(box[0].start))
        else:
            features = self.around(box).reshape(self.recipe.size, -1)
            strips = (features[:, at : at + _STRIP] for at in range(0, features.shape[1], _STRIP))
        values = np.hstack([work(strip) for strip in strips])
        return values.reshape(-1, *shape_of(self.span(box))[1:])

    def slowest_first(self, boxes: list[Box]) -> list[Box]:
        """Cached tiles go last, so that no core ends up waiting for another's long one."""
        return sorted(boxes, key=self._is_cached)

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """(features, n) at (n, 4) pixels."""
        return self.near(pixels, np.zeros((1, 3), int))[:, :, 0]

    def near(self, pixels: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(features, n, steps), at each of the (Z, Y, X) `steps` from each of (n, 4) pixels."""

        def pick(features: np.ndarray, places: np.ndarray) -> np.ndarray:
            return features[:, *(places[:, None] + steps).transpose(2, 0, 1)].swapaxes(0, 1)

        return np.ascontiguousarray(self.gathered(pixels, pick).swapaxes(0, 1))

    def gathered(self, pixels: np.ndarray, pick: Pick) -> np.ndarray:
        """What `pick` makes of each of (n, 4) pixels, along the first axis."""
        cells = np.floor_divide(self.image.grid, self.tile) + 1
        owner = np.ravel_multi_index((pixels // self.tile).T, cells)
        order = np.argsort(owner, kind="stable")
        groups = np.split(pixels[order], np.flatnonzero(np.diff(owner[order])) + 1)

        def box_of(own: np.ndarray) -> Box:
            if self.keep:
                return tile_at(own[0], self.tile, self.image.grid)
            return tuple(map(slice, own.min(axis=0).tolist(), (own.max(axis=0) + 1).tolist()))

        def gather(own: np.ndarray, box: Box) -> np.ndarray:
            places = resampled_pixels(own, self.factors) - corner_of(self.span(box))
            return pick(self.around(box), places[:, 1:])

        jobs = [(own, box_of(own)) for own in groups]
        # With nothing to compute, threads would only pass the GIL to and fro.
        each = map if all(self._is_cached(box) for _, box in jobs) else map_on_cores
        return np.concatenate(list(each(lambda job: gather(*job), jobs)))[np.argsort(order)]

    def _is_cached(self, box: Box) -> bool:
        """False where finding out would mean reading the pixels."""
        named = self.keep and self.image.content is not None
        return named and self._key(box, self._patch(box)) in self.cache

    @property
    def _back(self) -> Factors:
        return 1 / self.factors[0], 1 / self.factors[1]

    def _core(self, box: Box) -> Box:
        return box if self.factors == SAME else needed(box, self._back, self.working.grid)

    def _patch(self, box: Box) -> Patch:
        return Patch(self.working, grown(self.span(box), self.recipe.reach))

    def _key(self, box: Box, patch: Patch) -> Hashable:
        return self.recipe.digest, self.exposure(box[0].start), patch.digest()


def _always(_: Box) -> bool:
    return True


def cached_size(image: Image, recipe: Recipe, zoom: Factors) -> int:
    """Bytes for all tiles of the image with their margins, and for its survey."""
    factors = 1, 1, recipe.scale * zoom[0], recipe.scale * zoom[1]
    tile, margins = _tile_of(recipe, zoom), (0, *recipe.margin)
    along = zip(image.grid, factors, tile, margins, strict=True)
    pixels = math.prod(n / by + 2 * extra * math.ceil(n / side) for n, by, side, extra in along)
    return int((pixels + _SURVEY_BYTES) * recipe.size)


def _tile_of(recipe: Recipe, zoom: Factors) -> tuple[int, ...]:
    """On the image's grid."""
    stretch = 2 ** min(max(round(math.log2(recipe.scale * min(zoom))), -2), 2)
    return *recipe.tile[:2], *(int(side * stretch) for side in recipe.tile[2:])


def frame_levels(image: Image, time: int, cache: FeatureCache) -> np.ndarray:
    """`levels_of` one time point."""

    def measure() -> np.ndarray:
        boxes = _spread_boxes((1, *image.grid[1:]), survey_tile(image.size("Z")), 1)
        return levels_of([image.read((slice(time, time + 1), *box[1:]))[:, 0] for box in boxes])

    if image.content is None:
        return measure()
    return cache.get(("levels", image.content, image.axes, time), measure)


def sample_features(sources: Sequence[FeatureSource]) -> np.ndarray:
    """(features, n) at pixels from all over the images."""
    count = max(512, 4096 // len(sources))
    return np.hstack([s.at(spread_pixels(s.image, count)) for s in sources])


def survey_boxes(
    image: Image, tile: Sequence[int] = (1, 1, 256, 256), share: float = 1
) -> list[Box]:
    """All tiles of a small image; of a larger one a quarter, up to a million pixels, spread evenly.

    They never depend on the clicks, so the features of an image stay the same as clicks are added.
    """
    return _spread_boxes(image.grid, tile, share)


def _spread_boxes(grid: tuple[int, ...], tile: Sequence[int], share: float) -> list[Box]:
    counts = np.array([-(-size // step) for size, step in zip(grid, tile, strict=True)])
    pixels = math.prod(map(min, grid, tile))
    budget = min(share * _SURVEY_PIXELS, max(math.prod(grid), _SURVEY_PIXELS) / 4)
    wanted = int(np.clip(budget // pixels, 4, 64))
    if counts.prod() <= wanted:
        cells = np.indices(counts.tolist()).reshape(4, -1).T
    else:
        # Irrational strides fill the grid more evenly than random draws do.
        strides = np.sqrt([3, 7, 2, 5]) % 1
        spread = (0.5 + np.arange(8 * wanted)[:, None] * strides) % 1
        cells = np.array(list(dict.fromkeys(map(tuple, (spread * counts).astype(int))))[:wanted])
    return [tile_at(cell * tile, tile, grid) for cell in cells]


def spread_pixels(image: Image, count: int) -> np.ndarray:
    """About `count` random (n, 4) pixels of a few boxes; the same ones every time.

    A slide gets many small boxes, since a few large ones may all fall on glass.
    """
    is_slide = image.size("Z") == 1 and math.prod(image.grid[2:]) > 16 * _SURVEY_PIXELS
    tile = (1, 1, 64, 64) if is_slide else survey_tile(image.size("Z"))
    rng, boxes = np.random.default_rng(0), survey_boxes(image, tile)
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
