"""A table of conditions, such as a plate map, joined to the images of an experiment."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.file_sets import listed
from napari_mmnn._experiment.plate_grids import read_grids
from napari_mmnn._io.delimited import decimal_marks, parse_number
from napari_mmnn._io.formats import image_stem
from napari_mmnn._io.spreadsheets import Cells, read_cells
from napari_mmnn._io.wells import position_of, well_name, well_position

# Headers that people and other programs use for the columns that we join on.
_SYNONYMS = {
    **dict.fromkeys(["wells", "wellid", "wellname", "wellposition"], "well"),
    **dict.fromkeys(["images", "imagename", "file", "filename"], "image"),
    "col": "column",
}
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


@dataclass(frozen=True)
class Metadata:
    """The cells of the file. Which row is the header shows only beside the images' fields."""

    path: Path
    sheets: list[Cells]


@dataclass(frozen=True)
class JoinedMetadata:
    """`rows` has the values of the new `columns` for each image, with "" where there is none."""

    columns: list[str]
    rows: list[dict[str, str]]
    notes: list[str]


@dataclass(frozen=True)
class _Row:
    """`keys` are the cells that name an image, by field. `values` are the others, by header."""

    place: str
    keys: dict[str, str]
    values: dict[str, str]


def read_metadata(path: str | PathLike[str]) -> Metadata:
    """From a CSV file or an Excel workbook, which holds a list or grids in the shape of a plate."""
    return Metadata(Path(path), read_cells(Path(path)))


def join_metadata(metadata: Metadata, images: Sequence[Mapping[str, str]]) -> JoinedMetadata:
    """Gives each image the values of its row, and names the images and rows that are left over.

    An image is given as its fields. These include `image`, its name, and may include `file`.
    """
    fields = {_field_name(field) for image in images for field in image}
    rows, notes = _table(metadata, fields)
    columns = list(dict.fromkeys(column for row in rows for column in row.values))
    for column in columns:
        _use_plain_numbers(rows, column)
    key_fields = list(rows[0].keys)
    by_key = _rows_by_key(metadata.path, rows)

    joined = []
    used = set()
    without_row = []
    for image in images:
        key = next((key for key in _keys_of(image, key_fields) if key in by_key), None)
        values = {} if key is None else by_key[key].values
        joined.append({column: values.get(column, "") for column in columns})
        used.add(key)
        if key is None:
            without_row.append(_image_title(image, key_fields))

    name = metadata.path.name
    without_image = [_row_title(row) for key, row in by_key.items() if key not in used]
    if without_row:
        notes.append(f"{name} has no row for these images: {listed(without_row)}.")
    if without_image:
        notes.append(f"These rows of {name} have no image: {listed(without_image)}.")
    return JoinedMetadata(columns, joined, notes + _spelling_notes(name, columns, joined))


def _table(metadata: Metadata, fields: set[str]) -> tuple[list[_Row], list[str]]:
    """The rows of the list, or else one row for each well of the grids; and warnings."""
    path = metadata.path
    notes = []
    grids = read_grids(path, metadata.sheets)
    headers = [
        (sheet, line)
        for sheet in metadata.sheets
        if (line := _header_line(sheet, fields)) is not None
    ]
    # The corner of a grid may say "Well", which makes its first row look like a header.
    headers = [(sheet, line) for sheet, line in headers if not read_grids(path, [sheet])]
    if headers and not (grids and metadata.sheets[0].delimiter):
        sheet, line = headers[0]
        unread = [other.name for other in metadata.sheets if other.name != sheet.name]
        if unread:
            notes.append(
                f"Only the sheet {sheet.name} of {path.name} is used, and not {listed(unread)}."
            )
        rows = _list_rows(path, sheet, line, fields)
    elif grids and "well" in fields:
        rows = [_Row("", {"well": well}, values) for well, values in grids.items()]
    elif grids:
        raise MmnnError(
            f"{path} is a map of a plate, but the images have no well. Give a name pattern with "
            "the field {well}, or with {row} and {column}."
        )
    else:
        raise MmnnError(
            f"{path} has no column that says which image a row is for. Give it a header row with "
            f"one of these names beside your own columns: {', '.join(sorted(fields))}. "
            "Or type it as a grid, with 1, 2, 3 along the top and A, B, C down the side."
        )
    if not rows:
        raise MmnnError(f"{path} has no rows under its header: add one for each image or well.")
    return rows, notes


def _key_columns(header: Sequence[str], fields: set[str]) -> dict[str, list[int]]:
    """For each field that the table shares with the images, the columns that give it."""
    names = [_field_name(cell) for cell in header]
    keys = {name: [index] for index, name in enumerate(names) if name and name in fields}
    if "well" in fields and "row" in names and "column" in names:
        # Joined as a well, so that row B is the same as row 02.
        keys.pop("row", None)
        keys.pop("column", None)
        keys.setdefault("well", [names.index("row"), names.index("column")])
    return keys


def _header_line(sheet: Cells, fields: set[str]) -> int | None:
    """A title above the table may name a field too, so the fullest such row is the header."""
    widths = {
        line: sum(map(bool, cells))
        for line, cells in sheet.rows.items()
        if _key_columns(cells, fields)
    }
    candidates = [line for line, width in widths.items() if width > 1]
    return max(
        candidates,
        key=lambda line: (widths[line], len(_key_columns(sheet.rows[line], fields)), -line),
        default=None,
    )


