"""images.csv and groups.csv."""

import math
from collections.abc import Iterator
from pathlib import Path

from napari_mmnn._experiment.columns import field_cell, field_headings
from napari_mmnn._experiment.groups import Summary
from napari_mmnn._experiment.results import TIME_HEADING, Experiment
from napari_mmnn._io.tables import Cell, csv_line, write_lines

_GROUP_HEADINGS = ("measurement", "mean", "low", "high", "sd", "n", "unit", "images", "objects")


def write_images(summary: Summary, path: Path) -> None:
    """A row for each image, and for a movie one for each time point."""
    write_lines(path, map(csv_line, _image_rows(summary)))


def write_groups(summary: Summary, path: Path) -> None:
    """A row for each group, time point and measurement."""
    write_lines(path, map(csv_line, _group_rows(summary)))


def _image_rows(summary: Summary) -> Iterator[list[Cell]]:
    experiment = summary.experiment
    times = _time_headings(experiment)
    last = [*times, *summary.names, *experiment.images[0].flags]
    yield ["image", *field_headings(experiment.field_names, ["image", *last]), *last]
    for image in experiment.images:
        fields = [field_cell(image.fields.get(name, "")) for name in experiment.field_names]
        for frame, values in enumerate(summary.by_image[image].tolist()):
            when = [frame, image.seconds(frame) or 0.0][: len(times)]
            yield [image.title, *fields, *when, *map(_number, values), *image.flags.values()]


def _group_rows(summary: Summary) -> Iterator[list[Cell]]:
    experiment = summary.experiment
    times = _time_headings(experiment)
    last = [*times, *_GROUP_HEADINGS]
    yield [*(field_headings(experiment.group_by, last) or ["group"]), *last]
    is_counted = any(image.object_table for image in experiment.images)
    for group in summary.groups:
        start = [*(map(field_cell, group.key) if group.key else ["all images"])]
        start += group.moment[: len(times)]
        images = sum(len(replicate.images) for replicate in group.replicates)
        objects = sum(replicate.objects for replicate in group.replicates) if is_counted else None
        n, mean, sd, low, high = group.statistics
        for k, name in enumerate(summary.names):
            numbers = [_number(float(values[k])) for values in (mean, low, high, sd, n)]
            yield [*start, name, *numbers, summary.replicate_name, images, objects]


def _time_headings(experiment: Experiment) -> list[str]:
    if experiment.has_seconds:
        return ["t", TIME_HEADING]
    return ["t"] if experiment.movies else []


def _number(value: float) -> Cell:
    if math.isnan(value):
        return None
    return int(value) if value.is_integer() and abs(value) < 1e15 else value
