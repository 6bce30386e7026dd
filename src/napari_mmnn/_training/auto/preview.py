"""A preview model for a coarse level of a pyramid, where a model's own features do not exist.

The full model labels a few tiles at full resolution. Random pixels of those tiles then serve as
clicks on the coarse level.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.source import survey_boxes
from napari_mmnn._image.tiles import corner_of, map_on_cores, tile_at
from napari_mmnn._image.view import Box, Image
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.build import build_auto
from napari_mmnn._training.auto.tuning import TUNING
from napari_mmnn._training.example import Example
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import Settings

_NEWEST_CLICKS = 12  # their tiles are labelled too, since an even sample may miss a rare class
_PIXELS_PER_TILE = 4096
_CLICKS_PER_CLASS = 32


def coarser(
    predictor: Predictor, level: Image, cache: FeatureCache | None = None
) -> ModelSpec | None:
    """A model for `level`, a smaller copy of the predictor's image. It is never measured with.

    The result is None where the labelled tiles hold only one class.
    """
    spec = predictor.spec
    level = model_input(spec, level)
    boxes = _tiles_to_label(predictor)
    places, classes = _labelled_pixels(predictor, boxes, level.grid)
    class_ids = np.unique(classes)
    if len(class_ids) < 2:
        return None
    clicks = np.concatenate([np.flatnonzero(classes == k)[:_CLICKS_PER_CLASS] for k in class_ids])
    example = Example(level, level.from_grid(places[clicks]), classes[clicks])
    settings = Settings(slicewise=True, local=False, scale=1)
    # One coarse pixel is as wide as a click's disc, or wider.
    annotations = Annotations([example], settings, True, cache, disc=np.zeros((1, 3), int))
    preview = build_auto(annotations, Monitor(), replace(TUNING, smoothing=()))
    preview = preview.changed(inputs=spec.inputs, class_names=spec.class_names)

    # Where objects shrink to a pixel or two, the gaps between them would be taken for objects.
    # So the threshold is set to give the background the share that it has in the labelled tiles.
    margins = _margins_in(Predictor(preview, level, False, cache), boxes, predictor.image.grid)
    threshold = preview.decision.threshold + float(np.quantile(margins, np.mean(classes == 0)))
    return preview.changed(decision=preview.decision.changed(threshold=threshold))


def _tiles_to_label(predictor: Predictor) -> list[Box]:
    image = predictor.image
    boxes = survey_boxes(image, predictor.tile, share=0)
    places = [p.place for p in predictor.spec.prototypes if np.less(p.place, image.grid).all()]
    for place in places[-_NEWEST_CLICKS:]:
        box = tile_at(place, predictor.tile, image.grid)
        if box not in boxes:
            boxes.append(box)
    return boxes


def _labelled_pixels(
    predictor: Predictor, boxes: Sequence[Box], coarse_grid: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Random (n, 4) coarse pixels in the boxes, and the (n,) labels at their centres."""
    rng = np.random.default_rng(0)
    ratio = np.divide(predictor.image.grid, coarse_grid)
    places = []
    classes = []
    for box, labels in zip(boxes, map_on_cores(predictor.labels, boxes), strict=True):
        fine = rng.integers(labels.shape, size=(_PIXELS_PER_TILE, 4)) + corner_of(box)
        coarse = np.floor((fine + 0.5) / ratio)
        centres = ((coarse + 0.5) * ratio).astype(int) - corner_of(box)
        centres = np.clip(centres, 0, np.subtract(labels.shape, 1))
        places.append(coarse)
        classes.append(labels[tuple(centres.T)])
    order = rng.permutation(_PIXELS_PER_TILE * len(boxes))
    return np.vstack(places)[order], np.concatenate(classes)[order]


def _margins_in(preview: Predictor, boxes: Sequence[Box], fine_grid: Sequence[int]) -> np.ndarray:
    """The largest margin at random pixels of each box. The boxes are on `fine_grid`."""

    def draw(box: Box) -> np.ndarray:
        coarse_box = tuple(
            slice(span.start * coarse // fine, -(-span.stop * coarse // fine))
            for span, coarse, fine in zip(box, preview.image.grid, fine_grid, strict=True)
        )
        margins = preview.margins(coarse_box).max(axis=0)
        return np.random.default_rng(0).choice(margins.ravel(), _PIXELS_PER_TILE)

    return np.concatenate(list(map_on_cores(draw, boxes)))
