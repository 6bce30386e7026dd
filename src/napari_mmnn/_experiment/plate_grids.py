"""Plate maps that are typed in the shape of the plate.

    Dose   1    2    3
    A      0    10   100
    B      0    10   100

A file may hold several grids, below or beside each other or on several sheets. Each is a column.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.spreadsheets import Cells
from napari_mmnn._io.wells import MOST_COLUMNS, ROW_NAMES, well_name

UNNAMED_GRID = "condition"
_NO_TITLE = re.compile(r"|wells?|rows?|rows?\W*col(umn)?s?|\W+|(sheet|tabelle|feuil|hoja) ?\d+")

Place = tuple[int, int]
"""A cell's line and its index in that line."""


def read_grids(path: Path, sheets: Sequence[Cells]) -> dict[str, dict[str, str]]:
    """For each well that has any, its value in each grid. Empty if the file holds no grid."""
    wells: dict[str, dict[str, str]] = {}
    titles = set()
    for sheet in sheets:
        cells = {
            (line, index): text
            for line, row in sheet.rows.items()
            for index, text in enumerate(row)
            if text
        }
        for title, values in _grids(path, cells):
            title = title or _as_title(sheet.name) or UNNAMED_GRID
            if title.casefold() in titles:
                raise MmnnError(
                    f"{path} has several grids named {title!r}: write a different name, such as "
                    "Dose, in the top left corner of each."
                )
            titles.add(title.casefold())
            for well, value in values.items():
                wells.setdefault(well, {})[title] = value
        if wells and sheet.delimiter:  # the other sheets are the same text, split in other ways
            break
    return wells


def _grids(path: Path, cells: dict[Place, str]) -> Iterator[tuple[str, dict[str, str]]]:
    """Each grid's title, and its values by well."""
    last_line = max((line for line, _ in cells), default=0)
    for (line, index), text in cells.items():
        if _column_number(text) is None or _column_number(cells.get((line, index - 1), "")):
            continue
        columns = _run_of_columns(cells, line, index)
        corner = index - 1
        # A row of a list, such as "A, 1, 2", is not the top of a grid.
        if len(columns) < 2 or _row_number(cells.get((line, corner), "")) is not None:
            continue
        rows = _run_of_rows(cells, line, corner, last_line)
        if not rows:
            continue
        for row_line in rows:
            beyond = (row_line, max(columns) + 1)
            if beyond in cells and _row_number(cells[beyond]) is None:
                raise MmnnError(
                    f"Line {row_line} of {path} has more values than the grid has columns: "
                    "number every column, and put values that hold a comma in quotes."
                )
        values = {
            well_name(row, column - 1): cells[row_line, at]
            for row_line, row in rows.items()
            for at, column in columns.items()
            if (row_line, at) in cells
        }
        yield _title(cells, line, corner, max(columns)), values


def _run_of_columns(cells: dict[Place, str], line: int, index: int) -> dict[int, int]:
    """The rising column numbers from this cell to the right, by their index in the line."""
    columns: dict[int, int] = {}
    while number := _column_number(cells.get((line, index), "")):
        if number <= max(columns.values(), default=0):
            break
        columns[index] = number
        index += 1
    return columns


def _run_of_rows(cells: dict[Place, str], top: int, corner: int, last_line: int) -> dict[int, int]:
    """The rising row letters below the corner, by their line. Empty lines are passed over."""
    rows: dict[int, int] = {}
    for line in range(top + 1, last_line + 1):
        if (line, corner) not in cells and (line, corner + 1) not in cells:
            continue
        row = _row_number(cells.get((line, corner), ""))
        if row is None or row <= max(rows.values(), default=-1):
            break
        rows[line] = row
    return rows


def _title(cells: dict[Place, str], line: int, corner: int, last: int) -> str:
    """The text in the corner, or else the only text in the line above the grid."""
    above = [cells[line - 1, at] for at in range(corner, last + 1) if (line - 1, at) in cells]
    only_above = above[0] if len(set(above)) == 1 and _row_number(above[0]) is None else ""
    return _as_title(cells.get((line, corner), "")) or _as_title(only_above)


def _as_title(text: str) -> str:
    return "" if _NO_TITLE.fullmatch(text.casefold()) else text.removesuffix(":")


def _column_number(text: str) -> int | None:
    number = re.fullmatch(r"(\d{1,3})([.,]0+)?", text)
    return int(number[1]) if number and 1 <= int(number[1]) <= MOST_COLUMNS else None


def _row_number(text: str) -> int | None:
    return ROW_NAMES.index(text.upper()) if text.upper() in ROW_NAMES else None
