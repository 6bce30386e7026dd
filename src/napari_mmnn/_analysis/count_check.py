"""Starting a count check from the objects that an analysis found."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._areas.regions import Regions, as_regions
from napari_mmnn._checks.frames.census import Census, new_record
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.frames.record import CountRecord, Label
from napari_mmnn._checks.frames.sentences import TableRow
from napari_mmnn._checks.record import CheckedImage
from napari_mmnn._image.view import Image
from napari_mmnn._model.object_classes import ObjectClasses
from napari_mmnn._objects import ObjectSettings

if TYPE_CHECKING:
    import pandas as pd


def start_count_check(analysis: Analysis, seed: int = 0) -> CountChecker:
    """A check of one image's count, with its corrections and inside its regions."""
    settings = analysis.settings
    labels = labels_of(analysis.counts.to_dict("records"), settings.object_classes)
    regions = as_regions(analysis.marks.regions, analysis.image)
    census = census_of(analysis.object_table, analysis.image, regions, labels)
    record = new_record([census], labels, seed, counting_rule(settings.objects))
    return CountChecker(record, lambda _: regions)


def fitted_to(record: CountRecord, labels: Sequence[Label], rule: str) -> CountRecord | None:
    """An earlier check with today's class names; None if other objects are counted now.

    The marks say what is in the image, so they stay true when the model changes.
    """
    if record.rule != rule:
        return None
    names = {label.class_id: label.name for label in labels if label.class_id is not None}
    if names.keys() != {record.labels[index].class_id for index in record.classes}:
        return None
    if record.labels_in_use == record.object_classes != []:
        marked_as = {record.labels[index].name for index in record.object_classes}
        if marked_as != {label.name for label in labels if label.class_id is None}:
            return None
    renamed = tuple(
        label if label.class_id is None else label.changed(name=names[label.class_id])
        for label in record.labels
    )
    return record if renamed == record.labels else record.model_copy(update={"labels": renamed})


def labels_of(counts: Iterable[TableRow], object_classes: ObjectClasses | None) -> list[Label]:
    """What the user can mark an object as, from the rows of a table of counts."""
    names = {int(row["class"]): str(row["class name"]) for row in counts} or {1: "objects"}
    labels = [Label(name=name, class_id=class_id) for class_id, name in sorted(names.items())]
    return labels + [Label(name=name) for name in (object_classes.names if object_classes else ())]


def census_of(
    table: "pd.DataFrame",
    image: Image,
    regions: Regions,
    labels: Sequence[Label],
    title: str = "",
    group: str = "",
) -> Census:
    """From the table of an image's objects. No pixel of the image is read."""
    centroids = np.zeros((len(table), 4))
    for axis, column in enumerate(("t", "z (px)", "y (px)", "x (px)")):
        if column in table:
            centroids[:, axis] = table[column]
    indices = np.full((len(table), 2), -1)
    for index, label in enumerate(labels):
        if label.class_id is not None:
            indices[table["class"].to_numpy() == label.class_id, 0] = index
        elif len(table):
            indices[table["object class"].to_numpy() == label.name, 1] = index
    width = image.spacing.get("X") or image.spacing.get("Y") or 1.0
    depth, height = (image.spacing.get(axis, width) / width for axis in "ZY")
    described = CheckedImage(title=title, axes=image.label_axes, regions={}, group=group)
    sizes = table["pixels"].to_numpy(float)
    return Census(described, regions, centroids, indices, sizes, (depth, height, 1.0))


def counting_rule(settings: ObjectSettings) -> str:
    """What the user must leave unmarked, so that they count by the same rule as the model."""
    skipped = []
    if settings.exclude_border:
        skipped.append("touch the border of the image")
    if settings.limits:
        skipped.append(f"are outside your limits of {', '.join(settings.limits)}")
    return f"Do not mark objects that {' or that '.join(skipped)}." if skipped else ""