def _list_rows(path: Path, sheet: Cells, header_line: int, fields: set[str]) -> list[_Row]:
    header = sheet.rows[header_line]
    names = [_field_name(cell) for cell in header]
    for cell, name in zip(header, names, strict=True):
        if name and names.count(name) > 1:
            raise MmnnError(f"{path} has several columns named {cell!r}: keep one.")
    key_columns = _key_columns(header, fields)
    value_columns = [
        index
        for index, name in enumerate(names)
        if name and name not in fields and not any(index in key for key in key_columns.values())
    ]
    if not value_columns:
        raise MmnnError(
            f"{path} has only columns that the images have already: add one, such as Treatment."
        )
    last_named = max(index for index, name in enumerate(names) if name)
    rows = []
    for line, cells in sheet.rows.items():
        if line <= header_line or cells == header:
            continue
        if cells[0].startswith("#") and not any(cells[1:]):
            continue
        if any(cells[last_named + 1 :]):
            raise MmnnError(
                f"Line {line} of {path} has more values than the header has columns: "
                "name every column, and put values that hold a comma in quotes."
            )
        cells = cells + [""] * len(header)
        keys = {
            field: _key_text([cells[index] for index in indices])
            for field, indices in key_columns.items()
        }
        values = {header[index]: cells[index] for index in value_columns}
        rows.append(_Row(f"line {line}", keys, values))
    return rows


def _key_text(cells: list[str]) -> str:
    """From one cell, or from the row and the column of a well."""
    position = position_of(*cells) if len(cells) == 2 else None
    return well_name(*position) if position else " ".join(cells).strip()


def _use_plain_numbers(rows: list[_Row], column: str) -> None:
    """Writes 0,5 as 0.5 and 1,250.5 as 1250.5 in a column of numbers, so that doses sort.

    Numbers that are plain already stay as typed, since 007 or 1.10 may be a sample's name.
    """
    filled = [row for row in rows if row.values.get(column)]
    cells = [unicodedata.normalize("NFKC", row.values[column]) for row in filled]
    marks = decimal_marks(cells, delimiter="", largest=math.inf)
    if len(marks) > 1:
        return
    with suppress(ValueError):
        numbers = [parse_number(cell, marks) for cell in cells]
        for row, number in zip(filled, numbers, strict=True):
            if marks == "," or not _PLAIN_NUMBER.fullmatch(row.values[column]):
                row.values[column] = f"{number:.15g}"


def _rows_by_key(path: Path, rows: list[_Row]) -> dict[tuple[str, ...], _Row]:
    by_key: dict[tuple[str, ...], _Row] = {}
    for row in rows:
        key = tuple(_comparable(field, text) for field, text in row.keys.items())
        if not any(key):  # such a row fits no image, and is named as left over
            key = ("", row.place)
        earlier = by_key.setdefault(key, row)
        if earlier.values != row.values:
            raise MmnnError(
                f"{path} gives different values for {' '.join(row.keys.values())} on "
                f"{earlier.place} and {row.place}. Keep one of the rows, or add a column that "
                "tells them apart and that the images have too, such as plate."
            )
    return by_key


def _keys_of(image: Mapping[str, str], key_fields: list[str]) -> list[tuple[str, ...]]:
    """The keys under which a table may list the image, the most exact first."""
    texts = {_field_name(field): text for field, text in image.items() if field != "file"}
    names = [name for name in (image.get("image"), image.get("file")) if name]
    folder = texts.get("folder")
    spellings = [f"{folder}/{name}" for name in names if folder] + names
    return [
        tuple(
            _comparable(field, spelling if field == "image" else texts.get(field, ""))
            for field in key_fields
        )
        for spelling in spellings or [""]
    ]


def _comparable(field: str, text: str) -> str:
    """The same for two ways to write one thing, such as A1 and a-01, or 01 and 1.0."""
    text = unicodedata.normalize("NFKC", str(text)).strip().replace("\\", "/")
    if field == "well" and (position := well_position(text)):
        return well_name(*position)
    if field == "image" and text:
        folder, slash, name = text.rpartition("/")
        text = folder + slash + image_stem(name)
    number = re.fullmatch(r"0*(\d+)([.,]0+)?", text)
    return number[1] if number else " ".join(text.casefold().split())


def _field_name(header: str) -> str:
    """CellProfiler's `Metadata_Well` and a typed `Well ID` both name the field `well`."""
    name = re.sub(r"[\s_\-:#*]", "", unicodedata.normalize("NFKC", header).casefold())
    name = re.sub(r"^(image)?metadata(?=.)", "", name)
    return _SYNONYMS.get(name, name)


def _image_title(image: Mapping[str, str], key_fields: list[str]) -> str:
    keys = [
        f"{field} {text}"
        for field, text in image.items()
        if _field_name(field) in set(key_fields) - {"image"}
    ]
    return image.get("image", "") + (f" ({', '.join(keys)})" if keys else "")


def _row_title(row: _Row) -> str:
    keys = " ".join(row.keys.values()).strip()
    return f"{keys} ({row.place})" if keys and row.place else keys or row.place


def _spelling_notes(name: str, columns: list[str], rows: list[dict[str, str]]) -> list[str]:
    """`Control` and `control` would be two groups, which is seldom meant."""
    notes = []
    for column in columns:
        spellings = defaultdict(set)
        for row in rows:
            spellings[_meaning(row[column])].add(row[column])
        for alike in spellings.values():
            if len(alike) > 1:
                notes.append(
                    f"The column {column} of {name} has {' and '.join(map(repr, sorted(alike)))}, "
                    "which count as different values. If they are the same, spell them alike."
                )
    return notes


def _meaning(text: str) -> str | float:
    """The same for 2 and 2.0, and for words that differ in case, spaces or a last full stop."""
    text = "".join(unicodedata.normalize("NFKC", text).casefold().split())
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else text.rstrip(".,;")
