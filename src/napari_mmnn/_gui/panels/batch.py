"""Running the model over a folder, and the list of its results."""

import textwrap
from functools import partial
from typing import TYPE_CHECKING, Any

from magicgui import widgets
from magicgui.types import FileDialogMode
from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QHeaderView

from napari_mmnn._batch.options import Options
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.batch_design import BatchDesignPanel
from napari_mmnn._gui.panels.controls import Fold, label, row
from napari_mmnn._gui.panels.fields import FieldWidget, labels_for
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.panels.table import Table

if TYPE_CHECKING:
    import pandas as pd

_HEADING_WIDTH = 10  # in characters, so that several numbers fit in a narrow dock
_COLUMN_PADDING = 14  # in pixels
_NAME_COLUMN = 1
_MOST_COLUMNS_IN_VIEW = 5  # with more, the list scrolls sideways
_NOT_UNDER_OPTIONS = ("relative_to", "names", "metadata")


class BatchPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "batch")
        batch = self.state.batch
        heading = label("Run on a folder")
        heading.native.setStyleSheet("font-weight: bold; padding-top: 6px")
        self._results = Table("results", lambda at: controller.attempt(partial(self._open, at)))
        self._listed: Folder | None = None
        self._doubts = ""
        self.on_refresh(self._show)
        ran = unless(lambda: batch.folder and not batch.job, "Run a batch first.")
        self.add(
            heading,
            row(
                "From", self._folder("source", "A folder, a file, or a pattern such as data/*.tif")
            ),
            row("To    ", self._folder("target", "The folder for the results")),
            self.part(BatchDesignPanel),
            Fold(
                "Options",
                self.form(
                    lambda: batch.options,
                    batch.change_options,
                    labels_for(Options, {"existing": "If results exist"}, _NOT_UNDER_OPTIONS),
                ),
            ),
            row(
                self.button(
                    "Run batch",
                    "Segment, count and measure every image. Run it again after more clicks.",
                    batch.run,
                    self._why_not_run,
                ),
                self.button(
                    "Earlier results",
                    "List the results that are in the 'To' folder.",
                    batch.show_results,
                    unless(lambda: batch.target and not batch.job, "Choose the 'To' folder first."),
                ),
            ),
            self.text("replacement", lambda: batch.question or batch.replacement_notice),
            self.shown_if(
                lambda: batch.question,
                row(
                    self.button(
                        "Replace results",
                        "Run the batch, and replace the earlier results.",
                        partial(batch.run, approved=True),
                        self._why_not_run,
                    ),
                    self.button("Keep results", "Do not run the batch.", batch.dismiss),
                ),
            ),
            self.shown_if(lambda: batch.folder, self._results),
            self.text("doubts", lambda: self._doubts),
            self.button(
                "Open the report",
                "Outlines, numbers, plots and a methods paragraph.",
                self._open_report,
                ran,
            ),
            self.shown_if(
                lambda: batch.folder,
                row(
                    self.button(
                        "Count check",
                        "Mark the objects in 20 small frames from all the folder's images.",
                        self.state.count_check.start_on_folder,
                        ran,
                        name="count_check_the_folder",
                    ),
                    self.button(
                        "Spot check",
                        "Answer about 50 pixels from all the folder's images.",
                        self.state.check.start_on_folder,
                        ran,
                        name="spot_check_the_folder",
                    ),
                ),
            ),
            self.text("log", lambda: batch.log),
            self.shown_if(
                lambda: batch.checked,
                self.button("Save the improved model", "With the answers.", self._improve, ran),
            ),
        )

    def _folder(self, name: str, tip: str) -> Any:
        batch = self.state.batch
        edit = widgets.FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY, name=name)
        edit.choose_btn.text = "…"
        edit.margins = (0, 0, 0, 0)
        edit.line_edit.native.setPlaceholderText(tip)
        self.on_refresh(lambda: FieldWidget(edit.line_edit).show(getattr(batch, name)))
        self.control(edit.line_edit, tip, lambda text: batch.choose_folders(**{name: text}))
        return edit

    def _why_not_run(self) -> str:
        state = self.state
        batch = state.batch
        if not state.training.model:
            return "There is no model yet: click on an object, or open one."
        if batch.job or state.counting.job:
            return "Wait for the work that is running."
        return state.why_not_final() or (
            "" if batch.source and batch.target else "Choose both folders first."
        )

    def _show(self) -> None:
        folder = self.state.batch.folder
        if folder is not self._listed:
            self._listed = folder
            self._doubts = ""
            self._results.show_frame(_result_table(folder) if folder else None)
            self._fit_columns()

    def _fit_columns(self) -> None:
        """The numbers get the room that they need, and the names are shortened to the rest."""
        view = self._results.view
        header = view.horizontalHeader()
        if header is not None and header.count():
            view.setTextElideMode(Qt.TextElideMode.ElideMiddle)
            header.setStretchLastSection(False)
            for column, heading in enumerate(self._results.frame.columns):
                # Qt would keep room for a sorting arrow in each heading.
                texts = [*heading.splitlines(), "00000.0" if heading else "⚠"]
                width = max(map(header.fontMetrics().horizontalAdvance, texts))
                header.resizeSection(column, width + _COLUMN_PADDING)
            fits = header.count() <= _MOST_COLUMNS_IN_VIEW
            mode = QHeaderView.ResizeMode.Stretch if fits else QHeaderView.ResizeMode.Interactive
            header.setSectionResizeMode(_NAME_COLUMN, mode)

    def _open(self, at: int) -> None:
        result = self.state.batch.folder.results[at]  # type: ignore[union-attr]
        self._doubts = " ".join(doubt.text for doubt in result.doubts)
        if result.doubts:
            self._doubts = f"{result.verdict.capitalize()}. {self._doubts}"
        self.state.files.open_image(result.source, result.scene, result.axes, result.record.names)
        self.state.view.choose_tool("prototype")

    def _improve(self) -> None:
        if path := dialogs.ask_to_save(self, "Save the model", "improved.mmnn.json", ".mmnn.json"):
            self.state.batch.save_improved(path)

    def _open_report(self) -> None:
        report = self.state.batch.folder.report  # type: ignore[union-attr]
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(report and report.resolve())))


def _result_table(folder: Folder) -> "pd.DataFrame":
    """A row for each image, with a narrow column for each of its main numbers."""
    import pandas as pd

    rows = []
    for result in folder.results:
        mark = "⚠" if result.is_probably_wrong else "≠" if result.doubts else ""
        row: dict[str, object] = {"": mark, "click to open": result.name}
        for kind, name, value in result.headlines:
            heading = textwrap.fill(name if kind == "count" else f"{name} (%)", _HEADING_WIDTH)
            row[heading] = round(value, 1) if kind == "count" else float(f"{100 * value:.3g}")
        rows.append(row)
    return pd.DataFrame(rows)
