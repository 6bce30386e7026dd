"""What a model sees of objects in an image: the scores that learned objects are found in."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_mmnn._image.tiles import map_on_cores, shape_of, tiles, within
from napari_mmnn._image.view import Box, Image
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec

SHELLS = 3  # the classes of a model of depth, from an object's rim to its middle
# Saved models depend on these constants, so they must not change.
_LOG_ODDS_PER_MARGIN = 8  # the scale on which the networks are trained
_LARGEST_MARGIN = 4  # keeps the odds finite in float32
_STEEPNESS = 2.1  # brings a sure pixel's margin near ±1
_DEPTH_IN_MARGIN = 0.75  # the depth network has seen more varied examples, so it counts more
_MARGIN_IN_MIDDLE = 0.28


@dataclass(frozen=True)
class Scores:
    """Gives `Evidence.scores`. With `alone`, no other box is being worked on meanwhile."""

    pixels: Predictor
    depth: Predictor | None
    alone: bool

    @classmethod
    def of(cls, pixels: Predictor, alone: bool) -> "Scores":
        spec = pixels.spec.depth
        if spec is None:
            return cls(pixels, None, alone)
        depth = Predictor(spec, pixels.image, pixels.source.keep, pixels.source.cache, pixels.glass)
        depth.source.needed_again = pixels.source.needed_again
        return cls(pixels, depth, alone)

    def is_glass(self, box: Box) -> bool:
        return self.pixels.skips(box) and (self.depth is None or self.depth.skips(box))

    def __call__(self, box: Box) -> np.ndarray:
        """float32 (1 + classes, Z, Y, X): the middle score, then each class's margin."""
        margins = self._margins(self.pixels, box)
        if self.depth is not None:
            return self._with_depth(margins, self.depth, box)
        out = np.empty((1 + len(margins), *margins.shape[1:]), np.float32)
        np.divide(margins, np.float32(self.pixels.spec.middle_score), out=out[1:])
        np.max(out[1:], axis=0, out=out[0])
        return out

    def _with_depth(self, margins: np.ndarray, depth: Predictor, box: Box) -> np.ndarray:
        """Combine the pixel classifier with the network that tells an object's shells apart.

        With oₖ the odds of shell k against the background:
        margin = tanh(2.1 (0.25 best class's margin + 0.75 log(Σ oₖ) / 8)), and
        middle = 0.72 (Σ k oₖ) / (1 + Σ oₖ) / 3 / usual middle + 0.28 margin.
        """
        odds = np.clip(self._margins(depth, box), -_LARGEST_MARGIN, _LARGEST_MARGIN)
        odds *= _LOG_ODDS_PER_MARGIN
        np.exp(odds, out=odds)
        total = odds.sum(axis=0)
        out = np.zeros((1 + len(margins), *margins.shape[1:]), np.float32)
        usual_middle = self.pixels.spec.middle_score
        for shell, shell_odds in zip(depth.spec.decision.classes, odds, strict=True):
            out[0] += shell_odds * ((1 - _MARGIN_IN_MIDDLE) * shell / SHELLS / usual_middle)
        out[0] /= 1 + total

        best = margins.max(axis=0)
        by_depth = _DEPTH_IN_MARGIN / _LOG_ODDS_PER_MARGIN * np.log(total)
        margin = np.tanh(_STEEPNESS * ((1 - _DEPTH_IN_MARGIN) * best + by_depth))
        out[0] += _MARGIN_IN_MIDDLE * margin
        out[1:] = np.where(margins == best, margin, -1)
        return out

    def _margins(self, predictor: Predictor, box: Box) -> np.ndarray:
        local = predictor.loaded(box)
        out = np.empty((len(predictor.spec.decision.classes), *shape_of(box)[1:]), np.float32)

        def fill(tile: Box) -> None:
            out[:, *within(tile, box)[1:]] = local.margins(tile)

        parts = (tiles if predictor.source.keep else _even_parts)(box, predictor.tile)
        for _ in (map_on_cores if self.alone else map)(fill, parts):
            pass
        return out


def with_usual_middle(scores: np.ndarray, middle_score: float) -> np.ndarray:
    """The scores of a model with a depth network, from those that it gives with a middle of 1."""
    by_margin = _MARGIN_IN_MIDDLE * scores[1:].max(axis=0)
    return np.concatenate([[(scores[0] - by_margin) / middle_score + by_margin], scores[1:]])


def _even_parts(box: Box, tile: Sequence[int]) -> list[Box]:
    """Off the grid of tiles: a sliver of a halo would cost a whole tile's halo."""
    spans = []
    for span, size, side in zip(box, shape_of(box), tile, strict=True):
        ends = np.linspace(span.start, span.stop, max(round(size / side), 1) + 1).astype(int)
        spans.append(list(itertools.starmap(slice, itertools.pairwise(ends.tolist()))))
    return list(itertools.product(*spans))


def zoom_of(spec: ModelSpec, image: Image) -> tuple[float, float, float]:
    """Along Z, Y and X, how many of the image's pixels span one of the training image's."""
    if not (spec.resamples or (spec.objects and spec.objects.radius)):
        return 1, 1, 1
    z, y, x = (
        spec.spacing[axis] / image.spacing[axis]
        if axis in spec.spacing and axis in image.spacing
        else 1
        for axis in "ZYX"
    )
    # Past these, one of the two pixel sizes is likelier to be wrong.
    return (z if image.size("Z") > 1 else 1, y, x) if 1 / 8 <= x <= 32 else (1, 1, 1)
