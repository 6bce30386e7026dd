"""A count check's table in words, for the dock, the terminal and the report."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

TableRow = Mapping[Any, Any]
"""A row of a check's table, by column."""


def counted_thing(row: TableRow) -> str:
    """The row's class of objects, or else its class."""
    return str(row.get("object class") or row["class name"])


def count_interval(row: TableRow) -> str:
    return "exact" if row["exact"] else f"{row['low']:,.0f} to {row['high']:,.0f}"


def has_share(row: TableRow) -> bool:
    share = row.get("share")
    return share is not None and share == share  # NaN is not equal to itself


def share_interval(row: TableRow) -> str:
    if row["exact"]:
        return "exact"
    return f"{100 * row['share low']:.1f} to {100 * row['share high']:.1f} %"


def count_sentences(table: "pd.DataFrame") -> list[str]:
    """One for each row of a pooled table, or of one by group."""
    sentences = []
    name_regions = set(table["region name"]) != {"whole image"}
    for row in table.dropna(subset="objects").to_dict("records"):
        region = row["region name"] if name_regions else ""
        place = [row.get("group", ""), region, counted_thing(row)]
        remark = count_interval(row)
        if not row.get("object class"):  # the row of all objects comes first, and says it for all
            remark = remark if row["exact"] else f"95 % interval {remark}"
            remark += f"; {row['unchecked objects']:,} before the check"
        sentence = f"{', '.join(filter(None, place))}: {row['objects']:,.0f} objects ({remark})"
        if has_share(row):
            sentence += f", {100 * row['share']:.1f} % ({share_interval(row)})"
        sentences.append(sentence)
    return sentences
