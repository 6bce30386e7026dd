"""How the files of a batch make up images and groups: name pattern, plate map and grouping."""

from typing import TYPE_CHECKING

from magicgui import widgets
from magicgui.types import FileDialogMode

from napari_mmnn._batch.options import Options
from napari_mmnn._batch.plan.preview import Preview
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._experiment.names import EXAMPLE
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import Column, Fold, Items, TextBox, label, row
from napari_mmnn._gui.panels.fields import FieldWidget
from napari_mmnn._gui.panels.panel import Panel
from napari_mmnn._gui.panels.table import Table

if TYPE_CHECKING:
    import pandas as pd

_MOST_PROBLEMS = 10
_TABLE_HEIGHT = 130  # in pixels: the heading and about four rows
_AXIS_HEADINGS = {"z": "slices", "t": "time points"}


class BatchDesignPanel(Panel):
    """It opens when the folder's files call for it, and closes when there are results."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "batch_design")
        batch = self.state.batch
        self._table = Table("images_found")
        self._table.view.setFixedHeight(_TABLE_HEIGHT)
        self._shown: Preview | None = None
        self._opened_for = ""  # the folder for which it has opened itself
        self._results: Folder | None = None
        proposal = Column(
            self.text("proposal", self._proposal),
            self.button("Use this pattern", "Join the files as in the table.", batch.use_proposal),
        )
        group_by = self.ticks("group_by", self._columns, batch.group_by)
        self._fold = Fold(
            "Channels and groups",
            row("Name pattern", self._pattern()),
            row("Plate map", self._plate_map()),
            self.shown_if(self._proposal, proposal),
            self.shown_if(lambda: self._found.images, self._table),
            self.shown_if(self._findings, TextBox(self.text("findings", self._findings), lines=3)),
            self.shown_if(lambda: self._columns()[0], Column(label("Group by"), group_by)),
        )
        self.add(self._fold)
        self.on_refresh(self._show)

    @property
    def _found(self) -> Preview:
        return self.state.batch.preview.value or Preview()

    def _pattern(self) -> widgets.LineEdit:
        batch = self.state.batch
        edit = widgets.LineEdit(name="name_pattern")
        edit.native.setPlaceholderText(f"such as {EXAMPLE}")
        self.on_refresh(lambda: FieldWidget(edit, "").show(batch.options.names))
        return self.control(edit, _tip("names"), batch.choose_names)

    def _plate_map(self) -> widgets.FileEdit:
        batch = self.state.batch
        tables = "Tables (*.csv *.tsv *.txt *.xlsx)"
        edit = widgets.FileEdit(mode=FileDialogMode.EXISTING_FILE, filter=tables, name="plate_map")
        edit.choose_btn.text = "…"
        edit.margins = (0, 0, 0, 0)
        edit.line_edit.native.setPlaceholderText("CSV or Excel, optional")
        self.on_refresh(lambda: FieldWidget(edit.line_edit).show(batch.plate_map))
        self.control(edit.line_edit, _tip("metadata"), batch.choose_plate_map)
        return edit

    def _proposal(self) -> str:
        if self.state.batch.options.names or not self._found.proposed:
            return ""
        return (
            "Several files seem to belong to each image. The table shows them joined by "
            f"{self._found.proposed}"
        )

    def _findings(self) -> str:
        found = self._found
        count = [f"{len(found.images):,} image(s)."] if found.images else []
        lines = count + found.problems[:_MOST_PROBLEMS]
        if len(found.problems) > _MOST_PROBLEMS:
            lines.append(f"There are {len(found.problems) - _MOST_PROBLEMS} more problems.")
        return "\n".join(lines)

    def _columns(self) -> tuple[Items, tuple[str, ...]]:
        """A ticked column that is gone stays in the list, so that it can be unticked."""
        ticked = self.state.batch.grouping
        names = dict.fromkeys([*self._found.described.columns, *ticked])
        return [(name, name) for name in names], ticked

    def _show(self) -> None:
        results = self.state.batch.folder
        if results is not None and results is not self._results:
            self._fold.set_open(False)  # so that the list of results comes into view
        self._results = results
        found = self.state.batch.preview.value
        if found is self._shown:
            return
        self._shown = found
        self._table.show_frame(_image_table(found) if found else None)
        source = self.state.batch.source
        if found and (found.proposed or found.described.columns) and source != self._opened_for:
            self._opened_for = source
            self._fold.set_open(True)


def _tip(option: str) -> str:
    return Options.model_fields[option].description or ""


def _image_table(found: Preview) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for image, fields in zip(found.images, found.described.fields, strict=True):
        cells = {"image": ("⚠ " if image.problem else "") + image.short_name}
        if "channel" in image.along:
            cells["channels"] = ", ".join(image.along["channel"])
        for axis, heading in _AXIS_HEADINGS.items():
            if axis in image.along:
                cells[heading] = str(len(image.along[axis]))
        rows.append(cells | fields)
    return pd.DataFrame(rows)
