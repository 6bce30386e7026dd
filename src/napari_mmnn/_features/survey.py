"""Making a recipe from a sample of the training images, without their annotations."""

import math
import uuid
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage as ndi

from napari_mmnn._errors import MmnnError
from napari_mmnn._features.cache import SHARED_CACHE, FeatureCache
from napari_mmnn._features.discs import Colour, Discs
from napari_mmnn._features.exposure import Exposure, Matching, are_graded, binned, typical
from napari_mmnn._features.filters import PLAIN, Filter
from napari_mmnn._features.intensity import MAX_CHANNELS, Intensity, joint_range, median, ranges
from napari_mmnn._features.moments import Moments
from napari_mmnn._features.multiscale import DEEPEST_STEP, Multiscale, Smoothing
from napari_mmnn._features.networks import maps_class
from napari_mmnn._features.protocol import Request
from napari_mmnn._features.source import frame_levels, survey_tile
from napari_mmnn._features.tissue import training_boxes
from napari_mmnn._image.resampling import SAME, Factors, resampled, resampled_pixels
from napari_mmnn._image.tiles import Patch, corner_of, grown, map_on_cores, shape_of, tile_at
from napari_mmnn._image.view import Box, Image

LEAST_DEVIATION = 2e-4  # keeps rounding noise in a flat feature from filling its range
_MAPS_STEEPNESS = 0.45  # per standard deviation, as for most filters
_SAMPLE_SIZE = 4096
_WIDEST_REACH = (48, 80, 80)  # no set of filters has a wider halo
_REPEATS = 0.35  # a channel repeats another that explains this much of its structure
# So many channels get all filters. Past that, in multiplexed images, the features would not fit the
# cache, and a marker's brightness says more than its texture.
_MOST_FULL_CHANNELS = 16
_MOST_STACKED = 4  # boxes that are filtered as one; it bounds the memory
_GRADED_BY = 5  # so many marked pixels of each class show how bright it is
# These filters give a plateau of noise where they find nothing.
_PLATEAU_FILTERS = ("busy", "ringed", "walled")


class Surveyed(NamedTuple):
    """`sample` is (features, n) pixels from all over the images; `codes` is that in 8 bits.

    `origins` is (n, 5): each pixel's image, and its place there along T, Z, Y and X.
    """

    recipe: Multiscale
    sample: np.ndarray
    codes: np.ndarray
    moments: Moments
    origins: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.sample.nbytes + self.codes.nbytes + self.moments.standard.nbytes


class Marks(NamedTuple):
    """A few annotated pixels of one image: (n, 4) places, and their classes."""

    places: np.ndarray
    classes: np.ndarray


