"""What a folder remembers of each result: what made it, its files and its numbers.

Each result has a file of its own in a hidden folder, so adding one costs the same however many
there are, and several processes can fill one folder.
"""

import csv
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import xxhash

from napari_mmnn._atomic import remove, write_text
from napari_mmnn._batch.checks.signs import Signs
from napari_mmnn._batch.store.stamps import Stamp, unchanged
from napari_mmnn._errors import MmnnError
from napari_mmnn._io.images import image_stem
from napari_mmnn._model.file import load_spec, save_spec, versioned_content
from napari_mmnn._model.spec import ModelSpec

HIDDEN = ".mmnn-batch"
FORMAT = "napari-mmnn batch"
VERSION = 1
_COUNTED_ENDINGS = ("_objects.csv", "_objects.tif", "_objects.ome.zarr")

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Findings:
    """All that is known of one image once it is segmented. `notes` are no cause for doubt."""

    axes: str
    shape: list[int]
    spacing: dict[str, float]
    unit: str | None
    tables: dict[str, Rows]
    objects: int | None
    signs: Signs
    warnings: list[str]
    notes: list[str]
    corrected: bool
    thumbnail: str

    @property
    def frames(self) -> int:
        return self.shape[self.axes.index("T")] if "T" in self.axes else 1


@dataclass(frozen=True)
class Record:
    """`name` is that of the labels' file, and `model` and `work` are digests.

    `relative` leads from the results' folder to `source`, and holds when both move together.
    `regions` is the path of their file, or what `keep_regions` gave.
    """

    name: str
    title: str
    source: str
    relative: str
    scene: int | None
    release: str
    made: float
    model: str
    settings: dict[str, Any]
    work: str
    inputs: Stamp
    regions: Any
    findings: Findings
    files: dict[str, Stamp] = field(default_factory=dict)

    @property
    def key(self) -> str:
        return set_key(self.model, self.settings)

    def found_source(self, folder: Path) -> Path:
        near = (folder / self.relative).resolve()
        return Path(self.source) if Path(self.source).exists() or not near.exists() else near

    def is_of(self, source: Path, scene: int | None, folder: Path) -> bool:
        known = {Path(self.source), (folder / self.relative).resolve()}
        return scene == self.scene and source.resolve() in known

    def edited(self, folder: Path) -> list[str]:
        """The files that someone has changed since."""
        return [
            name
            for name, before in self.files.items()
            if (folder / name).exists() and not unchanged([folder / name], before)
        ]

    def lost(self, folder: Path) -> list[str]:
        return [name for name in self.files if not (folder / name).exists()]

    def disagreement(self, folder: Path) -> str:
        """Why the numbers may no longer be those of the files, if they may not."""
        counted = {
            name: before
            for name, before in self.files.items()
            if name == self.name or name.endswith(_COUNTED_ENDINGS)
        }
        record = replace(self, files=counted)
        if lost := record.lost(folder):
            return f"{lost[0]} is gone"
        for name in record.edited(folder):
            # A table that a spreadsheet only saved again still has a row for each object.
            if not name.endswith(".csv") or rows_in(folder / name) != self.findings.objects:
                return f"{name} was changed by another program"
        return ""


def rows_in(path: Path) -> int | None:
    try:
        with path.open(encoding="utf-8", errors="replace", newline="") as file:
            return sum(1 for row in csv.reader(file) if row) - 1
    except (OSError, csv.Error):
        return None


def set_key(model: str, settings: dict[str, Any]) -> str:
    """Results may share a table if this is the same. Axes and pixel sizes are an image's own."""
    kind = ("regions" in settings, "objects_from" in settings, settings.get("relative_to"))
    return short_name(repr((model, kind)))


def model_digest(spec: ModelSpec, folder: Path | None, records: Iterable[Record]) -> str:
    """That of the records' model if it is the same, which a later release may spell otherwise."""
    text = spec.model_dump_json()
    for digest in {record.model for record in records}:
        with suppress(MmnnError):
            if folder and kept_model(folder, digest).model_dump_json() == text:
                return digest
    return xxhash.xxh3_128_hexdigest(text.encode())


def keep_model(folder: Path, digest: str, spec: ModelSpec) -> None:
    save_spec(spec, folder / HIDDEN / "models" / f"{digest}.json")


def kept_model(folder: Path, digest: str) -> ModelSpec:
    return load_spec(folder / HIDDEN / "models" / f"{digest}.json")


def seen_from(folder: Path, source: Path) -> str:
    try:
        return Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return str(source.resolve())


def save_record(folder: Path, record: Record) -> None:
    write_document(_path(folder, record.name), asdict(record))


def forget(folder: Path, name: str) -> None:
    remove(_path(folder, name))


def read_records(folder: Path) -> dict[str, Record]:
    """By the stem of the labels' file, so that an image has one whatever the format.

    A damaged record is as good as none: its result is then of unknown origin.
    """
    records = _parsed(sorted((folder / HIDDEN / "results").glob("*.json")))
    return {image_stem(record.name): record for record in records}


def write_document(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format": FORMAT, "version": VERSION} | content))


def read_document(path: Path) -> dict[str, Any] | None:
    """None if it is absent or damaged; an error if it comes from a later release."""
    try:
        document = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    except OSError as error:
        raise MmnnError(f"Cannot read {path} ({error.strerror}): ask for permission.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        return None
    return versioned_content(document, str(path), FORMAT, VERSION)


def short_name(name: str) -> str:
    """For hidden files, which then make no path longer than that of the result itself."""
    return xxhash.xxh3_64_hexdigest(os.fsencode(name))


def _path(folder: Path, name: str) -> Path:
    return folder / HIDDEN / "results" / f"{short_name(image_stem(name))}.json"


def _parsed(paths: Iterable[Path]) -> Iterable[Record]:
    for path in paths:
        content = read_document(path) or {}
        try:
            findings = content["findings"] | {"signs": Signs(**content["findings"]["signs"])}
            nested: dict[str, Any] = {
                "inputs": Stamp(*content["inputs"]),
                "findings": Findings(**findings),
                "files": {name: Stamp(*values) for name, values in content["files"].items()},
            }
            record = Record(**content | nested)
        except (KeyError, TypeError, AttributeError):
            continue
        # A record says which files may be removed, so it must not lead out of its folder.
        if all(Path(name).name == name not in ("", "..") for name in record.files):
            yield record
