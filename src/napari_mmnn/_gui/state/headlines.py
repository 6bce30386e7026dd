"""Tables of counts and areas as the few lines that a dock has room for."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_MOST_LINES = 6


def count_lines(counts: "pd.DataFrame", column: str) -> list[str]:
    """Time points are never added up: a movie gets the range of its counts."""
    keys = [name for name in ("region name", column) if name in counts]
    lines = []
    for names, rows in counts.groupby(keys, sort=False):
        low = rows["objects"].min()
        high = rows["objects"].max()
        if len(rows) > 1:
            count = f"{low:,} to {high:,} objects per time point"
        elif "share" in rows and low:
            count = f"{low:,} objects ({100 * rows['share'].iloc[0]:.1f} %)"
        else:
            count = f"{low:,} objects"
        lines.append(f"{', '.join(map(str, names))}: {count}")
    return _shortened(lines, len(lines))


def fraction_lines(areas: "pd.DataFrame") -> list[str]:
    rows = areas[areas["class"] > 0]
    lines = []
    for row in rows.head(_MOST_LINES).to_dict("records"):
        time = [f"t {row['t']}"] if "t" in row else []
        where = ", ".join([row["region name"], *time, row["class name"]])
        line = f"{where}: {100 * row['fraction']:.1f} %"
        if "low" in row:
            line += f"\n    95 % interval: {100 * row['low']:.1f} to {100 * row['high']:.1f} %"
        lines.append(line)
    return _shortened(lines, len(rows))


def _shortened(lines: list[str], total: int) -> list[str]:
    if total <= _MOST_LINES:
        return lines
    return [*lines[:_MOST_LINES], f"and {total - _MOST_LINES:,} more"]
