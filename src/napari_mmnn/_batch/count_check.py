"""A count check over all the images of a folder of results."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._analysis.count_check import census_of, counting_rule, labels_of
from napari_mmnn._analysis.marked_objects import improved_by_marks
from napari_mmnn._areas.regions import Regions, as_regions
from napari_mmnn._batch.store.folder import Folder, Result
from napari_mmnn._batch.store.summaries import kept_check
from napari_mmnn._checks.frames.census import Census, new_record
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.frames.record import CountRecord, Label
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress
from napari_mmnn._image.view import Image, as_image
from napari_mmnn._inspection.frame_picture import FrameReader
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects import ObjectSettings

if TYPE_CHECKING:
    import pandas as pd

_NUMBER_COLUMNS = ("class", "t", "z (px)", "y (px)", "x (px)", "pixels")


def check_folder(
    folder: Folder, *, seed: int = 0, afresh: bool = False, progress: Progress | None = None
) -> CountChecker:
    """The check that the folder keeps; or a new one, from the images' tables of objects.

    Nothing is segmented again. Its images are `folder.in_order`, and `progress` counts them.
    """
    results = folder.in_order
    if not results:
        raise MmnnError(f"{folder.path} has no finished result to check: run the batch first.")
    if uncounted := [result for result in results if result.record.object_table is None]:
        raise MmnnError(
            f"The batch counted no objects in {uncounted[0].title}, so there is no count to check: "
            "press 'Count objects' or give --set min_size=20, and run the batch again."
        )
    if not afresh and (kept := kept_check(folder, CountChecker.kind)):
        record = CountRecord.checked(kept)
    else:
        counts = [row for result in results for row in result.record.findings.tables["counts"]]
        labels = labels_of(counts, folder.spec.object_classes)
        rule = counting_rule(folder.spec.objects or ObjectSettings())
        record = new_record(_censuses(folder, labels, progress), labels, seed, rule)
    return CountChecker(record, lambda number: _regions(results[number]))


def frame_reader(folder: Folder, checker: CountChecker) -> FrameReader:
    results = folder.in_order
    return FrameReader(checker, lambda number: _counted_image(results[number]))


def improved_model(folder: Folder, checker: CountChecker) -> ModelSpec:
    refuse_imported_objects(folder)
    results = folder.in_order
    return improved_by_marks(folder.spec, checker.record, lambda k: _counted_image(results[k]))


def refuse_imported_objects(folder: Folder) -> None:
    if any(result.record.findings.imported_objects for result in folder.results):
        raise MmnnError(
            "The objects come from another tool, so the marks cannot improve a model: check the "
            "count without saving one."
        )


def _censuses(folder: Folder, labels: list[Label], progress: Progress | None) -> Iterator[Census]:
    for number, result in enumerate(folder.in_order):
        if progress:
            progress(number, len(folder.results))
        table = _object_table(folder, result, labels)
        yield census_of(table, _blank(result), _regions(result), labels, result.title, result.group)


def _object_table(folder: Folder, result: Result, labels: list[Label]) -> "pd.DataFrame":
    """The columns that a census needs."""
    import pandas as pd

    path = folder.path / str(result.record.object_table)
    names = {label.name for label in labels if label.class_id is None}
    needed = {"class", "y (px)", "x (px)", "pixels", *(["object class"] if names else [])}
    types = dict.fromkeys(_NUMBER_COLUMNS, "float64") | {"object class": "str"}
    changed = MmnnError(f"{path} is not as the batch wrote it: run the batch again first.")
    try:
        table = pd.read_csv(
            path, encoding="utf-8-sig", usecols=types.__contains__, dtype=types, na_filter=False
        )
    except (OSError, ValueError):
        raise changed from None
    if len(table) != result.record.findings.objects or not needed <= set(table):
        raise changed
    if names:
        # A name such as "+" is written after an apostrophe, so that a spreadsheet leaves it alone.
        written = {f"'{name}": name for name in names} | {name: name for name in names}
        table["object class"] = table["object class"].map(written)
        if table["object class"].isna().any():
            raise changed
    return table


def _blank(result: Result) -> Image:
    """An image of the right shape and calibration, for which no file is opened."""
    findings = result.record.findings
    image = as_image(np.broadcast_to(np.uint8(0), findings.shape), findings.axes)
    return replace(image, spacing=findings.spacing, unit=findings.unit)


def _regions(result: Result) -> Regions:
    image = _blank(result) if result.record.regions is None else _counted_image(result)
    return as_regions(result.regions(image), image)


def _counted_image(result: Result) -> Image:
    """Marks on other pixels than were counted would correct the count by nonsense."""
    try:
        image = result.image()
    except MmnnError as error:
        raise MmnnError(f"{result.title}: {error}") from None
    record = result.record
    same_shape = list(image.data.shape) == record.findings.shape
    if not same_shape or (record.checksum and not record.has_checksums_of(result.source)):
        raise MmnnError(f"{result.title} has changed since it was counted: run the batch again.")
    return image
