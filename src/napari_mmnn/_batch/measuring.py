"""From an image's labels to its objects and its rows in the folder's tables."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmnn._batch.options import Options
from napari_mmnn._batch.records import Rows
from napari_mmnn._batch.workers import Runner
from napari_mmnn._image.view import Image
from napari_mmnn._measure.regions import Regions
from napari_mmnn._model import objects
from napari_mmnn._model.areas import find_areas
from napari_mmnn._model.spec import ModelSpec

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


def finds_objects(spec: ModelSpec, options: Options) -> bool:
    return spec.objects is not None or options.objects_from is not None


def measure(
    spec: ModelSpec,
    image: Image,
    labels: Any,
    options: Options,
    regions: Regions | None,
    corrections: Any,
    instances: Image | None,
    run: Runner,
) -> Measured:
    tables, ids, table = {}, None, None
    if spec.objects:
        found, table, _ = objects.measure(spec, image, labels=labels)
        ids = image.like(found.astype(np.uint16) if len(table) < 2**16 else found)
        tables["counts"] = [
            {"class": k, "class name": spec.class_name(k)}
            | {"objects": int(((table["class"] == k) & (table.get("t", 0) == t)).sum())}
            | ({"t": t} if "T" in image.axes else {})
            for t in range(image.size("T"))
            for k in spec.decision.classes
        ]
    areas, warnings = find_areas(
        spec, image, labels=labels, regions=regions, relative_to=options.relative_to, run=run
    )
    tables["areas"] = _rows(areas)
    return Measured(image.like(labels), ids, table, tables, warnings, [])


def _rows(table: "pd.DataFrame") -> Rows:
    return [
        {str(name): None if value != value else value for name, value in row.items()}
        for row in table.to_dict("records")
    ]
