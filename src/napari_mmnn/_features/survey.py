"""Making a recipe from a sample of the training images, without their annotations."""

import math
import uuid
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage as ndi

from napari_mmnn._errors import MmnnError
from napari_mmnn._features import exposure as matched
from napari_mmnn._features import intensity as levels
from napari_mmnn._features.cache import SHARED_CACHE, FeatureCache
from napari_mmnn._features.discs import Colour, Discs
from napari_mmnn._features.exposure import Exposure, Matching
from napari_mmnn._features.filters import PLAIN
from napari_mmnn._features.intensity import MAX_CHANNELS, Intensity
from napari_mmnn._features.moments import Moments
from napari_mmnn._features.multiscale import DEEPEST_STEP, Multiscale, Smoothing
from napari_mmnn._features.onnx_maps import Network, OnnxMaps
from napari_mmnn._features.source import frame_levels, survey_boxes, survey_tile
from napari_mmnn._image.resampling import SAME, Factors, resampled, resampled_pixels
from napari_mmnn._image.tiles import Patch, grown, map_on_cores, shape_of, tile_at
from napari_mmnn._image.view import Box, Image

LEAST_DEVIATION = 2e-4  # keeps rounding noise in a flat feature from filling its range
LEARNED_STEEPNESS = 0.45
_SAMPLE_SIZE = 4096
_WIDEST_REACH = (48, 80, 80)
_REPEATS = 0.35  # a channel repeats another that explains this much of its structure
_GRADED_BY = 5  # annotated pixels of each class


class Surveyed(NamedTuple):
    """`sample` is (features, n) pixels from all over the images; `codes` is that in 8 bits."""

    recipe: Multiscale
    sample: np.ndarray
    codes: np.ndarray
    moments: Moments

    @property
    def nbytes(self) -> int:
        return self.sample.nbytes + self.codes.nbytes + self.moments.standard.nbytes


class Marks(NamedTuple):
    """A few annotated pixels of one image: (n, 4) places, and their classes."""

    places: np.ndarray
    classes: np.ndarray


