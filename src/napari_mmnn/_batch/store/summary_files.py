"""The files that sum a folder up, written so that they never replace one of the user's."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari_mmnn._atomic import move_into_place, remove
from napari_mmnn._batch.store.records import HIDDEN, read_document, write_document
from napari_mmnn._batch.store.stamps import Stamp, stamp, unchanged
from napari_mmnn._errors import MmnnError

MODEL, SETTINGS, REPORT = "model.mmnn.json", "batch.json", "report.html"
TABLES = ("counts", "shares", "areas", "doubts", "spot-check")
_NAMES = (MODEL, SETTINGS, REPORT, *(f"{table}.csv" for table in TABLES))
_FIRST_COUNTS_HEADER = b'\xef\xbb\xbf"image","class","class name","objects"\r\n'


def is_summary_name(name: str) -> bool:
    return _usual(name) in _NAMES


def _usual(name: str) -> str:
    return re.sub(r"-\d+(?=\.)", "", name)


class Index:
    """What is known of a folder as a whole. Get it from `opened`.

    `own` has the summary files, which are ours only while they are as we wrote them. `sets` has
    the keys of the sets of results that may share a table; the first set gets the plain names.
    `names` and `checks` are by set. `latest` is the key, model and settings of the last run.
    `failures` (by the image's title) and `notes` are for the report.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        content = read_document(folder / HIDDEN / "index.json") or {}
        self.own = {name: Stamp(*values) for name, values in content.get("own", {}).items()}
        self.sets: list[str] = content.get("sets", [])
        self.latest: dict[str, Any] = content.get("latest", {})
        self.names: dict[str, dict[str, str]] = content.get("names", {})
        self.checks: dict[str, Any] = content.get("checks", {})
        self.failures: dict[str, dict[str, Any]] = content.get("failures", {})
        self.notes: list[str] = content.get("notes", [])

    def save(self) -> None:
        content = {name: value for name, value in vars(self).items() if name != "folder"}
        write_document(self.folder / HIDDEN / "index.json", content)

    def adopt_first_counts(self) -> None:
        """A counts.csv from before folders had records, which a resumed run replaced too."""
        path = self.folder / "counts.csv"
        if not self.sets and path.is_file() and any(self.folder.glob("*_objects.csv")):
            with path.open("rb") as file:
                if file.readline(100) == _FIRST_COUNTS_HEADER:
                    self.own[path.name] = stamp([path])

    def withdraw(self, but: Collection[str] = ()) -> None:
        """Remove our files, before they can disagree with the results."""
        for name, before in list(self.own.items()):
            if _usual(name) in but:
                continue
            path = self.folder / name
            if is_summary_name(name) and unchanged([path], before):
                try:
                    remove(path)
                except OSError as error:
                    raise MmnnError(
                        f"Cannot replace {path} ({error.strerror}): close it, and run again."
                    ) from None
            del self.own[name]
        self.names = {}

    def publish(self, key: str, name: str, write: Callable[[Path], None]) -> None:
        """Under `name`, or with the first number in it that is free for the set `key`."""
        draft = self.folder / HIDDEN / name
        write(draft)
        made = stamp([draft])
        stem, _, suffix = name.partition(".")
        number = self.sets.index(key) + 1
        while True:
            path = self.folder / (name if number == 1 else f"{stem}-{number}.{suffix}")
            if not (path.exists() or path.is_symlink()):
                self.own[path.name] = made
                self.save()  # first, so that a kill cannot leave a file of ours that we disown
                move_into_place(draft, path)
                break
            if path.name not in self.own and unchanged([path], made._replace(times="")):
                remove(draft)  # the user's file says the same, such as the model that was given
                break
            number += 1
        self.names.setdefault(key, {})[name] = path.name


@contextmanager
def opened(folder: Path) -> Iterator[Index]:
    """For one process at a time, since the jobs of a cluster may share a folder."""
    from filelock import FileLock

    try:
        (folder / HIDDEN).mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / HIDDEN / "lock")
        lock.acquire()
    except OSError as error:
        raise MmnnError(
            f"Cannot write to {folder} ({error.strerror}): choose another place."
        ) from None
    try:
        index = Index(folder)
        yield index
        index.save()
    finally:
        lock.release()
