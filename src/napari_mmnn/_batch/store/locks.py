"""Keeping two runs from writing the same files, also on drives that have no file locks.

A lock is a file that names its owner. Creating a file only if it does not exist is atomic on
every kind of drive. The file of a run that was killed stays behind, so others must be able to
tell that its owner is gone: on the same computer by the process, and from another computer by
the file's time, which a live owner renews every few seconds.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from napari_mmnn._atomic import any_length
from napari_mmnn._errors import MmnnError

RENEW_SECONDS = 5
ABANDONED_SECONDS = 60
_POLL_SECONDS = 0.05
# The start time of a process is computed from the system's clock, which may be adjusted.
_START_TOLERANCE_SECONDS = 2


class Owner(NamedTuple):
    """The process that holds a lock, and the names of the results that it is going to write."""

    host: str
    process: int
    started: float
    results: list[str]


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold the lock `path`, after waiting for any other process that holds it."""
    while not _acquire(path):
        time.sleep(_POLL_SECONDS)
    with _renewed(path):
        yield


@contextmanager
def exclusive_or_refuse(path: Path, result: Path) -> Iterator[None]:
    """Hold the lock `path`, which guards `result`, or raise if another run holds it."""
    if not _acquire(path):
        raise _in_use(result.name, result.parent)
    with _renewed(path):
        yield


@contextmanager
def reserved(hidden: Path, results: Collection[str]) -> Iterator[None]:
    """Reserve the names of `results` for this run, or raise if another run has one of them.

    `hidden` is the hidden folder inside the folder of results. Runs with different results may
    share that folder, as the jobs of a cluster do.
    """
    reservation = hidden / "runs" / f"{uuid.uuid4().hex}.json"
    with exclusive(index_lock(hidden)):
        for other in reservation.parent.glob("*.json"):
            if _is_abandoned(other):
                other.unlink(missing_ok=True)
            elif (owner := _read_owner(other)) and (shared := set(results) & set(owner.results)):
                raise _in_use(min(shared), hidden.parent)
        _create(reservation, results)
    with _renewed(reservation):
        yield


def index_lock(hidden: Path) -> Path:
    return hidden / "index.lock"


def _in_use(name: str, folder: Path) -> MmnnError:
    return MmnnError(
        f"Another run is writing {name} in {folder}: wait until it has finished, or choose another "
        "folder. If that run was killed on another computer, try again in a minute."
    )


def _acquire(path: Path) -> bool:
    if _create(path):
        return True
    if not _is_abandoned(path):
        return False
    # Of several processes that find it abandoned, only one may remove it. Otherwise the slowest
    # would remove the new lock of the quickest.
    turn = path.with_name(f"{path.name}.removing")
    if _create(turn):
        if _is_abandoned(path):
            path.unlink(missing_ok=True)
        turn.unlink(missing_ok=True)
    elif _is_abandoned(turn):
        turn.unlink(missing_ok=True)
    return _create(path)


def _create(path: Path, results: Collection[str] = ()) -> bool:
    """Write the file with this process as its owner. False if it exists."""
    owner = Owner(socket.gethostname(), os.getpid(), psutil.Process().create_time(), [*results])
    path = any_length(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            stream = path.open("x", encoding="ascii")
        except FileExistsError:
            return False
        with stream:
            json.dump(owner, stream)
    except OSError as error:
        raise MmnnError(
            f"Cannot write to {path.parent.parent} ({error.strerror}): choose another place."
        ) from None
    return True


def _read_owner(path: Path) -> Owner | None:
    """None if the file is gone, or is still being written."""
    try:
        return Owner(*json.loads(any_length(path).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


def _is_abandoned(path: Path) -> bool:
    owner = _read_owner(path)
    if owner and owner.host == socket.gethostname():
        return not _is_running(owner)
    try:
        return _drive_time(path.parent) - path.stat().st_mtime > ABANDONED_SECONDS
    except OSError:
        return False


def _is_running(owner: Owner) -> bool:
    try:
        process = psutil.Process(owner.process)
        is_same = abs(process.create_time() - owner.started) < _START_TOLERANCE_SECONDS
        return bool(is_same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _drive_time(folder: Path) -> float:
    """The time by the clock of the drive, which may differ from this computer's."""
    probe = folder / f"{uuid.uuid4().hex}.clock"
    probe.touch()
    try:
        return probe.stat().st_mtime
    finally:
        probe.unlink()


@contextmanager
def _renewed(path: Path) -> Iterator[None]:
    """Keep the lock's time fresh, and remove the lock at the end."""
    path = any_length(path)
    released = threading.Event()

    def renew() -> None:
        while not released.wait(RENEW_SECONDS):
            with suppress(OSError):
                os.utime(path)

    thread = threading.Thread(target=renew, name="mmnn-lock", daemon=True)
    thread.start()
    try:
        yield
    finally:
        released.set()
        thread.join()
        _remove(path)


def _remove(path: Path) -> None:
    """Windows cannot remove a file while a waiting process reads it, so try for a moment."""
    for _ in range(40):
        with suppress(PermissionError):
            path.unlink(missing_ok=True)
            return
        time.sleep(_POLL_SECONDS)
