"""The results of an image's analysis, in the forms that a batch writes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._batch.options import ImageWork, Options
from napari_mmnn._batch.store.records import Rows
from napari_mmnn._image.view import Image
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._notices import Notice

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Measured:
    """`labels` include the corrections. `ids` and `objects` are None if nothing is counted."""

    labels: Image
    ids: Image | None
    objects: "pd.DataFrame | None"
    tables: dict[str, Rows]
    warnings: list[Notice]
    notes: list[Notice]

    @property
    def object_classes(self) -> list[str] | None:
        """Each object's class of object, if the model has such classes."""
        if self.objects is None or "object class" not in self.objects:
            return None
        return list(self.objects["object class"])


def finds_objects(spec: ModelSpec, options: Options, work: ImageWork) -> bool:
    reasons = spec.objects, spec.object_classes, options.objects_from, work.instances
    return any(reason is not None for reason in reasons)


def measure(analysis: Analysis, with_objects: bool) -> Measured:
    labels = analysis.image.like(analysis.labels)
    tables = {"areas": _rows(analysis.areas)}
    if not with_objects:
        return Measured(labels, None, None, tables, analysis.area_warnings, analysis.area_notes)

    object_table = analysis.object_table
    tables["counts"] = _rows(analysis.counts)
    if analysis.shares is not None:
        tables["shares"] = _rows(analysis.shares)
    count = analysis.objects.count
    numbers = np.arange(1, count + 1, dtype=np.uint16 if count < 2**16 else np.uint32)
    lazy_ids = analysis.objects.coloured(numbers)
    # Ids are drawn once if the image is small, since they are written and shown several times.
    ids = analysis.image.like(lazy_ids if labels.lazy else np.asarray(lazy_ids))
    return Measured(labels, ids, object_table, tables, analysis.warnings, analysis.object_notes)


def _rows(table: "pd.DataFrame") -> Rows:
    """As JSON holds them, with None for NaN."""
    return [
        {str(name): None if value != value else value for name, value in row.items()}
        for row in table.to_dict("records")
    ]
