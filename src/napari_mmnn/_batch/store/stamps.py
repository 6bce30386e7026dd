"""Whether files still hold what they held, also after their folder was copied or moved."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import xxhash

MOST_BYTES_READ = 2**28


class Stamp(NamedTuple):
    """`times` sums up the files' sizes and times, and `content` their bytes, if not too many."""

    size: int
    times: str
    content: str


def stamp(paths: Sequence[Path]) -> Stamp:
    """A folder stands for all that is in it: a store's own time stays when chunks change."""
    files = _files(paths)
    size, times = _size_and_times(files)
    return Stamp(size, times, _content(files) if size <= MOST_BYTES_READ else "")


def unchanged(paths: Sequence[Path], before: Stamp) -> bool:
    try:
        files = _files(paths)
        size, times = _size_and_times(files)
        if size != before.size:
            return False
        return times == before.times or (bool(before.content) and _content(files) == before.content)
    except OSError:
        return False


def _files(paths: Iterable[Path]) -> list[Path]:
    found = []
    for path in paths:
        inside = sorted(path.rglob("*")) if path.is_dir() else [path]
        found += [file for file in inside if not file.is_dir() and file.name != ".DS_Store"]
    return found


def _size_and_times(files: Sequence[Path]) -> tuple[int, str]:
    statuses = [file.stat() for file in files]
    size = sum(status.st_size for status in statuses)
    # No program can set ctime back, but it also moves for no reason, so the content must decide.
    strict = size <= MOST_BYTES_READ
    facts = [(file.st_size, file.st_mtime_ns, strict and file.st_ctime_ns) for file in statuses]
    return size, xxhash.xxh3_64_hexdigest(repr(facts).encode())


def _content(files: Iterable[Path]) -> str:
    digest = xxhash.xxh3_128()
    for path in files:
        with path.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    return digest.hexdigest()