class Survey:
    """A sample of boxes from the training images, and the recipes that are scaled to it.

    The `marks` only make sure that the sample misses no kind of object. `zooms` bring each image
    to the first one's pixel size. `normalise` is True to match any range of values, None to
    correct moderate changes of exposure, and False for neither.
    """

    def __init__(
        self,
        images: Sequence[Image],
        marks: Sequence[Marks],
        *,
        slicewise: bool,
        normalise: bool | None,
        scale: int = 1,
        zooms: Sequence[Factors] = (),
        cache: FeatureCache | None = None,
    ) -> None:
        _check_channels(images)
        self._originals = images
        self._marks = marks
        self._cache = cache or SHARED_CACHE
        self.normalise = normalise
        self.scale = scale
        self._factors = [(scale * y, scale * x) for y, x in zooms or [SAME] * len(images)]
        self.images = list(map(resampled, images, self._factors))
        self.depth = 1 if slicewise else min(image.size("Z") for image in images)
        self.voxel = _voxel(images[0], self.depth > 1, scale)
        tile = survey_tile(self.depth)
        # Fewer tiles at a coarse scale, where each is made of many pixels.
        share = min(1, 4 / len(images)) / scale**2
        self.boxes = [training_boxes(image, tile, share, self._cache) for image in self.images]
        self._covers_all = all(
            sum(math.prod(shape_of(box)) for box in boxes) == math.prod(image.grid)
            for image, boxes in zip(self.images, self.boxes, strict=True)
        )
        this_survey = uuid.uuid4()  # names the images whose content has no checksum
        self._names = tuple((image.content or this_survey, image.axes) for image in self.images)
        self._levels: dict[tuple[int, int], np.ndarray] = {}
        self._exposures: dict[tuple[int, int], Exposure] = {}
        if not self._covers_all:
            self._add_overlooked(tile)

    def discs(self, radius: int, sort: bool, colour: Colour | Literal["auto"]) -> Discs:
        intensity = self._intensity()
        if colour == "auto":
            opaque = intensity.channels == 4 and intensity.low[3] == intensity.high[3]
            rgb = (intensity.channels == 3 or opaque) and intensity.low.min() >= 0
            colour = "hsv" if rgb else "raw"
        values = {"intensity": intensity, "voxel": self.voxel, "white": _white(intensity)}
        return Discs.checked(values | {"radius": radius, "sort": sort, "colour": colour})

    def multiscale(
        self, steepness: Mapping[Filter, float], smoothing: Smoothing, network: str | None = None
    ) -> Surveyed:
        """`steepness` names the filters, and gives each one's per standard deviation."""
        kind = maps_class(network)
        key = (
            self._pixels_key(),
            tuple(map(len, self.boxes)),
            tuple(steepness.items()),
            smoothing,
            (self.voxel, self.depth, self.scale),
            self._exposure_key(),
            kind.identity(network) if kind and network else None,
        )
        return self._cache.get(key, lambda: self._multiscale(steepness, smoothing, network))

    def _pixels_key(self) -> Hashable:
        """Names all pixels that the sample's features depend on."""
        reach = (0, 0, 0) if self._covers_all else _WIDEST_REACH
        if self.depth == 1:
            reach = (0, *reach[1:])
        patches = [Patch(self.images[index], grown(box, reach)) for index, box in self._sampled()]
        if all(image.content for image in self.images):  # then no pixel needs reading
            return tuple(map(Patch.digest, patches))
        return tuple(map_on_cores(Patch.digest, patches))

    def _sampled(self) -> list[tuple[int, Box]]:
        """Each box, with the number of its image."""
        return [(index, box) for index, boxes in enumerate(self.boxes) for box in boxes]

    def _requests(self, recipe: Multiscale) -> Iterator[Request]:
        for index, box in self._sampled():
            exposure = self._exposure(index, box[0].start)
            yield recipe.request(self.images[index], box, exposure, self._cache)

    def _multiscale(
        self, steepness: Mapping[Filter, float], smoothing: Smoothing, network: str | None
    ) -> Surveyed:
        """Each feature is centred on its mean, and its steepness is divided by its deviation."""
        draft = self._draft(steepness, smoothing)
        if network and (kind := maps_class(network)):
            maps = kind.fitted(network, list(self._requests(draft)))
            with_maps = np.append(draft.steepness, [_MAPS_STEEPNESS] * maps.size)
            draft = draft.changed(maps=maps, centres=0 * with_maps, steepness=with_maps)

        values, origins = self._sample(draft)
        deviation = np.maximum(values.std(axis=1, dtype=float), LEAST_DEVIATION)
        # A ripple on a plateau says nothing, so there the plateau's height is the least deviation.
        plateaus = np.array([row.name in _PLATEAU_FILTERS for row in draft.rows])
        heights = np.percentile(values[plateaus], 5, axis=1)
        deviation[plateaus] = np.maximum(deviation[plateaus], heights)
        recipe = draft.changed(
            centres=values.mean(axis=1, dtype=float), steepness=draft.steepness / deviation
        )
        # Shuffled, so that its start is a sample too.
        order = np.random.default_rng(0).permutation(values.shape[1])
        squashed = recipe.squash(np.ascontiguousarray(values[:, order]))
        codes = np.rint(squashed * 255).astype(np.uint8)
        return Surveyed(recipe, squashed, codes, Moments.of(squashed), origins[order])

    def _draft(self, steepness: Mapping[Filter, float], smoothing: Smoothing) -> Multiscale:
        """The recipe as if every feature had mean 0 and standard deviation 1."""
        intensity = self._intensity()
        channels = intensity.varying_channels
        filters = [(name, at) for name, at in steepness if name != "share" or len(channels) > 1]
        has_plain_filters = any(name in PLAIN for name, _ in filters)
        plain = self._repeating(channels) if has_plain_filters else []
        by_feature = [
            steepness[name, level]
            for channel in channels
            for name, level in filters
            if channel not in plain or name in PLAIN
        ]
        return Multiscale.checked(
            {
                "intensity": intensity,
                "voxel": self.voxel,
                "scale": self.scale,
                "channels": channels,
                "plain": plain,
                "filters": filters,
                "smoothing": smoothing,
                "deepest_step": int(np.clip(self.depth // 2, 1, DEEPEST_STEP)),
                "centres": np.zeros(len(by_feature)),
                "steepness": by_feature,
            }
        )

    def _sample(self, recipe: Multiscale) -> tuple[np.ndarray, np.ndarray]:
        """(features, n) unsquashed values and their (n, 5) origins, spread over the boxes."""
        sampled = self._sampled()
        density = _SAMPLE_SIZE / sum(math.prod(shape_of(box)) for _, box in sampled)

        def pixels_in(number: int) -> np.ndarray:
            """(n, 4) by a Kronecker sequence, which fills a box more evenly than random draws."""
            _, box = sampled[number]
            shape = shape_of(box)[1:]
            count = math.ceil(density * math.prod(shape))
            terms = np.arange(count)[:, None] + number * count
            fractions = (0.5 + terms * np.sqrt([7, 2, 5])) % 1
            places = (fractions * shape).astype(np.int64)
            return np.asarray(np.pad(places, ((0, 0), (1, 0))) + corner_of(box))

        def sample_stack(numbers: list[int]) -> tuple[np.ndarray, np.ndarray]:
            index, top = sampled[numbers[0]]
            _, bottom = sampled[numbers[-1]]
            box = (top[0], slice(top[1].start, bottom[1].stop), *top[2:])
            pixels = np.vstack([pixels_in(number) for number in numbers])
            exposure = self._exposure(index, box[0].start)
            request = recipe.request(self.images[index], box, exposure, self._cache)
            values = recipe.unsquashed(request, (pixels - corner_of(box))[:, 1:])
            original = ((pixels + 0.5) * (1, 1, *self._factors[index])).astype(np.int64)
            original = np.minimum(original, np.subtract(self._originals[index].grid, 1))
            return values, np.column_stack([np.full(len(pixels), index), original])

        # Boxes that lie right below each other are filtered together, since they share their halos.
        stacks: list[list[int]] = []
        for number, (index, box) in enumerate(sampled):
            depth = box[1].stop - box[1].start
            above_index, above = sampled[number - 1]
            is_below = (above_index, above[0], above[2:]) == (index, box[0], box[2:])
            is_below = is_below and above[1].stop == box[1].start and recipe.reach[0] > depth
            if stacks and is_below and len(stacks[-1]) < _MOST_STACKED:
                stacks[-1].append(number)
            else:
                stacks.append([number])
        values, origins = zip(*map_on_cores(sample_stack, stacks), strict=True)
        return np.hstack(values), np.vstack(origins)

    def _repeating(self, channels: list[int]) -> list[int]:
        """The channels whose structure a clearer one shows too, as in most colour images.

        Structure is the band-pass filtered image, and one channel explains the share r² of
        another's. Channels are taken in turn, first those that explain most and have least noise.
        Those that come after `_MOST_FULL_CHANNELS` unrelated ones count as repeating too.
        """
        if len(channels) == 1:
            return []
        structure_by_box = []
        noise_by_box = []
        for index, box in self._sampled():
            block = self.images[index].read(box)[channels, 0]
            bins = np.nan_to_num(binned(block, 4).astype(float), posinf=0, neginf=0)
            band_pass = bins - ndi.uniform_filter(bins, (1, 1, 11, 11))
            structure_by_box.append(band_pass.reshape(len(channels), -1))
            rows = np.nan_to_num(block[:, :, ::16].astype(float), posinf=0, neginf=0)
            noise_by_box.append(np.abs(np.diff(rows, 2)).reshape(len(channels), -1))
        structure = np.hstack(structure_by_box)
        norms = np.maximum(np.sqrt((structure**2).sum(axis=1)), 1e-300)
        correlations = (structure / norms[:, None]) @ (structure / norms[:, None]).T
        explained = correlations**2
        signal_to_noise = norms / np.maximum(np.hstack(noise_by_box).sum(axis=1), 1e-6 * norms)
        kept: list[int] = []
        for k in np.argsort(-explained.sum(axis=1) * signal_to_noise**0.1, kind="stable").tolist():
            if len(kept) < _MOST_FULL_CHANNELS and not (explained[kept, k] > _REPEATS).any():
                kept.append(k)
        return [channel for k, channel in enumerate(channels) if k not in kept]

    def _frame_levels(self, index: int, time: int) -> np.ndarray:
        if (index, time) not in self._levels:
            image = self._originals[index]
            self._levels[index, time] = frame_levels(image, time, self._cache, even=True)
        return self._levels[index, time]

    @cached_property
    def _matching(self) -> Matching | None:
        if self.normalise is False:
            return None
        usual = typical([self._frame_levels(k, 0) for k in range(len(self.images))])
        if self.normalise:
            return Matching(levels=usual, unlimited=True, even=True)
        graded = any(map(self._graded, range(len(self.images))))
        return Matching(levels=usual, graded=graded, even=True)

    def _graded(self, index: int) -> bool:
        """Whether brightness tells this image's kinds of object apart."""
        places, classes = self._marks[index]
        groups = [places[classes == k][-_GRADED_BY:] for k in np.unique(classes)]
        if len(groups) < 2:
            return False
        # Each class by its brightest marks: dim objects are clicked along with the true background.
        values = [
            np.fmax.reduce([self._value_at(self._originals[index], pixel, 1) for pixel in group])
            for group in groups
        ]
        return are_graded(self._frame_levels(index, int(places[0, 0])), np.array(values))

    def _exposure(self, index: int, time: int) -> Exposure | None:
        if self._matching and (index, time) not in self._exposures:
            self._exposures[index, time] = self._matching.exposure(self._frame_levels(index, time))
        return self._exposures.get((index, time))

    def _exposure_key(self) -> Hashable:
        return self._matching and self._matching.model_dump_json()

    def _intensity(self) -> Intensity:
        key = "intensity", self._names, repr(self.boxes), self._exposure_key()
        return self._cache.get(key, self._measure)

    def _measure(self) -> Intensity:
        def measure_box(sampled: tuple[int, Box]) -> np.ndarray:
            """(5, C): the box's `ranges` and its median, after matching the exposure."""
            index, box = sampled
            block = self.images[index].read(box)[:, 0]
            values = np.vstack([ranges(block), median(block)])
            exposure = self._exposure(index, box[0].start)
            return values * exposure.gain + exposure.shift if exposure else values

        measured = np.array(list(map_on_cores(measure_box, self._sampled())))
        low, high = joint_range(measured[:, :4])
        known_medians = [medians[~np.isnan(medians)] for medians in measured[:, 4].T]
        matching = self._matching
        return Intensity.checked(
            {
                "dtype": self._originals[0].dtype.name,
                "low": low,
                "high": high,
                "fill": [np.median(medians) if len(medians) else 0 for medians in known_medians],
                "reference": matching.levels[[1, 5]] if matching and matching.unlimited else None,
                "matching": matching,
            }
        )

    def _add_overlooked(self, tile: Sequence[int]) -> None:
        """Adds the tiles of marks that lie far outside the sample's range of values.

        In a large, sparse image the even sample may hold nothing but background.
        """
        intensity = self._intensity()
        slack = (intensity.high - intensity.low) / 2
        for index, (image, boxes) in enumerate(zip(self.images, self.boxes, strict=True)):
            for pixel in resampled_pixels(self._marks[index].places, self._factors[index]):
                value = self._value_at(image, pixel)
                if exposure := self._exposure(index, int(pixel[0])):
                    value = value * exposure.gain + exposure.shift
                outside = (value < intensity.low - slack) | (value > intensity.high + slack)
                box = tile_at(pixel, tile, image.grid)
                if outside.any() and box not in boxes:
                    boxes.append(box)

    def _value_at(self, image: Image, pixel: np.ndarray, radius: int = 0) -> np.ndarray:
        """Kept, since one pixel of a file costs a whole chunk, and each click asks for all."""
        measure = partial(_mean_around, image, pixel, radius)
        key = "value", image.content, image.axes, *pixel.tolist(), radius
        return measure() if image.content is None else self._cache.get(key, measure)


def _mean_around(image: Image, pixel: np.ndarray, radius: int) -> np.ndarray:
    """Each channel's mean in a small square."""
    box = tuple(
        slice(max(at - extra, 0), min(at + extra + 1, size))
        for at, extra, size in zip(pixel.tolist(), (0, 0, radius, radius), image.grid, strict=True)
    )
    with np.errstate(invalid="ignore"):
        return np.asarray(image.read(box).mean(axis=(1, 2, 3, 4), dtype=float))


def _check_channels(images: Sequence[Image]) -> None:
    counts = sorted({image.channel_count for image in images})
    if len(counts) > 1:
        raise MmnnError(
            f"The images have different numbers of channels ({counts}): "
            "train on images of one kind."
        )
    if counts[0] > MAX_CHANNELS:
        raise MmnnError(
            f"The image has {counts[0]} channels, past the limit of {MAX_CHANNELS}: check the axes."
        )


def _voxel(image: Image, in_depth: bool, scale: int) -> tuple[float, float, float]:
    """The recipe's `voxel`: its sides along Z, Y and X, relative to the shortest."""
    across = image.spacing.get("X") or image.spacing.get("Y") or 1.0
    z, y, x = (image.spacing.get(axis, across) for axis in "ZYX")
    if scale > 1:  # binned pixels may be wider than a slice is deep; steps along Z stay whole
        z = max(z / scale, min(y, x))
    shortest = min(z, y, x) if in_depth else min(y, x)
    z, y, x = (round(side / shortest, 3) for side in (z, y, x))
    return z if in_depth else 0.0, y, x


def _white(intensity: Intensity) -> float:
    """Full scale: 255 for 8 bits, 4095 for 12 bits in 16, 1 for floats that stay within it."""
    largest = max(np.abs(intensity.low).max(), np.abs(intensity.high).max())
    if intensity.dtype == "uint8":
        return 255.0
    if "int" in intensity.dtype:
        return float(2 ** max(1, int(largest).bit_length()) - 1)
    return 1.0 if largest == 0 or 0.1 < largest <= 1 else float(largest)
