"""From the segmentation to counted, corrected, classed and measured objects."""

from functools import partial
from typing import Any

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.click import undo_buttons
from napari_mmnn._gui.panels.controls import Fold, GrowingBox, row
from napari_mmnn._gui.panels.count_check import CheckedCountPanel
from napari_mmnn._gui.panels.fields import labels_for
from napari_mmnn._gui.panels.for_each_cell import FIELDS, ForEachCellPanel
from napari_mmnn._gui.panels.image import PixelSizePanel
from napari_mmnn._gui.panels.limits import LimitsPanel
from napari_mmnn._gui.panels.object_classes import ObjectClassesPanel
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.panels.parameters import settings_form
from napari_mmnn._gui.panels.table import Table
from napari_mmnn._gui.state import exports
from napari_mmnn._gui.state.headlines import count_lines
from napari_mmnn._gui.state.view import Tool
from napari_mmnn._notices import texts
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.settings import ObjectSettings

_SETTINGS = {
    "min_size": "Minimum size (pixels)",
    "exclude_border": "Exclude objects on the border",
    "fill_holes": "Fill holes",
    "split": "Split at necks",
    "split_depth": "Neck depth",
}
_LEARNED = labels_for(ObjectSettings, {}, (*_SETTINGS, *FIELDS))
# Each tool's tooltip, and the attribute name that its button was released with.
_TOOLS: dict[Tool, tuple[str, str]] = {
    "add": ("Click on an object that was missed.", "add_button"),
    "remove": ("Click on a false object.", "remove_button"),
    "split": ("Click on an object that is really two.", "part_button"),
    "merge": ("Click where two parts of one object meet.", "join"),
    "cut": ("Drag a line across an object.", "cut"),
}


class CountPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "counting")
        state, counting, annotations = self.state, self.state.counting, self.state.annotations
        counted = unless(lambda: counting.value, "Press 'Count objects' first.")
        self._table = Table(
            "objects_table",
            lambda number: controller.attempt(partial(counting.select, int(number))),
        )
        total = self.text("total", self._total)
        total.native.setStyleSheet("font-weight: bold")
        self.add(
            row(
                settings_form(self, {"objects": "Split touching objects"}),
                self.button(
                    "Count objects",
                    "The count is updated after each click. A batch counts in the same way.",
                    state.count,
                    self._why_no_count,
                ),
            ),
            row(
                *(
                    self.tool(tool, tool.capitalize(), tip, counted, name=name)
                    for tool, (tip, name) in _TOOLS.items()
                )
            ),
            row(*correction_tools(self), *undo_buttons(self)),
            self.button(
                "Train on outlines",
                "When every object in this image is right: the model learns from all their "
                "outlines, to count the rest of the folder.",
                state.use_as_gold,
                self._why_not_export,
                name="use_as_gold_standard",
            ),
            GrowingBox(total, self.text("remarks", self._remarks), lines=5),
            self.part(CheckedCountPanel),
            self._table,
            row(
                "Colour by",
                self.choice(
                    "colour_by",
                    "A column of the table.",
                    self._columns,
                    lambda column: counting.choose(colour_by=column),
                    counted,
                ),
                self.button(
                    "Export",
                    "A table, ROIs for Fiji, GeoJSON for QuPath, or a label image.",
                    self._export,
                    self._why_not_export,
                ),
            ),
            Fold("For each cell", self.part(ForEachCellPanel)),
            Fold("Classes of objects", self.part(ObjectClassesPanel)),
            Fold(
                "Which objects count",
                self.form(
                    lambda: counting.settings, counting.change_settings, _SETTINGS, self._unused
                ),
                self.shown_if(
                    lambda: counting.settings.radius,
                    self.form(lambda: counting.settings, counting.change_settings, _LEARNED),
                ),
                self.part(LimitsPanel),
            ),
            Fold(
                "More",
                self.part(PixelSizePanel),
                self.layer_choice("given objects", "Another tool's objects"),
                self.button(
                    "Clear corrections",
                    "Remove this image's corrections.",
                    lambda: annotations.change_image(corrections=Corrections()),
                    unless(
                        lambda: annotations.image and annotations.image.corrections,
                        "There are no corrections.",
                    ),
                ),
            ),
        )
        self.on_refresh(
            lambda: self._table.show_frame(
                counting.value and counting.value.table, counting.selected
            )
        )

    def _why_no_count(self) -> str:
        given = "given objects" in self.state.layers.roles
        return self.state.why_no_image() if given else self.state.why_no_model()

    def _why_not_export(self) -> str:
        return self.state.why_not_final() or (
            "" if self.state.counting.current else "There is no finished count."
        )

    def _unused(self) -> dict[str, str]:
        settings = self.state.counting.settings
        if settings.radius is not None:
            return {"split": "'Split touching objects' does this already."}
        return {} if settings.split else {"split_depth": "Tick 'Split at necks' first."}

    def _total(self) -> str:
        counting = self.state.counting
        if not (counted := counting.value):
            return ""
        lines = count_lines(counted.counts, "class name")
        lines += [] if counted.shares is None else count_lines(counted.shares, "object class")
        stale = "" if counting.current and not self.state.training.out_of_date else " (out of date)"
        return "\n".join(line + stale for line in lines)

    def _remarks(self) -> str:
        if not (counted := self.state.counting.value):
            return self.state.counting.problem
        lines = texts([*counted.warnings, *counted.notes])
        if counted.objects.corrections:
            lines.append(self.state.counting.in_vain or "Corrections by hand are included.")
        return " ".join([self.state.counting.problem, *lines]).strip()

    def _columns(self) -> tuple[Any, str]:
        counting = self.state.counting
        names = list(counting.value.table.columns[1:]) if counting.value else []
        return [
            ("object", ""),
            *((name, name) for name in names),
        ], counting.colour_by if counting.colour_by in names else ""

    def _export(self) -> None:
        if path := dialogs.ask_to_save(
            self, "Export the objects", "objects.csv", *exports.OBJECT_FILES
        ):
            exports.export_objects(self.state, path)


def correction_tools(panel: Panel) -> list[Any]:
    why_not = unless(
        lambda: panel.state.display.result in panel.state.display.maps, "There is no result yet."
    )
    return [
        panel.tool("paint result", "Paint", "Correct the result: paint the chosen class.", why_not),
        panel.tool("erase result", "Erase", "Correct the result: paint background.", why_not),
    ]
