"""Writing a folder's model, settings, tables and report from the records of its results."""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_mmnn._atomic import write_text
from napari_mmnn._batch.plan.jobs import Job
from napari_mmnn._batch.report.page import write_report
from napari_mmnn._batch.store import records
from napari_mmnn._batch.store.folder import OUTDATED_CHECK, Folder, as_folder
from napari_mmnn._batch.store.records import Record, Rows
from napari_mmnn._batch.store.summary_files import MODEL, REPORT, SETTINGS, Index, opened
from napari_mmnn._errors import MmnnError
from napari_mmnn._io.tables import write_table
from napari_mmnn._model.file import save_spec
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._version import __version__

if TYPE_CHECKING:
    import pandas as pd

_SHARED = "Results of another model or other settings lie here too, with tables of their own."
_FIRST_COLUMNS = {"counts": ["image", "class", "class name", "objects"]}


def begin(
    path: Path, spec: ModelSpec, model: str, settings: dict[str, Any], replaces: bool
) -> None:
    """Take the tables and the report away, since a kill would leave them out of date."""
    with opened(path) as index:
        records.keep_model(path, model, spec)
        if replaces:
            index.adopt_first_counts()
        index.withdraw(but=(MODEL, SETTINGS))
        key = records.set_key(model, settings)
        index.latest = {"key": key, "model": model, "settings": settings}


def finish(
    path: Path, key: str, causes: Mapping[Job, str | None], notes: list[str], first: bool
) -> Folder:
    """`causes` says why each job failed, if it did. With `first` the set gets the plain names."""
    with opened(path) as index:
        for job, cause in causes.items():
            place = f"{job.source.resolve()}, {job.scene or 0}"
            index.failures.pop(place, None)
            if cause:
                index.failures[place] = {"key": key, "title": job.title, "cause": cause}
                index.failures[place]["source"] = str(job.source.resolve())
        tried = {job.title for job in causes}
        index.failures = {
            place: failure
            for place, failure in index.failures.items()
            if failure["title"] in tried or Path(failure["source"]).exists()
        }
        index.notes = notes
        index.sets = list(dict.fromkeys([key, *index.sets] if first else [*index.sets, key]))
        folders = _publish(index)
        return folders.get(key) or folders[index.latest["key"]]


def add_check(folder: Folder, table: "pd.DataFrame", answers: Any) -> Folder:
    """Keep a spot check of `folder`: its `table`, and `answers`, which JSON can hold."""
    rows = json.loads(table.to_json(orient="records", double_precision=15))
    with opened(folder.path) as index:
        index.checks[folder.key] = {"of": folder.digest, "rows": rows, "answers": answers}
        folders = _publish(index)
    if folder.key not in folders or folders[folder.key].digest != folder.digest:
        raise MmnnError(f"The results in {folder.path} have changed: start the spot check again.")
    return folders[folder.key]


def kept_check(folder: Folder) -> Any:
    """The `answers` of `add_check`, or None if the results have changed since."""
    return _check(Index(folder.path), folder).get("answers")


def _check(index: Index, folder: Folder) -> dict[str, Any]:
    check = index.checks.get(folder.key)
    return check if check and check["of"] == folder.digest else {}


def _publish(index: Index) -> dict[str, Folder]:
    by_key: dict[str, list[Record]] = defaultdict(list, {index.latest["key"]: []})
    for record in records.read_records(index.folder).values():
        if len(record.lost(index.folder)) < len(record.files):
            by_key[record.key].append(record)
    index.withdraw()
    index.sets = [key for key in dict.fromkeys([*index.sets, *by_key]) if key in by_key]
    folders = {}
    for key in index.sets:
        folder = as_folder(index, key, by_key[key])
        if len(index.sets) > 1:
            folder = replace(folder, notes=[*folder.notes, _SHARED])
        check = _check(index, folder).get("rows", [])
        if key in index.checks and not check:
            folder = replace(folder, notes=[*folder.notes, OUTDATED_CHECK])
        index.publish(key, MODEL, partial(save_spec, folder.spec))
        index.publish(key, SETTINGS, partial(_write_settings, folder))
        for name, rows in (_tables(folder) | {"spot-check": check}).items():
            if rows:
                index.publish(key, f"{name}.csv", partial(_write_rows, name, rows))
        index.publish(key, REPORT, partial(write_report, _with_files(folder, index), check))
        folders[key] = _with_files(folder, index)
    return folders


def _with_files(folder: Folder, index: Index) -> Folder:
    names = index.names[folder.key]
    return replace(folder, files={usual: folder.path / name for usual, name in names.items()})


def _tables(folder: Folder) -> dict[str, Rows]:
    tables: dict[str, Rows] = {"counts": [], "shares": [], "areas": []}
    results = folder.in_order
    for result in results:
        findings = result.record.findings
        about = {"corrected": findings.corrected, "doubtful": bool(result.doubts)}
        for name, rows in findings.tables.items():
            tables[name] += [{"image": result.title} | row | about for row in rows]
    tables["doubts"] = [
        {"image": result.title, "kind": doubt.kind, "reason": doubt.text}
        for result in folder.results
        for doubt in result.doubts
    ]
    return tables


def _write_rows(name: str, rows: Rows, path: Path) -> None:
    import pandas as pd

    last = ("corrected", "doubtful")
    seen = dict.fromkeys([*_FIRST_COLUMNS.get(name, ()), *(key for row in rows for key in row)])
    columns = sorted(seen, key=lambda column: column in last)
    # As objects, or a column of whole numbers that some images lack would turn into floats.
    cells = [[row.get(column) for column in columns] for row in rows]
    write_table(path, pd.DataFrame(cells, columns=columns, dtype=object))


def _write_settings(folder: Folder, path: Path) -> None:
    images = [
        {"image": one.title, "source": one.record.source, "result": one.record.name}
        | {"axes": one.axes, "spacing": one.record.findings.spacing}
        | {"release": one.record.release, "corrected": one.record.findings.corrected}
        | {"settings": one.record.settings}
        for one in folder.in_order
    ]
    about = {"format": records.FORMAT, "version": records.VERSION, "release": __version__}
    content = about | {"settings": folder.settings, "images": images}
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")
