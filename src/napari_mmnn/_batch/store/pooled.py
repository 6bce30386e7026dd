"""The tables that pool a folder's results: objects.csv, images.csv and groups.csv.

Making them reads every table of objects. So the numbers of the report's figures are kept, and
a check, which changes none of this, reads no table again.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from napari_mmnn._batch.report.figures import figure_data
from napari_mmnn._batch.store.folder import Folder, Result
from napari_mmnn._batch.store.records import (
    HIDDEN,
    Json,
    read_document,
    short_name,
    write_document,
)
from napari_mmnn._batch.store.stamps import unchanged
from napari_mmnn._batch.store.summary_files import Index
from napari_mmnn._experiment.groups import summarise
from napari_mmnn._experiment.object_tables import object_columns, write_objects
from napari_mmnn._experiment.results import Experiment, ImageResult
from napari_mmnn._experiment.summary_tables import write_groups, write_images
from napari_mmnn._version import __version__

POOLED_TABLES = ("images.csv", "groups.csv", "objects.csv")
_KEPT = "pooled.json"


@dataclass(frozen=True)
class Pooled:
    """`files` are the tables by their usual names, and `figures` the numbers for the report."""

    files: dict[str, Path]
    figures: Json | None


def publish_pooled(index: Index, folder: Folder) -> Pooled:
    """All three tables and the figures come from the images' own tables, so they agree."""
    if not folder.results:
        return Pooled({}, None)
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
    files = {name: index.publish(folder.key, name, write) for name, write in writers.items()}
    figures = figure_data(folder, summary)
    kept = {"of": _digest(index, folder, files), "tables": list(files), "figures": figures}
    write_document(folder.path / HIDDEN / _KEPT, kept)
    return Pooled(files, figures)


def kept_pooled(index: Index, folder: Folder) -> Pooled | None:
    """What was last published, if neither the results nor the tables have changed since."""
    kept = read_document(folder.path / HIDDEN / _KEPT)
    if kept is None or not set(kept["tables"]) <= folder.files.keys():
        return None
    files = {name: folder.files[name] for name in kept["tables"]}
    if kept["of"] != _digest(index, folder, files):
        return None
    is_intact = all(
        path.name in index.written and unchanged([path], index.written[path.name])
        for path in files.values()
    )
    return Pooled(files, kept["figures"]) if is_intact else None


def _digest(index: Index, folder: Folder, tables: Collection[str]) -> str:
    """Of all that the tables and the figures are made from, and of the tables as written."""
    results = []
    for result in folder.results:
        record = result.record
        status = (folder.path / record.object_table).stat() if record.object_table else None
        table = status and (status.st_size, status.st_mtime_ns)
        results.append((result.title, result.fields, result.flags, record.made, table))
    written = [index.written.get(index.sets[folder.key].names[name]) for name in tables]
    return short_name(repr((__version__, folder.key, folder.group_by, results, written)))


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
