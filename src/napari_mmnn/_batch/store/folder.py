"""A folder of results, read back: for the tables and the report, the dock and the checks."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path, PurePath

from napari_mmnn._batch.checks.doubts import PROBABLY_WRONG, UNLIKE_THE_REST, Doubt, find_doubts
from napari_mmnn._batch.checks.headlines import Headline, headlines
from napari_mmnn._batch.run.opening import read_regions
from napari_mmnn._batch.store.design import Described, Design, ImageKey, group_label
from napari_mmnn._batch.store.drawn import Drawn, kept_regions
from napari_mmnn._batch.store.records import Json, Record, kept_model, read_records, short_name
from napari_mmnn._batch.store.summary_files import REPORT, Index
from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.images import open_named
from napari_mmnn._image.view import Image
from napari_mmnn._io.images import image_stem
from napari_mmnn._model.spec import ModelSpec

_MOST_NAMED = 5
_SHARED = "This folder also holds results of another model or other settings, in separate tables."


@dataclass(frozen=True, eq=False)
class Result:
    """One image. `headlines` are its main numbers, and `doubts` the reasons to look at it.

    `name` is its title without the folders that all images share. `fields` has what its name, its
    folder and the plate map say of it. `group` is the label of its group, or "" if there are none.
    """

    record: Record
    name: str
    source: Path
    labels: Path
    headlines: list[Headline]
    doubts: list[Doubt]
    fields: Mapping[str, str] = field(default_factory=dict)
    group: str = ""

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
    def is_probably_wrong(self) -> bool:
        return any(doubt.verdict == PROBABLY_WRONG for doubt in self.doubts)

    @property
    def verdict(self) -> str:
        """The gravest of its doubts' verdicts, or nothing."""
        return PROBABLY_WRONG if self.is_probably_wrong else UNLIKE_THE_REST if self.doubts else ""

    @property
    def flags(self) -> dict[str, bool | None]:
        """The last columns of its rows."""
        findings = self.record.findings
        return {
            "corrected": findings.corrected,
            "doubtful": bool(self.doubts),
            "clicked": findings.clicked,
        }

    @property
    def numbers(self) -> str:
        return "; ".join(f"{headline.name}: {headline.text}" for headline in self.headlines)

    @property
    def instances_path(self) -> Path | None:
        """The file with another tool's objects, if the objects came from one."""
        path = self.record.instances
        return self.record.found_companion(path, self.labels.parent) if path else None

    def image(self) -> Image:
        """As the batch read it, and left on disk where the format allows."""
        findings = self.record.findings
        image = open_named(
            self.source, self.record.names, scene=self.scene, axes=findings.axes, lazy=True
        ).image
        return replace(image, spacing=findings.spacing, unit=findings.unit)

    def regions(self, image: Image) -> Drawn | Image:
        """The regions that it was measured in; None for the whole image."""
        saved = self.record.regions
        if isinstance(saved, str):
            return read_regions(self.record.found_companion(saved, self.labels.parent), image, [])
        return kept_regions(self.labels.parent, saved)


@dataclass(frozen=True, eq=False)
class Folder:
    """One set of results: those of one model and its settings, the most doubtful first.

    Attributes
    ----------
    missing
        The title and the cause for each image that is not in the tables.
    notes, warnings
        Sentences on what the last run did, and on what may be wrong with the tables.
    files
        The summary files by their usual names. Their real names may have a number.
    checks
        By kind, the `rows` and the `answers` of each check of just these results.
    group_by
        The fields that make the groups.
    """

    path: Path
    key: str
    spec: ModelSpec
    settings: Json
    results: list[Result]
    missing: list[tuple[str, str]]
    notes: list[str]
    warnings: list[str]
    files: dict[str, Path]
    checks: dict[str, Json] = field(default_factory=dict)
    group_by: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The names of the images' fields."""
        return list(dict.fromkeys(name for result in self.in_order for name in result.fields))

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

    def digest_for(self, check: str) -> str:
        """Changes with any result that this kind of check is about, which outdates the check."""
        records = [result.record for result in self.in_order]
        tables = [(record.name, record.findings.tables["areas"]) for record in records]
        if check == "count-check":
            for table in ("counts", "shares"):
                tables += [(table, record.findings.tables.get(table, [])) for record in records]
        return short_name(repr((self.key, tables)))

    def sentences(self) -> list[str]:
        """What to tell the user at the end of a run."""
        lines = [f"Warning: {warning}" for warning in self.warnings]
        if doubtful := self.doubtful:
            lines.append(f"{len(doubtful)} of {len(self.results)} images are doubtful:")
            for result in doubtful[:_MOST_NAMED]:
                lines.append(f"  {result.title} ({result.verdict}): {result.doubts[0].text}")
        tables = [path.name for path in self.files.values() if path.suffix == ".csv"]
        if self.report:
            lines.append(f"See {self.report}" + (f", and {', '.join(tables)}." if tables else "."))
        return lines


def read_folder(path: Path, project: str = "") -> Folder:
    """The results that `project` made last; if it made none, those of the folder's last run."""
    index = Index(path)
    if index.latest not in index.sets:
        raise MmnnError(f"{path} holds no results of a batch: choose the folder that it wrote to.")
    records = read_records(path).values()
    of_project = [record for record in records if project and record.project == project]
    key = max(of_project, key=lambda record: record.made).key if of_project else index.latest
    index.add_set(key)
    return as_folder(index, key, [record for record in records if record.key == key])


