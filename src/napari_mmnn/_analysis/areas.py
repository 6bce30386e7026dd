"""The areas of a model's classes in an image of any size."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmnn._areas import areas
from napari_mmnn._areas.regions import as_regions
from napari_mmnn._image.tiles import Progress, map_on_cores, tiles
from napari_mmnn._image.view import Box, Image
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec

if TYPE_CHECKING:
    import pandas as pd

Run = Callable[[Callable[[Any], Any], Sequence[Any], Progress | None], Iterable[Any]]
"""Gives the result of some work for each item, as `map_on_cores` does."""


def class_names(spec: ModelSpec) -> dict[int, str]:
    """Every class by its id, the background first."""
    return {k: spec.class_name(k) for k in (0, *spec.decision.classes)}


def find_areas(
    spec: ModelSpec,
    image: Image,
    *,
    labels: Any = None,
    regions: Any = None,
    relative_to: areas.Reference = None,
    predictor: Predictor | None = None,
    run: Run = map_on_cores,
    progress: Progress | None = None,
) -> tuple["pd.DataFrame", list[str]]:
    """The table of `Model.areas`, and the warnings that go with it.

    What `run` is given pickles if the image, the labels and the regions do.
    """
    names, image, regions = class_names(spec), model_input(spec, image), as_regions(regions, image)
    areas.reference_classes(relative_to, names)  # a mistake should not cost the whole pass
    if labels is None:
        predictor = predictor or Predictor(spec, image)
        classes, tile = partial(_predicted, predictor), work_tile(predictor)
    else:
        classes, tile = partial(Image.read, areas.as_labels(labels, image)), areas.AREA_TILE
    tally: areas.Tally = Counter()
    work = partial(areas.tally_tile, classes, image, regions)
    for part in run(work, tiles(image.whole, tile), progress):
        tally.update(part)
    table = areas.area_table(tally, image, regions, names, relative_to)
    return table, areas.area_doubts(tally, regions)


def work_tile(predictor: Predictor) -> tuple[int, ...]:
    """A lazy image is read in larger pieces, so that fewer halos are read twice."""
    return predictor.chunk if predictor.image.lazy else predictor.tile


def _predicted(predictor: Predictor, box: Box) -> np.ndarray:
    return predictor.loaded(box).region(Predictor.labels, predictor.spec.decision.ids.dtype, 1, box)
