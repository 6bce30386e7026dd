"""From an image's labels to its objects and its rows in the folder's tables."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from napari_mmnn._analysis import objects
from napari_mmnn._analysis.areas import find_areas
from napari_mmnn._areas.regions import Regions
from napari_mmnn._batch.options import Options
from napari_mmnn._batch.run.workers import Runner
from napari_mmnn._batch.store.records import Rows
from napari_mmnn._image.tiles import Progress
from napari_mmnn._image.view import Image
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects.corrections import Corrections

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Measured:
    """`labels` are those that were measured: with corrections, if there were any."""

    labels: Image
    ids: Image | None
    objects: "pd.DataFrame | None"
    tables: dict[str, Rows]
    warnings: list[str]
    notes: list[str]


class Given(NamedTuple):
    """What came with an image. `instances` are the objects that another tool found in it."""

    regions: Regions | None
    corrections: Corrections
    instances: Image | None


def finds_objects(spec: ModelSpec, options: Options) -> bool:
    return any(one is not None for one in (spec.objects, spec.object_classes, options.objects_from))


def measure(
    predictor: Predictor,
    image: Image,
    predicted: Any,
    options: Options,
    given: Given,
    run: Runner,
    progress: Progress | None,
) -> Measured:
    """`image` has all its channels, and `predicted` is in its label axes."""
    spec, labels = predictor.spec, given.corrections.on_labels(predicted, image)
    areas, warnings = find_areas(
        spec,
        image,
        labels=labels,
        regions=given.regions,
        relative_to=options.relative_to or None,
        run=run,
        progress=progress,
    )
    tables = {"areas": _rows(areas)}
    if not finds_objects(spec, options):
        return Measured(image.like(labels), None, None, tables, warnings, [])

    known = None if given.instances else predicted
    found = objects.find(
        spec, image, known, instances=given.instances, predictor=predictor, run=run
    )
    counted = found.select(None, given.corrections, given.regions, progress)
    table = objects.table(spec.object_classes, counted, progress, last=True)
    tables["counts"] = _rows(objects.counts(spec, counted))
    if spec.object_classes:
        tables["shares"] = _rows(objects.class_counts(spec.object_classes, counted, table))
    ids: Any = counted.coloured(
        np.arange(1, counted.count + 1, dtype=np.uint16 if counted.count < 2**16 else np.uint32)
    )
    ids = np.asarray(ids) if isinstance(predicted, np.ndarray) else ids
    left_out = ", ".join(f"{count:,} {why}" for why, count in counted.left_out.items())
    notes = [f"Objects left out: {left_out}."] if left_out else []
    warnings += [text for text in counted.doubts if "are missing" not in text]  # the areas say so
    return Measured(image.like(labels), image.like(ids), table, tables, warnings, notes)


def _rows(table: "pd.DataFrame") -> Rows:
    return [
        {str(name): None if value != value else value for name, value in row.items()}
        for row in table.to_dict("records")
    ]
