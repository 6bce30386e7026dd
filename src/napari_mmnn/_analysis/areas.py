"""The areas of a model's classes in an image of any size."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._areas import areas
from napari_mmnn._areas.regions import as_regions
from napari_mmnn._image.tiles import Progress, map_on_cores, tiles
from napari_mmnn._image.view import Box, Image
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._notices import Notice
from napari_mmnn._objects.measures import Run

if TYPE_CHECKING:
    import pandas as pd


def class_names(spec: ModelSpec) -> dict[int, str]:
    """The name of every class by its id, the background first."""
    return {class_id: spec.class_name(class_id) for class_id in (0, *spec.decision.classes)}


def find_areas(
    spec: ModelSpec,
    image: Image,
    *,
    labels: object = None,
    regions: object = None,
    relative_to: areas.Reference = None,
    predictor: Predictor | None = None,
    run: Run = map_on_cores,
    progress: Progress | None = None,
) -> tuple["pd.DataFrame", list[Notice]]:
    """Count the pixels of each class tile by tile. Gives the table of areas and its warnings.

    Without `labels`, each tile is predicted, counted and forgotten, so memory does not grow with
    the image. The work given to `run` can be pickled if the image, labels and regions can.
    """
    names = class_names(spec)
    image = model_input(spec, image)
    checked_regions = as_regions(regions, image)
    areas.reference_classes(relative_to, names)  # refuses a wrong name before the long pass

    read_labels: Callable[[Box], np.ndarray]
    if labels is None:
        predictor = predictor or Predictor(spec, image)
        read_labels = partial(predicted_labels, predictor)
        tile = work_tile(predictor)
    else:
        read_labels = partial(Image.read, areas.as_labels(labels, image))
        tile = areas.AREA_TILE

    tally: areas.Tally = Counter()
    count_tile = partial(areas.tally_tile, read_labels, image, checked_regions)
    for tile_tally in run(count_tile, tiles(image.whole, tile), progress):
        tally.update(tile_tally)
    table = areas.area_table(tally, image, checked_regions, names, relative_to)
    return table, areas.area_warnings(tally, checked_regions)


def work_tile(predictor: Predictor) -> tuple[int, ...]:
    """A lazy image is read in larger tiles, so that fewer of their margins are read twice."""
    return predictor.chunk if predictor.image.lazy else predictor.tile


def predicted_labels(predictor: Predictor, box: Box) -> np.ndarray:
    """The (T, Z, Y, X) class ids of a box, computed on the calling thread."""
    dtype = predictor.spec.decision.ids.dtype
    return np.asarray(predictor.loaded(box).region(Predictor.labels, dtype, 1, box)[0])
