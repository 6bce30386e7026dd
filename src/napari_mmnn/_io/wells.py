"""Wells of a plate, however they are written: A1, A01 and a-01 are one well."""

import re
from collections.abc import Sequence
from string import ascii_uppercase

# A plate of 1536 wells has the rows A to Z, and then AA to AF.
ROW_NAMES = (*ascii_uppercase, "AA", "AB", "AC", "AD", "AE", "AF")
MOST_COLUMNS = 48

_LETTER_AND_NUMBER = re.compile(r"([A-Z]{1,2})[\s\-‐–—_/.:]*(\d{1,3})")
_TWO_NUMBERS = re.compile(r"R(\d{1,2})[\s\-_]*C(\d{1,2})")  # r02c03, as the Opera writes B03
_SCENE_IN_WELL = re.compile(
    r"(?:.*/|\d+-|Well ?)?(?P<well>[A-P]/?\d{1,2})(?:[-_/# ]+(?:Site_?|[RPF])?(?P<site>\d+))?"
)


def well_position(text: str) -> tuple[int, int] | None:
    """The row and the column, both counted from 0. None if the text names no well."""
    text = text.strip().upper()
    match = _TWO_NUMBERS.fullmatch(text) or _LETTER_AND_NUMBER.fullmatch(text)
    return position_of(match[1], match[2]) if match else None


def position_of(row: str, column: str) -> tuple[int, int] | None:
    """Like `well_position`, from a row (a letter, or a number from 1) and a column (from 1)."""
    row = row.strip().upper()
    column = column.strip()
    if row in ROW_NAMES:
        row_index = ROW_NAMES.index(row)
    elif row.isdecimal() and 1 <= int(row) <= len(ROW_NAMES):
        row_index = int(row) - 1
    else:
        return None
    if not (column.isdecimal() and 1 <= int(column) <= MOST_COLUMNS):
        return None
    return row_index, int(column) - 1


def well_name(row: int, column: int) -> str:
    """The usual spelling, such as A01 for row 0 and column 0."""
    return f"{ROW_NAMES[row]}{column + 1:02d}"


def well_fields(well: str, site: str | None = None) -> dict[str, str]:
    """The columns of an image of a plate. A well with an unusual name keeps that name."""
    position = well_position(well)
    fields = {"well": well_name(*position) if position else well}
    return fields if site is None else fields | {"site": site}


def fields_from_scene_names(names: Sequence[str]) -> list[dict[str, str]]:
    """The well and the site of each scene, if all are named as on a plate. Otherwise no fields.

    Nikon writes B2_0001, Micro-Manager B2-Site_1, and Leica B/2/R1.
    """
    matches = [match for name in names if (match := _SCENE_IN_WELL.fullmatch(name))]
    # P1, P2 and so on are stage positions, although a large plate has a row P.
    rows = {match["well"][0] for match in matches}
    on_plate = all(well_position(match["well"]) for match in matches) and rows != {"P"}
    if len(matches) < len(names) or not on_plate:
        return [{} for _ in names]
    return [well_fields(match["well"], match["site"]) for match in matches]