class Survey:
    """It overlooks none of `marks`. `zooms` bring each image to the first one's pixel size.

    `normalise` is True to match any range of values, None to bear a drift, and False for neither.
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
        self._originals, self._marks, self._cache = images, marks, cache or SHARED_CACHE
        self.normalise, self.scale = normalise, scale
        self._factors = [(scale * y, scale * x) for y, x in zooms or [SAME] * len(images)]
        self.images = list(map(resampled, images, self._factors))
        self.depth = 1 if slicewise else min(image.size("Z") for image in images)
        self.voxel = _voxel(images[0], self.depth > 1, scale)
        tile = survey_tile(self.depth)
        # Fewer tiles at a coarse scale, where each is made of many pixels.
        share = min(1, 4 / len(images)) / scale**2
        self.boxes = [survey_boxes(image, tile, share) for image in self.images]
        self.whole = all(
            sum(math.prod(shape_of(box)) for box in boxes) == math.prod(image.grid)
            for image, boxes in zip(self.images, self.boxes, strict=True)
        )
        identity = uuid.uuid4()
        self._names = tuple((image.content or identity, image.axes) for image in self.images)
        self._levels: dict[tuple[int, int], np.ndarray] = {}
        self._exposures: dict[tuple[int, int], Exposure] = {}
        if not self.whole:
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
        self,
        steepness: Mapping[tuple[str, int], float],
        smoothing: Smoothing,
        path: str | None = None,
    ) -> Surveyed:
        """`steepness` names the filters, and gives each one's per standard deviation."""
        network = Network(path) if path else None
        reach = (0, 0, 0) if self.whole else _WIDEST_REACH
        reach = reach if self.depth > 1 else (0, *reach[1:])
        patches = [Patch(self.images[index], grown(box, reach)) for index, box in self._jobs()]
        named = all(image.content for image in self.images)  # then no pixel needs reading
        digests = (map if named else map_on_cores)(Patch.digest, patches)
        options = (tuple(steepness.items()), smoothing, self.voxel, self.depth, self.scale)
        key = (tuple(digests), tuple(map(len, self.boxes)), options, self._exposure_key())
        named_network = network and (network.path, network.checksum)
        return self._cache.get(
            (key, named_network), lambda: self._multiscale(steepness, smoothing, network)
        )

    def _jobs(self) -> list[tuple[int, Box]]:
        return [(index, box) for index, boxes in enumerate(self.boxes) for box in boxes]

    def _multiscale(
        self,
        steepness: Mapping[tuple[str, int], float],
        smoothing: Smoothing,
        network: Network | None,
    ) -> Surveyed:
        intensity = self._intensity()
        # A constant channel, such as alpha, says nothing.
        channels = np.flatnonzero(intensity.high > intensity.low).tolist() or [0]
        filters = [f for f in steepness if f[0] != "share" or len(channels) > 1]
        plain = self._repeating(channels) if any(f[0] in PLAIN for f in filters) else []
        per_deviation = np.array(
            [steepness[f] for c in channels for f in filters if c not in plain or f[0] in PLAIN]
        )
        jobs, onnx = self._jobs(), None
        if network:
            samples = [(self.images[k], box, self._exposure(k, box[0].start)) for k, box in jobs]
            onnx = OnnxMaps.of(network, samples, intensity)
            per_deviation = np.append(per_deviation, [LEARNED_STEEPNESS] * onnx.size)
        draft = Multiscale.checked(
            {"intensity": intensity, "voxel": self.voxel, "scale": self.scale, "onnx": onnx}
            | {"channels": channels, "plain": plain, "filters": filters, "smoothing": smoothing}
            | {"centres": 0 * per_deviation, "steepness": per_deviation}
            | {"deepest_step": int(np.clip(self.depth // 2, 1, DEEPEST_STEP))}
        )
        density = _SAMPLE_SIZE / sum(math.prod(shape_of(box)) for _, box in jobs)

        def sample(number: int) -> np.ndarray:
            index, box = jobs[number]
            shape = shape_of(box)[1:]
            count = math.ceil(density * math.prod(shape))
            spread = (0.5 + (np.arange(count)[:, None] + number * count) * np.sqrt([7, 2, 5])) % 1
            block = Patch(self.images[index], grown(box, draft.reach)).mirrored()
            exposure = self._exposure(index, box[0].start)
            places = (spread * shape).astype(np.int64)
            values = draft.values(block, exposure, places)
            if onnx:
                maps = onnx.values(self.images[index], box, intensity, exposure, self._cache)
                values[-len(maps) :] = maps[:, *places.T]
            return values

        values = np.hstack(list(map_on_cores(sample, range(len(jobs)))))
        deviation = np.maximum(values.std(axis=1, dtype=float), LEAST_DEVIATION)
        # These are plateaus of noise where they find nothing, and a ripple on that says nothing.
        plateaus = np.array([name in ("busy", "ringed", "walled") for _, name, _ in draft.rows])
        deviation[plateaus] = np.maximum(
            deviation[plateaus], np.percentile(values[plateaus], 5, axis=1)
        )
        recipe = draft.changed(
            centres=values.mean(axis=1, dtype=float), steepness=per_deviation / deviation
        )
        # Shuffled, so that its start is a sample too.
        order = np.random.default_rng(0).permutation(values.shape[1])
        squashed = recipe.squash(np.ascontiguousarray(values[:, order]))
        codes = np.rint(squashed * 255).astype(np.uint8)
        return Surveyed(recipe, squashed, codes, Moments.of(squashed))

    def _repeating(self, channels: list[int]) -> list[int]:
        """The channels whose structure a clearer one shows too, as in most colour images."""
        if len(channels) == 1:
            return []
        shapes, grains = [], []
        for index, box in self._jobs():
            block = self.images[index].read(box)[channels, 0]
            bins = np.nan_to_num(matched.binned(block, 4).astype(float), posinf=0, neginf=0)
            shapes.append((bins - ndi.uniform_filter(bins, (1, 1, 11, 11))).reshape(len(bins), -1))
            rows = np.nan_to_num(block[:, :, ::16].astype(float), posinf=0, neginf=0)
            grains.append(np.abs(np.diff(rows, 2)).reshape(len(rows), -1))
        structure = np.hstack(shapes)
        sizes = np.maximum(np.sqrt((structure**2).sum(axis=1)), 1e-300)
        explained = (structure / sizes[:, None] @ (structure / sizes[:, None]).T) ** 2
        kept: list[int] = []
        clarity = sizes / np.maximum(np.hstack(grains).sum(axis=1), 1e-6 * sizes)
        for k in np.argsort(-explained.sum(axis=1) * clarity**0.1, kind="stable").tolist():
            if not (explained[kept, k] > _REPEATS).any():
                kept.append(k)
        return [c for k, c in enumerate(channels) if k not in kept]

    def _frame_levels(self, index: int, time: int) -> np.ndarray:
        if (index, time) not in self._levels:
            self._levels[index, time] = frame_levels(self._originals[index], time, self._cache)
        return self._levels[index, time]

    @cached_property
    def _matching(self) -> Matching | None:
        if self.normalise is False:
            return None
        usual = matched.typical([self._frame_levels(k, 0) for k in range(len(self.images))])
        if self.normalise:
            return Matching(levels=usual, unlimited=True)
        return Matching(levels=usual, graded=any(map(self._graded, range(len(self.images)))))

    def _graded(self, index: int) -> bool:
        places, classes = self._marks[index]
        groups = [places[classes == k][-_GRADED_BY:] for k in np.unique(classes)]
        if len(groups) < 2:
            return False
        # Each class by its brightest marks: dim objects are clicked along with the true ground.
        values = [
            np.fmax.reduce([self._value_at(self._originals[index], pixel, 1) for pixel in group])
            for group in groups
        ]
        return matched.are_graded(self._frame_levels(index, int(places[0, 0])), np.array(values))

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
        def measure(job: tuple[int, Box]) -> np.ndarray:
            block = self.images[job[0]].read(job[1])[:, 0]
            found = np.vstack([levels.ranges(block), levels.median(block)])
            exposure = self._exposure(job[0], job[1][0].start)
            return found * exposure.gain + exposure.shift if exposure else found

        measured = np.array(list(map_on_cores(measure, self._jobs())))
        low, high = levels.joint_range(measured[:, :4])
        fill = [
            np.median(m[~np.isnan(m)]) if not np.isnan(m).all() else 0 for m in measured[:, 4].T
        ]
        matching = self._matching
        return Intensity.checked(
            {"dtype": self._originals[0].dtype.name, "low": low, "high": high, "fill": fill}
            | {"reference": matching.levels[[1, 5]] if matching and matching.unlimited else None}
            | {"matching": matching}
        )

    def _add_overlooked(self, tile: Sequence[int]) -> None:
        """In a large, sparse image the even sample may hold nothing but background."""
        intensity = self._intensity()
        span = intensity.high - intensity.low
        for index, (image, boxes) in enumerate(zip(self.images, self.boxes, strict=True)):
            for pixel in resampled_pixels(self._marks[index].places, self._factors[index]):
                value, exposure = self._value_at(image, pixel), self._exposure(index, int(pixel[0]))
                value = value * exposure.gain + exposure.shift if exposure else value
                outside = (value < intensity.low - span / 2) | (value > intensity.high + span / 2)
                if outside.any() and (box := tile_at(pixel, tile, image.grid)) not in boxes:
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
