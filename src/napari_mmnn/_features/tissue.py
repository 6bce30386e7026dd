"""Where to sample a slide for training: mostly on its tissue, however much of it is glass.

Features are scaled to their spread in the sample. In a sample of glass that spread is the noise,
and all tissue would saturate the features and look alike.
"""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.source import spread_boxes, survey_boxes
from napari_mmnn._image.glass import PROBE, find_glass, is_glass, is_slide
from napari_mmnn._image.tiles import tiles
from napari_mmnn._image.view import Box, Image

_MOST_BOXES_TRIED = 256
_GLASS_SHARE = 0.25  # of the sample, so that the model still sees what the glass is like


def training_boxes(
    image: Image, tile: Sequence[int], share: float, cache: FeatureCache
) -> list[Box]:
    """The `survey_boxes`. On a slide, most of those on glass give way to others on tissue."""
    boxes = survey_boxes(image, tile, share)
    if not is_slide(image):
        return boxes
    if image.content is None:
        return _mostly_on_tissue(image, tile, boxes)
    key = "tissue", image.content, image.axes, tuple(tile), share
    return list(cache.get(key, lambda: _mostly_on_tissue(image, tile, boxes)))


def _mostly_on_tissue(image: Image, tile: Sequence[int], even: list[Box]) -> list[Box]:
    def read(box: Box) -> np.ndarray:
        return image.read(tiles(box, PROBE)[0])[:, 0, 0]

    samples = [read(box) for box in even]
    glass = find_glass(samples)
    boxes = list(even)
    on_glass = [place for place, pixels in enumerate(samples) if is_glass(pixels, glass)]
    surplus = on_glass[round(_GLASS_SHARE * len(even)) :]
    # Where these are all of a small slide's tiles, they come row by row and must be mixed.
    tried = spread_boxes(image.grid, tile, _MOST_BOXES_TRIED)
    order = np.random.default_rng(0).permutation(len(tried))
    others = (tried[k] for k in order if tried[k] not in even)
    for place, box in zip(
        surplus, (box for box in others if not is_glass(read(box), glass)), strict=False
    ):
        boxes[place] = box
    return boxes
