"""Tables as CSV files for spreadsheets."""

import csv
from os import PathLike
from typing import TYPE_CHECKING, Any

from napari_mmnn._atomic import write_text

if TYPE_CHECKING:
    import pandas as pd

FORMULA_STARTS = tuple("=+-@＝＋－＠")


def write_table(path: str | PathLike[str], frame: "pd.DataFrame") -> None:
    """Write the columns of `frame`, without its index, so that no text runs as a formula."""
    plain = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        column = frame.iloc[:, position]
        if dtype.kind == "O":
            plain.isetitem(position, column.astype(object).map(_as_plain_text))
        elif dtype == "float32":
            # Through its shortest digits, or 0.1 would be written as 0.10000000149011612.
            plain.isetitem(position, column.to_numpy().astype(str).astype(float))
    plain.columns = [_as_plain_text(str(name)) for name in frame.columns]
    text = plain.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    write_text(path, text, encoding="utf-8-sig")


def _as_plain_text(value: Any) -> Any:
    text = str(value) if isinstance(value, PathLike) else value
    if isinstance(text, str) and text.lstrip().startswith(FORMULA_STARTS):
        return f"'{text}"
    return text
