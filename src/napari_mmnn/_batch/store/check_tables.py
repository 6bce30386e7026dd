"""A folder's checks as tables: those of the whole folder, and the dock's of single images."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._batch.store.records import Json, Rows
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.frames.record import CountRecord
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._checks.pixels.record import CheckRecord
from napari_mmnn._checks.record import Record

if TYPE_CHECKING:
    import pandas as pd

ALL_IMAGES = "all images"
WHOLE_GROUP = "all images of the group"
_NO_GROUP = "no group"
_FEWEST_FRAMES_IN_GROUP = 4
_FEWEST_PIXELS_IN_GROUP = 10

# For each of the batch's tables: the check that corrects it, and its new columns by the check's.
_CHECKED_COLUMNS = {
    "areas": (
        SpotChecker.kind,
        {"fraction": "checked fraction", "low": "checked low", "high": "checked high"},
    ),
    "counts": (
        CountChecker.kind,
        {"objects": "checked objects", "low": "checked low", "high": "checked high"},
    ),
    "shares": (
        CountChecker.kind,
        {"share": "checked share", "share low": "checked low", "share high": "checked high"},
    ),
}


@dataclass
class CheckTable:
    """All that one kind of check says about a folder.

    `images`, `groups` and `pooled` come from the check of the whole folder, which has `answers`
    answers. `from_dock` has the rows of the images that were checked on their own.
    """

    images: Rows = field(default_factory=list)
    groups: Rows = field(default_factory=list)
    pooled: Rows = field(default_factory=list)
    from_dock: Rows = field(default_factory=list)
    answers: int = 0
    warnings: list[str] = field(default_factory=list)

    @property
    def rows(self) -> Rows:
        """For the file. An image that was checked in the dock has only the rows of that check."""
        if not self.from_dock:
            return [*self.images, *self.pooled, *self.groups]
        in_dock = {row["image"] for row in self.from_dock}
        others = [row for row in self.images if row["image"] not in in_dock]
        return [
            *(row | {"checked in": "dock"} for row in self.from_dock),
            *(row | {"checked in": "folder"} for row in (*others, *self.pooled, *self.groups)),
        ]


def check_tables(folder: Folder) -> dict[str, CheckTable]:
    """By kind. Groups are worked out anew, so they can be changed after the check."""
    tables = {kind: _of_folder(folder, kind, check) for kind, check in folder.checks.items()}
    for result in folder.in_order:
        for kind, check in result.record.findings.checks.items():
            table = tables.setdefault(kind, CheckTable())
            table.from_dock += [{"image": result.title} | row for row in check["rows"]]
            warnings = _checker(kind, check["answers"]).warnings()
            table.warnings += [f"{result.name}: {warning}" for warning in warnings]
    return tables


def with_checked_columns(name: str, rows: Rows, checks: Mapping[str, CheckTable]) -> Rows:
    """The rows of the batch's table `name`, with the corrected number and its interval."""
    kind, columns = _CHECKED_COLUMNS.get(name, ("", {}))
    if kind not in checks:
        return rows
    checked = {_subject(row): row for row in (*checks[kind].images, *checks[kind].from_dock)}
    return [
        row | {new: checked.get(_subject(row), {}).get(old) for old, new in columns.items()}
        for row in rows
    ]


def groups_of(folder: Folder, record: Record) -> dict[str, str]:
    """Each image's group, by its title in a check of `folder`. Empty without several groups."""
    pairs = zip(record.images, folder.in_order, strict=True)
    groups = {image.title: result.group or _NO_GROUP for image, result in pairs}
    return groups if len(set(groups.values())) > 1 else {}


def thin_group_warnings(rows: Rows) -> list[str]:
    """About the groups that have too few answers for an interval of their own."""
    answers: Counter[str] = Counter()
    for row in rows:
        if "frames" in row:  # each class's row has all the frames
            enough = _FEWEST_FRAMES_IN_GROUP if row["exact"] else row["frames"]
            answers[row["group"]] = max(answers[row["group"]], enough)
        else:
            answers[row["group"]] += row["answers"]
    is_count = "frames" in rows[0]
    fewest = _FEWEST_FRAMES_IN_GROUP if is_count else _FEWEST_PIXELS_IN_GROUP
    thin = [group for group, count in answers.items() if count < fewest]
    if not thin:
        return []
    others = f" and {len(thin) - 1:,} more" if len(thin) > 1 else ""
    return [
        f"Fewer than {fewest} {'frames' if is_count else 'pixels'} were checked in the group "
        f"{thin[0]}{others}, so the interval there rests mostly on the other groups: check more."
    ]


def as_rows(table: "pd.DataFrame") -> Rows:
    rows: Rows = json.loads(table.to_json(orient="records", double_precision=15))
    return rows


def _of_folder(folder: Folder, kind: str, check: Json) -> CheckTable:
    checker = _checker(kind, check["answers"])
    table = CheckTable(answers=checker.answered, warnings=checker.warnings())
    # The titles are paths, which change when the experiment is moved.
    pairs = zip(checker.record.images, folder.in_order, strict=True)
    titles = {image.title: result.title for image, result in pairs}
    for row in check["rows"]:
        if row["image"] in titles:
            table.images.append(row | {"image": titles[row["image"]]})
        else:
            table.pooled.append(row)
    if groups := groups_of(folder, checker.record):
        table.groups = [{"image": WHOLE_GROUP} | row for row in as_rows(checker.by_group(groups))]
        table.warnings += thin_group_warnings(table.groups)
    return table


def _checker(kind: str, answers: Json) -> SpotChecker | CountChecker:
    if kind == CountChecker.kind:
        return CountChecker(CountRecord.checked(answers))
    return SpotChecker(CheckRecord.checked(answers))


def _subject(row: Json) -> tuple[object, ...]:
    """What a row is about. A table has no column for a region or a time point if there is one."""
    thing = row.get("object class") or row.get("class")
    return row["image"], row.get("region") or 1, row.get("t") or 0, thing
