"""Tables as CSV files and Excel workbooks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from napari_mmnn._atomic import atomic_path, spellable
from napari_mmnn._errors import MmnnError

if TYPE_CHECKING:
    import pandas as pd

FORMULA_STARTS = tuple("=+-@＝＋－＠")
MOST_SHEET_ROWS, MOST_SHEET_COLUMNS = 2**20, 2**14
BLOCK_ROWS = 4096

Cell = str | bool | int | float | None
Value = TypeVar("Value", bound=Cell)


def write_table(path: str | PathLike[str], frame: "pd.DataFrame") -> None:
    """Write the columns of `frame`, without its index: a workbook for `.xlsx`, otherwise CSV."""
    if Path(path).suffix.lower() == ".xlsx":
        _write_workbook(Path(path), frame)
        return
    write_lines(path, _csv_lines(frame))


def write_lines(path: str | PathLike[str], lines: Iterable[str]) -> None:
    """Write a CSV file line by line, so that the table need not fit in memory."""
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    with atomic_path(path) as draft, draft.open("w", encoding="utf-8-sig", newline="") as file:
        file.writelines(line + "\r\n" for line in lines)


def csv_line(cells: Iterable[Cell]) -> str:
    """Text is quoted, and guarded so that a spreadsheet does not run it as a formula."""
    # A row of one empty cell would be a blank line, which readers skip.
    return ",".join(map(_csv_cell, cells)) or '""'


def _csv_lines(frame: "pd.DataFrame") -> Iterator[str]:
    yield csv_line(_header(frame))
    for row in _rows(frame, _csv_cells):
        yield ",".join(row) or '""'


def _header(frame: "pd.DataFrame") -> list[str]:
    return [spellable(str(name)) for name in frame.columns]


def _rows(
    frame: "pd.DataFrame", convert: Callable[["pd.Series"], Sequence[Value]]
) -> Iterator[Sequence[Value]]:
    """In blocks, since all cells as Python objects could fill the memory."""
    for start in range(0, len(frame), BLOCK_ROWS):
        block = frame.iloc[start : start + BLOCK_ROWS]
        yield from zip(*(convert(column) for _, column in block.items()), strict=True)


def _csv_cells(column: "pd.Series") -> list[str]:
    """A column of plain numbers, as most are, needs no look at each cell's type."""
    if column.dtype in (np.float64, np.int64) and not column.hasnans:
        return list(map(repr, column.tolist()))
    return list(map(_csv_cell, _cells(column)))


def _cells(column: "pd.Series") -> list[Cell]:
    values, missing = column.to_numpy(object), column.isna().tolist()
    if column.dtype == "float32":
        # Through its shortest digits, or 0.1 would be written as 0.10000000149011612.
        values = column.to_numpy().astype(str).astype(float)
    return [None if gone else _plain(v) for v, gone in zip(values.tolist(), missing, strict=True)]


def _plain(value: Any) -> Cell:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float) else spellable(str(value))


def _csv_cell(value: Cell) -> str:
    if isinstance(value, str):
        guard = "'" if value.lstrip().startswith(FORMULA_STARTS) else ""
        return '"' + guard + spellable(value).replace('"', '""') + '"'
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    return "" if value is None else repr(value)


def _write_workbook(path: Path, frame: "pd.DataFrame") -> None:
    """Its cells have types, so that Excel makes no number of well 2E10 and no date of SEPT2."""
    from xlsxwriter import Workbook

    if frame.shape[1] > MOST_SHEET_COLUMNS or len(frame) >= MOST_SHEET_ROWS:
        raise MmnnError(f"The table is larger than an Excel sheet: end {path} in .csv.")
    options = {"constant_memory": True, "nan_inf_to_errors": True}
    with atomic_path(path) as draft, draft.open("wb") as file, Workbook(file, options) as book:
        sheet = book.add_worksheet()
        sheet.freeze_panes(1, 0)
        for row, cells in enumerate(chain([_header(frame)], _rows(frame, _cells))):
            for column, value in enumerate(cells):
                (sheet.write_string if isinstance(value, str) else sheet.write)(row, column, value)
