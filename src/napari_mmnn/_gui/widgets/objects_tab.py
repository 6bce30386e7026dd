"""From labels to counted, measured objects; and correcting a result by hand."""

from typing import Any

from qtpy.QtWidgets import QTableWidget, QTableWidgetItem

from napari_mmnn._gui.binding.maps import SEGMENTATION
from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.widgets.common import Panel, heading, require, text
from napari_mmnn._gui.widgets.dialogs import ask_to_save
from napari_mmnn._gui.widgets.form import Form
from napari_mmnn._io.tables import write_table
from napari_mmnn._measure.objects import ObjectSettings

_LABELS = {
    "min_size": "Smallest (pixels)",
    "fill_holes": "Fill holes",
    "split": "Split touching objects",
    "split_depth": "Neck depth",
}
_MOST_ROWS = 500


class ObjectsTab(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        results = plugin.results
        self.form = Form(ObjectSettings, _LABELS, self._edit)
        self.count = self.button(
            "Count objects",
            "Find and measure the objects. A batch then does the same for every file.",
            lambda: results.count(self._settings),
        )
        self.export = self.button("Export CSV", "Save the table.", self._export)
        self.counts = text()
        self.table = QTableWidget()
        self.table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.table.setMinimumHeight(110)
        if (header := self.table.verticalHeader()) is not None:
            header.hide()
        self.copy = self.button(
            "Copy to edit",
            "Copy the result to a Labels layer of your own, which updates never touch.",
            results.copy_for_editing,
        )
        self.as_gold = self.button(
            "Use as gold standard", "Train on the corrected copy.", results.use_as_gold
        )
        self._shown: object = None
        self.add(self.form)
        self.add(self.count, self.export)
        self.add(self.counts)
        self.column.addWidget(self.table, 1)
        self.add(heading("Correct by hand"))
        self.add(self.copy, self.as_gold)

    @property
    def _settings(self) -> ObjectSettings:
        return self.session.project.objects or ObjectSettings()

    def refresh(self) -> None:
        results, reason = self.plugin.results, self.why_no_model()
        table, current = results.table, results.table_is_current
        self.form.show_values(
            self._settings,
            {"split_depth": "" if self._settings.split else "Tick 'Split touching objects' first."},
        )
        require(reason, self.count)
        require("" if current else "Press 'Count objects' first.", self.export, self.table)
        unfinished = (
            ""
            if SEGMENTATION in self.plugin.overlays.complete
            else "Wait for the result to finish."
        )
        require(reason or unfinished, self.copy)
        require("" if results.corrected_copy() else "Press 'Copy to edit' first.", self.as_gold)
        if table is None or not current:
            self.counts.setText(
                reason
                or (
                    "The count is out of date: count again."
                    if table is not None
                    else "Press 'Count objects'."
                )
            )
        else:
            counts = table.groupby(["class", "class name"]).size()
            self.counts.setText(
                "\n".join(f"{name}: {n} objects" for (_, name), n in counts.items())
                or "No objects."
            )
        if table is not None and table is not self._shown:
            self._shown = table
            self._fill(table.drop(columns="class").head(_MOST_ROWS))

    def _fill(self, table: Any) -> None:
        self.table.clear()
        self.table.setRowCount(len(table))
        self.table.setColumnCount(table.shape[1])
        self.table.setHorizontalHeaderLabels(list(table.columns))
        for r, values in enumerate(table.itertuples(index=False)):
            for c, value in enumerate(values):
                self.table.setItem(
                    r,
                    c,
                    QTableWidgetItem(f"{value:.5g}" if isinstance(value, float) else str(value)),
                )
        self.table.resizeColumnsToContents()

    def _edit(self, name: str, value: Any) -> None:
        counted = self.plugin.results.table is not None
        apply = (
            self.plugin.results.count
            if counted
            else lambda chosen: self.session.update(objects=chosen)
        )
        self.attempt(lambda: apply(self._settings.changed(**{name: value})))

    def _export(self) -> None:
        table = self.plugin.results.table
        if table is not None and (
            path := ask_to_save(self, "Export the objects", "objects.csv", (".csv",))
        ):
            write_table(path, table)
            self.session.notify(f"Saved {path.name}.")