def as_folder(index: Index, key: str, records: Sequence[Record]) -> Folder:
    """The set `key`, whose records are given."""
    path = index.folder
    result_set = index.sets[key]
    spec = kept_model(path, result_set.model or records[0].model)
    sources = {record.title: record.found_source(path) for record in records}
    gone = {title for title, source in sources.items() if not source.exists()}

    failures = [failure for failure in index.failures.values() if failure["key"] == key]
    failed = {failure["title"]: failure["cause"] for failure in failures}
    left_out = _left_out([record for record in records if record.title not in failed], gone, path)
    missing = failed | left_out
    sound = [record for record in records if record.title not in missing]

    warnings = [f"{title}: {cause}" for title, cause in sorted(left_out.items())]
    warnings += _identical_files(sound)
    warnings += _mixed_objects(sound)
    warnings += _files_gone(gone - missing.keys())
    design = Design.from_json(result_set.design)
    described = design.describe_as_far_as_possible([image_key(record) for record in sound])
    notes = list(result_set.notes)
    if design.metadata:
        notes.append(f"The conditions come from {design.metadata.path.name}.")
    if len(index.sets) > 1:
        notes.append(_SHARED)
    folder = Folder(
        path=path,
        key=key,
        spec=spec,
        settings=result_set.settings if result_set.model else records[0].settings,
        results=_results(spec, sound, described, sources, path),
        missing=sorted(missing.items()),
        notes=notes,
        warnings=warnings + described.warnings,
        group_by=described.group_by,
        files=summary_paths(index, key),
    )
    return _with_checks(folder, result_set.checks)


def image_key(record: Record) -> ImageKey:
    file = PurePath(record.source.replace("\\", "/")).name
    return ImageKey(record.title, record.short_name or image_stem(file), file, record.fields)


def summary_paths(index: Index, key: str) -> dict[str, Path]:
    paths = {usual: index.folder / name for usual, name in index.sets[key].names.items()}
    return {usual: path for usual, path in paths.items() if path.exists()}


def _results(
    spec: ModelSpec,
    records: Sequence[Record],
    described: Described,
    sources: dict[str, Path],
    path: Path,
) -> list[Result]:
    """The most doubtful first."""
    groups = [group_label(fields, described.group_by) for fields in described.fields]
    numbers = [headlines(spec, record.findings) for record in records]
    doubts = find_doubts(spec, [record.findings for record in records], numbers, groups)
    names = _short_names([record.title for record in records])
    results = [
        Result(
            record=record,
            name=names[index],
            source=sources[record.title],
            labels=path / record.name,
            headlines=numbers[index],
            doubts=doubts[index],
            fields=described.fields[index],
            group=groups[index],
        )
        for index, record in enumerate(records)
    ]
    results.sort(key=_most_doubtful_first)
    return results


def _most_doubtful_first(result: Result) -> tuple[bool, float, str]:
    weight = sum(doubt.weight for doubt in result.doubts)
    return not result.is_probably_wrong, -weight, result.title


def _short_names(titles: Sequence[str]) -> list[str]:
    """The titles without the folders that they all start with."""
    paths = [PurePath(title).parts for title in titles]
    levels = zip(*(parts[:-1] for parts in paths), strict=False)
    shared = len(list(takewhile(lambda folders: len(set(folders)) == 1, levels)))
    return ["/".join(parts[shared:]) for parts in paths]


def _with_checks(folder: Folder, checks: dict[str, Json]) -> Folder:
    current = {
        kind: check for kind, check in checks.items() if check["of"] == folder.digest_for(kind)
    }
    outdated = [
        f"The {kind.replace('-', ' ')} was of other results, and its table is gone: check again."
        for kind in checks
        if kind not in current
    ]
    return replace(folder, checks=current, warnings=folder.warnings + outdated)


def _left_out(records: Sequence[Record], gone: set[str], path: Path) -> dict[str, str]:
    """By title, why a result cannot be in the tables. `gone` has the images that are not there."""
    causes = {}
    for record in records:
        if disagreement := record.disagreement(path):
            causes[record.title] = f"{disagreement}, so the image is left out of the tables."

    # An image that was renamed and done again must count once.
    def content(record: Record) -> tuple[str, int | None]:
        return record.inputs.content or record.inputs.times, record.scene

    sound = [record for record in records if record.title not in causes]
    present = {content(record): record.title for record in sound if record.title not in gone}
    for record in sound:
        if record.title in gone and (new_title := present.get(content(record))):
            cause = f"It is now {new_title}, so its old name is left out of the tables."
            causes[record.title] = cause
    return causes


def _identical_files(records: Sequence[Record]) -> list[str]:
    titles = defaultdict(list)
    for record in records:
        if record.inputs.content:
            titles[record.inputs.content, record.scene].append(record.title)
    copies = sorted(sorted(same) for same in titles.values() if len(same) > 1)
    if not copies:
        return []
    others = sum(map(len, copies)) - 2
    more = f"; {others} more files also have a copy" if others else ""
    return [f"Identical files, which are each counted: {copies[0][0]} and {copies[0][1]}{more}."]


def _mixed_objects(records: Sequence[Record]) -> list[str]:
    """A project may bring another tool's objects for some images only."""
    imported = sorted(record.title for record in records if record.findings.imported_objects)
    if len(imported) in (0, len(records)):
        return []
    more = f" and {len(imported) - 1} more" if len(imported) > 1 else ""
    return [
        f"The objects of {imported[0]}{more} come from another tool, and those of the other images "
        "do not. Their counts and sizes may not be comparable."
    ]


def _files_gone(titles: set[str]) -> list[str]:
    if not titles:
        return []
    more = f" and {len(titles) - 1} more" if len(titles) > 1 else ""
    return [
        f"The tables still hold images whose files are gone: {min(titles)}{more}. Delete an "
        "image's results to leave it out."
    ]
