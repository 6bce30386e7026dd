"""A folder of results, read back: for the tables and the report, the dock and the spot check."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_mmnn._batch.checks.doubts import Doubt, find_doubts
from napari_mmnn._batch.checks.headlines import Headline, headlines
from napari_mmnn._batch.run.opening import read_regions
from napari_mmnn._batch.store.drawn import kept_regions
from napari_mmnn._batch.store.records import Record, kept_model, read_records, short_name
from napari_mmnn._batch.store.summary_files import REPORT, Index
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.images import open_image
from napari_mmnn._model.spec import ModelSpec

_MOST_NAMED = 5
_COPIES = "Identical files, which are each counted"
_GONE = "The tables still hold images whose files are gone"
OUTDATED_CHECK = "The spot check was of other results, and its table is gone: check again."
_LEFT_OUT = "is left out of the tables"


@dataclass(frozen=True, eq=False)
class Result:
    """One image. `headlines` are its main numbers, and `doubts` the reasons to look at it."""

    record: Record
    source: Path
    labels: Path
    headlines: list[Headline]
    doubts: list[Doubt]

    @property
    def title(self) -> str:
        return self.record.title

    @property
    def scene(self) -> int | None:
        return self.record.scene

    @property
    def axes(self) -> str:
        return self.record.findings.axes

    @property
    def numbers(self) -> str:
        return "; ".join(f"{one.name}: {one.text}" for one in self.headlines)

    def image(self) -> Image:
        """As the batch read it, and left on disk where the format allows."""
        found = self.record.findings
        image = open_image(self.source, scene=self.scene, axes=found.axes, lazy=True).image
        return replace(image, spacing=found.spacing, unit=found.unit)

    def regions(self, image: Image) -> Any:
        """Those that it was measured in; None for the whole image."""
        saved = self.record.regions
        if isinstance(saved, str):
            return read_regions(Path(saved), image, [])
        return kept_regions(self.labels.parent, saved)


@dataclass(frozen=True, eq=False)
class Folder:
    """The results of one model and its settings, the most doubtful first.

    `missing` has the title and the cause for each image that is not in the tables. `files` has
    the summary files by their usual names, which they lack where a user's file has taken it.
    """

    path: Path
    key: str
    spec: ModelSpec
    settings: dict[str, Any]
    results: list[Result]
    missing: list[tuple[str, str]]
    notes: list[str]
    files: dict[str, Path]

    @property
    def report(self) -> Path | None:
        return self.files.get(REPORT)

    @property
    def doubtful(self) -> list[Result]:
        return [result for result in self.results if result.doubts]

    @property
    def in_order(self) -> list[Result]:
        """As in the tables."""
        return sorted(self.results, key=lambda result: result.title)

    @property
    def digest(self) -> str:
        """Changes with any result, so that a spot check of other results is not shown."""
        tables = [(one.record.name, one.record.findings.tables["areas"]) for one in self.in_order]
        return short_name(repr((self.key, tables)))

    def sentences(self) -> list[str]:
        lines = [
            f"Warning: {title}: {cause}" for title, cause in self.missing if _LEFT_OUT in cause
        ]
        lines += [note for note in self.notes if note.startswith((_COPIES, _GONE, OUTDATED_CHECK))]
        if doubtful := self.doubtful:
            lines.append(f"{len(doubtful)} of {len(self.results)} images are doubtful:")
            lines += [f"  {one.title}: {one.doubts[0].text}" for one in doubtful[:_MOST_NAMED]]
        tables = [path.name for path in self.files.values() if path.suffix == ".csv"]
        if self.report:
            lines.append(f"See {self.report}" + (f", and {', '.join(tables)}." if tables else "."))
        return lines


def read_folder(path: Path) -> Folder:
    """The results of the last run's model and settings."""
    index = Index(path)
    if not index.latest:
        raise MmnnError(f"{path} holds no results of a batch: choose the folder that it wrote to.")
    records = [one for one in read_records(path).values() if one.key == index.latest["key"]]
    return as_folder(index, index.latest["key"], records)


def as_folder(index: Index, key: str, records: Sequence[Record]) -> Folder:
    path, latest = index.folder, key == index.latest["key"]
    model, settings = (
        (index.latest["model"], index.latest["settings"])
        if latest
        else (records[0].model, records[0].settings)
    )
    spec = kept_model(path, model)
    missing = {one["title"]: one["cause"] for one in index.failures.values() if one["key"] == key}
    for record in records:
        if record.title not in missing and (cause := record.disagreement(path)):
            missing[record.title] = f"{cause}, so the image {_LEFT_OUT}."
    sources = {record.title: record.found_source(path) for record in records}
    gone = {title for title, source in sources.items() if not source.exists()}
    missing |= _renamed([record for record in records if record.title not in missing], gone)
    sound = [record for record in records if record.title not in missing]
    numbers = [headlines(spec, record.findings) for record in sound]
    doubts = find_doubts(spec, [record.findings for record in sound], numbers)
    results = [
        Result(record, sources[record.title], path / record.name, own, reasons)
        for record, own, reasons in zip(sound, numbers, doubts, strict=True)
    ]
    results.sort(key=lambda one: (-sum(doubt.weight for doubt in one.doubts), one.title))
    files = {usual: path / name for usual, name in index.names.get(key, {}).items()}
    notes = [*(index.notes if latest else ()), *_copies(sound)]
    if gone := gone - missing.keys():
        more = f" and {len(gone) - 1} more" if len(gone) > 1 else ""
        notes.append(f"{_GONE}: {min(gone)}{more}. Delete an image's results to leave it out.")
    return Folder(path, key, spec, settings, results, sorted(missing.items()), notes, files)


def _renamed(records: Sequence[Record], gone: set[str]) -> dict[str, str]:
    """The results of images that have been done again under a new name, with the cause."""
    present = {
        (one.inputs.content or one.inputs.times, one.scene): one.title
        for one in records
        if one.title not in gone
    }
    return {
        one.title: f"It is now {title}, so its old name {_LEFT_OUT}."
        for one in records
        if one.title in gone
        and (title := present.get((one.inputs.content or one.inputs.times, one.scene)))
    }


def _copies(records: Sequence[Record]) -> list[str]:
    titles = defaultdict(list)
    for record in records:
        if record.inputs.content:
            titles[record.inputs.content, record.scene].append(record.title)
    groups = sorted(sorted(group) for group in titles.values() if len(group) > 1)
    if not groups:
        return []
    others = sum(map(len, groups)) - 2
    more = f"; {others} more files also have a twin" if others else ""
    return [f"{_COPIES}: {groups[0][0]} and {groups[0][1]}{more}."]
