"""Asking for a file."""

from collections.abc import Sequence
from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QWidget


def ask_to_open(parent: QWidget, title: str, kinds: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, "", kinds)
    return Path(name) if name else None


def ask_to_save(
    parent: QWidget, title: str, suggestion: str | Path, suffixes: Sequence[str]
) -> Path | None:
    """The dialog itself adds a missing suffix, so that it asks before replacing that file too."""
    dialog = QFileDialog(parent, title, str(suggestion), f"({' '.join('*' + s for s in suffixes)})")
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(suffixes[0])
    chosen = Path(dialog.selectedFiles()[0]) if dialog.exec() else None
    dialog.deleteLater()
    return chosen
