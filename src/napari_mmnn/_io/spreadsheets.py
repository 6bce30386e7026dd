"""The cells of a CSV file or an Excel workbook as text, for tables that people type."""

import datetime
import re
import unicodedata
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.delimited import read_rows

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

LARGEST_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Cells:
    """The rows that are not empty, by line number.

    They are a workbook's sheet of this `name`, or a text file that was split at `delimiter`.
    """

    rows: dict[int, list[str]]
    name: str = ""
    delimiter: str = ""


def read_cells(path: Path) -> list[Cells]:
    """Each visible sheet of a workbook, or a text file once for each delimiter that it may have."""
    if not path.is_file():
        raise MmnnError(f"The table {path} does not exist: check the path.")
    if path.stat().st_size > LARGEST_BYTES:
        raise MmnnError(f"{path} is larger than 64 MiB: give a table with one row for each image.")
    if zipfile.is_zipfile(path):
        return _read_workbook(path)
    return [
        Cells({line: list(map(_tidy, cells)) for line, cells in rows.items()}, delimiter=delimiter)
        for delimiter, rows in read_rows(path).items()
    ]


def _read_workbook(path: Path) -> list[Cells]:
    from openpyxl import load_workbook

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that we do not read
            values = load_workbook(file, data_only=True)
            formulas = load_workbook(file)
    except Exception as error:  # a damaged archive raises errors of many types
        raise MmnnError(
            f"{path} cannot be read as an Excel workbook: save it as .xlsx or as CSV."
        ) from error
    sheets = [
        _read_sheet(path, sheet, formulas[sheet.title])
        for sheet in values.worksheets
        if sheet.sheet_state == "visible"
    ]
    return [sheet for sheet in sheets if sheet.rows]


def _read_sheet(path: Path, sheet: "Worksheet", formulas: "Worksheet") -> Cells:
    rows = {}
    for line, cells in enumerate(sheet.iter_rows(), 1):
        for cell in cells:
            is_formula = formulas[cell.coordinate].data_type == "f"
            # A formula whose result is an empty text has the type "str".
            if is_formula and cell.value is None and cell.data_type == "n":
                raise MmnnError(
                    f"The formula in cell {cell.coordinate} of {path} has not been calculated: "
                    "open the workbook in Excel and save it again."
                )
        rows[line] = [_as_text(cell.value) for cell in cells]
    # Excel keeps the value of merged cells only in the first of them.
    for merged in sheet.merged_cells.ranges:
        value = rows[merged.min_row][merged.min_col - 1]
        for line, column in merged.cells:
            rows[line][column - 1] = value
    return Cells({line: cells for line, cells in rows.items() if any(cells)}, name=sheet.title)


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.15g}"  # as Excel shows it: 0.3 and not 0.30000000000000004
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return _tidy(str(value))


def _tidy(text: str) -> str:
    """With single spaces, and without the marks that make a spreadsheet take a cell as text."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return re.sub(r"""^'(?=[-=+@\d])|^="(.*)"$""", r"\1", text)
