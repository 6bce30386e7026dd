"""The images' tables of objects: joined into one, and read back as numbers."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mmnn._experiment.columns import field_cell, field_headings
from napari_mmnn._experiment.results import TIME_HEADING, Experiment, ImageResult
from napari_mmnn._io.tables import csv_line, write_lines

# Numbers that name or place an object, and an angle: their means would mean nothing.
_NOT_MEASURED = re.compile(
    r"object|class|class name|object class|decided by|t|parent|label|region|region name"
    r"|[zyx] \(.*\)|orientation .*"
)
_CELL = re.compile(r'((?:"[^"]*")+|[^,]*),')


@dataclass(frozen=True)
class ObjectValues:
    """`values` is (objects, columns), with NaN where a value is not known."""

    classes: np.ndarray
    frames: np.ndarray
    values: np.ndarray


def object_columns(experiment: Experiment) -> list[str]:
    """The headings of all tables. Images differ in them if only some are calibrated, say."""
    columns: dict[str, None] = {}
    for image in experiment.images:
        if image.object_table:
            columns |= dict.fromkeys(_headings(next(_records(image.object_table))))
    return list(columns)


def measured_columns(columns: Sequence[str]) -> list[str]:
    """Those worth summing up, each once."""

    def is_repeated(column: str) -> bool:
        # A named channel has its mean and total twice: by its number, and with the rest by name.
        intensity = re.fullmatch(r"(?:mean|total) intensity(.*)", column)
        return intensity is not None and f"sd intensity{intensity[1]}" not in columns

    has_names = any(column.startswith("sd intensity") for column in columns)
    return [
        column
        for column in columns
        if not (_NOT_MEASURED.fullmatch(column) or (has_names and is_repeated(column)))
    ]


def read_values(path: Path, columns: Sequence[str]) -> ObjectValues:
    """The `columns` of one image's table, as far as it has them and they hold numbers."""
    import pandas as pd

    table = pd.read_csv(path, encoding="utf-8-sig", low_memory=False)
    values = table.select_dtypes("number").reindex(columns=list(columns)).to_numpy(float, copy=True)
    values[np.isinf(values)] = np.nan
    frames = table["t"].to_numpy(int) if "t" in table else np.zeros(len(table), int)
    return ObjectValues(table["class"].to_numpy(int), frames, values)


def write_objects(experiment: Experiment, columns: Sequence[str], path: Path) -> None:
    """Every object of every image, after its image's name and fields.

    The cells are copied as text, a line at a time. That is quick, needs no memory, and changes
    no digit.
    """
    times = [TIME_HEADING] if experiment.has_seconds else []
    fields = field_headings(experiment.field_names, ["image", *times, *columns])

    def lines() -> Iterator[str]:
        yield csv_line(["image", *fields, *times, *columns])
        for image in experiment.images:
            if image.object_table:
                yield from _image_lines(experiment, image, image.object_table, columns)

    write_lines(path, lines())


def _image_lines(
    experiment: Experiment, image: ImageResult, table: Path, columns: Sequence[str]
) -> Iterator[str]:
    fields = [field_cell(image.fields.get(name, "")) for name in experiment.field_names]
    start = csv_line([image.title, *fields])
    records = _records(table)
    headings = _headings(next(records))
    if headings == list(columns) and not experiment.has_seconds:
        yield from (f"{start},{record}" for record in records)
        return
    for record in records:
        cells = dict(zip(headings, _CELL.findall(record + ","), strict=False))
        line = [start]
        if experiment.has_seconds:
            line.append(repr(image.seconds(int(cells.get("t", "0").strip('"'))) or 0.0))
        yield ",".join(line + [cells.get(column, "") for column in columns])


def _records(path: Path) -> Iterator[str]:
    """The text of each row, the header first. A quoted cell may hold line breaks."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        record = ""
        for line in file:
            record += line
            if record.count('"') % 2 == 0:
                if record := record.rstrip("\r\n"):
                    yield record
                record = ""


def _headings(header: str) -> list[str]:
    return next(csv.reader([header]))
