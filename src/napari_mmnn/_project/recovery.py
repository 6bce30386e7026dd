"""Copies of unsaved annotations, kept where a crash does not take them."""

import os
import uuid
from pathlib import Path

import platformdirs
import psutil

from napari_mmnn._project.file import SUFFIX, save_project
from napari_mmnn._project.project import Project

_MOST_EMBEDDED_BYTES = 2**24  # it is written after every change, so it has to be quick
_MOST_KEPT = 20


def folder() -> Path:
    chosen = os.environ.get("MMNN_RECOVERY_DIR")
    return Path(chosen) if chosen else platformdirs.user_state_path("napari-mmnn") / "recovery"


def new_path() -> Path:
    return folder() / f"{os.getpid()}-{uuid.uuid4().hex[:8]}{SUFFIX}"


def write(project: Project, path: Path) -> None:
    save_project(project, path, _MOST_EMBEDDED_BYTES)
    for old in abandoned()[_MOST_KEPT:]:
        old.unlink(missing_ok=True)


def abandoned() -> list[Path]:
    """Those whose napari is no longer running, newest first."""
    found = [path for path in folder().glob(f"*-*{SUFFIX}") if not _has_owner(path)]
    return sorted(found, key=lambda path: path.stat().st_mtime, reverse=True)


def _has_owner(path: Path) -> bool:
    try:
        # A process that began after the file was written only happens to have the same number.
        return bool(
            psutil.Process(int(path.name.split("-")[0])).create_time() <= path.stat().st_mtime + 2
        )
    except (psutil.Error, ValueError, OSError):
        return False
