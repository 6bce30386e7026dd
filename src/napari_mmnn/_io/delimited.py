"""Rows and numbers from CSV files, however a spreadsheet saved them."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from napari_mmnn._errors import MmnnError

DELIMITERS = ",;\t| "
# UTF-32 comes first, because its mark starts with that of UTF-16.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class TooManyRows(Exception):
    """`count` is the number of lines that hold a number, which is about that of the rows."""

    def __init__(self, count: int) -> None:
        self.count = count


@dataclass(frozen=True)
class Sheet:
    """A header, and the rows under it by line number, each as long as the header."""

    header: list[str]
    rows: dict[int, list[str]]
    delimiter: str
    is_unicode: bool


def read_sheet(
    path: Path, is_header: Callable[[list[str]], bool], most_rows: int | None = None
) -> Sheet | None:
    """The table under the first row that `is_header` accepts, or None if there is none.

    Raises `TooManyRows` for a table that is far past `most_rows`, without parsing it.
    """
    text, is_unicode = _read_text(path)
    if most_rows is not None:
        lines_with_numbers = len(re.findall(r"\d[^\r\n]*", text))
        if lines_with_numbers > 2 * most_rows:  # with room for titles and comments
            raise TooManyRows(lines_with_numbers)
    failure = None
    for delimiter in DELIMITERS:
        try:
            rows = _split(text, delimiter)
        except csv.Error as error:
            failure = failure or error
            continue
        for line, cells in rows.items():
            if is_header(cells):
                return Sheet(cells, _body(path, rows, line), delimiter, is_unicode)
    if failure:
        raise MmnnError(f"{path} is not valid CSV ({failure}): check its quotation marks.")
    return None


def read_rows(path: Path) -> dict[str, dict[int, list[str]]]:
    """For each delimiter that the file may have, the rows that are not empty, by line number."""
    text, _ = _read_text(path)
    splits = {}
    failure = None
    for delimiter in DELIMITERS:
        try:
            splits[delimiter] = _split(text, delimiter, "NFC")
        except csv.Error as error:
            failure = failure or error
    if failure and not any(len(cells) > 1 for rows in splits.values() for cells in rows.values()):
        raise MmnnError(f"{path} is not valid CSV ({failure}): check its quotation marks.")
    return splits


def _read_text(path: Path) -> tuple[str, bool]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise MmnnError(f"Cannot read {path} ({error.strerror}): check the path.") from error
    if raw.startswith(WORKBOOK_MARKS):
        raise MmnnError(f"{path} is a workbook or an archive: save the table as CSV.")
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:64].count(0) > len(raw[:64]) // 4:
        encoding = "utf-16-be" if raw[0::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    is_unicode = True
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers and the headers that matter are the same in every legacy code page.
        text = raw.decode("cp1252", errors="replace")
        is_unicode = False
    return re.sub("[\ufeff\u200b\x1a\0]", "", text), is_unicode


def _split(
    text: str, delimiter: str, form: Literal["NFC", "NFKC"] = "NFKC"
) -> dict[int, list[str]]:
    """The Unicode form NFKC makes plain digits of all others. NFC keeps such text as 10⁻⁷."""
    # Space after a closing quote is harmless, but would fail the strict check for open quotes.
    text = re.sub(r'(?<=[^"\s]") +(?=[,;\t|\r\n]|$)', "", text)
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = {}
    for row in reader:
        cells = [unicodedata.normalize(form, cell).strip() for cell in row]
        if any(cells):
            rows[reader.line_num] = cells
    return rows


def _body(path: Path, rows: dict[int, list[str]], header_line: int) -> dict[int, list[str]]:
    header = rows[header_line]
    width = max(index for index, name in enumerate(header) if name) + 1
    body = {}
    for line, cells in rows.items():
        is_comment = cells[0].startswith("#") and not any(map(NUMBER.fullmatch, cells))
        if line <= header_line or cells == header or is_comment:
            continue
        if any(cells[max(width, len(header)) :]):
            raise MmnnError(
                f"Line {line} of {path} has more values than the header has columns: "
                "name every column, and put numbers with a decimal comma in quotes."
            )
        body[line] = (cells + [""] * len(header))[: len(header)]
    return body


def decimal_marks(cells: Sequence[str], delimiter: str, largest: float) -> str:
    """Which of "." and "," these cells show to be a decimal mark.

    `1,234` alone does not show it, unless 1234 would be more than `largest`.
    """
    marks = set()
    for cell in map(_bare, cells):
        used = re.findall("[.,]", cell)
        if not used:
            continue
        mark = used[-1]
        may_be_thousands = _is_grouped(cell, mark) and (
            len(used) > 1 or abs(int(cell.replace(mark, ""))) <= largest
        )
        if not may_be_thousands and NUMBER.fullmatch(_with_decimal(cell, mark)):
            marks.add(mark)
    if not marks and delimiter == "," and not any("," in cell for cell in cells):
        return "."
    return "".join(sorted(marks))


def parse_number(cell: str, marks: str) -> float:
    """Read a cell, given the file's `decimal_marks`. The ValueError says what is wrong with it."""
    cell = _bare(cell)
    if used := re.findall("[.,]", cell):
        mark = used[-1]
        if mark in marks or not _is_grouped(cell, mark):
            cell = _with_decimal(cell, mark)
        elif marks:
            cell = cell.replace(mark, "")
        else:
            raise ValueError("may have a decimal mark or a thousands separator")
    if not NUMBER.fullmatch(cell):
        raise ValueError("is not a number" if cell else "is empty")
    return float(cell)


def _bare(cell: str) -> str:
    """Without a spreadsheet's text markers, or spaces and apostrophes between thousands."""
    cell = re.sub(r"""^'|^="(.*)"$""", r"\1", cell).replace("−", "-")
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell)


def _is_grouped(text: str, mark: str) -> bool:
    return re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+", text) is not None


def _with_decimal(cell: str, mark: str) -> str:
    whole, _, fraction = cell.rpartition(mark)
    other = "," if mark == "." else "."
    return f"{whole.replace(other, '') if _is_grouped(whole, other) else whole}.{fraction}"
