"""Writing so that a path holds either what it held before or the finished result."""

import ntpath
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from napari_mmnn._errors import MmnnError

# Windows stops at 260 characters, and a store needs room for the names inside it.
LONG_PATH = 180
# Seconds between tries. Virus scanners and sync programs hold a new file open for a moment.
PAUSES = (0.02, 0.1, 0.3, 1.0)
# Windows says "access denied" or "sharing violation" of a file that another program has open.
IN_USE = (5, 32)


@contextmanager
def atomic_path(target: str | PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path beside `target` for a file or a folder; rename it on success."""
    target = Path(target)
    draft = any_length(target.parent / f".{uuid.uuid4().hex[:12]}.partial")
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        move_into_place(draft, target)
    except OSError as error:
        raise MmnnError(
            f"Cannot write {target} ({error.strerror or error}): choose another place."
        ) from error
    finally:
        remove(draft)


def move_into_place(draft: Path, target: Path) -> None:
    if not (any_length(draft).is_dir() and any_length(target).is_dir()):
        _rename(draft, target, target)
        return
    # A folder cannot be renamed over another, so the old one steps aside first.
    old = target.parent / f".{uuid.uuid4().hex[:12]}.old"
    _rename(target, old, target)
    try:
        _rename(draft, target, target)
    except (OSError, MmnnError):
        _rename(old, target, target)
        raise
    remove(old)


def remove(path: Path) -> None:
    path = any_length(path)
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()


def write_text(target: str | PathLike[str], text: str, encoding: str = "utf-8") -> None:
    with atomic_path(target) as draft:
        draft.write_text(text, encoding=encoding, errors="backslashreplace", newline="")


def spellable(text: str) -> str:
    """Bytes of a file's name that are no text in the system's encoding become escapes."""
    return text.encode(errors="backslashreplace").decode()


def any_length(path: Path) -> Path:
    """The same path in a form that the system takes however long it is."""
    is_long = sys.platform == "win32" and len(str(path.absolute())) >= LONG_PATH
    return Path(windows_form(str(path.absolute()))) if is_long else path


def windows_form(absolute: str) -> str:
    if len(absolute) < LONG_PATH or absolute.startswith("\\\\?\\"):
        return absolute
    plain = ntpath.normpath(absolute)  # the prefix turns off the reading of ".." and "/"
    return "\\\\?\\UNC" + plain[1:] if plain.startswith("\\\\") else "\\\\?\\" + plain


def _rename(source: Path, destination: Path, named: Path) -> None:
    for pause in (0, *PAUSES):
        time.sleep(pause)
        try:
            any_length(source).replace(any_length(destination))
        except PermissionError as error:
            if getattr(error, "winerror", None) not in IN_USE:
                raise
        else:
            return
    raise MmnnError(
        f"Cannot replace {named}, which is read-only or open in another program such as Excel: "
        "close it there and try again."
    )
