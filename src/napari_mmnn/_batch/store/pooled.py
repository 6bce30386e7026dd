"""The tables that pool a folder's results: objects.csv, images.csv and groups.csv."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from napari_mmnn._batch.store.folder import Folder, Result
from napari_mmnn._experiment.groups import Summary, summarise
from napari_mmnn._experiment.object_tables import object_columns, write_objects
from napari_mmnn._experiment.results import Experiment, ImageResult
from napari_mmnn._experiment.summary_tables import write_groups, write_images


@dataclass(frozen=True)
class Pooled:
    """`writers` has a function for each table by its usual name. No results give no `summary`."""

    summary: Summary | None
    writers: dict[str, Callable[[Path], None]]


def pool(folder: Folder) -> Pooled:
    """All three tables and the figures come from the images' own tables, so they agree."""
    if not folder.results:
        return Pooled(None, {})
    images = [_image_result(result, folder.path) for result in folder.in_order]
    experiment = Experiment(images, folder.group_by)
    columns = object_columns(experiment)
    summary = summarise(experiment, columns)
    writers: dict[str, Callable[[Path], None]] = {
        "images.csv": partial(write_images, summary),
        "groups.csv": partial(write_groups, summary),
    }
    if columns:
        writers["objects.csv"] = partial(write_objects, experiment, columns)
    return Pooled(summary, writers)


def _image_result(result: Result, folder: Path) -> ImageResult:
    findings = result.record.findings
    object_table = result.record.object_table
    return ImageResult(
        title=result.title,
        fields=result.fields,
        frames=findings.frames,
        interval=findings.spacing.get("T"),
        tables=findings.tables,
        object_table=folder / object_table if object_table else None,
        flags=result.flags,
    )
