"""Asking for a file, a word or a yes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qtpy.QtGui import QColor
from qtpy.QtWidgets import QColorDialog, QFileDialog, QInputDialog, QMessageBox


def ask_to_open(panel: Any, title: str, *suffixes: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(panel.native, title, "", _kinds(suffixes))
    return Path(name) if name else None


def ask_to_save(panel: Any, title: str, suggestion: str | Path, *suffixes: str) -> Path | None:
    """The dialog itself adds a missing suffix, so that it asks before replacing that file too."""
    dialog = QFileDialog(panel.native, title, str(suggestion), _kinds(suffixes))
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(suffixes[0])
    chosen = Path(dialog.selectedFiles()[0]) if dialog.exec() else None
    dialog.deleteLater()
    return chosen


def ask_for_text(panel: Any, question: str, text: str = "", choices: Sequence[str] = ()) -> str:
    if choices:
        answer, accepted = QInputDialog.getItem(panel.native, "MMNN", question, choices, 0, False)
    else:
        answer, accepted = QInputDialog.getText(panel.native, "MMNN", question, text=text)
    return answer.strip() if accepted else ""


def ask_for_colour(panel: Any, colour: str) -> str:
    chosen = QColorDialog.getColor(QColor(colour), panel.native)
    return chosen.name() if chosen.isValid() else ""


def confirm(panel: Any, question: str) -> bool:
    return QMessageBox.question(panel.native, "MMNN", question) == QMessageBox.StandardButton.Yes


def _kinds(suffixes: Sequence[str]) -> str:
    return f"({' '.join('*' + suffix for suffix in suffixes)})"
