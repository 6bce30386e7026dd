"""What a folder remembers of each result: what made it, its files and its numbers.

Each result has a record file of its own in a hidden folder. So adding a result costs the same
however many there are, and several processes can fill one folder.
"""

import csv
import json
import os
from collections import Counter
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
from napari_mmnn._io.fingerprint import file_checksum
from napari_mmnn._io.images import image_stem
from napari_mmnn._model.file import load_spec, save_spec, versioned_content
from napari_mmnn._model.spec import ModelSpec

HIDDEN = ".mmnn-batch"
FORMAT = "napari-mmnn batch"
VERSION = 2
_OBJECT_TABLE_ENDING = "_objects.csv"
_COUNTED_ENDINGS = (_OBJECT_TABLE_ENDING, "_objects.tif", "_objects.ome.zarr")

Json = dict[str, Any]
Rows = list[Json]
"""A table, with a dict for each row."""


@dataclass(frozen=True)
class Findings:
    """All that is known of one image once it is segmented.

    `tables` has its rows for the folder's tables, by their names. `warnings` make the image
    doubtful, and `notes` do not. `clicked` says that the model was trained on clicks in this very
    image, and that they have a local effect on it; older results do not know.
    `imported_objects` says that its objects come from another tool. `checks` has the checks that
    were made of this image in the dock. `thumbnail` is a JPEG in base64.
    """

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
    clicked: bool | None = None
    imported_objects: bool = False
    checks: Json = field(default_factory=dict)

    def size(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def objects_by_class(self) -> dict[str, int]:
        """By the name of the class, over all regions and time points."""
        totals: Counter[str] = Counter()
        for row in self.tables.get("counts", []):
            totals[row["class name"]] += row["objects"]
        return dict(+totals)

    @property
    def frames(self) -> int:
        return self.size("T")


@dataclass(frozen=True)
class Record:
    """One result.

    Attributes
    ----------
    name
        The name of the labels' file.
    title
        What the tables call the image.
    source, relative, checksum
        The image's file: its full path, its path from the folder of results, and its content.
    model, work
        Digests of the model, and of what the user drew on this image.
    inputs, files
        Stamps of all files that were read, and of each file that was written.
    regions
        The path of the regions' file, or what `keep_regions` gave for drawn ones.
    checksum, other_checksums
        Quick checksums of `source`, and of the image's other files by their paths from it.
    instances
        The path of the file with another tool's objects.
    project
        The id of the project that made the result, if one did.
    names, along
        For an image of several files: the pattern that joined them, and the values of its fields
        channel, t and z. `source` is then the first file.
    short_name, fields
        What a plate map may call the image, and the columns that describe it, such as its well.
    """

    name: str
    title: str
    source: str
    relative: str
    scene: int | None
    release: str
    made: float
    model: str
    settings: Json
    work: str
    inputs: Stamp
    regions: Any
    findings: Findings
    files: dict[str, Stamp] = field(default_factory=dict)
    checksum: str = ""
    instances: str | None = None
    project: str = ""
    names: str | None = None
    along: dict[str, list[str]] = field(default_factory=dict)
    short_name: str = ""
    fields: dict[str, str] = field(default_factory=dict)
    other_checksums: dict[str, str] = field(default_factory=dict)

    @property
    def key(self) -> str:
        return set_key(self.model, self.settings)

    @property
    def object_table(self) -> str | None:
        """The name of the file with a row for each object."""
        return next((name for name in self.files if name.endswith(_OBJECT_TABLE_ENDING)), None)

    def found_source(self, folder: Path) -> Path:
        """Where the image is now: beside the results if both were moved, or where it was."""
        original = Path(self.source)
        moved = (folder / self.relative).resolve()
        if moved == original or not moved.exists():
            return original
        if not original.exists():
            return moved
        return moved if self.has_checksums_of(moved) else original

    def has_checksums_of(self, source: Path) -> bool:
        """Whether the image at `source`, with its other files, is the one that was read."""
        folder = source.resolve().parent
        expected = {folder / name: checksum for name, checksum in self.other_checksums.items()}
        expected[source] = self.checksum
        return all(known and file_checksum(path) == known for path, known in expected.items())

    def found_companion(self, path: str, folder: Path) -> Path:
        """Where a file of regions or objects is now. It is taken to have moved with the image."""
        source = self.found_source(folder)
        way_from_image = seen_from(Path(self.source).parent, Path(path))
        moved = (source.parent / way_from_image).resolve()
        return moved if moved.exists() else Path(path)

    def is_of(self, source: Path, scene: int | None, folder: Path) -> bool:
        """Whether `source` is in a place where this result's image is expected."""
        places = {Path(self.source), (folder / self.relative).resolve()}
        return scene == self.scene and source.resolve() in places

    def edited(self, folder: Path) -> list[str]:
        """The names of the files that another program has changed."""
        return [
            name
            for name, before in self.files.items()
            if (folder / name).exists() and not unchanged([folder / name], before)
        ]

    def lost(self, folder: Path) -> list[str]:
        return [name for name in self.files if not (folder / name).exists()]

    def disagreement(self, folder: Path) -> str:
        """Why the recorded numbers may no longer be those of the files; "" if they are."""
        counted_files = {
            name: before
            for name, before in self.files.items()
            if name == self.name or name.endswith(_COUNTED_ENDINGS)
        }
        record = replace(self, files=counted_files)
        if lost := record.lost(folder):
            return f"{lost[0]} is gone"
        for name in record.edited(folder):
            # A table that a spreadsheet only saved again still has a row for each object.
            if not name.endswith(".csv") or rows_in(folder / name) != self.findings.objects:
                return f"{name} was changed by another program"
        return ""


def rows_in(path: Path) -> int | None:
    """The number of rows of a table; None unless it is in UTF-8 and has commas, as we write it."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = csv.reader(file)
            if len(next(rows, [])) < 2:
                return None
            return sum(1 for row in rows if row)
    except (OSError, csv.Error, UnicodeDecodeError):
        return None


def set_key(model: str, settings: Json) -> str:
    """Results may share a table if this is the same. Axes and pixel sizes may differ by image."""
    kind = ("regions" in settings, "objects_from" in settings, settings.get("relative_to"))
    if "joined" in settings:
        return short_name(repr((model, kind, settings["joined"])))
    return short_name(repr((model, kind)))


def model_digest(spec: ModelSpec, folder: Path | None, records: Iterable[Record]) -> str:
    """A name for the model. One that the folder knows keeps its name, whatever the release."""
    text = spec.identity()
    for digest in {record.model for record in records}:
        with suppress(MmnnError):
            if folder and kept_model(folder, digest).identity() == text:
                return digest
    return xxhash.xxh3_128_hexdigest(text.encode())


def keep_model(folder: Path, digest: str, spec: ModelSpec) -> None:
    save_spec(spec, folder / HIDDEN / "models" / f"{digest}.json")


def kept_model(folder: Path, digest: str) -> ModelSpec:
    return load_spec(folder / HIDDEN / "models" / f"{digest}.json")


def seen_from(folder: Path, source: Path) -> str:
    """The relative path from `folder` to `source`, or the full one if it is on another drive."""
    try:
        return Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
    except ValueError:
        return str(source.resolve())


def save_record(folder: Path, record: Record) -> None:
    write_document(_record_path(folder, record.name), asdict(record))


def forget(folder: Path, name: str) -> None:
    remove(_record_path(folder, name))


def read_records(folder: Path) -> dict[str, Record]:
    """By the stem of the labels' file, so that an image has one record whatever the format.

    A damaged record is skipped: its result is then of unknown origin.
    """
    paths = sorted((folder / HIDDEN / "results").glob("*.json"))
    records = filter(None, map(_read_record, paths))
    return {image_stem(record.name): record for record in records}


def write_document(path: Path, content: Json) -> None:
    write_text(path, json.dumps({"format": FORMAT, "version": VERSION} | content))


def read_document(path: Path) -> Json | None:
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
    """A name for a hidden file, whose path is then no longer than that of the result itself."""
    return xxhash.xxh3_64_hexdigest(os.fsencode(name))


def _record_path(folder: Path, name: str) -> Path:
    return folder / HIDDEN / "results" / f"{short_name(image_stem(name))}.json"


def _read_record(path: Path) -> Record | None:
    content = read_document(path) or {}
    try:
        content["findings"]["signs"] = Signs(**content["findings"]["signs"])
        content["findings"] = Findings(**content["findings"])
        content["inputs"] = Stamp(*content["inputs"])
        content["files"] = {name: Stamp(*values) for name, values in content["files"].items()}
        record = Record(**content)
    except (KeyError, TypeError, AttributeError):
        return None
    # A record says which files may be removed, so it must not lead out of its folder.
    stays_inside = all(Path(name).name == name and name not in ("", "..") for name in record.files)
    return record if stays_inside else None
