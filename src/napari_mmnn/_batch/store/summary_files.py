"""The files that sum up a folder of results, written so that they replace nothing of the user's.

Results that were made with one model and the same settings form a *set*, and each set has
summary files of its own. The first set gets `counts.csv`, the second `counts-2.csv`, and so on.
A set keeps its names for as long as it has results.
"""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, TypedDict

from napari_mmnn._atomic import move_into_place, remove
from napari_mmnn._batch.store import locks
from napari_mmnn._batch.store.records import HIDDEN, Json, read_document, write_document
from napari_mmnn._batch.store.stamps import Stamp, stamp, unchanged
from napari_mmnn._errors import MmnnError

MODEL = "model.mmnn.json"
SETTINGS = "batch.json"
REPORT = "report.html"
CHECKS = ("spot-check", "count-check")
TABLES = ("counts", "shares", "areas", "doubts", "objects", "images", "groups", *CHECKS)
_NAMES = (MODEL, SETTINGS, REPORT, *(f"{table}.csv" for table in TABLES))
_FIRST_COUNTS_HEADER = b'\xef\xbb\xbf"image","class","class name","objects"\r\n'


def is_summary_name(name: str) -> bool:
    return re.sub(r"-\d+(?=\.)", "", name) in _NAMES


class Failure(TypedDict, total=False):
    """An image that could not be done for the set `key`.

    `is_scene` says that it is one of several scenes of its file, which a run may take one by one.
    `run_failed_at` is given if its run did no image at all, and is the time when that run ended.
    """

    key: str
    title: str
    cause: str
    source: str
    is_scene: bool
    run_failed_at: float


@dataclass
class ResultSet:
    """What a folder knows of one set of results.

    `number` goes into the names of its summary files, and `names` has those names by their usual
    ones. `published` says that the files are there. `finished` says that a run of the set has come
    to its end; until then its number may change. `notes` are those of its last run.

    `checks` has the answers of each kind of check, with the digest of the results that they are
    of. `design` has the plate map and the grouping.
    """

    number: int
    model: str = ""
    settings: Json = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    published: bool = False
    finished: bool = False
    notes: list[str] = field(default_factory=list)
    checks: dict[str, Json] = field(default_factory=dict)
    design: Json = field(default_factory=dict)


class Index:
    """What is known of a folder as a whole. To change it, get it from `opened`.

    `written` has a stamp of each summary file: a file is ours only while it is as we wrote it.
    `sets` is by the key of the set, and `latest` is the key of the last run.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        content = read_document(folder / HIDDEN / "index.json") or {}
        if "own" in content:
            content = _from_version_1(content)
        self.written = {name: Stamp(*values) for name, values in content.get("written", {}).items()}
        self.sets = {key: ResultSet(**values) for key, values in content.get("sets", {}).items()}
        self.latest: str = content.get("latest", "")
        self.failures: dict[str, Failure] = content.get("failures", {})

    def save(self) -> None:
        content = {
            "written": self.written,
            "sets": {key: asdict(result_set) for key, result_set in self.sets.items()},
            "latest": self.latest,
            "failures": self.failures,
        }
        write_document(self.folder / HIDDEN / "index.json", content)

    def add_set(self, key: str) -> ResultSet:
        if key not in self.sets:
            self.sets[key] = ResultSet(self.free_number(key))
        return self.sets[key]

    def free_number(self, key: str) -> int:
        """The lowest number that no set other than `key` has."""
        taken = {other.number for other_key, other in self.sets.items() if other_key != key}
        return next(number for number in count(1) if number not in taken)

    def adopt_first_counts(self, key: str) -> None:
        """Take over a counts.csv from before folders had records, which a resumed run replaced."""
        path = self.folder / "counts.csv"
        if self.written or not path.is_file() or not any(self.folder.glob("*_objects.csv")):
            return
        with path.open("rb") as file:
            if file.readline(100) == _FIRST_COUNTS_HEADER:
                self.written[path.name] = stamp([path])
                self.sets[key].names[path.name] = path.name

    def withdraw(self, key: str, but: Collection[str] = ()) -> None:
        """Remove the summary files of one set, before they can disagree with its results."""
        result_set = self.sets[key]
        for usual_name, name in result_set.names.items():
            if usual_name in but or name not in self.written:
                continue
            path = self.folder / name
            if is_summary_name(name) and unchanged([path], self.written[name]):
                try:
                    remove(path)
                except OSError as error:
                    raise MmnnError(
                        f"Cannot replace {path} ({error.strerror}): close it, and run again."
                    ) from None
            del self.written[name]
        result_set.published = False

    def publish(self, key: str, usual_name: str, write: Callable[[Path], None]) -> Path:
        """Have `write` make a summary file, and give it the first name that is free for the set."""
        draft = self.folder / HIDDEN / usual_name
        write(draft)
        made = stamp([draft])
        for name in self._names_for(key, usual_name):
            path = self.folder / name
            if not (path.exists() or path.is_symlink()):
                self.written[name] = made
                self.sets[key].names[usual_name] = name
                self.save()  # first, so that a kill cannot leave a file that we do not know as ours
                move_into_place(draft, path)
                break
            if name not in self.written and unchanged([path], made._replace(times="")):
                # The user's file says the same, such as the model that was given.
                self.sets[key].names[usual_name] = name
                remove(draft)
                break
        return path

    def _names_for(self, key: str, usual_name: str) -> Iterator[str]:
        """The name that the file had before, then numbered ones that belong to no other set."""
        result_set = self.sets[key]
        if (earlier_name := result_set.names.get(usual_name)) and is_summary_name(earlier_name):
            yield earlier_name
        others = [other for other in self.sets.values() if other is not result_set]
        taken_numbers = {other.number for other in others}
        taken_names = {other.names.get(usual_name) for other in others}
        stem, _, suffix = usual_name.partition(".")
        for number in count(result_set.number):
            name = usual_name if number == 1 else f"{stem}-{number}.{suffix}"
            if number not in taken_numbers and name not in taken_names:
                yield name


@contextmanager
def opened(folder: Path) -> Iterator[Index]:
    """The index, for one process at a time, since the jobs of a cluster may share a folder."""
    with locks.exclusive(locks.index_lock(folder / HIDDEN)):
        index = Index(folder)
        yield index
        index.save()


def _from_version_1(content: dict[str, Any]) -> Json:
    """Version 1 numbered the sets by their order, and kept the notes of the last run only."""
    latest = content.get("latest", {})
    keys = dict.fromkeys([*content.get("sets", []), *filter(None, [latest.get("key")])])
    sets: dict[str, Json] = {}
    for number, key in enumerate(keys, 1):
        names = content.get("names", {}).get(key, {})
        sets[key] = {"number": number, "names": names, "published": bool(names), "finished": True}
        if check := content.get("checks", {}).get(key):
            sets[key]["checks"] = {"spot-check": check}
    if latest:
        sets[latest["key"]] |= {
            "model": latest["model"],
            "settings": latest["settings"],
            "notes": content.get("notes", []),
        }
    return {
        "written": content["own"],
        "sets": sets,
        "latest": latest.get("key", ""),
        "failures": content.get("failures", {}),
    }
