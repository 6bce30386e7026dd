"""Tables of counts and areas as the few lines that a dock has room for."""

from typing import Any

_MOST_LINES = 6


def count_lines(counts: Any, column: str) -> list[str]:
    """Frames are never added up: a movie gets the range over its time points."""
    keys, lines = [name for name in ("region name", column) if name in counts], []
    for names, rows in counts.groupby(keys, sort=False):
        low, high = rows["objects"].min(), rows["objects"].max()
        found = f"{low:,} to {high:,} objects a time point" if rows[1:].size else f"{low:,} objects"
        if "share" in rows and len(rows) == 1 and low:
            found += f" ({100 * rows['share'].iloc[0]:.1f} %)"
        lines.append(f"{', '.join(names)}: {found}")
    return _first(lines, len(lines))


def fraction_lines(areas: Any) -> list[str]:
    rows, lines = areas[areas["class"] > 0], []
    for one in rows.head(_MOST_LINES).to_dict("records"):
        where = [one["region name"], *([f"t {one['t']}"] if "t" in one else []), one["class name"]]
        lines.append(f"{', '.join(where)}: {100 * one['fraction']:.1f} %")
        if "low" in one:
            lines[-1] += f"\n    95 % interval: {100 * one['low']:.1f} to {100 * one['high']:.1f} %"
    return _first(lines, len(rows))


def _first(lines: list[str], total: int) -> list[str]:
    return lines[:_MOST_LINES] + [f"and {total - _MOST_LINES:,} more"] * (total > _MOST_LINES)
