"""Points and their classes from and to tables, and from the files of Fiji and QuPath."""

import re
from os import PathLike
from pathlib import Path

import numpy as np

from napari_mmnn._atomic import write_text
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.delimited import Sheet, TooManyRows, decimal_marks, parse_number, read_sheet
from napari_mmnn._io.notes import Warn, give_notes
from napari_mmnn._io.outlines.figures import ClassNames
from napari_mmnn._io.outlines.reading import is_outline_path, read_marked_points
from napari_mmnn._io.point_columns import Column, axis_columns, column_names, is_header

LARGEST_CLASS = 65535
MOST_NAMED_CLASSES = 16
# A number, however it is written, or a spreadsheet's error. QuPath's 1+ is a name.
NO_NAME = re.compile(r"""#.*|['="]*[+\-−]?[\d.,\s'’]+([eE][+-]?\d+)?"?""")
CLASS_LIKE_COLUMNS = ("type", "celltype", "category", "group", "kind", "phenotype")
NO_CLASS = ("na", "nan", "n/a", "none", "null", "unclassified")
SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|median|sd|min|max):?", re.I)


def read_points(
    path: str | PathLike[str],
    image: Image,
    *,
    default_class: int | None = None,
    names: ClassNames | None = None,
    warn: Warn = None,
    most: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Read (n, label axes) float pixel coordinates inside `image`, and (n,) integer classes.

    `default_class` serves a file with no class column; 0 also forbids any other class. `names`
    gives ids to classes that the file names, and keeps them for the next file. A file with more
    than `most` points is refused.
    """
    path = Path(path)
    names = names or ClassNames()
    if is_outline_path(path):
        points, stated = read_marked_points(path, image, warn)
        if most is not None and len(points) > most:
            raise _too_many(path, f"{len(points):,}", most)
        return points, _named_classes(path, stated, default_class, names)
    try:
        sheet = read_sheet(path, is_header, most)
    except TooManyRows as excess:
        raise _too_many(path, f"about {round(excess.count, -2):,}", most or 0) from None
    if sheet is None:
        raise MmnnError(
            f"{path} has no header that names the coordinates: "
            "give a CSV file with columns x and y, or axis-0 and axis-1."
        )
    if not sheet.rows:
        raise MmnnError(f"{path} holds no points: add at least one row under the header.")
    if most is not None and len(sheet.rows) > most:
        raise _too_many(path, f"{len(sheet.rows):,}", most)
    _refuse_summary(path, sheet)
    columns = axis_columns(sheet.header, image, path)
    cells = [row[column.index] for row in sheet.rows.values() for column in columns.values()]
    largest = max(
        (image.size(axis) + 1) * column.step + abs(column.first) for axis, column in columns.items()
    )
    marks = decimal_marks(cells, sheet.delimiter, largest)
    points = np.zeros((len(sheet.rows), len(image.label_axes)))
    for axis, column in columns.items():
        coordinates = _coordinates(path, sheet, column, marks, axis, image.size(axis))
        if axis in image.label_axes:
            points[:, image.label_axes.index(axis)] = coordinates
    return points, _classes(path, sheet, default_class, names, warn)


def write_points(
    path: str | PathLike[str], points: np.ndarray, classes: np.ndarray, axes: str
) -> None:
    """Write napari's own CSV with a class column. `axes` names the columns of `points`."""
    points = np.asarray(points, float)
    width = len(axes.upper().replace("C", ""))
    if len(points) != len(classes) or (len(points) and points.shape[1:] != (width,)):
        raise MmnnError(
            f"Points of shape {points.shape} do not fit {len(classes)} classes and the axes "
            f"{axes}: give one row for each class id and one column for each axis."
        )
    rows = [["index", *(f"axis-{number}" for number in range(width)), "class"]]
    for index, (point, class_id) in enumerate(zip(points.tolist(), classes, strict=True)):
        rows.append([str(index), *map(repr, point), str(int(class_id))])
    write_text(path, "".join(",".join(row) + "\n" for row in rows))


def _too_many(path: Path, count: str, most: int) -> MmnnError:
    return MmnnError(
        f"{path} has {count} points, past the limit of {most:,}: keep fewer, or give so many as "
        "a mask (a gold standard)."
    )


def _refuse_summary(path: Path, sheet: Sheet) -> None:
    """A spreadsheet's total, or a row of Fiji's Summarize, can pass for a point."""
    line, last = next(reversed(sheet.rows.items()))
    numbered = column_names(sheet.header, path)[0] == "index"
    if any(map(SUMMARY.fullmatch, last[:2])) or (numbered and last[0][:1].isalpha()):
        raise MmnnError(f"Line {line} of {path} is a summary, not a point: remove such rows.")


def _numbers(path: Path, sheet: Sheet, index: int, marks: str) -> np.ndarray:
    numbers = []
    for line, row in sheet.rows.items():
        try:
            numbers.append(parse_number(row[index], marks))
        except ValueError as error:
            raise MmnnError(
                f"On line {line} of {path}, {sheet.header[index]} {row[index]!r} {error}: "
                "write a plain number such as 1234.5, or remove the row."
            ) from None
    return np.array(numbers)


def _require(path: Path, sheet: Sheet, index: int, valid: np.ndarray, otherwise: str) -> None:
    if not valid.all():
        line = list(sheet.rows)[int(np.argmin(valid))]
        value = sheet.rows[line][index]
        raise MmnnError(f"On line {line} of {path}, {sheet.header[index]} {value} {otherwise}.")


def _coordinates(
    path: Path, sheet: Sheet, column: Column, marks: str, axis: str, size: int
) -> np.ndarray:
    values = (_numbers(path, sheet, column.index, marks) - column.first) / column.step
    # Fiji's coordinates start at a pixel's corner, so they reach half a pixel beyond napari's.
    inside = (values >= -0.5) & (values < (size if axis in "YX" else size - 0.5))
    first = column.first
    last = first + (size - 1) * column.step
    outside = (
        f"is outside the image, where {axis} runs from {first:g} to {last:g}: "
        "check that the points belong to this image"
    )
    _require(path, sheet, column.index, inside, outside)
    return np.where(values >= size - 0.5, size - 1, values)


def _named_classes(
    path: Path, stated: list[str], default_class: int | None, known: ClassNames
) -> np.ndarray:
    kinds = sorted({name.casefold(): name for name in stated if name}.values())
    if not kinds and default_class is None:
        raise MmnnError(
            f"The points in {path} have no classes: give them classes, or give the background "
            "points in a second file with --counter-points."
        )
    if kinds and not all(stated):
        raise MmnnError(
            f"{stated.count('')} of the points in {path} have no class, and the others have one: "
            "give each a class, or remove them."
        )
    if default_class == 0 and len(kinds) > 1:
        raise MmnnError(
            f"{path} has several classes ({kinds[0]}, {kinds[1]}), and counter-points have one: "
            "give this file with --points, and name the background's class Background."
        )
    if len(kinds) > MOST_NAMED_CLASSES:
        raise MmnnError(
            f"The points in {path} have {len(kinds)} different names, such as {kinds[0]} and "
            f"{kinds[1]}, and a name is taken as a class: name the points of one class alike."
        )
    if not kinds or default_class == 0:
        return np.full(len(stated), default_class, np.int64)
    ids = known.ids(stated)
    if max(ids) > LARGEST_CLASS:
        raise MmnnError(f"{path} has class {max(ids)}: use ids from 0 to {LARGEST_CLASS}.")
    return np.array(ids, np.int64)


def _class_column(sheet: Sheet, names: list[str]) -> int | None:
    if "class" in names:
        return names.index("class")
    # Fiji's Cell Counter numbers its kinds of marker from 1, in a column Type.
    if {"type", "slice", "value"} <= set(names) and len(_distinct(sheet, names.index("type"))) > 1:
        return names.index("type")
    return None


def _distinct(sheet: Sheet, index: int) -> set[str]:
    return {row[index] for row in sheet.rows.values()}


def _check_no_hidden_classes(path: Path, sheet: Sheet, names: list[str], warn: Warn) -> None:
    """A file without a class column may have its classes under another name."""
    if "counter" in names and len(_distinct(sheet, names.index("counter"))) > 1:
        raise MmnnError(
            f"{path} has several Fiji counters and no class column: "
            "rename Counter to class, where 0 is background."
        )
    for index, name in enumerate(names):
        # In a table from Fiji, Label is the image and its slice.
        may_be_class = name in CLASS_LIKE_COLUMNS or (name == "label" and names[0] != "")
        if may_be_class and 1 < len(_distinct(sheet, index)) <= MOST_NAMED_CLASSES:
            note = (
                f"All points of {path} are taken as one class, although its column "
                f"{sheet.header[index]} has several values. If those are classes, rename the "
                "column to class."
            )
            give_notes([note], warn)


def _classes(
    path: Path, sheet: Sheet, default_class: int | None, known: ClassNames, warn: Warn
) -> np.ndarray:
    names = column_names(sheet.header, path)
    index = _class_column(sheet, names)
    if index is None:
        _check_no_hidden_classes(path, sheet, names, warn)
        if default_class is None:
            raise MmnnError(
                f"{path} has no class column: add one (0 is background), "
                "or give the background points in a second file with --counter-points."
            )
        return np.full(len(sheet.rows), default_class, np.int64)
    cells = [row[index] for row in sheet.rows.values()]
    # QuPath names its classes, and leaves the column empty where there are none.
    if not any(map(NO_NAME.fullmatch, cells)) and (any(cells) or default_class is not None):
        if not sheet.is_unicode and not "".join(cells).isascii():
            note = f"{path} is not in UTF-8, so its class names may be misspelt: save it as UTF-8."
            give_notes([note], warn)
        # A stray full stop would make a class of its own.
        stated = ["" if cell.casefold() in NO_CLASS else cell.removesuffix(".") for cell in cells]
        return _named_classes(path, stated, default_class, known)
    # Fiji writes class 1 as 1.000; nobody has only classes in whole thousands.
    thousands = all(cell.endswith("000") or cell == "0" for cell in cells)
    marks = ".," if thousands else decimal_marks(cells, sheet.delimiter, LARGEST_CLASS)
    ids = _numbers(path, sheet, index, marks)
    whole = (ids == np.floor(ids)) & (ids >= 0) & (ids <= LARGEST_CLASS)
    _require(path, sheet, index, whole, f"is no id: use whole numbers from 0 to {LARGEST_CLASS}")
    if default_class == 0:
        remedy = "is not 0, as that of a counter-point must be: give this file with --points"
        _require(path, sheet, index, ids == 0, remedy)
    return ids.astype(np.int64)
