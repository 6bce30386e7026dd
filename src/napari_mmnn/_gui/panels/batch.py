"""Running the model over a folder, and the list of its results."""

import os
from functools import partial
from typing import Any

from magicgui import widgets
from magicgui.types import FileDialogMode
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices

from napari_mmnn._batch.options import Options
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.controls import Fold, label, row
from napari_mmnn._gui.panels.fields import FieldWidget, labels_for
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.panels.table import Table
from napari_mmnn._paths import typed_path


class BatchPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "batch")
        batch, heading = self.state.batch, label("Run on a folder")
        heading.native.setStyleSheet("font-weight: bold; padding-top: 6px")
        self._results = Table("results", lambda at: controller.attempt(partial(self._open, at)))
        self._listed: tuple[object, Any] = None, None
        self._doubts = ""
        ran = unless(lambda: batch.folder and not batch.job, "Run a batch first.")
        self.add(
            heading,
            row(
                "From", self._folder("source", "A folder, a file, or a pattern such as data/*.tif")
            ),
            row("To    ", self._folder("target", "The folder for the results")),
            Fold(
                "Options",
                self.form(
                    lambda: batch.options,
                    batch.change_options,
                    labels_for(Options, {"existing": "If results exist"}, ["relative_to"]),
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
            self.shown_if(lambda: batch.folder, self._results),
            self.text("doubts", lambda: self._doubts),
            row(
                self.button(
                    "Open the report",
                    "Outlines, numbers, plots and a methods paragraph.",
                    self._open_report,
                    ran,
                ),
                self.button(
                    "Spot check the folder",
                    "Answer about 50 pixels from all its images.",
                    self.state.check.start_on_folder,
                    ran,
                ),
            ),
            self.text("log", lambda: batch.log),
            self.shown_if(
                lambda: batch.checked,
                self.button("Save the improved model", "With the answers.", self._improve, ran),
            ),
        )
        self.on_refresh(self._show)

    def _folder(self, name: str, tip: str) -> Any:
        batch = self.state.batch
        edit = widgets.FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY, name=name)
        edit.choose_btn.text, edit.margins = "…", (0, 0, 0, 0)
        edit.line_edit.native.setPlaceholderText(tip)
        self.on_refresh(lambda: FieldWidget(edit.line_edit).show(getattr(batch, name)))
        self.control(edit.line_edit, tip, lambda text: batch.choose_folders(**{name: text}))
        return edit

    def _why_not_run(self) -> str:
        state, batch = self.state, self.state.batch
        if not state.training.model:
            return "There is no model yet: click on an object, or open one."
        if batch.job or state.counting.job:
            return "Wait for the work that is running."
        return state.why_not_final() or (
            "" if batch.source and batch.target else "Choose both folders first."
        )

    def _show(self) -> None:
        if (folder := self.state.batch.folder) and folder is not self._listed[0]:
            import pandas as pd

            shared = f"{typed_path(self.state.batch.source)}{os.sep}"
            rows = [
                ("⚠" * bool(x.doubts), x.title.removeprefix(shared), x.numbers)
                for x in folder.results
            ]
            self._listed = folder, pd.DataFrame(rows, columns=["", "click to open", "result"])
            self._doubts = ""
        self._results.show_frame(self._listed[1])

    def _open(self, at: int) -> None:
        result = self.state.batch.folder.results[at]  # type: ignore[union-attr]
        self._doubts = " ".join(doubt.text for doubt in result.doubts)
        self.state.files.open_image(result.source, result.scene, result.axes)
        self.state.view.choose_tool("prototype")

    def _improve(self) -> None:
        if path := dialogs.ask_to_save(self, "Save the model", "improved.mmnn.json", ".mmnn.json"):
            self.state.batch.save_improved(path)

    def _open_report(self) -> None:
        report = self.state.batch.folder.report  # type: ignore[union-attr]
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(report and report.resolve())))
