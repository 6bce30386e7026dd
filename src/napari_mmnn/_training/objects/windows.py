"""The parts of annotated images that objects are learned in: small enough to hold in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_mmnn._areas.areas import missing_pixels
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._image.tiles import corner_of, shape_of
from napari_mmnn._image.view import Box, Image
from napari_mmnn._model.object_scores import Scores
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.partition import sides_of

# These bound the time and the memory of learning, whatever the images' size.
MOST_WINDOWS = 4
_MOST_VOXELS = 2**21
_MOST_SLICES = 48
_SHORTEST_SIDE = 192
_LONGEST_SIDE = 768
_CENTRES_TRIED = 16  # in each image, for each window


@dataclass(frozen=True)
class Window:
    """One time point of a box of an example's image."""

    example: int
    image: Image
    box: Box

    @cached_property
    def sides(self) -> np.ndarray:
        return sides_of(dict(self.image.spacing), self.image.grid)

    def holds(self, pixels: np.ndarray) -> np.ndarray:
        inside = pixels - corner_of(self.box)
        return np.asarray(((inside >= 0) & (inside < shape_of(self.box))).all(axis=1))

    def places_of(self, pixels: np.ndarray) -> np.ndarray:
        """Those of (n, 4) pixels that it holds, as (m, 3) places within it."""
        return np.asarray((pixels - corner_of(self.box))[self.holds(pixels), 1:])

    def scores(self, spec: ModelSpec, cache: FeatureCache | None) -> np.ndarray:
        """As `Evidence.scores` gives them. Where the image has no value, there is no object."""
        scores = Scores.of(Predictor(spec, self.image, None, cache), alone=True)(self.box)
        if (missing := missing_pixels(self.image, self.box)) is not None:
            scores[:, missing[0]] = -1
        return scores

    def evidence(self, spec: ModelSpec, cache: FeatureCache | None) -> Evidence:
        """As if the window were a whole image. Its scores are computed once."""
        predictor = Predictor(spec, self.image, None, cache)
        exposure = predictor.source.exposure(self.box[0].start)
        image = self.image.like(self.image.read(self.box), "CTZYX")
        evidence = Evidence(
            image,
            lambda box: np.zeros(shape_of(box)[1:], np.uint8),  # only read if `drawn`
            class_ids=spec.decision.classes,
            drawn=False,
            exposure=lambda _: exposure,
        )
        return with_scores(evidence, self.scores(spec, cache))


def with_scores(evidence: Evidence, scores: np.ndarray) -> Evidence:
    """`scores` are (1 + classes, Z, Y, X) for the whole image."""
    return replace(evidence, scores=lambda box: scores[:, *box[1:]])


def scores_of(evidence: Evidence) -> np.ndarray:
    assert evidence.scores is not None
    return evidence.scores(evidence.image.whole)


def windows_around(images: Sequence[Image], marks: Sequence[np.ndarray]) -> list[Window]:
    """A greedy cover of each image's (n, 4) marked pixels by a few windows."""
    left = list(marks)
    windows: list[Window] = []
    while len(windows) < MOST_WINDOWS and any(map(len, left)):
        options = [
            Window(k, images[k], _box_around(pixel, images[k].grid))
            for k, pixels in enumerate(left)
            for pixel in pixels[:: len(pixels) // _CENTRES_TRIED + 1]
        ]
        best = max(options, key=lambda window: window.holds(left[window.example]).sum())
        left[best.example] = left[best.example][~best.holds(left[best.example])]
        windows.append(best)
    return windows


def _box_around(pixel: np.ndarray, grid: Sequence[int]) -> Box:
    """A window's box, centred on the pixel as far as the image allows."""
    depth = min(grid[1], _MOST_SLICES)
    side = int(np.clip((_MOST_VOXELS / depth) ** 0.5, _SHORTEST_SIDE, _LONGEST_SIDE))
    sizes = np.minimum((1, depth, side, side), grid)
    starts = np.clip(pixel - sizes // 2, 0, np.subtract(grid, sizes))
    return tuple(map(slice, starts.tolist(), (starts + sizes).tolist()))
