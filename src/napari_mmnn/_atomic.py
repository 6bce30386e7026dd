"""Writing so that a path holds either what it held before or the finished result."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from napari_mmnn._errors import MmnnError


@contextmanager
def atomic_path(target: str | PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path beside `target` for a file or a folder; rename it on success."""
    target = Path(target)
    draft = target.parent / f".{uuid.uuid4().hex[:12]}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        move_into_place(draft, target)
    except OSError as error:
        raise MmnnError(
            f"Cannot write {target} ({error.strerror or error}): choose another place."
        ) from error
    finally:
        remove(draft)


def move_into_place(draft: Path, target: Path) -> None:
    if not (draft.is_dir() and target.is_dir()):
        draft.replace(target)
        return
    # A folder cannot be renamed over another, so the old one steps aside first.
    old = target.parent / f".{uuid.uuid4().hex[:12]}.old"
    target.rename(old)
    try:
        draft.rename(target)
    except OSError:
        old.rename(target)
        raise
    remove(old)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()


def write_text(target: str | PathLike[str], text: str, encoding: str = "utf-8") -> None:
    with atomic_path(target) as draft:
        draft.write_text(text, encoding=encoding, newline="")
