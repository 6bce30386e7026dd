"""Making a recipe from a sample of the training images, without their annotations."""

import math
import uuid
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._features import intensity as levels
from napari_mmnn._features.cache import Cache
from napari_mmnn._features.discs import Colour, Discs
from napari_mmnn._features.intensity import MAX_CHANNELS, Exposure, Intensity
from napari_mmnn._features.multiscale import DEEPEST_STEP, Multiscale, Smoothing
from napari_mmnn._features.source import survey_boxes, survey_tile
from napari_mmnn._image.tiles import Patch, grown, map_on_cores, shape_of, tile_at
from napari_mmnn._image.view import Box, Image

LEAST_DEVIATION = 2e-4  # keeps rounding noise in a flat feature from filling its range
_SAMPLE_SIZE = 4096
_WIDEST_REACH = (2 * (2 * DEEPEST_STEP) + 2, 72, 72)


class Surveyed(NamedTuple):
    """`sample` is (features, n): unlabelled pixels from all over the images."""

    recipe: Multiscale
    sample: np.ndarray


SURVEY_CACHE: Cache[Surveyed] = Cache(64 * 2**20, lambda found: found.sample.nbytes)
_INTENSITY_CACHE: Cache[tuple[Intensity, list[Exposure | None]]] = Cache(16, lambda _: 1)


