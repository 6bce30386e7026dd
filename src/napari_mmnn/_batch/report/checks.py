"""What the report says about the spot checks and the count checks."""

from collections.abc import Mapping
from typing import NamedTuple

from napari_mmnn._batch.checks.headlines import as_text
from napari_mmnn._batch.store.check_tables import CheckTable
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._batch.store.records import Json
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.frames.sentences import count_interval, has_share, share_interval

_MOST_ROWS = 200
_ERROR_ONLY = (
    "The interval is for the error of measuring these images. It does not include the variation "
    "between samples. Other numbers on this page, and the figures, are not corrected."
)


class Section(NamedTuple):
    """One kind of check. `file` has all its rows, of which `left_out` are not on the page."""

    id: str
    title: str
    explanation: str
    headings: list[str]
    rows: list[list[str]]
    left_out: int
    warnings: list[str]
    file: str


def check_sections(folder: Folder, checks: Mapping[str, CheckTable]) -> list[Section]:
    return [_section(folder, kind, checks[kind]) for kind in sorted(checks)]


def check_methods(checks: Mapping[str, CheckTable]) -> list[str]:
    """Sentences for the methods paragraph."""
    sentences = []
    for kind, table in sorted(checks.items()):
        sources = []
        if table.answers:
            sources.append(f"{table.answers:,} from all images together")
        if image_count := len({row["image"] for row in table.from_dock}):
            sources.append(f"a sample of its own for {image_count:,} of the images")
        if kind == CountChecker.kind:
            sentences.append(
                f"Counts were corrected, and given 95 % intervals, from random frames "
                f"({', and '.join(sources)}) in which every object was marked by eye without the "
                "prediction, by a regression of the marked on the predicted counts."
            )
        else:
            sentences.append(
                "Area fractions were corrected, and given 95 % intervals, from sampled pixels "
                f"({', and '.join(sources)}) that were classed by eye without the prediction."
            )
    return sentences


def _section(folder: Folder, kind: str, table: CheckTable) -> Section:
    names = {result.title: result.name for result in folder.results}
    scoped = [
        *((f"All {len(names):,}" if len(names) > 1 else "All", row) for row in table.pooled),
        *((f"{row['group']} ({row['images']:,})", row) for row in table.groups),
        *((f"{names[row['image']]}, checked in the dock", row) for row in table.from_dock),
    ]
    is_count = kind == CountChecker.kind
    cells = [
        {"Images": scope} | _place(row) | (_count_cells(row) if is_count else _area_cells(row))
        for scope, row in scoped
        if row["class"] != 0
    ]
    shown = cells[:_MOST_ROWS]
    order = shown[0] if shown else {}
    headings = [heading for heading in order if any(row[heading] for row in shown)]
    asked = "frames were counted" if is_count else "pixels were classed"
    by_eye = f"{table.answers:,} random {asked} by eye. " if table.answers else ""
    file = folder.files.get(f"{kind}.csv")
    return Section(
        id="count-check" if is_count else "check",
        title="Count check" if is_count else "Spot check",
        explanation=by_eye + _ERROR_ONLY,
        headings=headings,
        rows=[[row[heading] for heading in headings] for row in shown],
        left_out=len(cells) - len(shown),
        warnings=table.warnings,
        file=file.name if file else "",
    )


def _place(row: Json) -> dict[str, str]:
    region = "" if row["region name"] == "whole image" else row["region name"]
    time_point = "" if row.get("t") is None else str(row["t"])
    thing = row.get("object class") or row["class name"]
    return {"Region": region, "Time point": time_point, "Class": thing}


def _count_cells(row: Json) -> dict[str, str]:
    known = row["objects"] is not None
    with_share = known and has_share(row)
    return {
        "Corrected count": f"{row['objects']:,.0f}" if known else "",
        "95 % interval": count_interval(row) if known else "",
        "Before the check": f"{row['unchecked objects']:,}",
        "Corrected share": f"{100 * row['share']:.1f} %" if with_share else "",
        "95 % interval of the share": share_interval(row) if with_share else "",
        "Frames": str(row["frames"]),
    }


def _area_cells(row: Json) -> dict[str, str]:
    def percent(column: str) -> str:
        return "" if row[column] is None else as_text("area", row[column])

    return {
        "Corrected fraction": percent("fraction"),
        "95 % interval": percent("low") and f"{percent('low')} to {percent('high')}",
        "Before the check": percent("unchecked fraction"),
        "As a share of": row.get("relative to") or "",
    }
