"""Writing a folder's model, settings, tables and report from the records of its results."""

import json
import time
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_mmnn._atomic import write_text
from napari_mmnn._batch.plan.jobs import Job
from napari_mmnn._batch.report.page import write_report
from napari_mmnn._batch.store import records
from napari_mmnn._batch.store.check_tables import as_rows, check_tables, with_checked_columns
from napari_mmnn._batch.store.folder import Folder, as_folder, summary_paths
from napari_mmnn._batch.store.pooled import POOLED_TABLES, kept_pooled, publish_pooled
from napari_mmnn._batch.store.records import Json, Record, Rows
from napari_mmnn._batch.store.summary_files import MODEL, REPORT, SETTINGS, Failure, Index, opened
from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.columns import field_cell, field_headings
from napari_mmnn._io.tables import write_table
from napari_mmnn._model.file import save_spec
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._version import __version__

if TYPE_CHECKING:
    import pandas as pd

_FIRST_COLUMNS = {"counts": ["image", "class", "class name", "objects"]}
_LAST_COLUMNS = ("corrected", "doubtful", "clicked")


@dataclass(frozen=True)
class RunInFolder:
    """A run that writes to the folder `path`. `model` is the digest of its model."""

    path: Path
    model: str
    settings: Json
    design: Json
    started: float

    @property
    def key(self) -> str:
        return records.set_key(self.model, self.settings)


def begin(run: RunInFolder, spec: ModelSpec, replaced: Collection[str], adopts: bool) -> None:
    """Take away the summaries that the run will outdate, since a kill would leave them wrong.

    These are those of its own set, and of the sets `replaced`, of which it replaces results.
    With `adopts`, the run may replace a counts.csv from before folders had records.
    """
    with opened(run.path) as index:
        records.keep_model(run.path, run.model, spec)
        _enter(index, run)
        if adopts:
            index.adopt_first_counts(run.key)
        for key in index.sets.keys() & {run.key, *replaced}:
            index.withdraw(key, but=(MODEL, SETTINGS))


def finish(run: RunInFolder, causes: Mapping[Job, str], notes: list[str], complete: bool) -> Folder:
    """Write the summaries. `causes` has each job that was tried, with why it failed or "".

    The files of the sets that the run did not touch stay as they are.
    """
    with opened(run.path) as index:
        _enter(index, run)
        by_set = _records_by_set(run.path)
        _drop_empty_sets(index, by_set.keys() | {run.key})
        _update_failures(index, run, causes, by_set.get(run.key, []))

        result_set = index.sets[run.key]
        result_set.notes = notes
        if not result_set.finished and index.free_number(run.key) != result_set.number:
            # A new set takes the names of the one that it has replaced.
            index.withdraw(run.key)
            result_set.number = index.free_number(run.key)
            result_set.names = {}
        result_set.finished |= complete and run.key in by_set

        for key in by_set.keys() - {run.key}:
            if not index.add_set(key).published:
                _publish(index, key, by_set[key])
        return _publish(index, run.key, by_set.get(run.key, []))


def add_check(
    folder: Folder, table: "pd.DataFrame", answers: Any, kind: str = "spot-check"
) -> Folder:
    """Keep a check of `folder`: its `table`, and its `answers`, which JSON can hold."""
    rows = as_rows(table)
    changed = MmnnError(f"The results in {folder.path} have changed: start the check again.")
    with opened(folder.path) as index:
        set_records = _records_by_set(folder.path).get(folder.key)
        if not set_records:
            raise changed
        check = {"of": folder.digest_for(kind), "rows": rows, "answers": answers}
        index.add_set(folder.key).checks[kind] = check
        checked = _publish(index, folder.key, set_records)
    if kind not in checked.checks:
        raise changed
    return checked


def kept_check(folder: Folder, kind: str = "spot-check") -> Any:
    """The `answers` of `add_check`, or None if the results have changed since."""
    check = Index(folder.path).add_set(folder.key).checks.get(kind)
    return check["answers"] if check and check["of"] == folder.digest_for(kind) else None


def _enter(index: Index, run: RunInFolder) -> None:
    result_set = index.add_set(run.key)
    result_set.model = run.model
    result_set.settings = run.settings
    result_set.design = run.design
    index.latest = run.key


def _records_by_set(path: Path) -> dict[str, list[Record]]:
    """Without the results of which the user has deleted every file."""
    by_set = defaultdict(list)
    for record in records.read_records(path).values():
        if len(record.lost(path)) < len(record.files):
            by_set[record.key].append(record)
    return dict(by_set)


def _drop_empty_sets(index: Index, in_use: Collection[str]) -> None:
    """A set whose tables are still there stays: the user may have deleted only its images."""
    for key in [key for key in index.sets if key not in in_use]:
        if not any(path.suffix == ".csv" for path in summary_paths(index, key).values()):
            index.withdraw(key)
            del index.sets[key]


