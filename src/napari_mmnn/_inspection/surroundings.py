"""One pixel in its surroundings, as a spot check shows it: with no trace of the prediction."""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._image.tiles import grown, overlap, within
from napari_mmnn._image.view import Image
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.spec import ModelSpec

_CONTEXT = 256  # pixels on each side that set the contrast, so that flat ground stays flat
_SIDE = 512
_OUTSIDE = 48
_TINTS = np.array([[0, 1, 0], [1, 0, 1], [0, 0.4, 1], [1, 0.5, 0], [0, 1, 1], [1, 0, 0]])


def surroundings(spec: ModelSpec, image: Image, place: Sequence[int], half: int) -> np.ndarray:
    """A square uint8 RGB picture of the channels that the model reads, some 500 pixels wide.

    `place` is along T, Z, Y and X. It is in the middle, `half` pixels from each side, between
    four lines that do not cover it.
    """
    image = model_input(spec, image)
    reach = max(half, _CONTEXT)
    around = grown(tuple(slice(at, at + 1) for at in place), (0, reach, reach))
    inside = overlap(around, image.whole)
    assert inside is not None
    picture = np.full((2 * reach + 1, 2 * reach + 1, 3), _OUTSIDE, np.uint8)
    picture[within(inside, around)[2:]] = _coloured(spec, image.read(inside)[:, 0, 0])
    shown = slice(reach - half, reach + half + 1)
    zoom = max(_SIDE // (2 * half + 1), 1) | 1
    return _marked(picture[shown, shown].repeat(zoom, axis=0).repeat(zoom, axis=1), zoom)


def _coloured(spec: ModelSpec, block: np.ndarray) -> np.ndarray:
    if len(block) == 3 and block.dtype == np.uint8:
        return np.moveaxis(block, 0, -1)
    shares = []
    for plane, usual in zip(block.astype(float), spec.features.intensity.span, strict=True):
        known = np.isfinite(plane)
        low, high = np.percentile(plane[known], (0.1, 99.9))
        shares.append(np.where(known, (plane - low) / max(high - low, usual / 4), 0).clip(0, 1))
    tints = {1: np.ones((1, 3)), 3: np.eye(3)}.get(len(block), np.resize(_TINTS, (len(block), 3)))
    return (255 * np.tensordot(shares, tints, (0, 0)).clip(0, 1)).astype(np.uint8)


def _marked(picture: np.ndarray, zoom: int) -> np.ndarray:
    """Yellow edged with black shows on any ground."""
    middle = len(picture) // 2
    gap = zoom // 2 + 5
    for width, colour in (2, (0, 0, 0)), (1, (255, 255, 0)):
        across = slice(middle - width, middle + width + 1)
        for along in (
            slice(middle - gap - 24, middle - gap + 1),
            slice(middle + gap, middle + gap + 25),
        ):
            picture[across, along] = picture[along, across] = colour
    return picture