class Survey:
    """`annotated` holds a few (n, 4) pixels for each image that the survey must not overlook."""

    def __init__(
        self,
        images: Sequence[Image],
        annotated: Sequence[np.ndarray],
        *,
        slicewise: bool,
        normalise: bool,
    ) -> None:
        _check_channels(images)
        self.images, self.normalise = images, normalise
        self.depth = 1 if slicewise else min(image.size("Z") for image in images)
        self.voxel = _voxel(images[0], in_depth=self.depth > 1)
        tile = survey_tile(self.depth)
        share = min(1, 4 / len(images))
        self.boxes = [survey_boxes(image, tile, share) for image in images]
        self.whole = all(
            sum(math.prod(shape_of(box)) for box in boxes) == math.prod(image.grid)
            for image, boxes in zip(images, self.boxes, strict=True)
        )
        self._identity = uuid.uuid4()
        if not self.whole:
            self._add_overlooked(annotated, tile)

    def discs(self, radius: int, sort: bool, colour: Colour | Literal["auto"]) -> Discs:
        intensity, _ = self._intensity()
        if colour == "auto":
            opaque = intensity.channels == 4 and intensity.low[3] == intensity.high[3]
            rgb = (intensity.channels == 3 or opaque) and intensity.low.min() >= 0
            colour = "hsv" if rgb else "raw"
        values = {"intensity": intensity, "voxel": self.voxel, "white": _white(intensity)}
        return Discs.checked(values | {"radius": radius, "sort": sort, "colour": colour})

    def multiscale(
        self, steepness: Mapping[tuple[str, int], float], smoothing: Smoothing
    ) -> Surveyed:
        """`steepness` names the filters, and gives each one's per standard deviation."""
        reach = (0, 0, 0) if self.whole else _WIDEST_REACH
        reach = reach if self.depth > 1 else (0, *reach[1:])
        patches = [Patch(self.images[index], grown(box, reach)) for index, box in self._jobs()]
        named = all(image.content for image in self.images)  # then no pixel needs reading
        digests = (map if named else map_on_cores)(Patch.digest, patches)
        options = (tuple(steepness.items()), smoothing, self.voxel, self.depth, self.normalise)
        key = (tuple(digests), tuple(map(len, self.boxes)), options)
        return SURVEY_CACHE.get(key, lambda: self._multiscale(steepness, smoothing))

    def _jobs(self) -> list[tuple[int, Box]]:
        return [(index, box) for index, boxes in enumerate(self.boxes) for box in boxes]

    def _multiscale(
        self, steepness: Mapping[tuple[str, int], float], smoothing: Smoothing
    ) -> Surveyed:
        intensity, exposures = self._intensity()
        # A constant channel, such as alpha, says nothing.
        channels = np.flatnonzero(intensity.high > intensity.low).tolist() or [0]
        filters = [f for f in steepness if f[0] != "share" or len(channels) > 1]
        blank = np.zeros(len(channels) * len(filters))
        draft = Multiscale.checked(
            {"intensity": intensity, "voxel": self.voxel, "channels": channels}
            | {"filters": filters, "smoothing": smoothing, "centres": blank, "steepness": blank}
            | {"deepest_step": int(np.clip(self.depth // 2, 1, DEEPEST_STEP))}
        )
        jobs = self._jobs()
        density = _SAMPLE_SIZE / sum(math.prod(shape_of(box)) for _, box in jobs)

        def sample(number: int) -> np.ndarray:
            index, box = jobs[number]
            shape = shape_of(box)[1:]
            count = math.ceil(density * math.prod(shape))
            spread = (0.5 + (np.arange(count)[:, None] + number * count) * np.sqrt([7, 2, 5])) % 1
            block = Patch(self.images[index], grown(box, draft.reach)).mirrored()
            return draft.values(block, exposures[index], (spread * shape).astype(np.int64))

        values = np.hstack(list(map_on_cores(sample, range(len(jobs)))))
        per_deviation = np.tile([steepness[f] for f in filters], len(channels))
        deviation = np.maximum(values.std(axis=1, dtype=float), LEAST_DEVIATION)
        recipe = draft.changed(
            centres=values.mean(axis=1, dtype=float), steepness=per_deviation / deviation
        )
        return Surveyed(recipe, recipe.squash(values))

    def _intensity(self) -> tuple[Intensity, list[Exposure | None]]:
        names = tuple((image.content or self._identity, image.axes) for image in self.images)
        return _INTENSITY_CACHE.get((names, repr(self.boxes), self.normalise), self._measure)

    def _measure(self) -> tuple[Intensity, list[Exposure | None]]:
        reference = None
        exposures: list[Exposure | None] = [None] * len(self.images)
        if self.normalise:
            # The same boxes as at prediction, so that an image gets the same exposure both times.
            samples = [[im.read(box)[:, 0] for box in survey_boxes(im)] for im in self.images]
            found = [levels.percentiles(s, levels.REFERENCE_PERCENTILES) for s in samples]
            reference = np.mean(found, axis=0)
            exposures = [levels.exposure_of(sample, reference) for sample in samples]

        def measure(job: tuple[int, Box]) -> np.ndarray:
            block = self.images[job[0]].read(job[1])[:, 0]
            found = np.vstack([levels.ranges(block), levels.median(block)])
            exposure = exposures[job[0]]
            return found * exposure.gain + exposure.shift if exposure else found

        measured = np.array(list(map_on_cores(measure, self._jobs())))
        low, high = levels.joint_range(measured[:, :4])
        fill = [
            np.median(m[~np.isnan(m)]) if not np.isnan(m).all() else 0 for m in measured[:, 4].T
        ]
        values = {"dtype": self.images[0].dtype.name, "low": low, "high": high, "fill": fill}
        return Intensity.checked(values | {"reference": reference}), exposures

    def _add_overlooked(self, annotated: Sequence[np.ndarray], tile: Sequence[int]) -> None:
        """In a large, sparse image the even sample may hold nothing but background."""
        intensity, exposures = self._intensity()
        span = intensity.high - intensity.low
        for image, boxes, pixels, exposure in zip(
            self.images, self.boxes, annotated, exposures, strict=True
        ):
            for pixel in pixels.tolist():
                value = image.read(tuple(slice(at, at + 1) for at in pixel)).ravel().astype(float)
                value = value * exposure.gain + exposure.shift if exposure else value
                outside = (value < intensity.low - span / 2) | (value > intensity.high + span / 2)
                box = tile_at(pixel, tile, image.grid)
                if outside.any() and box not in boxes:
                    boxes.append(box)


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


def _voxel(image: Image, in_depth: bool) -> tuple[float, float, float]:
    across = image.spacing.get("X") or image.spacing.get("Y") or 1.0
    z, y, x = (image.spacing.get(axis, across) for axis in "ZYX")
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