def _update_failures(
    index: Index, run: RunInFolder, causes: Mapping[Job, str], set_records: list[Record]
) -> None:
    """The report names the failures of earlier runs too, if they are gaps in its experiment."""
    tried_sources = {str(job.source.resolve()) for job in causes}
    image_folders = {Path(record.source).parent for record in set_records}

    def is_still_a_gap(failure: Failure) -> bool:
        source = Path(failure["source"])
        if failure["key"] != run.key:
            return failure["key"] in index.sets
        if failure["source"] in tried_sources and not failure.get("is_scene"):
            return False
        # A run that did nothing at all was most likely given the wrong folder.
        was_false_start = failure.get("run_failed_at", run.started) < run.started
        return source.exists() and (source.parent in image_folders or not was_false_start)

    failures = {place: old for place, old in index.failures.items() if is_still_a_gap(old)}
    for job, cause in causes.items():
        source = str(job.source.resolve())
        place = f"{source}, {job.scene or 0}, {run.key}"
        failures.pop(place, None)
        failures.pop(f"{source}, {job.scene or 0}", None)  # as version 1 named it
        if cause:
            failures[place] = Failure(key=run.key, title=job.title, cause=cause, source=source)
            failures[place]["is_scene"] = job.scene is not None and not job.problem
            if all(causes.values()):
                failures[place]["run_failed_at"] = time.time()
    index.failures = failures


def _publish(index: Index, key: str, set_records: list[Record]) -> Folder:
    index.withdraw(key, but=POOLED_TABLES)
    folder = as_folder(index, key, set_records)
    pooled = kept_pooled(index, folder)
    if pooled is None:
        index.withdraw(key)
    files = {
        MODEL: index.publish(key, MODEL, partial(save_spec, folder.spec)),
        SETTINGS: index.publish(key, SETTINGS, partial(_write_settings, folder)),
    }
    checks = check_tables(folder)
    tables = {
        name: with_checked_columns(name, rows, checks) for name, rows in _tables(folder).items()
    }
    for table, rows in (tables | {kind: check.rows for kind, check in checks.items()}).items():
        if rows:
            name = f"{table}.csv"
            files[name] = index.publish(key, name, partial(_write_rows, table, rows))
    pooled = pooled or publish_pooled(index, folder)
    files |= pooled.files
    folder = replace(folder, files=files)
    write = partial(write_report, folder, checks, figures=pooled.figures)
    report = index.publish(key, REPORT, write)

    files = files | {REPORT: report}
    index.sets[key].names = {usual_name: path.name for usual_name, path in files.items()}
    index.sets[key].published = True
    return replace(folder, files=files)


def _tables(folder: Folder) -> dict[str, Rows]:
    tables: dict[str, Rows] = {"counts": [], "shares": [], "areas": []}
    headings = _field_headings(folder)
    for result in folder.in_order:
        image = {"image": result.title}
        fields = {
            heading: field_cell(result.fields.get(name, "")) for name, heading in headings.items()
        }
        for name, rows in result.record.findings.tables.items():
            tables[name] += [image | row | fields | result.flags for row in rows]
    tables["doubts"] = [
        {"image": result.title, "kind": doubt.kind, "reason": doubt.text, "verdict": doubt.verdict}
        for result in folder.results
        for doubt in result.doubts
    ]
    return tables


def _field_headings(folder: Folder) -> dict[str, str]:
    """The heading of each field's column, which must differ from those of the numbers."""
    taken = {"image", *_LAST_COLUMNS}
    for result in folder.results:
        for rows in result.record.findings.tables.values():
            taken.update(*rows[:1])
    return dict(zip(folder.columns, field_headings(folder.columns, sorted(taken)), strict=True))


def _write_rows(table: str, rows: Rows, path: Path) -> None:
    import pandas as pd

    used = [column for row in rows for column in row]
    columns = list(dict.fromkeys([*_FIRST_COLUMNS.get(table, ()), *used]))
    columns.sort(key=lambda column: column in _LAST_COLUMNS)
    cells = [[row.get(column) for column in columns] for row in rows]
    # As objects, or a column of whole numbers that some images lack would turn into floats.
    write_table(path, pd.DataFrame(cells, columns=columns, dtype=object))


def _write_settings(folder: Folder, path: Path) -> None:
    images = [
        {
            "image": result.title,
            "source": result.record.source,
            "result": result.record.name,
            "names": result.record.names,
            "axes": result.axes,
            "spacing": result.record.findings.spacing,
            "release": result.record.release,
            "corrected": result.record.findings.corrected,
            "settings": result.record.settings,
        }
        for result in folder.in_order
    ]
    content = {
        "format": records.FORMAT,
        "version": records.VERSION,
        "release": __version__,
        "settings": folder.settings,
        "group_by": folder.group_by,
        "images": images,
    }
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")
