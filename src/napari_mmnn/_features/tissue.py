"""Where to sample a slide for training: mostly on its tissue, however much of it is glass.

Features are scaled to their spread in the sample. In a sample of glass that spread is the noise,
and all tissue would saturate the features and look alike.
"""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.source import glass_of, spread_boxes, survey_boxes
from napari_mmnn._image.glass import is_slide, is_uniform
from napari_mmnn._image.view import Box, Image

_MOST_BOXES_TRIED = 256
_MOST_EMPTY = 0.75  # a box with a larger share of empty squares counts as glass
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
    glass = glass_of(image)

    def is_glass(box: Box) -> bool:
        pixels = image.read(box)[:, 0, 0]
        if is_uniform(pixels):
            return True
        return glass is not None and bool(glass.empty_squares(pixels).mean() > _MOST_EMPTY)

    boxes = list(even)
    on_glass = [place for place, box in enumerate(even) if is_glass(box)]
    surplus = on_glass[round(_GLASS_SHARE * len(even)) :]
    # Where these are all of a small slide's tiles, they come row by row and must be mixed.
    tried = spread_boxes(image.grid, tile, _MOST_BOXES_TRIED)
    order = np.random.default_rng(0).permutation(len(tried))
    others = (tried[k] for k in order if tried[k] not in even)
    for place, box in zip(surplus, (box for box in others if not is_glass(box)), strict=False):
        boxes[place] = box
    return boxes
