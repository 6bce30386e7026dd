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
_SHARPNESS = 8  # log odds for each unit of score
_STEEPNESS = 2.1  # of the lead, against the two networks' scores
_DEPTH_IN_LEAD, _LEAD_IN_LOOK = 0.75, 0.28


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
        depth = Predictor(spec, pixels.image, pixels.source.keep, pixels.source.cache)
        depth.source.needed_again = pixels.source.needed_again
        return cls(pixels, depth, alone)

    def __call__(self, box: Box) -> np.ndarray:
        spec = self.pixels.spec
        excess = self._excess(self.pixels, box)
        out = np.empty((1 + len(excess), *excess.shape[1:]), np.float32)
        if self.depth is None:
            np.divide(excess, np.float32(spec.middle_score), out=out[1:])
            np.max(out[1:], axis=0, out=out[0])
            return out
        odds = np.clip(self._excess(self.depth, box), -4, 4)
        odds = np.exp(np.multiply(odds, _SHARPNESS, out=odds), out=odds)
        total, out[0] = odds.sum(axis=0), 0
        for shell, own in zip(self.depth.spec.decision.classes, odds, strict=True):
            out[0] += own * ((1 - _LEAD_IN_LOOK) * shell / SHELLS / spec.middle_score)
        out[0] /= 1 + total
        best = excess.max(axis=0)
        lead = np.tanh(
            _STEEPNESS * ((1 - _DEPTH_IN_LEAD) * best + _DEPTH_IN_LEAD / _SHARPNESS * np.log(total))
        )
        out[0] += _LEAD_IN_LOOK * lead
        out[1:] = np.where(excess == best, lead, -1)
        return out

    def _excess(self, predictor: Predictor, box: Box) -> np.ndarray:
        local = predictor.loaded(box)
        out = np.empty((len(predictor.spec.decision.classes), *shape_of(box)[1:]), np.float32)

        def fill(tile: Box) -> None:
            out[:, *within(tile, box)[1:]] = local.excess(tile)

        parts = (tiles if predictor.source.keep else _even_parts)(box, predictor.tile)
        for _ in (map_on_cores if self.alone else map)(fill, parts):
            pass
        return out


def _even_parts(box: Box, tile: Sequence[int]) -> list[Box]:
    """Off the grid of tiles: a sliver of a halo would cost a whole tile's margins."""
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
