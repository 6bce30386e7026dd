"""Areas and fractions, in regions, and the spot check that says how far to trust them."""

from functools import partial
from typing import get_args

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.click import undo_buttons
from napari_mmnn._gui.panels.controls import Fold, GrowingBox, Items, row
from napari_mmnn._gui.panels.count import correction_tools
from napari_mmnn._gui.panels.image import PixelSizePanel
from napari_mmnn._gui.panels.panel import Panel
from napari_mmnn._gui.panels.table import Table
from napari_mmnn._gui.state import exports
from napari_mmnn._gui.state.areas import Measured
from napari_mmnn._gui.state.headlines import fraction_lines
from napari_mmnn._gui.state.view import RegionShape

_SHAPES = [(shape, shape) for shape in get_args(RegionShape)]
_UNCHECKED = "An area from a few clicks is often a third off. A spot check corrects it in a minute."


class AreaPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "area")
        state = self.state
        areas = state.areas
        check = state.check
        table = Table("areas_table")
        total = self.text("fractions", self._fractions)
        total.native.setStyleSheet("font-weight: bold")

        def why_not_check() -> str:
            return state.why_no_model() or state.why_not_final()

        self.add(
            row(
                self.tool(
                    "region", "Draw a region", "Areas and counts are then of the regions alone."
                ),
                self.choice(
                    "region_shape",
                    "The shape of the next region.",
                    lambda: (_SHAPES, state.view.region_shape),
                    state.view.choose_region_shape,
                    state.why_no_image,
                ),
                self.button(
                    "Measure",
                    "Measure the area of each class. It is updated after each click.",
                    state.measure,
                    state.why_no_model,
                ),
            ),
            row(
                "As a share of",
                self.choice(
                    "relative_to",
                    "Such as stain per tissue.",
                    self._references,
                    self._choose_reference,
                    state.why_no_model,
                ),
            ),
            GrowingBox(total, self.text("area_remarks", self._remarks), lines=7),
            row(
                self.button(
                    "Spot check",
                    "Answer 50 pixels, for a corrected area with an interval. Again for 50 more.",
                    check.start,
                    why_not_check,
                ),
                self.button(
                    "Start over",
                    "Start a new check, without the earlier answers.",
                    partial(check.start, True),
                    lambda: (
                        why_not_check() or ("" if check.record else "There are no answers yet.")
                    ),
                ),
                self.button("Export areas", "Save the table.", self._export, self._why_not_export),
            ),
            table,
            Fold("Correct by hand", row(*correction_tools(self), *undo_buttons(self))),
            Fold("More", self.part(PixelSizePanel), self.layer_choice("regions", "Regions")),
        )
        self.on_refresh(lambda: table.show_frame(self._shown and self._shown.table))
        self.on_refresh(lambda: table.native.setHidden(not (areas.value or self._shown)))

    @property
    def _shown(self) -> Measured | None:
        """The spot check's table where there is one, since it is the better number."""
        return self.state.check.estimate.value or self.state.areas.value

    def _references(self) -> tuple[Items, str]:
        model = self.state.training.model
        now = self.state.areas.relative_to
        ids = model.classes[1:] if model else ()
        sets = dict.fromkeys([(), *([ids, *((k,) for k in ids)] if len(ids) > 1 else ()), now])
        names = [
            " + ".join(model.spec.class_name(k) for k in reference) if model else ""
            for reference in sets
        ]
        return [
            (name or "the whole region", " ".join(map(str, reference)))
            for name, reference in zip(names, sets, strict=True)
        ], " ".join(map(str, now))

    def _choose_reference(self, ids: str) -> None:
        self.state.annotations.change(relative_to=tuple(map(int, ids.split())))

    def _fractions(self) -> str:
        lines = fraction_lines(self._shown.table) if self._shown else []
        stale = " (out of date)" if self._why_not_export() else ""
        return "\n".join(line + stale for line in lines)

    def _remarks(self) -> str:
        check = self.state.check
        annotated = self.state.annotations.image
        shown = self._shown
        lines = list(shown.warnings) if shown else []
        has_regions_layer = "regions" in self.state.layers.roles
        if shown and has_regions_layer and annotated and annotated.measured_in is None:
            lines.insert(0, "No region is drawn, so this is the whole image.")
        if annotated and annotated.answers and not check.record:
            lines.append(
                "The spot check was of other regions, or another pixel size or share: check again."
            )
        elif shown and not check.estimate.value:
            lines.append(_UNCHECKED)
        return " ".join([self.state.areas.problem, *lines]).strip()

    def _why_not_export(self) -> str:
        if self.state.check.estimate.value:
            return ""
        return self.state.why_not_final() or (
            "" if self.state.areas.current else "Press 'Measure' first."
        )

    def _export(self) -> None:
        shown = self._shown
        path = dialogs.ask_to_save(self, "Export the areas", "areas.csv", *exports.TABLES)
        if shown and path:
            exports.export_table(self.state, path, shown.table)
