"""The features of one image, tile by tile."""

import math
from collections.abc import Callable, Hashable, Sequence
from copy import copy

import numpy as np

from napari_mmnn._features.cache import SHARED_CACHE, FeatureCache
from napari_mmnn._features.exposure import Exposure, levels_of
from napari_mmnn._features.intensity import exposure_of
from napari_mmnn._features.protocol import Request
from napari_mmnn._features.recipe import Recipe
from napari_mmnn._image.glass import PROBE, SMALLEST_SLIDE, Glass, find_glass, mostly_tissue
from napari_mmnn._image.resampling import (
    SAME,
    Factors,
    needed,
    resample,
    resampled,
    resampled_pixels,
)
from napari_mmnn._image.tiles import (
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

_SURVEY_PIXELS = 2**20  # the most that a sample of an image reads
_SURVEY_BYTES = 2**15  # for each feature, with room to spare
_STRIP_PIXELS = 2**15
_FEWEST_BOXES = 4
_EVEN_PIXELS = 2**18
_SMALL_BOX = (1, 1, 64, 64)
_TISSUE_PROBES = 24
_MOST_PROBES = 256

Pick = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From (features, Z, Y, X) and (n, 3) places in it, each with the margin around, to n rows."""


class FeatureSource:
    """A recipe applied to one image.

    The features are those of the `working` image. Its pixels are `factors` times as large as the
    image's, which is the recipe's scale times `zoom`. Boxes and pixels are always given on the
    grid of `image`.

    With `keep`, tiles go into the cache; by default they do if the whole image would fit.
    `needed_again` can hold some of them back.
    """

    def __init__(
        self,
        image: Image,
        recipe: Recipe,
        keep: bool | None = None,
        cache: FeatureCache | None = None,
        zoom: Factors = SAME,
    ) -> None:
        recipe.check_files()
        self.recipe = recipe
        self.cache = cache or SHARED_CACHE
        self.factors = (recipe.scale * zoom[0], recipe.scale * zoom[1])
        if keep is None:
            keep = cached_size(image, recipe, zoom) <= self.cache.budget
        if not recipe.is_local and not with_content(image).content:
            keep = False  # a checksum of the tile's pixels would not cover all that it depends on
        self.keep = keep and recipe.is_worth_caching
        self.needed_again: Callable[[Box], bool] = _always
        self.image = with_content(image) if self.keep else image
        self.working = resampled(self.image, self.factors)
        self.tile = _tile_of(recipe, zoom)
        self._whole_image = self.image  # `loaded` replaces `image` by a part
        self._is_in_memory = not image.lazy
        self._exposures: dict[int, Exposure | None] = {}
        self.exposure(0)  # here, and not by each worker that gets a copy

    def exposure(self, time: int) -> Exposure | None:
        """What matches the image, at that time point, to the training images."""
        if self.recipe.intensity.matching is None:
            time = 0
        if time not in self._exposures:
            self._exposures[time] = self._measure_exposure(time)
        return self._exposures[time]

    def _measure_exposure(self, time: int) -> Exposure | None:
        intensity = self.recipe.intensity
        image = self._whole_image
        if matching := intensity.matching:
            return matching.exposure(frame_levels(image, time, self.cache, matching.even))
        if intensity.reference is not None:
            blocks = [image.read(box)[:, 0] for box in survey_boxes(image)]
            return exposure_of(blocks, intensity.reference)
        return None

    def loaded(self, region: Box) -> "FeatureSource":
        """A source for `region` alone, which reads it once and not again for every tile."""
        if not self.recipe.is_local:
            return self
        box = grown(self.span(region), self.recipe.reach)
        box = overlap(box, self.working.whole) or box
        local = copy(self)
        local.image = in_memory(self.image, needed(box, self.factors, self.image.grid))
        local.working = resampled(local.image, self.factors)
        local._is_in_memory = True
        return local

    def applied_to(self, other: Image) -> "FeatureSource":
        """A source for other pixels in memory, with the exposure of this image's first frame."""
        source = copy(self)
        source.image = other
        source.working = resampled(other, self.factors)
        source.keep = False
        source._is_in_memory = True
        return source

    def span(self, box: Box) -> Box:
        """The working pixels whose features `box` needs, the recipe's margin included."""
        return grown(self._working_box(box), self.recipe.margin)

    def uniform(self, box: Box) -> Hashable:
        """If a box and its halo have one value throughout, a key for its features; else None."""
        if not (self.recipe.is_local and self._is_in_memory and self.factors == SAME):
            return None
        with_halo = overlap(grown(self.span(box), self.recipe.reach), self.image.whole)
        if with_halo is None:
            return None
        pixels = self.image.read(with_halo)
        first = pixels[:, :, :1, :1, :1]
        # A look at a few pixels rules out most boxes.
        if (pixels[..., ::16, ::16] != first).any() or (pixels != first).any():
            return None
        return first.tobytes(), self.exposure(box[0].start)

    def around(self, box: Box) -> np.ndarray:
        """(features, Z, Y, X) for the `span` of a box at one time point."""
        request = self._request(box)
        if not (self.keep and self.needed_again(box)):
            return self.recipe.features(request)
        return self.cache.get(self._key(request), lambda: self.recipe.features(request))

    def mapped(self, box: Box, work: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(n, Z, Y, X) for a box's `span`. `work` maps (features, pixels) to (n, pixels)."""
        strips = self.recipe.strips(self._request(box))
        if strips is None:
            features = self.around(box).reshape(self.recipe.size, -1)
            starts = range(0, features.shape[1], _STRIP_PIXELS)
            strips = (features[:, start : start + _STRIP_PIXELS] for start in starts)
        values = np.hstack([work(strip) for strip in strips])
        return values.reshape(-1, *shape_of(self.span(box))[1:])

    def restored(self, values: np.ndarray, box: Box) -> np.ndarray:
        """(n, Z, Y, X) values for the image's pixels in `box`, from those for its `span`."""
        without_margin = values[:, *within(self._working_box(box), self.span(box))[1:]]
        if self.factors == SAME:
            return without_margin
        return resample(without_margin, box, self._inverse_factors, self.working.grid)

    def slowest_first(self, boxes: list[Box]) -> list[Box]:
        """Cached tiles go last, so that no core ends up waiting for another's long one."""
        return sorted(boxes, key=self._is_cached)

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """(features, n) at (n, 4) pixels."""
        return self.near(pixels, np.zeros((1, 3), int))[:, :, 0]

    def near(self, pixels: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(features, n, steps), at each of the (Z, Y, X) `steps` from each of (n, 4) pixels."""

        def pick(features: np.ndarray, places: np.ndarray) -> np.ndarray:
            z, y, x = (places[:, None] + steps).transpose(2, 0, 1)
            return features[:, z, y, x].swapaxes(0, 1)

        return np.ascontiguousarray(self.gathered(pixels, pick).swapaxes(0, 1))

    def gathered(self, pixels: np.ndarray, pick: Pick) -> np.ndarray:
        """What `pick` makes of each of (n, 4) pixels, along the first axis.

        The pixels are grouped by their tile, whose features are then computed once.
        """
        tile_counts = np.floor_divide(self.image.grid, self.tile) + 1
        tile_numbers = np.ravel_multi_index((pixels // self.tile).T, tile_counts)
        order = np.argsort(tile_numbers, kind="stable")
        groups = np.split(pixels[order], np.flatnonzero(np.diff(tile_numbers[order])) + 1)

        def box_of(group: np.ndarray) -> Box:
            if self.keep:  # a prediction will need the whole tile
                return tile_at(group[0], self.tile, self.image.grid)
            return tuple(map(slice, group.min(axis=0).tolist(), (group.max(axis=0) + 1).tolist()))

        def gather(group: np.ndarray) -> np.ndarray:
            box = box_of(group)
            places = resampled_pixels(group, self.factors) - corner_of(self.span(box))
            return pick(self.around(box), places[:, 1:])

        if all(self._is_cached(box_of(group)) for group in groups):
            rows = list(map(gather, groups))  # threads would only pass the GIL to and fro
        else:
            rows = list(map_on_cores(gather, groups))
        return np.concatenate(rows)[np.argsort(order)]

    def _is_cached(self, box: Box) -> bool:
        """False also where finding out would mean reading the pixels."""
        is_named = self.keep and self.image.content is not None
        return is_named and self._key(self._request(box)) in self.cache

    @property
    def _inverse_factors(self) -> Factors:
        return 1 / self.factors[0], 1 / self.factors[1]

    def _working_box(self, box: Box) -> Box:
        """The working pixels that the image's pixels in `box` are interpolated from."""
        if self.factors == SAME:
            return box
        return needed(box, self._inverse_factors, self.working.grid)

    def _request(self, box: Box) -> Request:
        exposure = self.exposure(box[0].start)
        return self.recipe.request(self.working, self.span(box), exposure, self.cache)

    def _key(self, request: Request) -> Hashable:
        return self.recipe.digest, request.exposure, request.patch.digest()


def _always(_: Box) -> bool:
    """A function and no lambda, so that a source can be sent to a worker."""
    return True


def cached_size(image: Image, recipe: Recipe, zoom: Factors) -> int:
    """Bytes for all tiles of the image with their margins, and for its survey."""
    factors = 1, 1, recipe.scale * zoom[0], recipe.scale * zoom[1]
    axes = zip(image.grid, factors, _tile_of(recipe, zoom), (0, *recipe.margin), strict=True)
    pixels = math.prod(
        size / factor + 2 * margin * math.ceil(size / side) for size, factor, side, margin in axes
    )
    return int((pixels + _SURVEY_BYTES) * recipe.size)


def _tile_of(recipe: Recipe, zoom: Factors) -> tuple[int, ...]:
    """The recipe's tile on the image's grid: stretched by a power of two, of four times at most."""
    stretch = 2 ** min(max(round(math.log2(recipe.scale * min(zoom))), -2), 2)
    times, depth, height, width = recipe.tile
    return times, depth, int(height * stretch), int(width * stretch)


def frame_sample(image: Image, time: int) -> list[np.ndarray]:
    """(C, Z, Y, X) boxes from all over one time point."""
    boxes = _sample_of_boxes((1, *image.grid[1:]), survey_tile(image.size("Z")), 1)
    return [image.read((slice(time, time + 1), *box[1:]))[:, 0] for box in boxes]


def glass_of(slide: Image) -> Glass | None:
    return find_glass([block[:, 0] for block in frame_sample(slide, 0)])


def even_frame_sample(image: Image, time: int) -> list[np.ndarray]:
    """(C, Z, Y, X) parts of one time point that miss no large part of it, as a few tiles may.

    A small frame is taken whole. Of a larger plane, pairs of rows are taken, since levels are of
    bins of 2 × 2 pixels. A volume gives many small boxes. So does a slide, but mostly of its
    tissue, since with more glass the same stain would seem paler.
    """
    frame = (1, *image.grid[1:])
    _, depth, height, width = frame
    at_time = slice(time, time + 1)
    if len(spread_boxes(frame, survey_tile(depth), _FEWEST_BOXES + 1)) <= _FEWEST_BOXES:
        return frame_sample(image, time)
    if depth > 1:
        boxes = spread_boxes(frame, _SMALL_BOX, _EVEN_PIXELS // math.prod(_SMALL_BOX))
        return [image.read((at_time, *box[1:]))[:, 0] for box in boxes]
    if height * width > SMALLEST_SLIDE:
        boxes = spread_boxes(frame, PROBE, _MOST_PROBES)
        probes = (image.read((at_time, *box[1:]))[:, 0, 0] for box in boxes)
        return [probe[:, None] for probe in mostly_tissue(probes, _TISSUE_PROBES)]
    pair_count = max(height // 2, 1)
    wanted = min(math.ceil(_EVEN_PIXELS / 2 / width), pair_count)
    firsts = 2 * ((np.arange(wanted) + 0.5) * pair_count / wanted).astype(int)
    rows = np.minimum(np.add.outer(firsts, (0, 1)).ravel(), height - 1)
    return [image.read((at_time, *image.whole[1:]))[:, 0][:, :, rows]]


def frame_levels(image: Image, time: int, cache: FeatureCache, even: bool = False) -> np.ndarray:
    """The (8, C) percentiles and noise of one time point. `even` is as in `Matching`."""

    def measure() -> np.ndarray:
        return levels_of((even_frame_sample if even else frame_sample)(image, time))

    if image.content is None:
        return measure()
    return cache.get(("levels", image.content, image.axes, time, even), measure)


def sample_features(sources: Sequence[FeatureSource]) -> np.ndarray:
    """(features, n) at pixels from all over the images."""
    count = max(512, 4096 // len(sources))
    return np.hstack([source.at(_spread_pixels(source.image, count)) for source in sources])


def survey_boxes(
    image: Image, tile: Sequence[int] = (1, 1, 256, 256), share: float = 1
) -> list[Box]:
    """All tiles of a small image; of a larger one a quarter, up to a million pixels, spread evenly.

    `share` scales that limit. The boxes never depend on the clicks, so the features of an image
    stay the same as clicks are added.
    """
    return _sample_of_boxes(image.grid, tile, share)


def _sample_of_boxes(grid: tuple[int, ...], tile: Sequence[int], share: float) -> list[Box]:
    pixels = math.prod(map(min, grid, tile))
    budget = min(share * _SURVEY_PIXELS, max(math.prod(grid), _SURVEY_PIXELS) / 4)
    return spread_boxes(grid, tile, int(np.clip(budget // pixels, _FEWEST_BOXES, 64)))


def spread_boxes(grid: tuple[int, ...], tile: Sequence[int], wanted: int) -> list[Box]:
    """So many tiles from all over the grid, or all if there are no more."""
    counts = np.array([-(-size // step) for size, step in zip(grid, tile, strict=True)])
    if counts.prod() <= wanted:
        cells = np.indices(counts.tolist()).reshape(4, -1).T
    else:
        # A Kronecker sequence: irrational strides fill the grid more evenly than random draws do.
        strides = np.sqrt([3, 7, 2, 5]) % 1
        spread = (0.5 + np.arange(8 * wanted)[:, None] * strides) % 1
        distinct = dict.fromkeys(map(tuple, (spread * counts).astype(int)))
        cells = np.array(list(distinct)[:wanted])
    return [tile_at(cell * tile, tile, grid) for cell in cells]


def _spread_pixels(image: Image, count: int) -> np.ndarray:
    """About `count` random (n, 4) pixels of a few boxes; the same ones every time.

    A slide gets many small boxes, since a few large ones may all fall on glass.
    """
    is_slide = image.size("Z") == 1 and math.prod(image.grid[2:]) > 16 * _SURVEY_PIXELS
    tile = _SMALL_BOX if is_slide else survey_tile(image.size("Z"))
    boxes = survey_boxes(image, tile)
    rng = np.random.default_rng(0)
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
