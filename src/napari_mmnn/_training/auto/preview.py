"""A stand-in for a model on a coarse level of a pyramid, where its own features do not exist."""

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

_CLICKED_TILES = 12
_DRAWN = 4096  # pixels of each tile
_PER_CLASS = 32


def coarser(
    predictor: Predictor, level: Image, cache: FeatureCache | None = None
) -> ModelSpec | None:
    """A model for `level`, a smaller copy of the predictor's image, taught by a few of its tiles.

    It gives a preview and no result. None where those tiles hold one class only.
    """
    spec, image, rng = predictor.spec, predictor.image, np.random.default_rng(0)
    level = model_input(spec, level)
    clicked = [p.place for p in spec.prototypes if np.less(p.place, image.grid).all()]
    boxes = survey_boxes(image, predictor.tile, share=0)
    for place in clicked[-_CLICKED_TILES:]:
        if (box := tile_at(place, predictor.tile, image.grid)) not in boxes:
            boxes.append(box)
    places, classes, ratio = [], [], np.divide(image.grid, level.grid)
    for box, labels in zip(boxes, map_on_cores(predictor.labels, boxes), strict=True):
        drawn = rng.integers(labels.shape, size=(_DRAWN, 4)) + corner_of(box)
        places.append(np.floor((drawn + 0.5) / ratio))
        middles = ((places[-1] + 0.5) * ratio).astype(int) - corner_of(box)
        classes.append(labels[tuple(np.clip(middles, 0, np.subtract(labels.shape, 1)).T)])
    order = rng.permutation(_DRAWN * len(boxes))
    found, ids = np.vstack(places)[order], np.concatenate(classes)[order]
    if len(np.unique(ids)) < 2:
        return None
    kept = np.concatenate([np.flatnonzero(ids == k)[:_PER_CLASS] for k in np.unique(ids)])
    settings = Settings(slicewise=True, local=False, scale=1)
    example = Example(level, level.from_grid(found[kept]), ids[kept])
    # One coarse pixel is as wide as a click's disc, or wider.
    annotations = Annotations([example], settings, True, cache, disc=np.zeros((1, 3), int))
    small = build_auto(annotations, Monitor(), replace(TUNING, smoothing=()))
    small = small.changed(inputs=spec.inputs, class_names=spec.class_names)
    # Where objects shrink to a pixel or two, all between them would be taken for them too.
    excess = _excess_in(Predictor(small, level, False, cache), boxes, image.grid)
    threshold = small.decision.threshold + float(np.quantile(excess, np.mean(ids == 0)))
    return small.changed(decision=small.decision.changed(threshold=threshold))


def _excess_in(small: Predictor, boxes: Sequence[Box], grid: Sequence[int]) -> np.ndarray:
    """The strongest output at `_DRAWN` pixels of each box. The boxes are on the full `grid`."""

    def draw(box: Box) -> np.ndarray:
        along = zip(box, small.image.grid, grid, strict=True)
        part = tuple(slice(s.start * n // m, -(-s.stop * n // m)) for s, n, m in along)
        return np.random.default_rng(0).choice(small.excess(part).max(axis=0).ravel(), _DRAWN)

    return np.concatenate(list(map_on_cores(draw, boxes)))
