"""Asking for a file, a word or a yes."""

from collections.abc import Sequence
from pathlib import Path

from magicgui.widgets import Widget
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QColorDialog, QFileDialog, QInputDialog, QMessageBox

_FILE_TYPES = {
    ".csv": "CSV table",
    ".xlsx": "Excel table",
    ".zip": "ROIs for Fiji",
    ".geojson": "GeoJSON for QuPath",
    ".tif": "Label image as TIFF",
    ".zarr": "Label image as OME-Zarr",
    ".png": "PNG picture",
    ".svg": "SVG drawing",
    ".mmnn": "MMNN project",
    ".mmnn.json": "MMNN model",
}


def ask_to_open(panel: Widget, title: str, *suffixes: str) -> Path | None:
    patterns = " ".join(f"*{suffix}" for suffix in suffixes)
    filters = f"Supported files ({patterns});;All files (*)"
    name, _ = QFileDialog.getOpenFileName(panel.native, title, "", filters)
    return Path(name) if name else None


def ask_to_save(panel: Widget, title: str, suggestion: str | Path, *suffixes: str) -> Path | None:
    """The user chooses among the file types of `suffixes`. The first is the default."""
    dialog = save_dialog(panel, title, suggestion, suffixes)
    chosen = Path(dialog.selectedFiles()[0]) if dialog.exec() else None
    dialog.deleteLater()
    return chosen


def save_dialog(
    panel: Widget, title: str, suggestion: str | Path, suffixes: Sequence[str]
) -> QFileDialog:
    """The dialog itself adds a missing suffix, so that it asks before replacing that file too."""
    suffix_of = {f"{_FILE_TYPES.get(suffix, 'File')} (*{suffix})": suffix for suffix in suffixes}
    dialog = QFileDialog(panel.native, title, str(suggestion))
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setNameFilters(list(suffix_of))
    dialog.setDefaultSuffix(suffixes[0])
    dialog.filterSelected.connect(lambda name: dialog.setDefaultSuffix(suffix_of[name]))
    return dialog


def ask_for_text(panel: Widget, question: str, text: str = "", choices: Sequence[str] = ()) -> str:
    """Gives "" if the user cancels."""
    if choices:
        answer, accepted = QInputDialog.getItem(panel.native, "MMNN", question, choices, 0, False)
    else:
        answer, accepted = QInputDialog.getText(panel.native, "MMNN", question, text=text)
    return answer.strip() if accepted else ""


def ask_for_colour(panel: Widget, colour: str) -> str:
    """Gives "#rrggbb", or "" if the user cancels."""
    chosen = QColorDialog.getColor(QColor(colour), panel.native)
    return chosen.name() if chosen.isValid() else ""


def confirm(panel: Widget, question: str) -> bool:
    return QMessageBox.question(panel.native, "MMNN", question) == QMessageBox.StandardButton.Yes
